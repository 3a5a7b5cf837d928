"""Stream time: how far a stream has come, judged by the times in its latest records.

It is the lower median of the last few, so that a few wrong clocks cannot move it. Everything that
waits for a stream uses it: the reorder buffers, the test for late events, and the watermark that
closes attribution windows.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from operator import attrgetter
from statistics import median_low
from typing import Generic, Protocol, TypeVar

from pslb_stream.spec.attribution import CLOCK_SKEW

# How many of a stream's latest times are kept.
RECENT = 16
# The time of a stream that has had no record. It is finite, since JSON has no infinity.
NOT_STARTED = -1e18


def is_credible(time: float, now: float) -> bool:
    """Return whether a time can be right. One that is well ahead of our own clock is not."""
    return time <= now + CLOCK_SKEW


def with_latest(recent: Sequence[float], times: Sequence[float], now: float) -> list[float]:
    """Return a stream's recent times after these new ones, of which none can be beyond `now`."""
    credible = [min(time, now) for time in times[-RECENT:] if is_credible(time, now)]
    return [*recent, *credible][-RECENT:]


def stream_time(recent: Sequence[float]) -> float:
    """Return the time that a stream with these recent times has reached.

    >>> stream_time([10.0, 11.0, 5000.0, 12.0, 13.0])
    12.0
    """
    return median_low(recent) if recent else NOT_STARTED


class Timed(Protocol):
    """Anything that has a time."""

    @property
    def time(self) -> float: ...


T = TypeVar("T", bound=Timed)
_TIME = attrgetter("time")


class ReorderBuffer(Generic[T]):
    """Keeps records in memory until the stream has passed them, and releases them by time."""

    def __init__(self) -> None:
        self.waiting: list[T] = []

    def add(self, records: Iterable[T]) -> None:
        """Let records wait."""
        self.waiting += records

    def release(self, before: float, keep_at_most: float = math.inf) -> list[T]:
        """Return those dated before a time, and the oldest of any beyond `keep_at_most`.

        Records with the same time leave together.
        """
        waiting = self.waiting
        waiting.sort(key=_TIME)
        count = bisect_left(waiting, before, key=_TIME)
        if len(waiting) - count > keep_at_most:
            count = bisect_right(waiting, waiting[-int(keep_at_most) - 1].time, key=_TIME)
        ready, self.waiting = waiting[:count], waiting[count:]
        return ready
