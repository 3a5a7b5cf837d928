"""What a `duration` settles, so that it and the arms are a whole experiment."""

import math
import re
from collections.abc import Mapping
from typing import Any

from ..support.config import DAY, require, seconds
from .declarations import NO_HARM, Calendar

# The engine keeps the sums of each period of a plan.
MAX_PLANNED_PERIODS = 1000

# Up to these, a number of users may have been meant as days, and one of minutes as months.
_MOST_DAYS, _MOST_MONTHS = 180, 12

# From the longest down: the least duration in seconds, with the period and the cycle for it.
_CALENDARS = (
    (7 * DAY, "1d", "1w"),
    (3 * DAY + 1, "1d", None),
    (DAY, "1h", "1d"),
    (12 * 3600, "1h", None),
    (2 * 3600, "10m", None),
    (0, "1m", None),
)


def calendar_for(duration: str) -> dict[str, Any]:
    """Return the `period` and the `cycle` that suit a test of this length.

    >>> calendar_for("2w"), calendar_for("2d")
    ({'period': '1d', 'cycle': '1w'}, {'period': '1h', 'cycle': '1d'})
    """
    length = seconds(duration, "duration")
    period, cycle = next((period, cycle) for least, period, cycle in _CALENDARS if length >= least)
    return {"period": period, "cycle": cycle}


def possible_slip(duration: str | int | None) -> str | None:
    """Say what else a very short duration may have been meant to be, and how to write that.

    >>> possible_slip(14)
    'A duration of 14 means 14 users. For 14 days, write 14d.'
    >>> possible_slip("2m")
    'A duration of 2m means 2 minutes. For 2 months, write 60d.'
    >>> possible_slip(5000), possible_slip("30m"), possible_slip("2w")
    (None, None, None)
    """
    if isinstance(duration, int) and duration <= _MOST_DAYS:
        meaning, meant, days = f"{duration} users", f"{duration} days", duration
    elif (found := re.fullmatch(r"\s*(\d{1,2})\s*m\s*", str(duration).lower())) is None:
        return None
    elif (count := int(found[1])) <= _MOST_MONTHS:
        plural = "" if count == 1 else "s"
        meaning, meant, days = f"{count} minute{plural}", f"{count} month{plural}", 30 * count
    else:
        return None
    return f"A duration of {duration} means {meaning}. For {meant}, write {days}d."


def planned_periods(duration: str, calendar: Calendar) -> int:
    """Return a duration in periods, rounded up, or raise a `ConfigError` if it does not fit."""
    periods = round(seconds(duration, "duration") / calendar.seconds, 6)
    require(
        periods >= 1,
        f"duration: {duration!r} is shorter than one period of {calendar.period}. "
        f"{possible_slip(duration) or 'Lengthen it, or give a number of users.'}",
    )
    require(
        periods <= MAX_PLANNED_PERIODS,
        f"duration: {duration!r} is over {MAX_PLANNED_PERIODS:,} periods of {calendar.period}. "
        "Shorten it, or lengthen calendar.period.",
    )
    return math.ceil(periods)


def with_planned_defaults(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of an experiment that has a duration, with what that implies filled in.

    A table of the wrong type is left as it is, for the validation to name.
    """
    keys = _open_unless_bounded(keys)
    if isinstance(keys["duration"], str) and keys["duration"].isdecimal():
        keys["duration"] = int(keys["duration"])
    duration, calendar = keys["duration"], keys.get("calendar")
    if isinstance(duration, str) and isinstance(calendar, Mapping) and "period" not in calendar:
        keys["calendar"] = calendar_for(duration) | dict(calendar)
    if isinstance(metrics := keys.get("metrics"), Mapping):
        keys["metrics"] = {
            name: _guarded(_open_unless_bounded(table)) if isinstance(table, Mapping) else table
            for name, table in metrics.items()
        }
    return keys


def _open_unless_bounded(table: Mapping[str, Any]) -> dict[str, Any]:
    """Let a metric take any value unless it has a range, since a plan's intervals need none."""
    if table.get("reward_range") is None and table.get("threshold") is None:
        return {"out_of_range": "allow", **table}
    return dict(table)


def _guarded(table: dict[str, Any]) -> dict[str, Any]:
    """Make a metric a guardrail if it says which way is better. A guessed goal never vetoes."""
    has_none = "goal" in table and "tolerance" not in table
    return table | {"tolerance": NO_HARM} if has_none or table.get("tolerance") == 0 else table
