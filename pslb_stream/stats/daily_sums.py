"""Without a calendar, the events that have times, summed by day for a conclusion."""

from collections.abc import Sequence

import numpy as np

from ..design import Design
from ..spec.moments import Moments
from ..support.arrays import Flags, Floats, Ints
from ..support.config import DAY
from .open_period import OpenPeriod
from .period_history import PeriodHistory, PeriodSums
from .total_validation import Total

# Days are numbered from this Monday, in UTC, so that a week's slot 0 is a Monday.
_ORIGIN = 4 * DAY
DAYS_IN_A_WEEK = 7


class DailySums(PeriodHistory):
    """The latest days that have events. No day ever closes, so events may come in any order."""

    def __init__(self, design: Design, most: int) -> None:
        super().__init__(design, most)
        # The day that was last added to, since the next events usually fall in it too.
        self._current: tuple[int, list[OpenPeriod]] | None = None

    @property
    def traffic(self) -> Floats:
        traffic: Floats = Moments(self.tallies(0)).count.sum(axis=1)
        return traffic

    @property
    def whole(self) -> Flags:
        """The first and the last day may have been cut short."""
        places = np.arange(len(self.numbers))
        whole: Flags = (places > 0) & (places < len(places) - 1)
        return whole

    def add_events(
        self, arms: Ints, values: Sequence[Floats], propensities: Floats | None, times: Floats
    ) -> None:
        """Add events, with a column of rescaled values for each metric."""
        first, last = _day_of(times.min()), _day_of(times.max())
        groups: list[tuple[int, slice | Flags]] = [(first, slice(None))]
        if first < last:
            days = (times - _ORIGIN) // DAY
            groups = [(int(day), days == day) for day in np.unique(days)[-self._most :]]
        for day, rows in groups:
            given = None if propensities is None else propensities[rows]
            for sums, column in zip(self._sums_of(day), values, strict=False):
                sums.add(arms[rows], column[rows], given, first=0.0)

    def add_total(self, total: Total) -> None:
        if total.time is not None and total.count:
            for sums, tallies in zip(
                self._sums_of(_day_of(total.time)), total.tallies, strict=False
            ):
                sums.add_total(total.arm, tallies, total.propensity, total.time)

    def _sums_of(self, day: int) -> list[OpenPeriod]:
        """Return each metric's sums for a day, to be added to. One that is too old has none."""
        if self._current is None or self._current[0] != day:
            if day not in self.numbers:
                empty = OpenPeriod(self._design, len(self._design.experiment.metrics))
                self.insert(PeriodSums(day, 1, False, empty))
            self._current = day, self.edit(day)
        return self._current[1]


def _day_of(time: float) -> int:
    return int((time - _ORIGIN) // DAY)
