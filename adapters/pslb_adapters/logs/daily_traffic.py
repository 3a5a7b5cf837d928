"""A log's users day by day, and the traffic that its whole days lead one to expect."""

from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from statistics import fmean

import numpy as np

from pslb_stream.simulation.traffic import Traffic

from ..formats.timestamps import DAY
from .dates import TimeSpan
from .odd_days import odd_days
from .spool import Chunk, ChunkReader, keep

_WEEK = 7
_FIRST_DAY = date(1970, 1, 1)
# Rows that a silence of over a week sets apart are stray if they are under this part of the log.
_STRAY_SHARE = 0.01
# A first or last day is whole if its times leave out no more than this part of it, beyond what
# the other days leave out.
_EDGE = 0.02
# Without times of day, it is whole if it has this part of the users of its weekday, or else this
# part of those of the quietest other day.
_OF_ITS_WEEKDAY, _OF_THE_QUIETEST = 0.9, 0.75


@dataclass
class _Day:
    """A day's users and rewards, and the parts of it gone by at its first row and its last."""

    users: float = 0.0
    rewards: float = 0.0
    opens: float = 1.0
    closes: float = 0.0


class DailyTraffic:
    """Counts the users on each local day, and tells the whole days from those that were cut short.

    `step` is the time that one row of totals covers, in microseconds, or 0 for single users.

    Attributes:
        whole: The users on each whole day, by its date.
        partial: The first and last days, if the log has only a part of them.
        odd: The users on each day that has been left out as odd.
        stray: How many users lie far from all the others in time.
    """

    def __init__(self, chunks: ChunkReader, zone: tzinfo, step: int = 0) -> None:
        span = self._span = TimeSpan.of(chunks)
        self._zone = zone
        self.odd: dict[date, float] = {}
        self._step = step
        self._has_hours = not span.dates_only and step < DAY / 1.5
        found = _days_of(chunks, span, zone, step)
        self._days = _without_strays(found, longest_silence=max(_WEEK, 2 * step / DAY))
        self.stray = round(sum(day.users for when, day in found.items() if when not in self._days))
        ends = {min(self._days), max(self._days)}
        self.partial = sorted(when for when in ends if self._is_partial(when, ends))
        self.whole = {
            when: day.users for when, day in self._days.items() if when not in self.partial
        }

    def find_odd(self, is_rate: bool) -> list[date]:
        """Return the whole days with odd traffic, or with odd rewards if those are a rate.

        An amount's odd days stay, since its rare large values are a part of its spread.
        """
        rewards = {when: self._days[when].rewards for when in self.whole}
        return odd_days(self.whole, rewards if is_rate else None)

    def leave_out(self, odd: list[date]) -> None:
        """Take these days out of the whole ones."""
        self.odd |= {when: self.whole.pop(when) for when in odd if when in self.whole}

    def without_odd(self, chunk: Chunk) -> Chunk:
        """Return the rows that are not from a day that has been left out."""
        numbers = self._span.on_wall_clock(chunk["time"], self._zone) // DAY
        return keep(chunk, ~np.isin(numbers, [(when - _FIRST_DAY).days for when in self.odd]))

    @property
    def is_coarse(self) -> bool:
        """Whether each row covers several days, as weekly totals do."""
        return self._step > 1.5 * DAY

    @property
    def missing(self) -> int:
        """How many days have no rows, although their weekday has some in other weeks."""
        if self.is_coarse or not self.whole:
            return 0
        open_weekdays = {when.weekday() for when in self.whole}
        between = _dates(min(self.whole), max(self.whole))
        return sum(when not in self._days and when.weekday() in open_weekdays for when in between)

    def weekly_pattern(self) -> tuple[float, ...] | None:
        """Return the mean users from Monday to Sunday, if the whole days span a week.

        A weekday that never has a row has no users. One that has only odd days is an average one.
        """
        if self.is_coarse or not self.whole or (max(self.whole) - min(self.whole)).days < _WEEK - 1:
            return None
        stand_ins = {when.weekday(): fmean(self.whole.values()) for when in self.odd}
        return tuple(
            fmean(
                [users for when, users in self.whole.items() if when.weekday() == weekday]
                or [stand_ins.get(weekday, 0)]
            )
            for weekday in range(_WEEK)
        )

    def usual(self) -> Traffic | None:
        """Return the traffic of a usual week or day, or None if no day is whole."""
        if not self.whole:
            return None
        days_per_row = 1.0
        if self.is_coarse:
            days_per_row = (max(self._days) - min(self._days)).days / max(len(self._days) - 1, 1)
        return Traffic(self.weekly_pattern() or (fmean(self.whole.values()) / (days_per_row or 1),))

    def as_it_came(self) -> Traffic | None:
        """Return the whole days in their order, and after them the last week again and again."""
        if not self.whole:
            return None
        # An odd day is taken to be like the nearest usual one.
        days = self.whole | {when: self.whole[self._nearest_whole(when)] for when in self.odd}
        users = tuple(days.get(when, 0.0) for when in _dates(min(days), max(days)))
        return Traffic(
            repeating=users[-_WEEK:] if len(users) >= 2 * _WEEK else users[-1:], opening=users
        )

    def _nearest_whole(self, when: date) -> date:
        return min(self.whole, key=lambda other: abs(other - when))

    def _is_partial(self, when: date, ends: set[date]) -> bool:
        day = self._days[when]
        inner = {other: each for other, each in self._days.items() if other not in ends}
        if self._has_hours:
            # The other days show when a business opens and closes, and how long a lull can be.
            opens = max((each.opens for each in inner.values()), default=0.0)
            closes = min((each.closes for each in inner.values()), default=1.0)
            begins_late = when == min(ends) and day.opens > opens + _EDGE
            return begins_late or (when == max(ends) and day.closes < closes - _EDGE)
        alike = [
            each.users
            for other, each in inner.items()
            if self.is_coarse or other.weekday() == when.weekday()
        ]
        if alike:
            return day.users < _OF_ITS_WEEKDAY * fmean(alike)
        others = [each.users for each in inner.values()] or [d.users for d in self._days.values()]
        return day.users < _OF_THE_QUIETEST * (min(others) if inner else max(others))


def _days_of(chunks: ChunkReader, span: TimeSpan, zone: tzinfo, step: int) -> dict[date, _Day]:
    """Return the days that have users, in order."""
    days: dict[int, _Day] = {}
    for chunk in chunks():
        numbers, parts = np.divmod(span.on_wall_clock(chunk["time"], zone), DAY)
        found, places = np.unique(numbers, return_inverse=True)
        users = np.bincount(places, chunk.get("count"))
        rewards = np.bincount(places, chunk.get("reward"))
        first, last = np.full(len(found), DAY), np.zeros(len(found), np.int64)
        np.minimum.at(first, places, parts)
        np.maximum.at(last, places, parts)
        for place, number in enumerate(found.tolist()):
            day = days.setdefault(number, _Day())
            day.users += float(users[place])
            day.rewards += float(rewards[place])
            day.opens = min(day.opens, int(first[place]) / DAY)
            day.closes = max(day.closes, int(last[place] + step) / DAY)
    return {_FIRST_DAY + timedelta(number): days[number] for number in sorted(days)}


def _without_strays(days: dict[date, _Day], longest_silence: float) -> dict[date, _Day]:
    """Cut the days into runs at each longer silence, and leave out the runs with few users."""
    numbers = np.array([when.toordinal() for when in days])
    runs = np.append(0, np.cumsum(np.diff(numbers) > longest_silence)).tolist()
    users = np.bincount(runs, [day.users for day in days.values()])
    kept = users >= min(_STRAY_SHARE * users.sum(), users.max())
    return {when: day for run, (when, day) in zip(runs, days.items(), strict=True) if kept[run]}


def _dates(first: date, last: date) -> list[date]:
    return [first + timedelta(days) for days in range((last - first).days + 1)]
