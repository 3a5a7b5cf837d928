"""From Kafka messages to the events, totals, exposures and outcomes of their experiments."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from time import time as clock
from typing import Any, NamedTuple

import msgspec

from pslb_stream import EventError, Experiment
from pslb_stream.design import Design
from pslb_stream.stats.total_validation import KEYS, TotalValidator

from ..ingest.validation import Event, LostEvent, RecordReader
from ..runtime.reports import Report, read_exposure, read_outcome
from ..runtime.totals import read_total
from .decoding.items import REVISED, Unpacker
from .decoding.plain_lists import PlainLists, as_events
from .readability import Readability
from .settings import KafkaSettings

# A bad message has no place in time, so it waits for nothing.
NO_TIME = -1e300
_LIST = ord("[")
_KINDS = {word + s: word for word in ("exposure", "outcome", "total") for s in ("", "s")}


class Total(NamedTuple):
    """Even a faulty one goes to its experiment, which counts it as lost until it is corrected."""

    row: dict[str, Any]
    fault: EventError | None


class Message(msgspec.Struct, order=True, gc=False):
    """One item of a record, which sorts by time.

    `number` is its place in a list, from 1. `experiments` are those that it is for: none if it is
    a stray.
    """

    time: float
    offset: int
    partition: int
    number: int
    experiments: Sequence[str]
    key: str | None
    content: Event | Report | Total | EventError
    record: Any


class Decoder:
    """`default` is the experiment that is meant where none is named. With `joins`, exposures and
    outcomes are taken."""

    def __init__(
        self, settings: KafkaSettings, experiments: Mapping[str, Experiment], default: str | None,
        readability: Readability, joins: bool = False,
    ) -> None:  # fmt: skip
        self._settings, self._experiments, self._fields = settings, experiments, settings.fields
        self._default, self._joins, self._readability = default, joins, readability
        metrics = {name for e in experiments.values() for name in (e.metric, *e.metrics)}
        self.unpacker = Unpacker(settings, sorted(metrics))
        self._lists = PlainLists(settings)
        self._readers: dict[str, RecordReader] = {}
        self._checks: dict[str, TotalValidator] = {}
        # By the name in an item and its record's key, for those that lead to an experiment.
        self._routes: dict[tuple[str | None, bytes | None], tuple[tuple[str], RecordReader]] = {}

    def decode_all(self, records: Iterable[Any]) -> list[Message]:
        now, messages, skipped = clock(), list[Message](), 0
        unpack, decode, add = self.unpacker.items, self._decode, messages.append
        for record in records:
            if record.value and record.value[0] == _LIST and (plain := self._plain(record, now)):
                messages += plain
                continue
            try:
                items = unpack(record)
            except EventError as error:
                add(Message(NO_TIME, record.offset, record.partition, 0, (), None, error, record))
                continue
            skipped += not items
            for number, item in items:
                add(decode(item, number, record, now))
        self._readability.note(map(fault_of, reversed(messages)), skipped)
        return messages

    def suspects(self, refused: Iterable[tuple[Message, EventError]]) -> Counter[str]:
        """The experiments that undecodable messages may have been for."""
        sure = not (self._settings.filter.reads_values or self._settings.scale_out)
        strays = (m for m, error in refused if not m.experiments and error.cause == "malformed")
        keys = ((message.record.key or b"").decode(errors="replace") for message in strays)
        names = (key if key in self._experiments else sure and self._default for key in keys)
        return Counter(name for name in names if name)

    def reader(self, name: str) -> RecordReader:
        if name not in self._readers:
            self._readers[name] = RecordReader(self._experiments[name], self._fields)
        return self._readers[name]

    def _plain(self, record: Any, now: float) -> list[Message] | None:
        if not (items := self._lists.items(record)):
            return None
        try:
            names = self._route(items[0].experiment, record.key)[0]
        except EventError:
            return None
        events = as_events(items, self._experiments[names[0]], now, record.timestamp / 1000)
        offset, partition = record.offset, record.partition
        if events is None:
            return None
        return [
            Message(event[3], offset, partition, number, names, item.id, event, record)
            for number, item, event in zip(count(1), items, events)
        ]

    def _decode(self, item: Any, number: int, record: Any, now: float) -> Message:
        names: Sequence[str] = ()
        key, stamp, fields = None, record.timestamp / 1000, self._fields
        content: Any
        try:
            if type(item) is not dict:
                raise EventError("malformed", "An event must be a JSON object.")
            # An event may have a "type" of its own, but it also has a reward.
            kind = None if fields.reward in item else self._kind(item)
            if kind is None:
                names, reader = self._route(item.get(fields.experiment), record.key)
                key, content = reader.read(item, now, stamp)
                if REVISED in item and type(content) is tuple:
                    content = _revised(content, reader)
                time = content[3] if type(content) is tuple else NO_TIME
            elif kind == "total":
                names = self._route(item.get(fields.experiment), record.key)[0]
                content, time = self._total(item, names[0], now, stamp)
            else:
                names = self._concerned(kind, item, record.key)
                if REVISED in item and kind == "outcome":
                    raise _REVISION
                read = read_exposure if kind == "exposure" else read_outcome
                content = read(item, self.reader(names[0]), now, stamp, fields)
                time = content.time
        except EventError as error:
            content, time = error.with_traceback(None), NO_TIME
        return Message(time, record.offset, record.partition, number, names, key, content, record)

    def _kind(self, item: dict[str, Any]) -> str | None:
        fields, given = self._fields, item.get(self._fields.type)
        kind = _KINDS.get(given) if type(given) is str else None
        if kind in ("exposure", "outcome"):
            return kind if fields.unit in item else None
        summed = fields.count in item and fields.sum in item and fields.id in item
        return "total" if kind == "total" or (summed and given is None) else None

    def _total(
        self, item: dict[str, Any], name: str, now: float, stamp: float
    ) -> tuple[Total, float]:
        keys = ((part, getattr(self._fields, part, part)) for part in KEYS)
        row = {part: item[key] for part, key in keys if item.get(key) is not None}
        experiment = self._experiments[name]
        beside = {metric: item[metric] for metric in experiment.metrics if metric in item}
        if beside and type(row.setdefault("metrics", {})) is dict:
            row["metrics"] = beside | row["metrics"]
        if name not in self._checks:
            self._checks[name] = TotalValidator(Design.of(experiment))
        try:
            time = self._checks[name].one(read_total(row, self.reader(name), now)).time
        except EventError as error:
            return Total(row, error), NO_TIME
        return Total(row, None), stamp if time is None else time

    def _concerned(self, kind: str, body: dict[str, Any], key: bytes | None) -> Sequence[str]:
        """A shop's outcomes know no experiments, so each goes to all that have its metric."""
        if not self._joins:
            raise EventError(
                "wrong_kind", "Only a service in one process joins exposures and outcomes."
            )
        named, metric = body.get(self._fields.experiment), body.get(self._fields.metric)
        keyed = (key or b"").decode(errors="replace") in self._experiments
        if kind == "outcome" and named is None and metric is not None and not keyed:
            found = [
                n for n, e in self._experiments.items() if str(metric) in (e.metric, *e.metrics)
            ]
            if found:
                return found
            if self._default is None:
                message = f"No experiment has the metric {metric!r:.80}."
                raise EventError("unknown_experiment", message)
        return self._route(named, key)[0]

    def _route(self, named: Any, key: bytes | None) -> tuple[tuple[str], RecordReader]:
        named = self._default if named is None else str(named)
        if named is not None and not self._settings.scale_out:
            key = None
        if (route := self._routes.get((named, key))) is not None:
            return route
        name = (key or b"").decode(errors="replace") if named is None else named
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
        route = self._routes[named, key] = (name,), self.reader(name)
        return route


_REVISION = EventError(
    "changed_row",
    "The row was updated, and what it said before cannot be taken back. Write each row once, when "
    "its reward is final, or choose the change that counts with --filter op=u.",
)


def _revised(event: Event, reader: RecordReader) -> LostEvent:
    return LostEvent(_REVISION, reader.names[int(event[0])], (event[1], *event[4:]))


def fault_of(message: Message) -> EventError | None:
    content = message.content
    if isinstance(content, Total):
        return content.fault
    return content if isinstance(content, EventError) else None
