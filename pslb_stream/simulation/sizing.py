"""The shortest duration with which a planned test has the power that is wanted."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..spec.declarations import Calendar, Length
from ..spec.duration import MAX_PLANNED_PERIODS
from ..spec.experiment import Experiment
from ..support.config import DAY, seconds
from .power import WANTED_POWER, PlannedTest, UsualValues
from .traffic import Traffic

_WEEK = 7 * DAY
_LONGEST = 52 * _WEEK
_UNITS = (("w", _WEEK), ("d", DAY), ("h", 3600.0), ("m", 60.0))
# Every number of two significant digits, from 100 to nearly 10^12.
_NUMBERS_OF_USERS = tuple(digits * 10**power for power in range(1, 11) for digits in range(10, 100))
# A plan needs about this many times the users of one plain look.
_USUAL_COST = 1.12


class DurationSearch:
    """Tries one experiment with other durations: whole cycles up to a year, or numbers of users.

    `keys` are those of its file, whose `duration` says which of the two are tried.

    >>> search = DurationSearch({"arms": ["control", "new"], "duration": "4w"}, Traffic((8000.0,)))
    >>> search.for_gain(UsualValues(0.03), gain=0.0015).experiment.duration
    '9w'
    """

    def __init__(self, keys: Mapping[str, Any], traffic: Traffic | None, seed: int = 0) -> None:
        self._keys = keys
        self._traffic = traffic
        self._seed = seed
        self._durations = _durations_like(keys)
        self._tests: dict[Length, PlannedTest] = {}

    @property
    def longest(self) -> Length:
        """The longest duration that is tried."""
        return self._durations[-1]

    def test(self, duration: Length) -> PlannedTest:
        """Return the experiment with this duration."""
        if duration not in self._tests:
            experiment = Experiment.from_dict({**self._keys, "duration": duration})
            self._tests[duration] = PlannedTest(experiment, self._traffic, self._seed)
        return self._tests[duration]

    def for_gain(self, usual: UsualValues, gain: float) -> PlannedTest | None:
        """Return the shortest test that will find this gain, or None if even the longest won't."""
        return self._shortest(
            lambda test: test.power(usual, gain), lambda test: test.most_power(usual, gain)
        )

    def for_tolerance(self, usual: UsualValues, tolerance: float) -> PlannedTest | None:
        """Return the shortest test in which an unharmed guardrail will pass, if any will do."""
        # That is about as hard as showing a gain of the same size.
        return self._shortest(
            lambda test: test.pass_chance(usual, tolerance),
            lambda test: test.most_power(usual, tolerance),
        )

    def _shortest(
        self,
        chance_in: Callable[[PlannedTest], float],
        rough_chance_in: Callable[[PlannedTest], float],
    ) -> PlannedTest | None:
        """Find the place by the rough chance, and walk from there, since a plan is slow to try."""
        durations = self._durations

        def suffices(place: int) -> bool:
            return chance_in(self.test(durations[place])) >= WANTED_POWER

        place = bisect_left(durations, WANTED_POWER, key=lambda d: rough_chance_in(self.test(d)))
        if place == len(durations):
            return None
        likely_users = _USUAL_COST * self.test(durations[place]).users[-1]
        place = bisect_left(durations, likely_users, key=lambda d: self.test(d).users[-1]) - 1
        place = max(place, 0)
        if suffices(place):
            while place > 0 and suffices(place - 1):
                place -= 1
            return self.test(durations[place])
        later = next(filter(suffices, range(place + 1, len(durations))), None)
        return None if later is None else self.test(durations[later])


def _durations_like(keys: Mapping[str, Any]) -> Sequence[Length]:
    """Return the durations to try, from the shortest up."""
    experiment = Experiment.from_dict(keys)
    if isinstance(experiment.duration, int):
        return _NUMBERS_OF_USERS
    assert experiment.duration is not None and experiment.calendar is not None
    if "period" in (keys.get("calendar") or {}):
        return _whole_cycles(experiment.calendar)
    # The calendar follows the duration. Someone who plans for under a week may count in less.
    planned = seconds(experiment.duration, "duration")
    lengths = [weeks * _WEEK for weeks in range(1, round(_LONGEST / _WEEK) + 1)]
    if planned < _WEEK:
        lengths += [days * DAY for days in range(1, 7)]
    if planned < DAY:
        lengths += [hours * 3600.0 for hours in range(1, 24)]
    if planned < 3600:
        lengths += [minutes * 60.0 for minutes in range(5, 60, 5)]
    return [_written(length) for length in sorted(lengths)]


def _whole_cycles(calendar: Calendar) -> list[str]:
    """Return each number of cycles that a plan can have. Days without a cycle count in weeks."""
    cycle = calendar.seconds * calendar.slots
    if cycle == calendar.seconds == DAY:
        cycle = _WEEK
    longest = min(_LONGEST, MAX_PLANNED_PERIODS * calendar.seconds)
    return [_written(count * cycle) for count in range(1, max(math.floor(longest / cycle), 1) + 1)]


def _written(length: float) -> str:
    """Return whole minutes, given as seconds, as a duration in the largest unit that divides it."""
    unit, size = next((unit, size) for unit, size in _UNITS if length % size == 0)
    return f"{length / size:.0f}{unit}"
