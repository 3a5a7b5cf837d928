"""A sequential sample-ratio test."""

from collections.abc import Sequence

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, ROWS, WEIGHT, WEIGHT_SQUARE, Cells
from ..stats.closed_period import Period
from ..support.arrays import Flags, Floats, Ints, first, running_sum
from ..support.saving import Stateful
from .boundary import Boundary

# The chance of ever raising a false alarm.
RISK = 0.001
_CELLS_PER_CHECK = 8


class SampleRatio(Stateful):
    """Checks that each arm gets the traffic its probabilities promise.

    If they are right, 1{pulled k}/p - 1 has mean zero at every event, whatever the sampler does.
    `by_period` checks only whole periods, inside which events may come in any order.
    """

    saved = ("flagged",)
    added = ("flagged_at", "closed", "_shrink")

    def __init__(self, design: Design, by_period: bool) -> None:
        self.by_period, self._shrink = by_period, 1.0
        self.closed: Floats = np.zeros((ROWS, design.count))
        self._used = design.used
        risk = RISK / (2 * design.count)
        step = float(design.inverse(design.floors).max())
        self._too_many, self._too_few = Boundary(1, 0.02, risk), Boundary(step, 0.02, risk)
        self.flagged: int | None = None
        self.flagged_at = 0

    def update(self, cells: Cells, every_cell: bool) -> None:
        rows = np.flatnonzero(every_cell | (cells.ends % (_CELLS_PER_CHECK * cells.size) == 0))
        if len(rows) and not self.by_period:
            self._check(cells.ends[rows], cells.running[rows], cells.shrink)

    def close(self, periods: Sequence[Period]) -> None:
        if periods and self.by_period:
            running = running_sum(self.closed, np.array([period.sums for period in periods]))[1:]
            self.closed = running[-1].copy()
            events = np.array([period.covered for period in periods])
            shrinks = np.minimum.accumulate([self._shrink, *(p.shrink for p in periods)])[1:]
            for shrink in np.unique(shrinks)[::-1].tolist():
                self._check(events[shrinks == shrink], running[shrinks == shrink], shrink)
            self._shrink = float(shrinks[-1])

    def suspect(self, events: int, sums: Floats, shrink: float) -> int | None:
        """An arm whose count does not fit now, or did not at an earlier check."""
        if self.flagged is not None or self.closed.any():
            return self.flagged
        return first(self._wrong(np.full((1, 1), events), sums[None], shrink)[0])

    def _check(self, events: Ints, sums: Floats, shrink: float) -> None:
        if self.flagged is None:
            wrong = self._wrong(events[:, None], sums, shrink)
            if (place := first(wrong.ravel())) is not None:
                row, self.flagged = divmod(place, wrong.shape[1])
                self.flagged_at = int(events[row])

    def _wrong(self, events: Ints, sums: Floats, shrink: float) -> Flags:
        excess = sums[:, WEIGHT] - events
        spread = sums[:, WEIGHT_SQUARE] - 2 * sums[:, WEIGHT] + events
        uneven = self._too_many.crossed(excess, spread) | self._too_few.crossed(
            -excess, spread, shrink
        )
        impossible = (sums[:, COUNT] > 0) & (sums[:, WEIGHT] == 0)
        return np.where(self._used, uneven, impossible)
