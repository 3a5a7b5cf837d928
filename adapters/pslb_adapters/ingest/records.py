"""The named records that validation makes of the messages of a live stream."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import pairwise
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from pslb_stream import Batch, EventError, Experiment
from pslb_stream.stats.event_validation import as_positions
from pslb_stream.support.arrays import Flags, Floats, Ints

# An event keeps this much of its unit's hash.
UNIT_BYTES = 8
# In storage, an event is four numbers and its other metrics. The first is its arm, plus this if
# its sender dated it.
_FIXED_NUMBERS = 4
_DATED = 0.5


class TimeSource(IntEnum):
    """Where a record's time comes from. The numbers are stored."""

    ARRIVAL = 0  # Our own clock, when it arrived over HTTP.
    MESSAGE = 1  # The timestamp of its Kafka message.
    SENDER = 2  # A field of the record itself.
    DATE = 3  # Such a field with no time of day. The time is the start of that date.


DATED_BY_SENDER = (TimeSource.SENDER, TimeSource.DATE)


class Event(msgspec.Struct, gc=False):
    """One unit with its final reward, and its values of the other `metrics` in their order.

    `arm` is an index, and the `propensity` is NaN if none was given. `time` is in Unix seconds.
    Without a calendar it dates nothing unless it `is_dated` by the sender, so that the status does
    not depend on when events happened to arrive.
    """

    arm: int
    reward: float
    propensity: float
    time: float
    is_dated: bool
    id: str | None = None
    metrics: tuple[float, ...] = ()
    unit: bytes | None = None


class Exposure(msgspec.Struct, gc=False):
    """A unit saw an arm. Without an `arm`, it saw the one that pslb gave it."""

    unit: str
    arm: str | None
    propensity: float | None
    time: float
    time_source: TimeSource


class Outcome(msgspec.Struct, gc=False):
    """A unit did something. The `value` is as it was sent, and may be no number at all."""

    unit: str
    metric: str
    value: Any
    id: str | None
    time: float
    time_source: TimeSource


class BadRecord(msgspec.Struct, gc=False):
    """A record that cannot be used, and why.

    If it was an event of a known `arm`, `values` has what it said of each metric, or None where
    that could not be read. Those are lost rewards.
    """

    error: EventError
    id: str | None = None
    arm: str | None = None
    values: Sequence[float | None] = ()

    @classmethod
    def of_event(cls, event: Event, names: Sequence[str], error: EventError) -> "BadRecord":
        """Return the record for a valid event that is turned away all the same."""
        return cls(error, event.id, names[event.arm], (event.reward, *event.metrics))


@dataclasses.dataclass
class EventColumns:
    """Many events, with an array for each field of `Event` but the id.

    `metrics` has a column for each other metric. `units` has `UNIT_BYTES` for each event, which
    are zeros if it had no unit, or is empty if none had.
    """

    arms: Ints
    rewards: Floats
    propensities: Floats
    times: Floats
    is_dated: Flags
    metrics: Floats
    units: bytes = b""

    @classmethod
    def of(cls, events: Sequence[Event], other_metrics: int) -> "EventColumns":
        """Return the columns of some events."""

        def column(name: str, kind: type) -> Any:
            return np.fromiter(map(attrgetter(name), events), kind, len(events))

        metrics = [event.metrics for event in events] if other_metrics else []
        units = b""
        if any(map(attrgetter("unit"), events)):
            units = b"".join([event.unit or bytes(UNIT_BYTES) for event in events])
        return cls(
            arms=column("arm", np.intp),
            rewards=column("reward", float),
            propensities=column("propensity", float),
            times=column("time", float),
            is_dated=column("is_dated", bool),
            metrics=np.array(metrics, float).reshape(len(events), other_metrics),
            units=units,
        )

    def __len__(self) -> int:
        return len(self.arms)

    def batches(self, experiment: Experiment) -> Iterator[Batch]:
        """Yield the events for an engine, cut where they begin or cease to have propensities or
        times."""
        logged = ~np.isnan(self.propensities)
        dated = self.is_dated | (experiment.calendar is not None)
        edges = [0, *np.flatnonzero(np.diff(logged) | np.diff(dated)) + 1, len(self)]
        for begin, end in pairwise(edges if len(self) else []):
            rows = slice(begin, end)
            yield Batch(
                as_positions(self.arms[rows]),
                self.rewards[rows],
                self.propensities[rows] if logged[begin] else None,
                times=self.times[rows] if dated[begin] else None,
                metrics=dict(zip(experiment.metrics, self.metrics[rows].T, strict=True)),
            )


def rows_of(batch: Batch, rows: slice) -> Batch:
    """Return some rows of a batch whose columns are arrays or lists."""

    def cut(column: Any) -> Any:
        return None if column is None else column[rows]

    return dataclasses.replace(
        batch,
        arms=cut(batch.arms),
        rewards=cut(batch.rewards),
        propensities=cut(batch.propensities),
        times=cut(batch.times),
        metrics={name: cut(column) for name, column in (batch.metrics or {}).items()},
        totals=cut(batch.totals),
    )


def pack_event(event: Event) -> list[float]:
    """Return an event's numbers in the form in which they are stored. docs/state.md has it."""
    arm = event.arm + _DATED if event.is_dated else event.arm
    return [arm, event.reward, event.propensity, event.time, *event.metrics]


def unpack_event(numbers: Sequence[Any], event_id: str | None = None) -> Event:
    """Return the event that `pack_event` stored. JSON and SQLite have turned NaN into None."""
    arm, reward, propensity, time, *metrics = numbers
    propensity = math.nan if propensity is None else propensity
    return Event(int(arm), reward, propensity, time, arm % 1 == _DATED, event_id, tuple(metrics))


def pack_columns(events: EventColumns) -> bytes:
    """Return the rows that `pack_event` would give, as little-endian doubles."""
    arms = events.arms + _DATED * events.is_dated
    table = np.column_stack(
        [arms, events.rewards, events.propensities, events.times, events.metrics]
    )
    return table.astype("<f8", copy=False).tobytes()


def unpack_columns(data: bytes, other_metrics: int, units: bytes) -> EventColumns:
    """Return the events that `pack_columns` stored."""
    table = np.frombuffer(data, "<f8").reshape(-1, _FIXED_NUMBERS + other_metrics)
    arms, rewards, propensities, times = table[:, :_FIXED_NUMBERS].T.copy()
    metrics = table[:, _FIXED_NUMBERS:]
    is_dated = arms % 1 == _DATED
    return EventColumns(
        arms.astype(np.intp), rewards, propensities, times, is_dated, metrics, units
    )
