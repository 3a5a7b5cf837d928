"""Steering as text, as `--steering` takes it and as an export's `pslb_steering` column has it.

A change is a time and some settings, as in `2026-03-09T10:00Z exposure=50%`. The word `start`
stands for the time before all events. Several changes may follow one another.
"""

import math
import shlex
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, tzinfo
from typing import Any, NamedTuple, get_args

from pslb_stream.spec.experiment import MIN_EXPOSURE
from pslb_stream.spec.steering import RunState, Steering, SteeringChange
from pslb_stream.support.times import LIMIT, local, unix

from ..errors import InputError

_START = "start"
# The time of a drop that came before all events.
BEFORE_ALL = -LIMIT
_FORM = (
    'Write a time and a change, such as "2026-03-09T10:00Z exposure=50%". The changes are '
    "exposure=SHARE, state=paused, state=running, state=ended and drop=ARM."
)


class SteeringText(NamedTuple):
    """What the text says. An export also gives the attribution `window` that its events had."""

    steering: Steering
    window: float | None


def write_start(steering: Steering, window: float | None, dropped: Iterable[str]) -> str:
    """Return the text for how a phase began, and which arms had been `dropped` before it."""
    settings = {"state": steering.state, "exposure": steering.exposure, "window": window}
    return " ".join([_line(_START, settings), *(f"drop={shlex.quote(arm)}" for arm in dropped)])


def write_change(change: SteeringChange) -> str:
    """Return the text for one change."""
    settings = {key: getattr(change, key) for key in ("state", "exposure", "drop", "events")}
    return _line(local(change.time, UTC).isoformat(), settings)


def read_steering(texts: Iterable[str], exposure: float = 1.0, zone: tzinfo = UTC) -> SteeringText:
    """Return the steering in some texts, or raise an `InputError`.

    `exposure` holds at the start unless they say otherwise. A bare date is that day in `zone`.

    >>> steering, _ = read_steering(["start exposure=10%", "2026-03-09 exposure=1 drop='arm c'"])
    >>> steering.exposure, steering.latest
    (0.1, Enrolment(state='running', exposure=1.0, dropped=('arm c',)))
    """
    steering, window = Steering(exposure=exposure), None
    for text in texts:
        try:
            for moment, settings in _split(text):
                if moment == _START and "events" not in settings:
                    if "drop" in settings:
                        steering.add(SteeringChange(BEFORE_ALL, drop=settings["drop"], events=0))
                    steering.state = settings.get("state", steering.state)
                    steering.exposure = settings.get("exposure", steering.exposure)
                    window = settings.get("window", window)
                elif settings and "window" not in settings:
                    steering.add(SteeringChange(_time(moment, zone), **settings))
                else:
                    raise ValueError(f"{moment!r:.40} has no change that can be made then")
        except ValueError as error:
            raise InputError(
                f"The steering {text!r:.100} cannot be read: {error}. {_FORM}"
            ) from None
    return SteeringText(steering, window)


def _line(moment: str, settings: Mapping[str, object]) -> str:
    given = {key: value for key, value in settings.items() if value is not None}
    return " ".join([moment, *(f"{key}={shlex.quote(str(value))}" for key, value in given.items())])


def _split(text: str) -> list[tuple[str, dict[str, Any]]]:
    """Return each time in the text with the settings that follow it."""
    changes: list[tuple[str, dict[str, Any]]] = []
    for word in shlex.split(text):
        key, equals, value = word.partition("=")
        if equals and not changes:
            raise ValueError("it does not begin with a time")
        if equals and key in changes[-1][1]:  # As when two arms are dropped at once.
            changes.append((changes[-1][0], {}))
        if equals:
            changes[-1][1][key] = _setting(key, value)
        elif changes and not changes[-1][1]:  # The time of day, after a space.
            changes[-1] = f"{changes[-1][0]} {word}", {}
        else:
            changes.append((word, {}))
    return changes


def _setting(key: str, value: str) -> object:
    if key == "drop" or (key == "state" and value in get_args(RunState)):
        return value
    if key == "events" and value.isdecimal():
        return int(value)
    if key == "window" and 0 < float(value) < math.inf:
        return float(value)
    if key == "exposure":
        share = float(value.removesuffix("%")) / (100 if value.endswith("%") else 1)
        if share == 0 or MIN_EXPOSURE <= share <= 1:
            return share
    raise ValueError(f"{key}={value:.40} is no such change")


def _time(text: str, zone: tzinfo) -> float:
    try:
        moment: date = datetime.fromisoformat(text)
        time = unix(date.fromisoformat(text) if len(text) <= len("YYYY-MM-DD") else moment, zone)
    except (ValueError, OverflowError):
        time = math.nan
    if not abs(time) < LIMIT:
        raise ValueError(f"{text!r:.40} is not an ISO 8601 time")
    return time
