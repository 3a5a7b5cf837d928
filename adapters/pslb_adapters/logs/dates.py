"""Times in a table that may have only dates. A bare date is stored as midnight in UTC."""

from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from pslb_stream.support.arrays import Floats, Ints
from pslb_stream.support.times import LIMIT, local, unix

from ..formats.timestamps import DAY, MICROS
from .spool import ChunkReader

_LIMIT = int(LIMIT) * MICROS
_MINUTE = 60 * MICROS


class TimeSpan(NamedTuple):
    """Whether a column has only dates, and its `last` time apart from far strays."""

    dates_only: bool
    last: int

    @classmethod
    def of(cls, chunks: ChunkReader, role: str = "time") -> "TimeSpan":
        dates_only, sample = True, []
        for chunk in chunks():
            times = chunk[role]
            dates_only = dates_only and not (times % DAY).any()
            sample.append(times[:: max(len(times) // 200, 1)].copy())
        early, late = np.quantile(np.concatenate(sample), [0.02, 0.98], method="lower")
        limit = late + max(late - early, 7 * DAY)
        last = max(int(c[role].max(where=c[role] <= limit, initial=late)) for c in chunks())
        return cls(dates_only, last)

    def on_wall_clock(self, micros: Ints, zone: tzinfo) -> Ints:
        """Return some of the column's times as local ones. Bare dates are local already."""
        return micros if self.dates_only else micros + _utc_offsets(micros, zone)

    def as_in_column(self, seconds: float, zone: tzinfo) -> int:
        """Return a Unix time in the form that can be compared with the column."""
        micros = round(seconds * MICROS)
        return micros + _utc_offset(micros, zone) if self.dates_only else micros


def _utc_offset(micros: int, zone: tzinfo) -> int:
    """Return how far the wall clock is ahead of UTC at about this time, in microseconds."""
    ahead = local(micros / MICROS, zone).utcoffset()
    return 0 if ahead is None else round(ahead.total_seconds() * MICROS)


def _utc_offsets(micros: Ints, zone: tzinfo) -> Ints:
    """Return the offset at each time. Only a day on which the clocks change is looked into."""

    def at_starts(times: Ints, length: int) -> Ints:
        starts, places = np.unique(times // length * length, return_inverse=True)
        return np.array([_utc_offset(start, zone) for start in starts.tolist()], np.int64)[places]

    if zone.utcoffset(None) is not None:
        return np.full(len(micros), _utc_offset(0, zone))
    micros = np.clip(micros, -_LIMIT, _LIMIT)  # A missing time lies far outside.
    offsets = at_starts(micros, DAY)
    changing = offsets != at_starts(micros + DAY, DAY)
    offsets[changing] = at_starts(micros[changing], _MINUTE)
    return offsets


def unix_seconds(micros: Ints, dates_only: bool, zone: tzinfo) -> Floats:
    """Return a column as Unix times. A bare date is the start of that day in `zone`."""
    seconds: Floats = micros / MICROS
    if dates_only and zone.utcoffset(None) is None:
        days, places = np.unique(seconds, return_inverse=True)
        seconds = np.array([unix(local(day, UTC).date(), zone) for day in days.tolist()])[places]
    return seconds
