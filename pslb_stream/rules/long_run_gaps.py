"""Bounds on each arm's long-run difference from the control, by the calendar rule's bets."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..design import Design
from ..stats.closed_period import Period
from ..support.arrays import Floats
from ..support.saving import Stateful, stored
from .base import counted_batches
from .calendar_stakes import Stakes, deciding_gap, period_terms
from .stakes import worst_deficits

# Of δ, for each side of all the arms together.
_SIDE = 0.4
# Margins in the grid on each side of 0.
_STEPS = 20
# Numbers held at once while working through a batch of periods.
_WORKSPACE = 200_000


def _against(table: Floats, control: int) -> Floats:
    """Cut a table by arm and rival down to each arm against the control, and the reverse."""
    return np.stack([table[..., :, control], table[..., control, :]], axis=-2)


@lru_cache(maxsize=4)
def _stakes_of(design: Design, control: int) -> tuple[Floats, Stakes]:
    """Return the grid of margins, largest first, and the bets against each."""
    gap, epsilon = deciding_gap(design), design.epsilon
    grid = {*(gap * np.arange(1 - _STEPS, _STEPS) / _STEPS).tolist(), min(epsilon, gap)} - {gap}
    margins = np.array(sorted(grid, reverse=True))
    noise = _against(design.pair_variance(design.usual_spread), control)
    deficits = np.minimum(_against(worst_deficits(design), control), gap)[..., None, None]
    return margins, Stakes(design, noise, deficits, margins[:, None])


class LongRunGaps(Stateful):
    """Bets against "a trails b by at least m in the long run" for each margin m of a grid, from
    `max_gap` down to its negative. The last m up to which all are refuted is the bound."""

    saved = stored(log_wealth="_log_wealth", peak="_peak")

    def __init__(self, design: Design, control: int) -> None:
        assert design.schedule is not None
        self._design = design
        self._control = control
        self._margins, self._stakes = _stakes_of(design, control)
        risk = _SIDE * design.experiment.delta / (design.count - 1)
        self._level = -math.log(risk)
        if design.schedule.chains > 1:  # Combining the chains costs a factor of e.
            self._level += 1
        self._log_wealth: Floats = np.zeros(self._stakes.sizes.shape)
        self._peak: Floats = np.zeros(self._stakes.sizes.shape[:-1])
        self._peak[:, control] = self._level  # Nobody asks how it compares with itself.

    def update(self, periods: Sequence[Period]) -> None:
        """Take the periods that have just closed."""
        most = _WORKSPACE // max(self._log_wealth.size, self._design.count**2)
        for batch in counted_batches(periods, most):
            _, terms = period_terms(self._design, batch)
            terms = terms._replace(
                gaps=_against(terms.gaps, self._control),
                spreads=_against(terms.spreads, self._control),
                expected=_against(terms.expected, self._control),
            )
            ends = [row for row, period in enumerate(batch) if period.ends_round]
            self._log_wealth, peaks = self._stakes.bet(
                self._log_wealth, self._peak, self._level, terms, ends
            )
            self._peak = peaks[-1].copy()

    def bounds(self) -> Floats:
        """Return the least and the most by which each arm can be ahead of the control."""
        refuted = np.logical_and.accumulate(self._peak >= self._level, axis=-1).sum(axis=-1)
        trails = np.append(deciding_gap(self._design), self._margins)[refuted]
        bounds: Floats = trails * np.array([[-1], [1]])
        return bounds
