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
from ..runtime.topic_findings import COMPACTED
from .dead_letters import DeadLetters
from .errors import Retry
from .readability import Readability
from .settings import KafkaSettings
from .topics import TopicLayout, prepare_topics

log = logging.getLogger("pslb")

_RETRY_SECONDS = 1.0
_SILENCE_SECONDS = 10.0
_STOP_SECONDS = 15.0


class ReconnectingConsumer(ABC):
    """What the two ways of reading Kafka share: a thread, retries and a report on their health.

    All that matters is in the saved state, so recovery is always the same: begin a new session.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._letters = DeadLetters(settings)
        self._readability = Readability()
        self._compacted: bool | None = False
        self._stopping = threading.Event()
        self._health = ConsumerHealth("Connecting to Kafka.")
        self._reported_at = time.monotonic()

    def health(self) -> ConsumerHealth:
        """Return the thread's latest report, unless it has been stuck since."""
        if self._health.problem is None and time.monotonic() > self._reported_at + _SILENCE_SECONDS:
            return replace(self._health, problem="Kafka does not answer.")
        return self._health

    async def run(self, stopping: asyncio.Event) -> None:
        """Consume on a thread until `stopping` is set. A fatal error sets it, and is raised."""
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
        """Consume until `_stopping` is set or the experiments change.

        `stack` closes the clients afterwards.
        """

    def _report(self, health: ConsumerHealth) -> None:
        """Publish the consumer's health, and log what has changed."""
        health = replace(
            health, unreadable=self._readability.problem, skipped=self._readability.skipped
        )
        if health.unreadable and not self._health.unreadable:
            log.error("%s", health.unreadable)
        if health.problem != self._health.problem:
            level = logging.INFO if health.problem is None else logging.WARNING
            log.log(level, "%s", health.problem or f"Reading {self._settings.topic} from Kafka.")
        self._health = health
        self._reported_at = time.monotonic()

    def _main(self, outcome: Future[None]) -> None:
        try:
            while not self._stopping.is_set():
                self._attempt()
                self._stopping.wait(_RETRY_SECONDS if self._health.problem else 0)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    def _attempt(self) -> None:
        """Run one session. Only what no retry can mend, in the settings or the state, raises."""
        try:
            with ExitStack() as stack:
                self._session(stack, self._prepare())
        except PslbError:
            raise
        except Exception as error:
            if self._letters.shrink_after(error):
                log.warning("Dead letters are cut to %d bytes, to fit.", self._letters.size_limit)
            else:
                self._report(replace(self._health, problem=self._explain(error)))

    def _explain(self, error: Exception) -> str:
        text = self._settings.describe(error)
        if isinstance(error, Retry):
            return text
        if not isinstance(error, KafkaError | OSError):
            problem = f"Reading from Kafka failed, retrying: {type(error).__name__}: {text}"
            log.debug("%s", problem, exc_info=True)
            return problem
        problem = f"Kafka is unavailable, retrying: {text}"
        # kafka-python has no error class of its own for a first connection that fails.
        if "bootstrap" in text:
            protocol = self._settings.security.options.get("security_protocol", "PLAINTEXT")
            problem += f" Does that port speak {protocol}?"
        return problem

    def _prepare(self) -> TopicLayout:
        layout = prepare_topics(self._settings)
        self._letters.size_limit = min(self._letters.size_limit, layout.dead_letter_limit)
        if layout.compacted != self._compacted:
            topic = self._settings.topic
            if layout.compacted is None:
                log.warning(
                    "Cannot tell whether %s is compacted. Allow DescribeConfigs on it.", topic
                )
            elif layout.compacted:
                log.warning("%s: %s", topic, COMPACTED.message)
        self._compacted = layout.compacted
        return layout
