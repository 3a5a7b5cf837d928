"""Each metric's comparison with the control, and whether the winner has passed its guardrails."""

import numpy as np

from .design import Design
from .rules.base import Rule
from .rules.control_comparison import ControlComparison
from .stats.cells import COUNT
from .stats.side_metrics import SideMetrics
from .support.arrays import Floats
from .support.saving import Stateful


class Guardrails(Stateful):
    """`versus` has the main metric first, and is empty without a control.

    The winner is `cleared` once, at the end of some cell from the decision on, it was within every
    tolerance. That is kept, so that a rollout does not come and go.
    """

    saved = ("cleared",)

    def __init__(self, design: Design, side: SideMetrics) -> None:
        designs, control = [design, *(metric.design for metric in side.each)], design.control
        self.versus = (
            [] if control is None else [ControlComparison(each, control) for each in designs]
        )
        self._tolerances = [metric.tolerance for metric in design.experiment.metrics.values()]
        self.cleared = False

    def update(self, running: list[Floats], shrink: float, decider: Rule | None) -> None:
        """`running` holds the other metrics' sums, for the same cells."""
        if self.cleared or decider is None or decider.winner is None or not any(self._tolerances):
            return
        passing = running[0][:, COUNT].sum(axis=1) >= (decider.fired_at or 0)
        for versus, sums, tolerance in zip(self.versus[1:], running, self._tolerances, strict=True):
            if tolerance is not None:
                passing &= versus.within(sums, shrink, tolerance)[:, decider.winner]
        self.cleared = bool(np.any(passing))
