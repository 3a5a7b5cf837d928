"""One process reads a whole topic, and saves its position with the state in one SQLite commit."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any, TypeVar

import msgspec

from pslb_stream import StateError, Status

from ..runtime.definition import Definition
from ..runtime.experiment import LiveExperiment
from ..runtime.phase import Phase
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ConsumerHealth
from . import clients
from .announcements import announcements, mark_announced
from .delivery import Delivery
from .errors import Retry
from .event_log import EventLog
from .latecomers import Latecomers
from .merge import TopicPosition
from .merged_topic import MergedTopic
from .messages import Decoder
from .reconnecting import ReconnectingConsumer
from .settings import KafkaSettings
from .topics import TopicLayout

T = TypeVar("T")

_ANNOUNCE_SECONDS, _SECONDS_PER_EXPERIMENT = 0.5, 0.02


class Progress(msgspec.Struct):
    """Stored under "kafka TOPIC"."""

    position: TopicPosition = {}
    strays: dict[str, int] = {}
    lost: int = 0
    proven: bool = False


class _Redefined(Exception):
    """Messages were read for experiments that have since been added to or changed."""


class MergingConsumer(ReconnectingConsumer):
    def __init__(self, settings: KafkaSettings, running: RunningExperiments) -> None:
        super().__init__(settings)
        self._running, self._key = running, f"kafka {settings.topic}"
        self._announced: dict[str, object] = {}
        running.read_up_to = -math.inf

    def _session(self, stack: ExitStack, layout: TopicLayout) -> None:
        progress, self._read_for = self._on_loop(lambda: (self._recall(), self._experiments()))
        definitions, default = self._read_for
        times = self._on_loop(self._stream_times)
        self._readability.proven |= progress.proven
        waits = (definition.settings.lateness_seconds for definition in definitions.values())
        settings = replace(self._settings, lateness=max([self._settings.lateness, *waits]))
        reader = stack.enter_context(closing(EventLog(settings, layout, settings.group)))
        sender = clients.producer(settings, batch_size=self._letters.batch_size)
        stack.callback(clients.close, sender)
        experiments = {name: definition.experiment for name, definition in definitions.items()}
        decoder = Decoder(settings, experiments, default, self._readability, joins=True)
        topic = MergedTopic(settings, decoder, reader, progress.position)
        allowed = {name: max(settings.lateness, d.disorder) for name, d in definitions.items()}
        arms = {name: d.experiment.names for name, d in definitions.items()}
        latecomers = Latecomers(allowed, times, arms) if settings.late == "reject" else None
        with suppress(_Redefined):
            self._consume(topic, decoder, sender, latecomers, progress)

    def _consume(
        self, topic: MergedTopic, decoder: Decoder, sender: Any, latecomers: Latecomers | None,
        progress: Progress,
    ) -> None:  # fmt: skip
        announce_at, reader = 0.0, topic.reader
        while not self._stopping.is_set():
            messages = topic.read()
            if latecomers is not None:
                latecomers.screen(messages, time.time())
            if messages or topic.position != progress.position or topic.rewrites:
                delivery = Delivery(messages)
                if delivery.refused:
                    self._on_loop(self._check_experiments)
                    # Dead letters go first: after a crash they may be repeated, but never missing.
                    clients.send(sender, self._letters.of(delivery.refused, decoder.unpacker))
                progress = self._checkpoint(
                    progress, topic, delivery, decoder.suspects(delivery.refused), latecomers
                )
                offsets = {partition: place.first for partition, place in progress.position.items()}
                clients.commit_offsets(reader.client, self._settings.topic, offsets)
            if time.monotonic() >= announce_at:
                count = self._announce(sender)
                announce_at = time.monotonic() + max(
                    _ANNOUNCE_SECONDS, _SECONDS_PER_EXPERIMENT * count
                )
            self._running.read_up_to = topic.complete_until
            self._report(
                ConsumerHealth(None, topic.lag, len(reader.next), progress.lost, progress.strays)
            )

    def _recall(self) -> Progress:
        return msgspec.convert(self._running.store.get(self._key) or {}, Progress, str_keys=True)

    def _stream_times(self) -> dict[str, float | None]:
        experiments = self._running.experiments.items()
        return {name: live.intake.counters.stream_time for name, live in experiments}

    def _experiments(self) -> tuple[dict[str, Definition], str | None]:
        experiments = self._running.experiments.items()
        return {n: live.course.current.definition for n, live in experiments}, self._running.default

    def _check_experiments(self) -> None:
        if self._experiments() != self._read_for:
            raise _Redefined

    def _checkpoint(
        self,
        before: Progress,
        topic: MergedTopic,
        delivery: Delivery,
        suspects: Counter[str],
        latecomers: Latecomers | None,
    ) -> Progress:
        lost = sum(topic.reader.lost.values())
        topic.reader.lost.clear()
        rewrites, topic.rewrites = topic.rewrites, 0
        progress = Progress(
            topic.position,
            dict(delivery.strays + Counter(before.strays)),
            before.lost + lost,
            self._readability.proven,
        )

        def apply() -> None:
            self._check_experiments()
            running = self._running
            for name in delivery.names:
                live = running.experiments[name]
                parts = delivery.events[name], delivery.reports[name], delivery.totals[name]
                live.deliver(*parts, running.clock())
                live.intake.counters.compacted = bool(self._compacted)
                if latecomers is not None:
                    live.intake.counters.stream_time = latecomers.time_of(name)
            for name, count in suspects.items():
                running.intake(name).counters.unreadable += count
            for name in running.names if lost or rewrites else ():
                counters = running.intake(name).counters
                counters.lost_offsets += lost
                counters.rewritten |= bool(rewrites)
            running.store.put(self._key, progress)

        self._on_loop(apply)
        return progress

    def _announce(self, sender: Any) -> int:
        """Publish the news of every experiment that has changed since last time."""

        def gather() -> list[tuple[Phase, object, Status, list[clients.Outgoing]]]:
            self._check_experiments()
            self._running.flush()
            changed = (
                (live.course.current, mark, live.view()[0].status)
                for name, live in self._running.experiments.items()
                if (mark := _mark(live)) != self._announced.get(name)
            )
            topic = self._settings.output_topic
            return [(p, mark, s, announcements(topic, s, p.counters)) for p, mark, s in changed]

        def note() -> None:
            for phase, _, status, messages in news:
                live = self._running.experiments.get(status.experiment)
                if len(messages) > 1 and live is not None and live.course.current.key == phase.key:
                    mark_announced(status, self._running.intake(status.experiment).counters)

        news = self._on_loop(gather)
        clients.send(sender, (message for *_, messages in news for message in messages))
        self._on_loop(note)
        self._announced |= {status.experiment: mark for _, mark, status, _ in news}
        return len(news)

    def _on_loop(self, change: Callable[[], T]) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(
                self._running.apply(change), self._loop
            ).result()
        except StateError as error:
            raise Retry(str(error)) from None


def _mark(live: LiveExperiment) -> object:
    life, counters = live.course.lifecycle, live.intake.counters
    steering = life.state, life.exposure, life.serve, len(life.dropped), len(life.phases)
    return (
        live.intake.engine.events,
        sum(counters.rejected.values()),
        len(counters.refused_totals),
        *steering,
    )
