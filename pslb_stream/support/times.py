"""Between Unix seconds, time zones and what people read. Nothing here asks what time it is."""

from datetime import UTC, date, datetime, timedelta, tzinfo
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from ..errors import ConfigError
from .config import DAY

# Seconds from 1970 to 2255. A Unix time in milliseconds lies far beyond it.
LIMIT = 9e9
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def time_zone(name: str) -> tzinfo:
    """Return the zone with this IANA name, or raise a `ConfigError`."""
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        close = get_close_matches(name, sorted(available_timezones()), n=1) if "/" in name else []
        remedy = f"Did you mean {close[0]!r}?" if close else 'Write a name such as "Europe/Berlin".'
        raise ConfigError(f"calendar.timezone: {name!r:.80} is not a time zone. {remedy}") from None


def local(time: float, zone: tzinfo) -> datetime:
    """Return Unix seconds as a datetime in this zone, also before 1970."""
    return (_EPOCH + timedelta(seconds=time)).astimezone(zone)


def unix(moment: date, zone: tzinfo) -> float:
    """Return Unix seconds. A time with no offset is in UTC, and a bare date is in `zone`."""
    if not isinstance(moment, datetime):
        return datetime(moment.year, moment.month, moment.day, tzinfo=zone).timestamp()
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def iso(time: float, zone: tzinfo) -> str:
    """Return Unix seconds in ISO 8601, with this zone's offset."""
    return local(time, zone).isoformat(timespec="seconds")


def spoken(stamp: str, clock: bool = True) -> str:
    """Return an ISO time for people, the same in every locale. Midnight goes without saying.

    >>> spoken("2026-01-19T14:30:00+01:00"), spoken("2026-01-19T00:00:00+01:00")
    ('Mon 19 Jan 2026 14:30', 'Mon 19 Jan 2026')
    """
    at = datetime.fromisoformat(stamp)
    day = f"{WEEKDAYS[at.weekday()][:3]} {at.day} {_MONTHS[at.month - 1]} {at.year}"
    return f"{day} {at:%H:%M}" if clock and (at.hour or at.minute) else day


def spoken_days(days: float) -> str:
    """Return a wait in the unit that fits it.

    >>> [spoken_days(days) for days in (0.02, 0.5, 1.96, 14, 1000)]
    ['29 minutes', '12 hours', '47 hours', '14 days', '2.7 years']
    """
    if days >= 730:
        amount, word = days / 365.25, "year"
    elif days >= 2:
        amount, word = days, "day"
    elif days >= 0.083:  # Two hours, as rounded to two figures.
        amount, word = days / (1 / 24), "hour"
    else:
        amount, word = days / (60 / DAY), "minute"
    decimals = 1 if amount < 10 and word != "minute" else 0
    amount = max(round(amount, decimals), 1)
    return f"{amount:,.10g} {word}{'' if amount == 1 else 's'}"
