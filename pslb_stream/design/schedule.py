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
    """Periods follow the wall clock, so a day has 23 or 25 hours when the clocks change. An hour
    that is skipped has no length, and one that is repeated belongs to a single period.

    `length` and `lateness` are in seconds. `chains` is the most periods that one set of
    conditions can last.
    """

    def __init__(self, experiment: Experiment) -> None:
        calendar, traffic = experiment.calendar, daily_traffic(experiment)
        assert calendar is not None and traffic is not None
        self.zone, self.length = time_zone(calendar.timezone), calendar.seconds
        self.slots, self.lateness = calendar.slots, calendar.lateness_seconds
        busiest = traffic * self.length / DAY
        self.full_weight = max(calendar.full_weight or busiest, 1.0)
        longest = experiment.regimes.max_length or 1
        periods = seconds(longest, "") / self.length if isinstance(longest, str) else None
        # A number of events was rounded up to make it one.
        self.chains = max(math.ceil((periods or (int(longest) - 1) / busiest) - 1e-9), 1)
        self.unit = _UNITS.get(self.length, "period")
        self.cycle_unit = _UNITS.get(self.length * self.slots, "cycle")
        self._last = 0
        self.start = lru_cache(maxsize=256)(self._start)
        self._offset = lru_cache(maxsize=16)(
            lambda day: (local(day * DAY, self.zone).utcoffset() or timedelta()).total_seconds()
        )
        self.stamp = lru_cache(maxsize=256)(lambda number: iso(self.start(number), self.zone))

    def number(self, time: float) -> int:
        """The period that holds this moment."""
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
        """Such as "Monday", "13:00" or "Monday 13:00". Other cycles have numbered slots."""
        day, second = divmod(round(slot * self.length), round(DAY))
        clock = f"{second // 3600:02}:{second % 3600 // 60:02}"
        if self.cycle_unit == "week":
            return WEEKDAYS[day] + f" {clock}" * (self.length < DAY)
        return clock if self.cycle_unit == "day" else f"{self.unit} {slot + 1}"

    def _start(self, number: int) -> float:
        wall = (_ORIGIN + timedelta(seconds=number * self.length)).replace(tzinfo=self.zone)
        start, before = wall.timestamp(), wall.replace(fold=1).timestamp()
        # A time that the clocks skip has its two readings swapped. It begins when they change.
        while start - before > 1:
            middle = (start + before) // 2
            unchanged = local(middle, self.zone).utcoffset() == wall.utcoffset()
            start, before = (start, middle) if unchanged else (middle, before)
        return start
