"""A topic as a source, for `pslb replay kafka://HOST:PORT/TOPIC`."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import msgspec
import numpy as np
from kafka.errors import KafkaError

from pslb_stream import Batch, Experiment
from pslb_stream.diagnostics.losses import Losses

from ..errors import InputError
from ..ingest.counters import Counters
from ..ingest.deduplication import MAX_IDS, PLACES
from ..runtime.definition import Definition, Settings
from ..runtime.rows import as_batches, row_width
from ..runtime.stream_notices import COMPACTED
from ..runtime.totals import read_total, with_refused
from .checkpoints import new_intake
from .delivery import Delivery
from .errors import Retry
from .event_log import EventLog
from .merge import TopicPosition
from .merged_topic import MergedTopic
from .messages import Decoder, Message
from .readability import Readability
from .settings import KafkaSettings
from .topics import look_at_events

log = logging.getLogger("pslb")


class KafkaSource:
    """One experiment's events or totals, merged by time, up to the topic's present end. It writes
    nothing. `rejected` counts what was left out.

    The address's query has `filter`, `schema-registry`, and fields as in `arm=variant`.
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
        self._experiment, self._readability, name = experiment, Readability(), experiment.name
        self._decoder = Decoder(self._settings, {name: experiment}, name, self._readability)
        # Its engine gets only the totals, to find those that the caller's would refuse.
        self._intake = new_intake(Definition(experiment, Settings()), PLACES * MAX_IDS)
        self._had_events = False

    @property
    def rejected(self) -> dict[str, int]:
        counters: Counters = self._intake.counters
        repeats = {"duplicate": counters.duplicates.get("event", 0)}
        return with_refused(counters, self._experiment)[0] | repeats

    @property
    def losses(self) -> dict[str, Losses]:
        return with_refused(self._intake.counters, self._experiment)[1]

    def batches(self, position: Any = None) -> Iterator[Batch]:
        settings = self._settings
        try:
            layout = look_at_events(settings)
            if layout.compacted:
                log.warning("%s", COMPACTED.message)
            with closing(EventLog(settings, layout)) as reader:
                yield from self._read(
                    reader, msgspec.convert(position or {}, TopicPosition, str_keys=True)
                )
        except Retry as error:
            raise InputError(settings.describe(error)) from None
        except (KafkaError, OSError) as error:
            raise InputError(f"Cannot read from Kafka: {settings.describe(error)}") from None
        if not (self._readability.proven or position) and (problem := self._readability.problem):
            raise InputError(
                problem.replace("Pass --schema-registry URL", "Add ?schema-registry=URL")
            )

    def _read(self, reader: EventLog, position: TopicPosition) -> Iterator[Batch]:
        ends = {
            partition: reader.start_of(partition, "latest") for partition in reader.partitions()
        }
        topic = MergedTopic(self._settings, self._decoder, reader, position)

        def finished(partition: int) -> bool:
            return reader.next.get(partition, -1) >= ends.get(partition, 0)

        resume, done = msgspec.to_builtins(position, str_keys=True), False
        while not done:
            *most, last = [*self._usable(topic.read(finished))] or [Batch([], [])]
            # A position is good only once all that it covers has been taken.
            yield from (replace(batch, position=resume) for batch in most)
            resume = msgspec.to_builtins(topic.position, str_keys=True)
            yield replace(last, position=resume)
            done = all(map(finished, ends))

    def _usable(self, messages: list[Message]) -> Iterator[Batch]:
        delivery, intake, experiment = Delivery(messages), self._intake, self._experiment
        # Another experiment's events are no fault on a shared topic.
        if faulty := delivery.strays.total() - delivery.strays["unknown_experiment"]:
            intake.counters.reject("malformed", faulty)
        events = intake.sift(delivery.events[experiment.name])
        self._had_events |= bool(events)
        yield from as_batches(np.array(events).reshape(-1, row_width(experiment)), experiment)
        reader, now = self._decoder.reader(experiment.name), time.time()
        for rows in delivery.totals[experiment.name]:
            if self._had_events:
                intake.counters.reject("wrong_kind", len(rows))
                continue
            errors = intake.offer_totals(rows, reader, now)[1]
            taken = [read_total(row, reader, now) for i, row in enumerate(rows) if i not in errors]
            yield Batch([], [], totals=taken)
