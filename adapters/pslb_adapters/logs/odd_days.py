"""The days of a log that are far from the usual, such as a sale or an outage."""

import math
from collections.abc import Callable, Mapping
from datetime import date
from statistics import median

# An odd day has so many times the usual users or rate, or so many times fewer.
_TRAFFIC_FACTOR, _RATE_FACTOR = 2.0, 1.5
# It also lies so many standard errors from the usual.
_BEYOND_CHANCE = 5.0
# Where its weekday occurs only once, it must stand out by so many times the factor.
_WITHOUT_ITS_WEEKDAY = 2.0
# A day is compared with those that lie this near, so that slow growth is not odd.
_NEAR_DAYS = 21
_LEAST_DAYS = 5
# If a larger part of the days stands out, that is how this traffic is.
_MOST_ODD = 0.25


def odd_days(users: Mapping[date, float], conversions: Mapping[date, float] | None) -> list[date]:
    """Return the days with odd traffic, or with an odd rate if the `conversions` are given."""
    odd = _standing_out(users, _TRAFFIC_FACTOR, lambda _, usual: math.sqrt(usual))
    if conversions is not None:
        rates = {when: conversions[when] / count for when, count in users.items() if count}

        def error(when: date, usual: float) -> float:
            return math.sqrt(max(usual, rates[when]) / users[when])

        odd |= _standing_out(rates, _RATE_FACTOR, error)
    return sorted(odd) if len(odd) <= _MOST_ODD * len(users) else []


def _standing_out(
    values: Mapping[date, float], factor: float, error: Callable[[date, float], float]
) -> set[date]:
    """Return the days that are far from both their weekday and the other days near them.

    `error` gives the standard error of a day's value, from the usual one.
    """
    high = set()
    for when, value in values.items():
        if (usual := _usual_levels(values, when)) is not None:
            level = max(usual)
            needed = factor if len(usual) > 1 else factor * _WITHOUT_ITS_WEEKDAY
            if value > max(needed * level, level + _BEYOND_CHANCE * error(when, level)):
                high.add(when)
    # Beside a sale, the same weekday of other weeks would seem low.
    rest = {when: value for when, value in values.items() if when not in high}
    low = set()
    for when, value in rest.items():
        # A quiet weekday that occurs only once may be quiet every week.
        if (usual := _usual_levels(rest, when)) is not None and len(usual) > 1:
            level = min(usual)
            if value < min(level / factor, level - _BEYOND_CHANCE * error(when, level)):
                low.add(when)
    return high | low


def _usual_levels(values: Mapping[date, float], when: date) -> list[float] | None:
    """Return the median of the days near this one, and that of its weekday if it recurs."""
    near = {day: value for day, value in values.items() if abs((day - when).days) <= _NEAR_DAYS}
    if len(near) < _LEAST_DAYS:
        return None
    alike = [value for day, value in near.items() if day.weekday() == when.weekday()]
    if len(alike) == 2:
        alike.remove(values[when])
    elif len(alike) == 1:
        return [median(near.values())]
    return [median(near.values()), median(alike)]
