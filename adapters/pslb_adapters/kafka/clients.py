"""kafka-python's clients, set up as pslb needs them."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import KafkaError, TopicAlreadyExistsError

from ..errors import InputError
from .settings import KafkaSettings

log = logging.getLogger("pslb")

MAX_MESSAGE = 32 << 20
TIMEOUT_MS = 3000


class Retry(Exception):
    """Something is missing that may be there later."""


class Outgoing(NamedTuple):
    topic: str
    value: bytes | None
    key: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None


def consumer(settings: KafkaSettings, **options: Any) -> Any:
    defaults = {
        "enable_auto_commit": False,
        "metrics_enabled": False,
        "allow_auto_create_topics": False,
        "isolation_level": "read_committed",
        "auto_offset_reset": "none",
        "fetch_max_wait_ms": 100,
        # kafka-python can forget a partition that is paused with a fetch half read. So each fetch
        # is read whole, and the size of a poll is limited in bytes instead.
        "max_poll_records": 2**30,
        "max_partition_fetch_bytes": 512 << 10,
        "fetch_max_bytes": 4 << 20,
    }
    return KafkaConsumer(**settings.client(**defaults | options))


def producer(settings: KafkaSettings, **options: Any) -> Any:
    # Short limits, so that an outage ends in a fresh start instead of a long wait.
    limits = {"request_timeout_ms": 10_000, "delivery_timeout_ms": 15_000, "max_block_ms": 10_000}
    return KafkaProducer(
        **settings.client(max_request_size=MAX_MESSAGE, linger_ms=5, **limits | options)
    )


def send(sender: Any, messages: Iterable[Outgoing]) -> None:
    """Return once the broker has them all."""
    futures = [sender.send(*message) for message in messages]
    if futures:
        sender.flush(timeout=20)
    for future in futures:
        future.get(timeout=1)


def commit_offsets(member: Any, topic: str, offsets: Mapping[int, int]) -> bool:
    """For lag tools only. pslb resumes from its own state, so a failure loses nothing."""
    try:
        marks = {
            TopicPartition(topic, p): OffsetAndMetadata(offset) for p, offset in offsets.items()
        }
        member.commit(marks, timeout_ms=TIMEOUT_MS)
    except KafkaError as error:
        log.debug("Offsets were not committed to the group: %s", type(error).__name__)
        return False
    return True


def prepare_topics(settings: KafkaSettings) -> None:
    """Wait for the topic of events, and create those that pslb writes if they are missing."""
    with closing(KafkaAdminClient(**settings.client())) as admin:
        existing = set(admin.list_topics())
        if settings.topic not in existing:
            raise Retry(f"the topic {settings.topic} does not exist")
        count = len(admin.describe_topics([settings.topic])[0]["partitions"])
        wanted: dict[str, Any] = {
            name: {"num_partitions": 1}
            for name in (settings.output_topic, settings.dead_letter_topic)
        }
        if settings.scale_out:
            configs = {
                "cleanup.policy": "compact",
                "max.message.bytes": str(MAX_MESSAGE),
                "segment.bytes": str(2 * MAX_MESSAGE),
            }
            wanted[settings.checkpoint_topic] = {"num_partitions": count, "configs": configs}
        for name in wanted.keys() - existing:
            with suppress(TopicAlreadyExistsError):  # Another worker was quicker.
                admin.create_topics({name: wanted[name]}, wait_for_metadata=True)
        if settings.scale_out:
            _check_checkpoint_topic(admin, settings.checkpoint_topic, count)


def _check_checkpoint_topic(admin: Any, name: str, count: int) -> None:
    if (found := len(admin.describe_topics([name])[0]["partitions"])) != count:
        raise InputError(
            f"{name} has {found} partitions and the topic of events has {count}. A new number of "
            "partitions moves experiments away from their checkpoints: use a new topic."
        )
    configs = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")["topic"][
        name
    ]
    if configs.get("cleanup.policy", {}).get("value", "compact") != "compact":
        raise InputError(
            f"{name} must have cleanup.policy=compact, or Kafka will delete checkpoints."
        )
