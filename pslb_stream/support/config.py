"""Reading and checking configuration, with messages that name the key and the remedy.

Each `check_` function raises a `ConfigError`, and lets None pass as a value that was left out.
"""

import difflib
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeVar, get_args, get_origin

import msgspec

from ..errors import ConfigError

T = TypeVar("T", bound=msgspec.Struct)

_DURATION = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)\s*", re.IGNORECASE)
DAY = 86_400.0
YEAR = 366 * DAY  # The longest.
_SECONDS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": DAY, "w": 7 * DAY}
MAX_NAME = 200
MAX_EVENTS = 10**15
MAX_MAGNITUDE = 1e30

_PERCENT = re.compile(r"\s*(\d*\.?\d+)\s*%\s*")


class ConfigTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One table of a configuration file."""


def require(holds: bool, message: str) -> None:
    """Raise a `ConfigError` with this message unless the condition holds."""
    if not holds:
        raise ConfigError(message)


def seconds(duration: str, key: str) -> float:
    """Return the length of a duration such as "90m". An error about it names the `key`.

    >>> seconds("1.5h", "window")
    5400.0
    """
    match = _DURATION.fullmatch(duration)
    if match is None or not 0 < float(match[1]) < 1e9:
        raise ConfigError(
            f"{key}: {duration!r} is not a duration. Write a positive number and one of "
            'ms, s, m, h, d, w, such as "1d".'
        )
    return float(match[1]) * _SECONDS[match[2].lower()]


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or all of them."""
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def read_table(data: object, kind: type[T], prefix: str = "") -> T:
    """Build `kind` from parsed TOML or JSON. `prefix` is the table's path, such as "service."."""
    _check_keys(data, kind, prefix)
    try:
        return msgspec.convert(msgspec.to_builtins(data, enc_hook=_plain), kind)
    except (msgspec.ValidationError, TypeError) as error:
        if isinstance(error.__cause__, ConfigError):
            raise error.__cause__ from None
        problem, _, path = str(error).partition(" - at `$.")
        key = prefix + path.rstrip("`") if path else prefix.rstrip(".") or "experiment"
        raise ConfigError(
            f"{key}: {problem}. `pslb init` writes an example of the usual keys."
        ) from None


def _plain(value: Any) -> Any:
    """Return NumPy's values and any mapping as the plain ones that msgspec takes."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"A {type(value).__name__} is not a valid value")


def _check_keys(data: object, kind: type[msgspec.Struct], prefix: str) -> None:
    """Refuse unknown and missing keys with a remedy, which msgspec's own errors would lack."""
    if not isinstance(data, Mapping):
        return
    fields = {field.name: field for field in msgspec.structs.fields(kind)}
    tables = {
        name: table
        for name, field in fields.items()
        for table in (field.type, *get_args(field.type))
        if get_origin(field.type) is not dict
        and isinstance(table, type)
        and issubclass(table, ConfigTable)
    }
    for key, value in data.items():
        if key in tables:
            _check_keys(value, tables[key], f"{prefix}{key}.")
        elif key not in fields:
            homes = [name for name, table in tables.items() if key in table.__struct_fields__]
            remedy = f"Move it under [{homes[0]}]." if homes else suggest(str(key), fields)
            raise ConfigError(f"Unknown key {prefix + str(key)!r}. {remedy}")
    for name, field in fields.items():
        require(
            name in data or not field.required, f"The key {prefix + name!r} is missing. Add it."
        )


def check_choice(key: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise ConfigError(f"{key}: {value!r} is not known. {suggest(value, known)}")


def check_positive(key: str, value: float | None) -> None:
    require(
        value is None or 1 / MAX_MAGNITUDE < value < MAX_MAGNITUDE,
        f"{key} must be a positive number, not {value}.",
    )


def check_range(key: str, bounds: tuple[float, float] | None) -> None:
    require(
        bounds is None or -MAX_MAGNITUDE < bounds[0] < bounds[1] < MAX_MAGNITUDE,
        f"{key} must be [low, high], both finite and low below high, not {list(bounds or ())}.",
    )


def check_length(key: str, length: int | str | None, least: int = 1) -> None:
    """Check a length that is a number of events or a duration."""
    if isinstance(length, str):
        seconds(length, key)
    elif length is not None:
        require(
            least <= length <= MAX_EVENTS,
            f'{key} must be a number of users from {least} to 10^15, or a duration such as "1d".',
        )


def check_name(key: str, name: str) -> None:
    has_surrogate = any("\ud800" <= c <= "\udfff" for c in name)  # UTF-8 cannot encode one.
    require(
        bool(name.strip()) and len(name) <= MAX_NAME and not has_surrogate,
        f"{key}: a name must be text of 1 to {MAX_NAME} characters, not {name[:40]!r}.",
    )


def as_rate(amount: Any, key: str) -> Any:
    """Return a percentage as the rate that it stands for, and any other amount as it is.

    >>> as_rate("3%", "baseline")
    0.03
    """
    return in_units(amount, 1, key)


def in_units(amount: Any, baseline: Any, key: str) -> Any:
    """Return a percentage of the baseline in reward units, and any other amount as it is.

    >>> in_units("3%", 0.03, "epsilon")
    0.0009
    """
    if not (isinstance(amount, str) and "%" in amount):
        return amount
    match = _PERCENT.fullmatch(amount)
    if match is None:
        raise ConfigError(f'{key}: {amount!r:.40} is not a percentage. Write one such as "2.5%".')
    require(
        isinstance(baseline, Real) and 0 < abs(float(baseline)) < MAX_MAGNITUDE,
        f"{key} is {amount.strip()} of the baseline, so baseline must be a number other than 0: "
        f"the control's usual mean. Declare it, or give {key} in reward units.",
    )
    return float(f"{float(match[1]) / 100 * abs(baseline):.12g}")
