"""The calendar: where each period begins, and which slot of the cycle it fills."""

import math
from datetime import datetime, timedelta
from functools import lru_cache

from ..spec.experiment import Experiment, daily_traffic
from ..support.config import DAY, seconds
from ..support.times import WEEKDAYS, iso, local, time_zone

# Periods are numbered from this Monday on the local wall clock, so a week's slot 0 is a Monday.
_ORIGIN = datetime(1970, 1, 5)
_ORIGIN_UTC = 4 * DAY
_UNITS = {60.0: "minute", 3600.0: "hour", DAY: "day", 7 * DAY: "week"}
# A period counts as whole if the stream misses no more than this part of it.
EDGE = 0.01


class Schedule:
    """Numbers the calendar's periods. `start(number)` is when one begins, in Unix seconds.

    Periods follow the wall clock, so a day has 23 or 25 hours when the clocks change. An hour
    that is skipped has no length, and one that is repeated belongs to a single period.

    Attributes:
        length: A period's nominal length in seconds.
        slots: The number of periods in the cycle. Period n fills the slot n modulo this.
        lateness: The seconds for which a finished period waits for its last events.
        knows_traffic: Whether the traffic was declared. A planned test need not declare it.
        full_weight: A busier period counts as one with this many events. It is 1 if unknown.
        chains: The most periods that one set of conditions can last.
        unit, cycle_unit: The words for a period and a cycle, such as "day" and "week".
    """

    def __init__(self, experiment: Experiment) -> None:
        calendar, traffic = experiment.calendar, daily_traffic(experiment)
        assert calendar is not None
        self.zone = time_zone(calendar.timezone)
        self.length = calendar.seconds
        self.slots = calendar.slots
        self.lateness = calendar.lateness_seconds
        self.knows_traffic = traffic is not None
        busiest = 1.0 if traffic is None else traffic * self.length / DAY
        self.full_weight = max(calendar.full_weight or busiest, 1.0)
        longest = experiment.regimes.max_length or 1
        if isinstance(longest, str):
            periods = seconds(longest, "") / self.length
        else:  # It may have been rounded up from a duration, so take one event off.
            periods = (longest - 1) / busiest
        self.chains = max(math.ceil(periods - 1e-9), 1)
        self.unit = _UNITS.get(self.length, "period")
        self.cycle_unit = _UNITS.get(self.length * self.slots, "cycle")
        self._last = 0
        # Time zones are slow, and a stream asks about the same few periods again and again.
        self.start = lru_cache(maxsize=256)(self._start)
        self.stamp = lru_cache(maxsize=256)(self._stamp)
        self._offset = lru_cache(maxsize=16)(self._offset_on)

    def number(self, time: float) -> int:
        """Return the number of the period that holds this moment."""
        for number in (self._last, self._last + 1):  # Most streams run in order.
            if self.start(number) <= time < self.start(number + 1):
                self._last = number
                return number
        number = math.floor((time - _ORIGIN_UTC + self._offset(time // DAY)) / self.length)
        while self.start(number + 1) <= time:
            number += 1
        while self.start(number) > time:
            number -= 1
        self._last = number
        return number

    def slot_name(self, slot: int) -> str:
        """Return a name such as "Monday", "13:00" or "Monday 13:00", or else a number."""
        day, second = divmod(round(slot * self.length), round(DAY))
        clock = f"{second // 3600:02}:{second % 3600 // 60:02}"
        if self.cycle_unit == "week":
            return f"{WEEKDAYS[day]} {clock}" if self.length < DAY else WEEKDAYS[day]
        return clock if self.cycle_unit == "day" else f"{self.unit} {slot + 1}"

    def _stamp(self, number: int) -> str:
        """Return a period's start in ISO 8601, on the local clock."""
        return iso(self.start(number), self.zone)

    def _offset_on(self, day: float) -> float:
        """Return the seconds by which the zone is ahead of UTC, so many days after 1970."""
        return (local(day * DAY, self.zone).utcoffset() or timedelta()).total_seconds()

    def _start(self, number: int) -> float:
        wall = (_ORIGIN + timedelta(seconds=number * self.length)).replace(tzinfo=self.zone)
        start, before = wall.timestamp(), wall.replace(fold=1).timestamp()
        # A time that the clocks skip has its two readings swapped. It begins when they change.
        while start - before > 1:
            middle = (start + before) // 2
            if local(middle, self.zone).utcoffset() == wall.utcoffset():
                before = middle
            else:
                start = middle
        return start
