"""Events as JSON objects, from HTTP or Kafka."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Any

from pslb_stream import EventError, Experiment
from pslb_stream.stats.event_validation import EventValidator
from pslb_stream.stats.side_metrics import MetricCheck
from pslb_stream.support.checks import MAX_MAGNITUDE
from pslb_stream.support.config import DAY
from pslb_stream.support.times import unix

from ..formats.timestamps import LIMIT, MICROS, epoch_unit

MAX_ID = 256

# Added to the arm index of an event that brought its own time. Without a calendar only such a
# time dates anything, so that the status does not depend on when events happened to arrive.
OWN_TIME = 0.5
# A calendar takes no time that is further ahead of our own clock than this.
MOST_AHEAD = DAY

# Arm index, reward, propensity (NaN if not given), Unix time, and then any other metrics.
Event = tuple[float, ...]
# The id if there is one, and the event or what is wrong with it.
Parsed = tuple[str | None, Event | EventError]


class LostEvent(EventError):
    """An event that cannot be used, though its arm is known, and perhaps its metrics' values."""

    def __init__(self, error: EventError, arm: str, values: Sequence[float | None]) -> None:
        super().__init__(error.cause, str(error))
        self.arm, self.values = arm, values


def as_number(value: Any) -> float | None:
    """A reward that was refused, if it has a size at all."""
    if type(value) not in (int, float, bool) or value != value:
        return None
    return float(min(max(value, -MAX_MAGNITUDE), MAX_MAGNITUDE))


@dataclass(frozen=True)
class Fields:
    """The key under which each part of an event is found."""

    arm: str = "arm"
    reward: str = "reward"
    propensity: str = "propensity"
    time: str = "time"
    id: str = "id"
    experiment: str = "experiment"
    type: str = "type"
    unit: str = "unit"
    metric: str = "metric"
    value: str = "value"
    count: str = "count"
    sum: str = "sum"
    squares: str = "squares"
    events: str = "events"


def read_time(value: Any, default: float, zone: tzinfo = UTC) -> float:
    """Unix seconds from ISO 8601 text, or a Unix time in any unit. A bare date is in `zone`."""
    if value is None:
        return default
    if type(value) in (float, int):  # The usual cases, quickly.
        if 1e9 < value < 5e9:
            return float(value)
        if 1e12 < value < 5e12:
            return float(value * 0.001)
    try:
        if type(value) is str and len(value) > 8 and value.replace(".", "", 1).isdecimal():
            value = float(value)
        if type(value) is str:
            moment = datetime.fromisoformat(value)
            seconds = unix(moment.date() if len(value) <= len("YYYY-MM-DD") else moment, zone)
        else:
            seconds = math.nan if type(value) is bool else value * (epoch_unit(value) / MICROS)
    except (ValueError, TypeError, OverflowError):
        seconds = math.nan
    if not abs(seconds) < LIMIT / MICROS - 1:
        raise EventError("bad_time", f"The time {value!r:.80} is not ISO 8601 or a Unix time.")
    return seconds


def read_key(value: Any, what: str) -> str:
    """An id or unit, as text."""
    if type(value) not in (str, int) or not 0 < len(key := str(value)) <= MAX_ID:
        raise EventError(
            "malformed", f"The {what} must be text of 1 to {MAX_ID} characters, or an integer."
        )
    return key


def receipt(records: int, accepted: int, errors: Mapping[int, EventError]) -> dict[str, Any]:
    """The answer to a batch. Those that were neither accepted nor rejected were repeats."""
    rejected = [{"index": i, "reason": e.cause, "message": str(e)} for i, e in errors.items()]
    duplicates = records - accepted - len(rejected)
    return {"accepted": accepted, "duplicates": duplicates, "rejected": rejected}


class RecordReader:
    def __init__(self, experiment: Experiment, fields: Fields) -> None:
        self.check, self._fields = EventValidator(experiment), fields
        self._metric, self._others = experiment.metric, MetricCheck(experiment).checks
        self.names, self.metrics = experiment.names, (experiment.metric, *experiment.metrics)
        self.valid_reward = experiment.reward_range[0]
        self._adaptive = experiment.sampler == "adaptive"
        self._spellings = {name.strip().casefold(): name for name in experiment.names}
        self._spellings |= {name: name for name in experiment.names}
        self._simple = not (self._adaptive or self._others)
        self._keys = fields.arm, fields.reward, fields.time, fields.id, fields.propensity
        self._index = {name: float(index) for index, name in enumerate(experiment.names)}
        self._low, self._high = experiment.reward_range

    def read(self, record: Any, now: float, stamp: float | None = None) -> Parsed:
        """An event that has no time gets its message's `stamp`, or else `now`."""
        fields, key = self._fields, None
        if self._simple and (plain := self._plain(record, now, stamp)):
            return plain
        try:
            if type(record) is not dict:
                raise EventError("malformed", "An event must be a JSON object.")
            if (given := record.get(fields.id)) is not None:
                key = read_key(given, "id")
            arm, propensity = record.get(fields.arm), record.get(fields.propensity)
            if arm is None:
                raise EventError("missing_arm", f"The event has no {fields.arm!r}.")
            if propensity is None and self._adaptive:
                raise EventError(
                    "bad_propensity",
                    "The sampler is adaptive, so each event needs the propensity it was drawn "
                    "with.",
                )
            # A number here is an arm's name, never its position.
            index, reward, share = self.check.one(str(arm), self._reward(record), propensity)
            given = record.get(fields.time)
            if given is None and self.check.needs_time:
                given = record.get("timestamp")
            time = self.time(given, now if stamp is None else stamp, now)
            event: Event = index + OWN_TIME * (given is not None), reward, share, time
            for name, check in self._others.items():
                event += (check.reward(_value(record, name)),)
            return key, event
        except EventError as error:
            return key, self._attributed(error, record)

    def _plain(self, record: Any, now: float, stamp: float | None) -> Parsed | None:
        """What `read` gives for the commonest events, with the least work. None for all others."""
        arm_key, reward_key, time_key, id_key, propensity_key = self._keys
        try:
            index, reward, key = (
                self._index[record[arm_key]],
                record[reward_key],
                record.get(id_key),
            )
        except (KeyError, TypeError):
            return None
        if not (type(reward) in (int, float) and self._low <= reward <= self._high):
            return None
        if propensity_key in record or not (
            key is None or (type(key) is str and 0 < len(key) <= MAX_ID)
        ):
            return None
        time = record.get(time_key)
        if type(time) in (float, int) and 1e9 < time <= now:
            return key, (index + OWN_TIME, float(reward), math.nan, float(time))
        if time is None and not self.check.needs_time:
            return key, (index, float(reward), math.nan, now if stamp is None else stamp)
        return None

    def time(self, given: Any, default: float, now: float) -> float:
        time = read_time(given, default, self.check.zone)
        if self.check.needs_time and time > now + MOST_AHEAD:
            raise EventError(
                "bad_time",
                f"The time {given or time!r:.80} is over a day in the future. Check the "
                "sender's clock.",
            )
        if self.check.needs_time and type(given) is int and 2000_01_01 <= given <= 2100_12_31:
            raise EventError(
                "bad_time", f"The time {given} looks like a date. Write it with hyphens."
            )
        return time

    def _reward(self, record: dict[str, Any]) -> Any:
        reward = record.get(self._fields.reward)
        return _value(record, self._metric) if reward is None else reward

    def _attributed(self, error: EventError, record: Any) -> EventError:
        """An arm in the wrong letter case is refused, but it is plain whose reward was lost."""
        given = str(record.get(self._fields.arm)) if type(record) is dict else ""
        arm = self._spellings.get(given) or self._spellings.get(given.strip().casefold())
        if arm is None:
            return error
        values = [self._reward(record), *(_value(record, name) for name in self._others)]
        return LostEvent(error, arm, list(map(as_number, values)))


def _value(record: dict[str, Any], metric: str) -> Any:
    """From the object "metrics", or else from beside the arm."""
    metrics = record.get("metrics")
    return (metrics if type(metrics) is dict and metric in metrics else record).get(metric)
