"""Exposures and outcomes as JSON objects, from HTTP or Kafka."""

from typing import Any, NamedTuple

from pslb_stream import EventError

from ..ingest.validation import MOST_AHEAD, Fields, RecordReader, as_number, read_key
from .assignments import ARRIVAL, OWN, STAMPED

_USUAL = Fields()
_CLOCK_SKEW = 60.0


class Exposure(NamedTuple):
    """`timing` says where its `time` comes from. Without an `arm`, it is the one that pslb gave."""

    unit: str
    arm: str | None
    propensity: float | None
    time: float
    timing: int


class Outcome(NamedTuple):
    unit: str
    metric: str | None
    value: Any
    id: str | None
    time: float
    timing: int


Report = Exposure | Outcome


def read_exposure(
    record: Any,
    reader: RecordReader,
    now: float,
    stamp: float | None = None,
    fields: Fields = _USUAL,
) -> Exposure:
    unit, time, timing = _common(record, reader, now, stamp, fields)
    arm, propensity = record.get(fields.arm), record.get(fields.propensity)
    names, check = reader.names, reader.check
    # A number here is an arm's name, never its position.
    check.one(names[0] if arm is None else str(arm), reader.valid_reward, propensity)
    if time > now + _CLOCK_SKEW:  # Windows close in turn, so it would keep all later ones open.
        time, timing = min(now, stamp or now), STAMPED
    return Exposure(unit, None if arm is None else str(arm), propensity, time, timing)


def read_outcome(
    record: Any,
    reader: RecordReader,
    now: float,
    stamp: float | None = None,
    fields: Fields = _USUAL,
) -> Outcome:
    unit, time, timing = _common(record, reader, now, stamp, fields)
    metric, value, key = (record.get(part) for part in (fields.metric, fields.value, fields.id))
    if value is None:
        raise EventError(
            "missing_reward", f"The outcome has no {fields.value!r}. For a conversion, send 1."
        )
    if metric is not None and str(metric) not in reader.metrics:
        raise EventError(
            "malformed",
            f"There is no metric {metric!r:.80}. Choose from: {', '.join(reader.metrics)}.",
        )
    metric = None if metric is None else str(metric)
    value = value if as_number(value) is None else as_number(value)
    return Outcome(unit, metric, value, None if key is None else read_key(key, "id"), time, timing)


def _common(
    record: Any, reader: RecordReader, now: float, stamp: float | None, fields: Fields
) -> tuple[str, float, int]:
    if type(record) is not dict:
        raise EventError("malformed", "An exposure or outcome must be a JSON object.")
    if record.get(fields.unit) is None:
        raise EventError("missing_unit", f"It has no {fields.unit!r}.")
    given = record.get(fields.time)
    time = reader.time(given, now if stamp is None else stamp, now)
    if time > now + MOST_AHEAD:
        raise EventError("bad_time", f"The time {given!r:.80} is over a day in the future.")
    timing = OWN if given is not None else ARRIVAL if stamp is None else STAMPED
    return read_key(record[fields.unit], "unit"), time, timing
