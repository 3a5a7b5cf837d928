"""One process reads a whole topic, and saves its position with the state in one SQLite commit."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import msgspec

from pslb_stream import StateError, Status

from ..runtime.definition import Definition
from ..runtime.experiment import LiveExperiment
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ConsumerHealth
from . import clients
from .announcements import announcements, mark_announced
from .errors import Retry
from .event_log import EventLog
from .latecomers import Latecomers
from .merge import TopicPosition
from .merged_topic import MergedTopic
from .messages import Decoder
from .reconnecting import ReconnectingConsumer
from .settings import KafkaSettings
from .sorted_messages import SortedMessages
from .topics import TopicLayout

T = TypeVar("T")

# Announcing takes a status of each experiment, so it is done less often when there are many.
_ANNOUNCE_SECONDS = 0.5
_ANNOUNCE_SECONDS_PER_EXPERIMENT = 0.02


class ConsumerProgress(msgspec.Struct):
    """What is stored under "kafka TOPIC". `proven` says that a message has been readable."""

    position: TopicPosition = {}
    strays: dict[str, int] = {}
    lost: int = 0
    proven: bool = False


@dataclass
class _CatchUp:
    """A wish to have all that is in the topic applied to one experiment.

    `ends` are the partitions' end offsets, as they were soon after the wish was made.
    """

    experiment: str
    ends: dict[int, int] | None = None
    done: Future[None] = field(default_factory=Future)


class _Experiments(NamedTuple):
    """All that reading depends on: the definitions by name, the experiment that is meant where none
    is named, and the longest lateness of any that has not ended."""

    definitions: dict[str, Definition]
    default: str | None
    lateness: float


class _News(NamedTuple):
    """What the output topic is to be told of one phase."""

    phase_key: int
    version: object
    status: Status
    messages: list[clients.Outgoing]


class _Redefined(Exception):
    """Messages were read for experiments that have since been added to or changed."""


class MergingConsumer(ReconnectingConsumer):
    """Reads in a thread of its own, and changes the experiments only on the event loop."""

    def __init__(self, settings: KafkaSettings, running: RunningExperiments) -> None:
        super().__init__(settings)
        self._running, self._key = running, f"kafka {settings.topic}"
        self._announced: dict[str, object] = {}
        self._catch_ups: list[_CatchUp] = []
        running.read_up_to = -math.inf
        running.catch_up = self._catch_up

    async def _catch_up(self, name: str, seconds: float) -> bool:
        wish = _CatchUp(name)
        self._catch_ups.append(wish)
        try:
            await asyncio.wait([asyncio.wrap_future(wish.done)], timeout=seconds)
        finally:
            self._catch_ups = [other for other in self._catch_ups if other is not wish]
        return wish.done.done()

    def _session(self, stack: ExitStack, layout: TopicLayout) -> None:
        self._progress, self._read_for, stream_times = self._on_loop(
            lambda: (self._saved_progress(), self._experiments(), self._stream_times())
        )
        self._readability.proven |= self._progress.proven
        definitions, default, lateness = self._read_for
        settings = replace(self._settings, lateness=lateness)
        reader = stack.enter_context(closing(EventLog(settings, layout, settings.group)))
        sender = clients.producer(settings, batch_size=self._letters.batch_size)
        stack.callback(clients.close, sender)

        experiments = {name: each.experiment for name, each in definitions.items()}
        decoder = Decoder(settings, experiments, default, self._readability, joins=True)
        topic = MergedTopic(settings, decoder, reader, self._progress.position)
        latecomers = None
        if settings.late == "reject":
            allowed = {
                n: max(settings.lateness, d.tolerated_disorder) for n, d in definitions.items()
            }
            arms = {name: experiment.names for name, experiment in experiments.items()}
            latecomers = Latecomers(allowed, stream_times, arms)
        with suppress(_Redefined):
            self._consume(topic, decoder, sender, latecomers)

    def _consume(
        self, topic: MergedTopic, decoder: Decoder, sender: Any, latecomers: Latecomers | None
    ) -> None:
        """Read, screen, write dead letters, apply with the position, and announce, in a loop."""
        announce_at, reader = 0.0, topic.reader
        while not self._stopping.is_set():
            caught_up = self._wishes_that_are_met(topic)
            messages = topic.read(all_of=[wish.experiment for wish in caught_up])
            if latecomers is not None:
                latecomers.screen(messages, time.time())
            if messages or topic.position != self._progress.position or topic.rewrites:
                arrived = SortedMessages(messages)
                if arrived.refused:
                    self._on_loop(self._check_experiments)
                    # Dead letters go first: after a crash they may be repeated, but never missing.
                    clients.send(
                        sender, self._letters.for_refused(arrived.refused, decoder.unpacker)
                    )
                self._apply(topic, arrived, decoder.suspects(arrived.refused), latecomers)
                offsets = {partition: place.first for partition, place in topic.position.items()}
                clients.commit_offsets(reader.client, self._settings.topic, offsets)
            self._running.read_up_to = topic.complete_until
            for wish in caught_up:
                wish.done.set_result(None)
            if time.monotonic() >= announce_at:
                pause = _ANNOUNCE_SECONDS_PER_EXPERIMENT * self._announce(sender)
                announce_at = time.monotonic() + max(_ANNOUNCE_SECONDS, pause)
            lost, strays = self._progress.lost, self._progress.strays
            self._report(ConsumerHealth(None, topic.lag, len(reader.next_offsets), lost, strays))

    def _wishes_that_are_met(self, topic: MergedTopic) -> list[_CatchUp]:
        """Return the wishes for which everything has been read, though it may still wait."""
        wishes = [wish for wish in self._catch_ups if not wish.done.done()]
        for wish in wishes:
            if wish.ends is None:
                wish.ends = topic.end_offsets()
        unmet = [wish.ends for wish in wishes if wish.ends and not topic.has_read(wish.ends)]
        topic.hurry_to = unmet[0] if unmet else None
        return [wish for wish in wishes if wish.ends not in unmet]

    def _apply(
        self,
        topic: MergedTopic,
        arrived: SortedMessages,
        suspects: Counter[str],
        latecomers: Latecomers | None,
    ) -> None:
        """Give the experiments their records, and save the position in the same commit."""
        lost, rewritten = sum(topic.reader.lost.values()), bool(topic.rewrites)
        topic.reader.lost.clear()
        topic.rewrites = 0

        def apply() -> ConsumerProgress:
            self._check_experiments()
            running, strays = self._running, arrived.strays + Counter(self._progress.strays)
            for name, live in running.experiments.items():
                records, phase = arrived.by_experiment.get(name), live.lifecycle.current
                if live.lifecycle.state.over:  # Its result is final.
                    strays["after_end"] += len(records or ())
                    continue
                if records is not None:
                    totals = list(records.totals.values())
                    live.deliver(records.events, records.to_join, totals, running.clock())
                    phase.counters.compacted = bool(self._compacted)
                    if latecomers is not None:
                        phase.counters.stream_time = latecomers.time_of(name)
                if lost or rewritten or name in suspects:
                    phase.counters.unreadable += suspects[name]
                    phase.counters.lost_offsets += lost
                    phase.counters.rewritten |= rewritten
                    phase.mark_changed()
            total_lost, proven = self._progress.lost + lost, self._readability.proven
            progress = ConsumerProgress(topic.position, dict(+strays), total_lost, proven)
            running.store.put(self._key, progress)
            return progress

        self._progress = self._on_loop(apply)

    def _announce(self, sender: Any) -> int:
        """Publish the news of every experiment that has changed, and return how many those are."""

        def gather() -> list[_News]:
            self._check_experiments()
            self._running.flush()
            news = []
            for name, live in self._running.experiments.items():
                if (version := _version(live)) != self._announced.get(name):
                    phase, status = live.lifecycle.current, live.view()[0].status
                    messages = announcements(self._settings.output_topic, status, phase.counters)
                    news.append(_News(phase.key, version, status, messages))
            return news

        def remember() -> None:
            for each in news:
                live = self._running.experiments.get(each.status.experiment)
                # The allocation is always sent, and needs no remembering.
                if len(each.messages) > 1 and live and live.lifecycle.current.key == each.phase_key:
                    mark_announced(each.status, live.lifecycle.current.counters)
                    live.lifecycle.current.mark_changed()

        news = self._on_loop(gather)
        clients.send(sender, (message for each in news for message in each.messages))
        self._on_loop(remember)
        self._announced |= {each.status.experiment: each.version for each in news}
        return len(news)

    def _saved_progress(self) -> ConsumerProgress:
        saved = self._running.store.get(self._key) or {}
        return msgspec.convert(saved, ConsumerProgress, str_keys=True)

    def _stream_times(self) -> dict[str, float | None]:
        experiments = self._running.experiments.items()
        return {name: live.lifecycle.current.counters.stream_time for name, live in experiments}

    def _experiments(self) -> _Experiments:
        experiments = self._running.experiments.items()
        definitions = {name: live.lifecycle.current.definition for name, live in experiments}
        going = (name for name, live in experiments if not live.lifecycle.state.over)
        declared = (definitions[name].settings.lateness_seconds for name in going)
        return _Experiments(
            definitions, self._running.default, max([self._settings.lateness, *declared])
        )

    def _check_experiments(self) -> None:
        if self._experiments() != self._read_for:
            raise _Redefined

    def _on_loop(self, change: Callable[[], T]) -> T:
        """Run a change on the event loop, and return its result once that is on disk."""
        try:
            applied = asyncio.run_coroutine_threadsafe(self._running.apply(change), self._loop)
            return applied.result()
        except StateError as error:
            raise Retry(str(error)) from None


def _version(live: LiveExperiment) -> object:
    """Return a value that changes whenever there may be something to announce."""
    state, phase = live.lifecycle.state, live.lifecycle.current
    steering = state.state, state.exposure, state.serve, len(state.dropped), phase.number
    lost = sum(phase.counters.rejected.values()), len(phase.counters.refused_totals)
    return phase.engine.events, lost, steering
