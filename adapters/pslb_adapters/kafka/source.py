"""A topic as a source, for `pslb replay kafka://HOST:PORT/TOPIC`."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import msgspec
from kafka.errors import KafkaError

from pslb_stream import Batch, Experiment
from pslb_stream.diagnostics.rejections import Rejections

from ..errors import InputError
from ..ingest.records import EventColumns
from ..ingest.settings import ServiceSettings
from ..runtime.definition import Definition
from ..runtime.journal import MOST_REMEMBERED
from ..runtime.topic_findings import COMPACTED
from ..runtime.totals import all_rejections
from .checkpoints import new_ingestor
from .errors import Retry
from .event_log import EventLog
from .merge import TopicPosition
from .merged_topic import MergedTopic
from .messages import Decoder, Message
from .readability import Readability
from .settings import KafkaSettings
from .sorted_messages import SortedMessages
from .topics import look_at_events

log = logging.getLogger("pslb")


class KafkaSource:
    """One experiment's events or totals, merged by time, up to the topic's present end.

    It writes nothing. The address's query has `filter`, `schema-registry`, and fields as in
    `arm=variant`.
    """

    def __init__(self, address: str, experiment: Experiment) -> None:
        url = urlsplit(address)
        query = parse_qsl(url.query)
        self._settings = KafkaSettings.from_flags(
            url.netloc,
            url.path.strip("/"),
            fields=[f"{k}={v}" for k, v in query if k not in ("filter", "schema-registry")],
            filter=[value for key, value in query if key == "filter"],
            schema_registry=dict(query).get("schema-registry"),
        )
        self._experiment, self._readability = experiment, Readability()
        name = experiment.name
        self._decoder = Decoder(self._settings, {name: experiment}, name, self._readability)
        # Its engine gets only the totals, to find those that the caller's would refuse.
        self._ingestor = new_ingestor(Definition(experiment, ServiceSettings()), MOST_REMEMBERED)
        self._had_events = False

    @property
    def rejections(self) -> Rejections:
        """What was left out, and the rewards that were lost with it."""
        counters = self._ingestor.counters
        rejections = all_rejections(counters, self._experiment)
        rejections.count("duplicate", counters.duplicates.get("event", 0))
        return rejections

    @property
    def rejected(self) -> dict[str, int]:
        """What was left out, by cause."""
        return self.rejections.counts

    def batches(self, position: Any = None) -> Iterator[Batch]:
        """Yield the batches after `position`, or raise an `InputError` that says what failed."""
        settings = self._settings
        try:
            layout = look_at_events(settings)
            if layout.compacted:
                log.warning("%s", COMPACTED.message)
            start = msgspec.convert(position or {}, TopicPosition, str_keys=True)
            with closing(EventLog(settings, layout)) as reader:
                yield from self._read(MergedTopic(settings, self._decoder, reader, start))
        except Retry as error:
            raise InputError(settings.describe(error)) from None
        except (KafkaError, OSError) as error:
            raise InputError(f"Cannot read from Kafka: {settings.describe(error)}") from None
        if not (self._readability.proven or position) and (problem := self._readability.problem):
            raise InputError(
                problem.replace("Pass --schema-registry URL", "Add ?schema-registry=URL")
            )

    def _read(self, topic: MergedTopic) -> Iterator[Batch]:
        ends = topic.end_offsets()
        while True:
            before = msgspec.to_builtins(topic.position, str_keys=True)
            *most, last = [*self._usable(topic.read(ends))] or [Batch([], [])]
            # A position is good only once all that it covers has been taken.
            yield from (replace(batch, position=before) for batch in most)
            yield replace(last, position=msgspec.to_builtins(topic.position, str_keys=True))
            if topic.has_read(ends):
                return

    def _usable(self, messages: list[Message]) -> Iterator[Batch]:
        arrived, ingestor, experiment = SortedMessages(messages), self._ingestor, self._experiment
        records, rejections = arrived.by_experiment[experiment.name], ingestor.counters.rejections
        # Another experiment's events are no fault on a shared topic.
        del arrived.strays["unknown_experiment"]
        rejections.count("wrong_kind", arrived.strays.pop("wrong_kind", 0))
        rejections.count("malformed", arrived.strays.total())
        events = ingestor.screen(records.events).events
        self._had_events |= bool(events)
        yield from EventColumns.of(events, len(experiment.metrics)).batches(experiment)

        reader, now = self._decoder.reader(experiment.name), time.time()
        for totals in records.totals.values():
            if self._had_events:
                rejections.count("wrong_kind", len(totals))
                continue
            _, errors = ingestor.add_totals(totals, reader, now)
            taken = [reader.total(each, now) for i, each in enumerate(totals) if i not in errors]
            yield Batch([], [], totals=taken)
