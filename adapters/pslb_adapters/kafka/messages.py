"""From Kafka's records to the validated events, totals, exposures and outcomes in them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from time import time as clock
from typing import Any, NamedTuple

import msgspec

from pslb_stream import EventError, Experiment
from pslb_stream.design import Design
from pslb_stream.stats.total_validation import KEYS, TotalValidator

from ..ingest.records import BadRecord, Event, Exposure, Outcome
from ..ingest.validation import NO_VALUE, RecordReader
from .decoding.items import REVISED, Unpacker
from .decoding.plain_lists import PlainLists, as_events
from .readability import Readability
from .settings import KafkaSettings

# A bad message has no place in time, so it waits for nothing.
NO_TIME = -1e300
_START_OF_LIST = ord("[")
_KINDS = {word + s: word for word in ("exposure", "outcome", "total") for s in ("", "s")}
_CHANGED_ROW = EventError(
    "changed_row",
    "The row was updated, and what it said before cannot be taken back. Write each row once, when "
    "its reward is final, or choose the change that counts with --filter op=u.",
)


class TotalRecord(NamedTuple):
    """A total's keys. Even a faulty one goes to its experiment, which counts it as lost."""

    keys: dict[str, Any]
    error: EventError | None


Content = Event | Exposure | Outcome | TotalRecord | BadRecord


class Message(msgspec.Struct, order=True, gc=False):
    """One item of a Kafka `record`. Messages sort by their times.

    `number` is its place in a list, from 1, or 0 if it came alone. `experiments` are those that it
    is for, and a stray has none.
    """

    time: float
    offset: int
    partition: int
    number: int
    experiments: Sequence[str]
    content: Content
    record: Any

    @property
    def error(self) -> EventError | None:
        """What is wrong with it, if anything."""
        content = self.content
        if isinstance(content, Outcome) and content.value is None:
            return EventError("missing_reward", NO_VALUE)
        return content.error if isinstance(content, BadRecord | TotalRecord) else None


class _Route(NamedTuple):
    experiments: tuple[str]
    reader: RecordReader


class Decoder:
    """Finds each item's experiment, and validates it with that experiment's `RecordReader`.

    `default` is the experiment that is meant where none is named. Exposures and outcomes are taken
    only by a process that `joins` them.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        experiments: Mapping[str, Experiment],
        default: str | None,
        readability: Readability,
        joins: bool = False,
    ) -> None:
        self._settings, self._fields = settings, settings.fields
        self._experiments, self._default = experiments, default
        self._joins, self._readability = joins, readability
        metrics = {name for e in experiments.values() for name in (e.metric, *e.metrics)}
        self.unpacker = Unpacker(settings, sorted(metrics))
        self._lists = PlainLists(settings)
        self._readers: dict[str, RecordReader] = {}
        self._total_validators: dict[str, TotalValidator] = {}
        # By the name in an item and its record's key.
        self._routes: dict[tuple[str | None, bytes | None], _Route] = {}

    def decode_all(self, records: Iterable[Any]) -> list[Message]:
        """Return the messages in some records."""
        now, messages, skipped = clock(), list[Message](), 0
        for record in records:
            is_list = record.value and record.value[0] == _START_OF_LIST
            if is_list and (plain := self._plain_list(record, now)):
                messages += plain
                continue
            try:
                items = self.unpacker.items(record)
            except EventError as error:
                bad = BadRecord(error)
                messages.append(
                    Message(NO_TIME, record.offset, record.partition, 0, (), bad, record)
                )
                continue
            skipped += not items
            for number, item in items:
                messages.append(self._decode(item, number, record, now))
        self._readability.note((message.error for message in reversed(messages)), skipped)
        return messages

    def suspects(self, refused: Iterable[tuple[Message, EventError]]) -> Counter[str]:
        """Count, by experiment, the undecodable messages that may have been its own."""
        all_are_ours = not (self._settings.filter.reads_values or self._settings.scale_out)
        counts = Counter[str]()
        for message, error in refused:
            if message.experiments or error.cause != "malformed":
                continue
            key = _as_text(message.record.key)
            if key in self._experiments:
                counts[key] += 1
            elif all_are_ours and self._default:
                counts[self._default] += 1
        return counts

    def reader(self, name: str) -> RecordReader:
        """Return the validator of one experiment's records."""
        if name not in self._readers:
            self._readers[name] = RecordReader(self._experiments[name], self._fields)
        return self._readers[name]

    def _plain_list(self, record: Any, now: float) -> list[Message] | None:
        """Return the messages of a list of good events by the quick way, or None."""
        if not (items := self._lists.items(record)):
            return None
        try:
            names = self._route(items[0].experiment, record.key).experiments
        except EventError:
            return None
        events = as_events(items, self._experiments[names[0]], now, record.timestamp / 1000)
        offset, partition = record.offset, record.partition
        return [
            Message(event.time, offset, partition, number, names, event, record)
            for number, event in enumerate(events or (), 1)
        ]

    def _decode(self, item: Any, number: int, record: Any, now: float) -> Message:
        fields, stamp = self._fields, record.timestamp / 1000
        names: Sequence[str] = ()
        content: Content
        try:
            if type(item) is not dict:
                raise EventError("malformed", "An event must be a JSON object.")
            # An event may have a "type" of its own, but it also has a reward.
            kind = "event" if fields.reward in item else self._kind(item)
            if kind == "event":
                names, reader = self._route(item.get(fields.experiment), record.key)
                content = reader.event(item, now, stamp)
                if REVISED in item and isinstance(content, Event):
                    content = BadRecord.of_event(content, reader.arms.names, _CHANGED_ROW)
                time = content.time if isinstance(content, Event) else NO_TIME
            elif kind == "total":
                names = self._route(item.get(fields.experiment), record.key).experiments
                content, time = self._total(item, names[0], now, stamp)
            else:
                names = self._experiments_to_join(kind, item, record.key)
                if REVISED in item and kind == "outcome":
                    raise _CHANGED_ROW
                reader = self.reader(names[0])
                content = (reader.exposure if kind == "exposure" else reader.outcome)(
                    item, now, stamp
                )
                time = content.time
        except EventError as error:
            content, time = BadRecord(error.with_traceback(None)), NO_TIME
        return Message(time, record.offset, record.partition, number, names, content, record)

    def _kind(self, item: dict[str, Any]) -> str:
        fields, given = self._fields, item.get(self._fields.type)
        kind = _KINDS.get(given) if type(given) is str else None
        if kind in ("exposure", "outcome"):
            return kind if fields.unit in item else "event"
        summed = fields.count in item and fields.sum in item and fields.id in item
        return "total" if kind == "total" or (summed and given is None) else "event"

    def _total(
        self, item: dict[str, Any], name: str, now: float, stamp: float
    ) -> tuple[TotalRecord, float]:
        """Return a total under the usual keys, and its time."""
        places = {part: getattr(self._fields, part, part) for part in KEYS}
        keys = {part: item[place] for part, place in places.items() if item.get(place) is not None}
        experiment = self._experiments[name]
        beside = {metric: item[metric] for metric in experiment.metrics if metric in item}
        if beside and type(keys.setdefault("metrics", {})) is dict:
            keys["metrics"] = beside | keys["metrics"]
        if name not in self._total_validators:
            self._total_validators[name] = TotalValidator(Design.of(experiment))
        try:
            time = self._total_validators[name].one(self.reader(name).total(keys, now)).time
        except EventError as error:
            return TotalRecord(keys, error), NO_TIME
        return TotalRecord(keys, None), stamp if time is None else time

    def _experiments_to_join(
        self, kind: str, item: dict[str, Any], key: bytes | None
    ) -> Sequence[str]:
        """A shop's outcomes know no experiments, so each goes to all that have its metric."""
        named, metric = item.get(self._fields.experiment), item.get(self._fields.metric)
        if not self._joins:
            if named is not None and str(named) not in self._experiments:
                self._route(named, key)  # It raises the error for another's experiment.
            raise EventError(
                "wrong_kind", "Only a service in one process joins exposures and outcomes."
            )
        addressed = named is not None or _as_text(key) in self._experiments
        if kind == "outcome" and metric is not None and not addressed:
            found = [
                name
                for name, experiment in self._experiments.items()
                if str(metric) in (experiment.metric, *experiment.metrics)
            ]
            if found:
                return found
            if self._default is None:
                message = f"No experiment has the metric {metric!r:.80}."
                raise EventError("unknown_experiment", message)
        return self._route(named, key).experiments

    def _route(self, named: Any, key: bytes | None) -> _Route:
        """Return the experiment that an item names, or else the default one, or else its key's."""
        named = self._default if named is None else str(named)
        if named is not None and not self._settings.scale_out:
            key = None
        if (route := self._routes.get((named, key))) is not None:
            return route
        name = _as_text(key) if named is None else named
        if name not in self._experiments:
            raise EventError(
                "unknown_experiment",
                f"No experiment is called {name!r:.80}. Name one under "
                f"{self._fields.experiment!r}.",
            )
        if self._settings.scale_out and key != name.encode():
            raise EventError(
                "wrong_key", "With --scale-out, the key must be the experiment's name."
            )
        route = self._routes[named, key] = _Route((name,), self.reader(name))
        return route


def _as_text(key: bytes | None) -> str:
    return (key or b"").decode(errors="replace")
