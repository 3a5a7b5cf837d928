"""Times in the spellings that people use, as microseconds since 1970. No offset means UTC."""

import math
import re
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

MICROS = 1_000_000
DAY = 86_400 * MICROS
# Times beyond the year 2255 are refused, so that nanoseconds fit in 64 bits.
LIMIT = 9 * 10**15
# A Unix time below each bound is in seconds, milli-, micro- or nanoseconds.
EPOCH_UNITS = ((1e11, 1e6), (1e14, 1e3), (1e17, 1.0), (1e20, 1e-3))

_CLOCK = (
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
_DATE_AND_TIME = re.compile(
    r"(.*?\d[^\s,]*?)(?:,?\s+(?:at\s+)?|[T_:])(\d{1,2}(?::\d\d|\s*[ap]\.?m).*)", re.IGNORECASE
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_EPOCH = date(1970, 1, 1).toordinal()


class Moment(NamedTuple):
    """A time under both readings of a date such as 03/04/2026. An impossible reading is None."""

    month_first: int | None
    day_first: int | None


def epoch_unit(number: float) -> float:
    """Return the microseconds per unit of a Unix time of this size."""
    return next((unit for bound, unit in EPOCH_UNITS if abs(number) < bound), math.nan)


def time_of_day(text: str) -> int | None:
    """Return the microseconds since midnight UTC of "13", "1 PM" or "13:05:09.25+01:00"."""
    match = _TIME_OF_DAY.fullmatch(text.strip())
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if hour > (12 if match["half"] else 24) or minute > 59 or second > 60:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    offset = int(match["zone_hours"] or 0) * 60 + int(match["zone_minutes"] or 0)
    minute += offset if match["sign"] == "-" else -offset
    fraction = int((match["fraction"] or "").ljust(6, "0")[:6])
    return (hour * 3600 + minute * 60 + second) * MICROS + fraction


def read_moment(text: str) -> Moment:
    """Read a date with or without a time of day.

    >>> read_moment("2 Jan 1970 00:00:01")
    Moment(month_first=86401000000, day_first=86401000000)
    >>> read_moment("13/01/1970").month_first is None
    True
    """
    text = " ".join(text.split())
    match = _DATE_AND_TIME.fullmatch(text) if len(text) < 80 else None
    clock = time_of_day(match[2]) if match else 0
    if clock is None or len(text) >= 80:
        return Moment(None, None)
    days = _read_date(match[1] if match else text)
    times = (None if day is None else day * DAY + clock for day in days)
    return Moment(*(time if time is not None and abs(time) < LIMIT else None for time in times))


@lru_cache(maxsize=4096)
def _read_date(text: str) -> tuple[int | None, int | None]:
    """Return the days since 1970 if the month comes first, and if the day does."""
    if match := _YEAR_FIRST.fullmatch(text):
        day = _days(*map(int, match.group(1, 3, 4)))
    elif match := _YEAR_LAST.fullmatch(text):
        one, other, year = map(int, match.group(1, 3, 4))
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        day = _days(year, other, one)
        if match[2] != ".":  # Dates with dots put the day first everywhere.
            return _days(year, one, other), day
    else:
        day = _named_month(text)
    return day, day


def _named_month(text: str) -> int | None:
    """Read a whole date such as "2 Jan 1970".

    dateutil fills in missing parts from a default, so two defaults must give one answer.
    """
    if not re.search(r"[A-Za-z]{3}", text):
        return None
    from dateutil import parser  # Most logs do without it.

    try:
        found = {
            parser.parse(text, default=datetime(y, m, m), ignoretz=True)
            for y, m in ((2000, 1), (2001, 3))
        }
    except (ValueError, OverflowError):
        return None
    moment = found.pop()
    whole = not found and moment.time() == datetime.min.time()
    return moment.toordinal() - _EPOCH if whole else None


def _days(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return None
