"""From JSON objects, sent over HTTP or Kafka, to valid records."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Any

from pslb_stream import EventError, Experiment
from pslb_stream.spec.attribution import CLOCK_SKEW
from pslb_stream.stats.event_validation import EventValidator
from pslb_stream.support.config import DAY, MAX_MAGNITUDE, suggest
from pslb_stream.support.times import unix

from ..formats.timestamps import LIMIT, MICROS, epoch_unit
from .names import KnownNames, cause_of_no_arm
from .records import BadRecord, Event, Exposure, Outcome, TimeSource

MAX_ID = 256
NO_VALUE = "The outcome has no value. For a conversion, send 1."
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{8}")
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?$")


@dataclass(frozen=True)
class Fields:
    """The key under which each part of a record is found."""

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


def as_number(value: Any) -> float | None:
    """Return a JSON value as a number of a size that can be summed, or None if it is no number."""
    if type(value) not in (int, float, bool) or value != value:
        return None
    return float(min(max(value, -MAX_MAGNITUDE), MAX_MAGNITUDE))


def read_time(value: Any, default: float, zone: tzinfo = UTC) -> float:
    """Return Unix seconds from ISO 8601 text or a Unix time in any unit. A date is in `zone`."""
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
    """Return an id or a unit as text, or raise an `EventError` that calls it `what`."""
    if type(value) not in (str, int) or not 0 < len(key := str(value)) <= MAX_ID:
        raise EventError(
            "malformed", f"The {what} must be text of 1 to {MAX_ID} characters, or an integer."
        )
    return key


class RecordReader:
    """Validates one experiment's events, exposures, outcomes and totals.

    `now` is our own clock. A record that has no time takes its Kafka message's `stamp`, or else
    `now`.
    """

    def __init__(self, experiment: Experiment, fields: Fields | None = None) -> None:
        self._experiment, self._fields = experiment, fields or Fields()
        self.arms = KnownNames(experiment.names)
        self._metrics = KnownNames([experiment.metric, *experiment.metrics])
        self._validator = EventValidator(experiment)
        self._other_metrics = self._validator.others
        self.zone = self._validator.zone
        self._adaptive = experiment.sampler == "adaptive"
        self._takes_plain_events = not (self._adaptive or self._other_metrics)
        self._low, self._high = experiment.reward_range

    def event(self, record: Any, now: float, stamp: float | None = None) -> Event | BadRecord:
        """Return the event in a JSON object, or what is wrong with it."""
        if self._takes_plain_events and (plain := self._plain(record, now, stamp)) is not None:
            return plain
        if type(record) is not dict:
            return BadRecord(EventError("malformed", "An event must be a JSON object."))
        event_id = None
        try:
            event_id = self._id(record)
            return self._event(record, event_id, now, stamp)
        except EventError as error:
            arm = self.arms.find(str(record.get(self._fields.arm)))
            if arm is None:
                return BadRecord(error.with_traceback(None), event_id)
            values = [as_number(value) for value in self._values(record)]
            return BadRecord(error.with_traceback(None), event_id, self.arms.names[arm], values)

    def exposure(self, record: Any, now: float, stamp: float | None = None) -> Exposure:
        """Return the exposure in a JSON object, or raise an `EventError`."""
        unit, time, source = self._unit_and_time(record, now, stamp)
        arm, propensity = record.get(self._fields.arm), record.get(self._fields.propensity)
        name = None if arm is None else self._arm(arm)
        self._validator.one(name or self.arms.names[0], self._low, propensity)
        if time > now + CLOCK_SKEW:  # Windows close in turn, so it would keep all later ones open.
            time, source = min(now, stamp or now), TimeSource.MESSAGE
        return Exposure(unit, name, propensity, time, source)

    def outcome(self, record: Any, now: float, stamp: float | None = None) -> Outcome:
        """Return the outcome in a JSON object, or raise an `EventError`.

        Its value is judged later, since even a missing one is a loss for its unit.
        """
        fields = self._fields
        unit, time, source = self._unit_and_time(record, now, stamp)
        metric = self.metric(record.get(fields.metric))
        return Outcome(unit, metric, record.get(fields.value), self._id(record), time, source)

    def total(self, record: Any, now: float) -> dict[str, Any]:
        """Return a total in the form that `Engine.observe_totals` takes, which checks the rest."""
        if type(record) is not dict:
            raise EventError("malformed", "A total must be a JSON object.")
        if record.get("id") is None:
            raise EventError(
                "malformed", "A total needs an id, so that a retry cannot count twice."
            )
        total = {key: value for key, value in record.items() if key != "type"}
        total["id"] = read_key(total["id"], "id")
        if (arm := total.get("arm")) is not None:
            index = self.arms.find(str(arm))
            total["arm"] = str(arm) if index is None else self.arms.names[index]
        if (time := total.get("time")) is not None:
            # A midnight with no offset is that date, in the calendar's time zone.
            time = _MIDNIGHT.sub("", time) if type(time) is str else time
            total["time"] = self.time(time, now, now)
        return total

    def metric(self, name: Any) -> str:
        """Return the name of the metric that is meant, which is the main one for None."""
        index = 0 if name is None else self._metrics.find(str(name))
        if index is None:
            remedy = suggest(str(name), self._metrics.names)
            raise EventError("malformed", f"There is no metric {name!r:.80}. {remedy}")
        return self._metrics.names[index]

    def check_value(self, metric: str, value: Any) -> float:
        """Return a metric's value as a number, or raise the `EventError` that refuses it."""
        return self._other_metrics.get(metric, self._validator.main).reward(value)

    def time(self, given: Any, default: float, now: float) -> float:
        """Return a time in Unix seconds. A calendar refuses those that would upset its periods."""
        time = read_time(given, default, self.zone)
        if not self._validator.needs_time:
            return time
        _refuse_far_future(given or time, time, now)
        if type(given) is int and 2000_01_01 <= given <= 2100_12_31:
            raise EventError(
                "bad_time", f"The time {given} looks like a date. Write it with hyphens."
            )
        return time

    def _plain(self, record: Any, now: float, stamp: float | None) -> Event | None:
        """Return what `event` gives for the commonest events, with the least work, or None."""
        fields = self._fields
        try:
            arm, reward = self.arms.exact[record[fields.arm]], record[fields.reward]
        except (KeyError, TypeError):
            return None
        if not (type(reward) in (int, float) and self._low <= reward <= self._high):
            return None
        key = record.get(fields.id)
        plain_id = key is None or (type(key) is str and 0 < len(key) <= MAX_ID)
        if fields.propensity in record or not plain_id:
            return None
        time = record.get(fields.time)
        if type(time) in (float, int) and 1e9 < time <= now:
            return Event(arm, float(reward), math.nan, float(time), True, key)
        if time is None and not self._validator.needs_time:
            return Event(arm, float(reward), math.nan, now if stamp is None else stamp, False, key)
        return None

    def _event(
        self, record: dict[str, Any], event_id: str | None, now: float, stamp: float | None
    ) -> Event:
        fields = self._fields
        arm, propensity = record.get(fields.arm), record.get(fields.propensity)
        if arm is None:
            raise EventError("missing_arm", f"The event has no {fields.arm!r}.")
        if propensity is None and self._adaptive:
            raise EventError(
                "bad_propensity",
                "The sampler is adaptive, so each event needs the propensity it was drawn with.",
            )
        reward, *others = self._values(record)
        index, reward, propensity = self._validator.one(self._arm(arm), reward, propensity)
        given = record.get(fields.time)
        if given is None and self._validator.needs_time:
            given = record.get("timestamp")
        time = self.time(given, now if stamp is None else stamp, now)
        metrics = tuple(map(self.check_value, self._other_metrics, others))
        return Event(index, reward, propensity, time, given is not None, event_id, metrics)

    def _arm(self, given: Any) -> str:
        """Return the declared spelling of an arm. A number is a name here, and never an index."""
        text = str(given)
        if (index := self.arms.find(text)) is None:
            remedy = suggest(text, self.arms.names[:20])
            raise EventError(cause_of_no_arm(text), f"Unknown arm {text!r:.80}. {remedy}")
        return self.arms.names[index]

    def _id(self, record: dict[str, Any]) -> str | None:
        given = record.get(self._fields.id)
        return None if given is None else read_key(given, "id")

    def _values(self, record: dict[str, Any]) -> list[Any]:
        """Return what an event says of each metric, with the main one first."""
        reward = record.get(self._fields.reward)
        if reward is None:
            reward = _value(record, self._experiment.metric)
        return [reward, *(_value(record, name) for name in self._other_metrics)]

    def _unit_and_time(
        self, record: Any, now: float, stamp: float | None
    ) -> tuple[str, float, TimeSource]:
        if type(record) is not dict:
            raise EventError("malformed", "An exposure or outcome must be a JSON object.")
        if (unit := record.get(self._fields.unit)) is None:
            raise EventError("missing_unit", f"It has no {self._fields.unit!r}.")
        given = record.get(self._fields.time)
        time = self.time(given, now if stamp is None else stamp, now)
        _refuse_far_future(given, time, now)
        if given is not None:
            is_date = type(given) is str and _DATE.fullmatch(given)
            source = TimeSource.DATE if is_date else TimeSource.SENDER
        else:
            source = TimeSource.ARRIVAL if stamp is None else TimeSource.MESSAGE
        return read_key(unit, "unit"), time, source


def _refuse_far_future(given: Any, time: float, now: float) -> None:
    if time > now + DAY:
        raise EventError(
            "bad_time",
            f"The time {given!r:.80} is over a day in the future. Check the sender's clock.",
        )


def _value(record: dict[str, Any], metric: str) -> Any:
    """Return a metric's value from the object "metrics", or else from beside the arm."""
    metrics = record.get("metrics")
    return (metrics if type(metrics) is dict and metric in metrics else record).get(metric)
