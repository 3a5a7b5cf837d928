"""The thread that talks to Kafka, and starts afresh after any failure."""

import asyncio
import logging
import threading
import time
from abc import ABC, abstractmethod
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace

from kafka.errors import KafkaError

from pslb_stream import PslbError

from ..runtime.snapshot import ConsumerHealth
from ..runtime.stream_notices import COMPACTED
from .dead_letters import DeadLetters
from .errors import Retry
from .readability import Readability
from .settings import KafkaSettings
from .topics import TopicLayout, prepare_topics

log = logging.getLogger("pslb")

_RETRY_SECONDS, _SILENCE_SECONDS, _STOP_SECONDS = 1.0, 10.0, 15.0


class ReconnectingConsumer(ABC):
    """All that matters is in the saved state, so recovery is always the same: read it again."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._letters = settings, DeadLetters(settings)
        self._readability = Readability()
        self._compacted: bool | None = False
        self._stopping = threading.Event()
        self._feed, self._reported_at = ConsumerHealth("Connecting to Kafka."), time.monotonic()

    def feed(self) -> ConsumerHealth:
        if self._feed.problem is None and time.monotonic() > self._reported_at + _SILENCE_SECONDS:
            return replace(self._feed, problem="Kafka does not answer.")
        return self._feed

    async def run(self, stopping: asyncio.Event) -> None:
        self._loop = asyncio.get_running_loop()
        outcome: Future[None] = Future()
        threading.Thread(target=self._main, args=[outcome], name="kafka", daemon=True).start()
        ended = asyncio.wrap_future(outcome)
        ended.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
        self._stopping.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(ended), _STOP_SECONDS)

    @abstractmethod
    def _session(self, stack: ExitStack, layout: TopicLayout) -> None:
        """Consume until `_stopping` is set or the experiments change. `stack` closes the clients
        afterwards."""

    def _report(self, feed: ConsumerHealth) -> None:
        feed = replace(
            feed, unreadable=self._readability.problem, skipped=self._readability.skipped
        )
        if feed.unreadable and not self._feed.unreadable:
            log.error("%s", feed.unreadable)
        if feed.problem != self._feed.problem:
            level = logging.INFO if feed.problem is None else logging.WARNING
            log.log(level, "%s", feed.problem or f"Reading {self._settings.topic} from Kafka.")
        self._feed, self._reported_at = feed, time.monotonic()

    def _main(self, outcome: Future[None]) -> None:
        try:
            while not self._stopping.is_set():
                self._attempt()
                self._stopping.wait(_RETRY_SECONDS if self._feed.problem else 0)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    def _attempt(self) -> None:
        """Only a fault in the settings or the state, which no retry can mend, ends the process."""
        try:
            with ExitStack() as stack:
                self._session(stack, self._prepare())
        except PslbError:
            raise
        except Exception as error:
            if self._letters.learn(error):
                log.warning("Dead letters are cut to %d bytes, to fit.", self._letters.room)
                return
            problem = self._settings.describe(error)
            if isinstance(error, KafkaError | OSError):
                problem = f"Kafka is unavailable, retrying: {problem}"
                secure = self._settings.security.options.get("security_protocol", "PLAINTEXT")
                problem += f" Does that port speak {secure}?" * ("bootstrap" in problem)
            elif not isinstance(error, Retry):
                problem = f"Reading from Kafka failed, retrying: {type(error).__name__}: {problem}"
                log.debug("%s", problem, exc_info=True)
            self._report(replace(self._feed, problem=problem))

    def _prepare(self) -> TopicLayout:
        layout, topic = prepare_topics(self._settings), self._settings.topic
        self._letters.room = min(self._letters.room, layout.room)
        if layout.compacted != self._compacted and layout.compacted is None:
            log.warning("Cannot tell whether %s is compacted. Allow DescribeConfigs on it.", topic)
        elif layout.compacted != self._compacted and layout.compacted:
            log.warning("%s: %s", topic, COMPACTED.message)
        self._compacted = layout.compacted
        return layout
