"""A quick way through the commonest lists: bare JSON, of good events for one experiment."""

import math
from itertools import repeat
from typing import Annotated, Any

import msgspec

from pslb_stream import Experiment

from ...ingest.records import Event
from ...ingest.validation import MAX_ID
from ..settings import KafkaSettings
from .payloads import SCHEMA_HEADER

_PARTS = {
    "time": Annotated[float, msgspec.Meta(gt=1e9, lt=5e12)] | None,
    "id": Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID)] | None,
    "experiment": str | None,
    "propensity": Annotated[float, msgspec.Meta(ge=1e-9, le=1)] | None,
}


class PlainLists:
    """Decodes a list in one step, to what `RecordReader` would give, or to None in any doubt."""

    def __init__(self, settings: KafkaSettings) -> None:
        keys = {part: getattr(settings.fields, part) for part in ("arm", "reward", *_PARTS)}
        simple = not any("." in key or "@" in key for key in keys.values())
        self._decode = None
        if simple and len(set(keys.values())) == len(keys) and not settings.filter:
            fields: list[Any] = [
                ("arm", str),
                ("reward", float),
                *((k, t, None) for k, t in _PARTS.items()),
            ]
            item: Any = msgspec.defstruct("Item", fields, rename=keys, gc=False)
            self._decode = msgspec.json.Decoder(list[item]).decode

    def items(self, record: Any) -> list[Any] | None:
        """Return a record's items, if they all name the same experiment or none."""
        if self._decode is None or _has_schema(record):
            return None
        try:
            items: list[Any] = self._decode(record.value)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None
        return items if len({item.experiment for item in items}) == 1 else None


def as_events(
    items: list[Any], experiment: Experiment, now: float, stamp: float
) -> list[Event] | None:
    """Return the items as events if every one is valid, and otherwise None."""
    low, high = experiment.reward_range
    rewards = [item.reward for item in items]
    if experiment.metrics or not low <= min(rewards) <= max(rewards) <= high:
        return None
    propensities = [item.propensity or math.nan for item in items]
    if experiment.sampler == "adaptive" and any(map(math.isnan, propensities)):
        return None
    times = [item.time for item in items]
    is_dated = None not in times
    if not is_dated:
        if any(times) or experiment.calendar is not None:
            return None
        times = [stamp] * len(items)
    elif min(times) > 1e12:  # They are in milliseconds.
        times = [time * 0.001 for time in times]
    if is_dated and max(times) > now:
        return None
    index = {name: place for place, name in enumerate(experiment.names)}
    try:
        arms = [index[item.arm] for item in items]
    except KeyError:
        return None
    ids = [item.id for item in items]
    return list(map(Event, arms, rewards, propensities, times, repeat(is_dated), ids))


def _has_schema(record: Any) -> bool:
    return any(key == SCHEMA_HEADER for key, _ in record.headers)
