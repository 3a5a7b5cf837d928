"""Whether the last period of a stream that has ended is whole, or was cut short.

Events with times of day show it by when they stop. Totals and bare dates cannot, so their last
period is compared by size with the earlier ones in its slot of the cycle.
"""

import math
from collections.abc import Sequence
from datetime import UTC
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..design.schedule import EDGE, Schedule
from ..support.arrays import Floats
from ..support.config import DAY
from ..support.saving import Stateful, stored
from ..support.times import local, unix
from .clock import NEVER

# By size, a period is whole with this part of the fewest events that its slot has had.
_NEARLY_ALL = 0.9
# Events after so long a silence are stray if they are under this part of the stream.
_LONG_SILENCE, _STRAY_SHARE = 7 * DAY, 0.01


class Extent(NamedTuple):
    """How much of a period its events fill: how many came, and the first and last of their times.

    `events` allows for ramps, so it is the number that full traffic would have brought.
    """

    number: int
    events: float
    first_time: float
    last_time: float


class SlotHistory(Stateful):
    """What the closed periods of each slot were like, as a yardstick for the last period.

    The stream's first period may itself have been cut short, so its size is kept apart.
    """

    saved = stored(
        fewest="_fewest",
        last_times="_last_times",
        first_number="_first_number",
        first_events="_first_events",
    )

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._fewest: Floats = np.full(schedule.slots, np.inf)
        self._last_times: Floats = np.full(schedule.slots, NEVER)
        self._first_number: int | None = None
        self._first_events = 0.0

    def add(self, number: int, events: float, last_time: float) -> None:
        """Remember a period, with its events at full traffic. Periods must come in order."""
        if not events:
            return
        slot = number % self._schedule.slots
        self._last_times[slot] = last_time
        if self._first_number is None:
            self._first_number = number
            self._first_events = events
        elif events < self._fewest[slot]:
            self._fewest[slot] = events

    def is_whole(self, last: Extent, earlier: Sequence[Extent], summed: bool) -> bool:
        """Judge the `last` period. The `earlier` ones are still open, and `summed` means totals."""
        history = SlotHistory(self._schedule)  # A copy, since those periods may never close.
        history.load(self.dump())
        for period in earlier:
            history.add(period.number, period.events, period.last_time)
        if not last.events:
            return history._was_empty(last.number - self._schedule.slots)
        if summed or self._has_only_dates(last):
            return last.events >= _NEARLY_ALL * history._fewest_alike(last.number)
        # A shop that closed at six a cycle ago is not cut short if it does so again.
        closed_for = history._silence_at_end(last.number - self._schedule.slots)
        start, end = self._schedule.start(last.number), self._schedule.start(last.number + 1)
        return last.last_time >= end - closed_for - EDGE * (end - start)

    def _has_only_dates(self, period: Extent) -> bool:
        """Return whether the period's events begin and end on the stroke of midnight."""
        times = period.first_time, period.last_time
        return self._schedule.length >= DAY and any(
            all(
                abs(time) < -NEVER and time == unix(local(time, zone).date(), zone)
                for time in times
            )
            for zone in (self._schedule.zone, UTC)
        )

    def _fewest_alike(self, number: int) -> float:
        """Return the fewest events that this period's slot has had, or infinity if it is new."""
        slots = self._schedule.slots
        fewest = float(self._fewest[number % slots])
        first = self._first_number
        first_is_alike = first is not None and first % slots == number % slots
        return self._first_events if math.isinf(fewest) and first_is_alike else fewest

    def _silence_at_end(self, number: int) -> float:
        """Return the seconds from a period's last event to its end, or 0 if it had none."""
        last_time = float(self._last_times[number % self._schedule.slots])
        if last_time < self._schedule.start(number):
            return 0.0
        return self._schedule.start(number + 1) - last_time

    def _was_empty(self, number: int) -> bool:
        """Return whether the stream was running in this period, and it had no events."""
        began = self._first_number is not None and self._first_number < number
        last_time = float(self._last_times[number % self._schedule.slots])
        return began and last_time < self._schedule.start(number)


def last_real_period(counts: dict[int, int], total: int, schedule: Schedule) -> int:
    """Return the number of the stream's last period, passing over stray events far after it.

    `counts` has the events of the latest periods by number, and `total` those of the whole stream.
    """
    numbers, silence = sorted(counts), max(_LONG_SILENCE, schedule.length)
    reached = total - sum(counts.values())
    for number, following in pairwise(numbers):
        reached += counts[number]
        silent = (following - number) * schedule.length > silence
        if silent and reached > (1 - _STRAY_SHARE) * total:
            return number
    return numbers[-1]
