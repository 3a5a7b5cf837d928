"""Bounds on each arm's long-run difference from the control, by the calendar rule's bets."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..design import Design
from ..stats.closed_period import Period
from ..stats.rounds import COUNTED
from ..support.arrays import Floats
from ..support.saving import Stateful
from .calendar_stakes import Stakes, deciding_gap, period_terms
from .stakes import worst_deficits

# Of δ, for each side of all the arms together.
_SIDE = 0.4
_STEPS, _WORKSPACE = 20, 200_000


def _against(table: Floats, control: int) -> Floats:
    """From a table by arm and rival: each arm against the control, and the control against it."""
    return np.stack([table[..., :, control], table[..., control, :]], axis=-2)


@lru_cache(maxsize=4)
def _stakes_of(design: Design, control: int) -> tuple[Floats, Stakes]:
    gap, epsilon = deciding_gap(design), design.experiment.epsilon
    grid = {*(gap * np.arange(1 - _STEPS, _STEPS) / _STEPS).tolist(), min(epsilon, gap)} - {gap}
    margins = np.array(sorted(grid, reverse=True))
    noise = _against(design.pair_variance(design.usual_spread), control)
    deficits = np.minimum(_against(worst_deficits(design), control), gap)[..., None, None]
    return margins, Stakes(design, noise, deficits, margins[:, None])


class LongRunGaps(Stateful):
    """Bets against "a trails b by at least m in the long run" for each margin m of a grid, from
    `max_gap` down to its negative. The last m up to which all are refuted is the bound."""

    saved = ("_log_wealth", "_peak")

    def __init__(self, design: Design, control: int) -> None:
        assert design.schedule is not None
        self._design, self._control = design, control
        self._margins, self._stakes = _stakes_of(design, control)
        risk = _SIDE * design.experiment.delta / (design.count - 1)
        self._level = -math.log(risk) + (design.schedule.chains > 1)
        self._log_wealth: Floats = np.zeros(self._stakes.sizes.shape)
        self._peak: Floats = np.zeros(self._stakes.sizes.shape[:-1])
        self._peak[:, control] = self._level  # Nobody asks how it compares with itself.

    def update(self, periods: Sequence[Period]) -> None:
        counted = [period for period in periods if period.state == COUNTED]
        stride = max(1, _WORKSPACE // max(self._log_wealth.size, self._design.count**2))
        for begin in range(0, len(counted), stride):
            part = counted[begin : begin + stride]
            weights, _, *tables, steps = period_terms(self._design, part)
            terms = weights, *(_against(table, self._control) for table in tables), steps
            ends = [row for row, period in enumerate(part) if period.ends_round]
            self._log_wealth, peaks = self._stakes.bet(
                self._log_wealth, self._peak, self._level, terms, ends
            )
            self._peak = peaks[-1].copy()

    def bounds(self) -> Floats:
        """The least and the most by which each arm's value can be ahead of the control's."""
        refuted = np.logical_and.accumulate(self._peak >= self._level, axis=-1).sum(axis=-1)
        trails = np.append(deciding_gap(self._design), self._margins)[refuted]
        bounds: Floats = trails * np.array([[-1], [1]])
        return bounds
