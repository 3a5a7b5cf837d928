"""Limits, and checks on single values of an experiment.

Each check raises a `ConfigError` that names the `key`. None stands for a value that was left out.
"""

import re
from numbers import Real
from typing import Any

from ..errors import ConfigError
from .config import require, seconds, suggest

MAX_NAME = 200
MAX_EVENTS = 10**15
MAX_MAGNITUDE = 1e30

_PERCENT = re.compile(r"\s*(\d*\.?\d+)\s*%\s*")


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
            f'{key} must be a number of events from {least} to 10^15, or a duration such as "1d".',
        )


def check_name(key: str, name: str) -> None:
    has_surrogate = any("\ud800" <= c <= "\udfff" for c in name)  # UTF-8 cannot encode one.
    require(
        bool(name.strip()) and len(name) <= MAX_NAME and not has_surrogate,
        f"{key}: a name must be text of 1 to {MAX_NAME} characters, not {name[:40]!r}.",
    )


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
