"""kafka-python's clients, set up as pslb needs them."""

import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import (
    InvalidProducerEpochError,
    KafkaError,
    KafkaTimeoutError,
    ProducerFencedError,
    UnknownError,
)

from .errors import Undelivered
from .settings import KafkaSettings

log = logging.getLogger("pslb")

# What every usual cluster takes in one message.
MOST_BYTES = 900_000
TIMEOUT_MS = 3000
_SEND_SECONDS = 20
# What a producer gets once a newer one has taken its transactional id.
FENCED = ProducerFencedError, InvalidProducerEpochError


class Outgoing(NamedTuple):
    """A message to send. The fields are in the order of the arguments of `KafkaProducer.send`."""

    topic: str
    value: bytes | None
    key: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """Compaction can leave a transaction marker's batch empty, which kafka-python cannot pass."""

    def _contains_abort_marker(self, batch: Any) -> bool:
        return bool(batch.records_count and super()._contains_abort_marker(batch))


def consumer(settings: KafkaSettings, **options: Any) -> Any:
    """Return a consumer that reads committed messages, and never chooses an offset by itself."""
    defaults = {
        "enable_auto_commit": False,
        "metrics_enabled": False,
        "allow_auto_create_topics": False,
        "isolation_level": "read_committed",
        "auto_offset_reset": "none",
        "fetch_max_wait_ms": 100,
        "metadata_max_age_ms": 10_000,
        # kafka-python can forget a partition that is paused with a fetch half read. So each fetch
        # is read whole, and the size of a poll is limited in bytes instead.
        "max_poll_records": 2**30,
        "max_partition_fetch_bytes": 512 << 10,
        "fetch_max_bytes": 4 << 20,
    }
    client = KafkaConsumer(**settings.client(**defaults | options))
    client._fetcher.PartitionRecords = _PartitionRecords
    return client


def producer(settings: KafkaSettings, **options: Any) -> Any:
    """Return a producer whose short limits end an outage in a fresh start, not a long wait."""
    limits = {"request_timeout_ms": 10_000, "delivery_timeout_ms": 15_000, "max_block_ms": 10_000}
    sizes = {"max_request_size": 32 << 20, "linger_ms": 5, "metrics_enabled": False}
    return KafkaProducer(**settings.client(**sizes | limits | options))


def close(client: Any) -> None:
    """Close any client promptly, whatever state it is in. Unsent messages are given up."""
    with suppress(Exception):
        if isinstance(client, KafkaProducer):
            client.flush = lambda timeout=None: None  # If it timed out, no thread would be stopped.
            client.close(timeout=0)
        elif isinstance(client, KafkaConsumer):
            client.close(autocommit=False, timeout_ms=1000)
        else:
            client.close()


def send(sender: Any, messages: Iterable[Outgoing]) -> None:
    """Send the messages, and return once the broker has them all.

    One refusal fails all that is under way, so the topics take turns to show which one refused.
    """
    by_topic = attrgetter("topic")
    for topic, group in groupby(sorted(messages, key=by_topic), by_topic):
        futures: list[Any] = []
        try:
            futures.extend(sender.send(*message) for message in group)
            _wait_for_delivery(sender, futures)
        except KafkaError as error:
            # After a refusal, the next send says only that an earlier one has failed.
            cause = next((future.exception for future in futures if future.failed()), error)
            if isinstance(cause, FENCED) or any(isinstance(a, FENCED) for a in cause.args):
                raise ProducerFencedError from None
            raise Undelivered(topic, cause) from None


def _wait_for_delivery(sender: Any, futures: list[Any]) -> None:
    deadline = time.monotonic() + _SEND_SECONDS
    # A batch that was too large is sent again in halves. That fails the flush but not the futures.
    with suppress(UnknownError):
        sender.flush(timeout=_SEND_SECONDS)
    while not any(f.failed() for f in futures) and not all(f.is_done for f in futures):
        if time.monotonic() > deadline:
            raise KafkaTimeoutError("The broker did not answer.")
        time.sleep(0.01)
    for future in futures:
        if future.failed():
            raise future.exception


def commit_offsets(member: Any, topic: str, offsets: Mapping[int, int]) -> bool:
    """Tell the group how far the topic has been read, and return whether that worked.

    This is for lag tools only. pslb resumes from its own state, so a failure loses nothing.
    """
    try:
        positions = {
            TopicPartition(topic, p): OffsetAndMetadata(offset) for p, offset in offsets.items()
        }
        member.commit(positions, timeout_ms=TIMEOUT_MS)
    except KafkaError as error:
        log.debug("Offsets were not committed to the group: %s", type(error).__name__)
        return False
    return True
