"""Each metric's comparison with the control, and whether the winner has passed its guardrails."""

from collections.abc import Sequence

import numpy as np

from .design import Design
from .rules.base import Rule
from .rules.control_comparison import ControlComparison
from .spec.moments import Moments
from .support.arrays import Floats
from .support.saving import Stateful, stored


class Guardrails(Stateful):
    """Checks the winner against the tolerance of every guardrail metric.

    The winner is `cleared` once, at the end of some cell from the decision on, it was within every
    tolerance. That is kept, so that a rollout does not come and go. `comparisons` has one for each
    metric by name, and is empty without a control.
    """

    saved = stored(cleared="cleared")

    def __init__(self, designs: Sequence[Design]) -> None:
        """Take each metric's design, with the main one first."""
        self.comparisons = {
            design.metric.name: ControlComparison(design, design.control)
            for design in designs
            if design.control is not None
        }
        self._others = [design.metric for design in designs[1:]]
        self._guarded = any(metric.role == "guardrail" for metric in self._others)
        self.cleared = False

    def update(self, running: Sequence[Floats], shrink: float, decider: Rule | None) -> None:
        """Check the next cells, given each other metric's running sums at the end of each."""
        if self.cleared or not self._guarded or decider is None or decider.winner is None:
            return
        events = Moments(running[0]).count.sum(axis=1)
        passing = events >= (decider.fired_at or 0)
        for metric, sums in zip(self._others, running, strict=True):
            if metric.tolerance is not None:
                within = self.comparisons[metric.name].passes(sums, shrink, metric.tolerance)
                passing &= within[:, decider.winner]
        self.cleared = bool(np.any(passing))
