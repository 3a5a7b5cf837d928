"""Looking at the topic of events, and creating those that pslb writes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient
from kafka.admin import ConfigResource
from kafka.errors import (
    BrokerResponseError,
    InvalidConfigurationError,
    InvalidPartitionsError,
    InvalidRequestError,
    PolicyViolationError,
    TopicAlreadyExistsError,
)

from ..errors import InputError
from . import clients
from .errors import Retry
from .settings import KafkaSettings

_COMPACT = {"cleanup.policy": "compact"}
# Only closed segments are compacted, and a takeover reads all that is not.
_SMALL_SEGMENTS = {"segment.bytes": str(64 << 20)}


class TopicLayout(NamedTuple):
    """The facts about the topic of events, and the size of the largest dead letter.

    `compacted` is None if the cluster does not say. `shards` counts the partitions that have room
    for checkpoints.
    """

    partitions: int
    topic_id: str | None
    compacted: bool | None
    room: int = clients.MOST_BYTES
    shards: int = 0


def look_at_events(settings: KafkaSettings) -> TopicLayout:
    with _admin(settings) as admin:
        return _events(admin, settings.topic)


def prepare_topics(settings: KafkaSettings) -> TopicLayout:
    """Create those that are missing."""
    with _admin(settings) as admin:
        layout, existing = _events(admin, settings.topic), set(admin.list_topics())
        wanted: dict[str, tuple[int, list[dict[str, str]]]] = {
            settings.output_topic: (1, [{}]),
            settings.dead_letter_topic: (1, [{}]),
        }
        if settings.scale_out:
            wanted |= {
                settings.checkpoint_topic: (
                    layout.partitions,
                    [_COMPACT | _SMALL_SEGMENTS, _COMPACT],
                ),
                settings.homes_topic: (1, [_COMPACT]),
                settings.forwarding_topic: (layout.partitions, [{"cleanup.policy": "delete"}]),
            }
        for name in sorted(wanted.keys() - existing):
            _create(admin, name, *wanted[name])
        limit = _config(admin, settings.dead_letter_topic, "max.message.bytes")
        layout = layout._replace(room=min(layout.room, int(limit or layout.room)))
        if not settings.scale_out:
            return layout
        for name in (settings.checkpoint_topic, settings.homes_topic):
            _check_compacted(admin, name)
        if (shards := _count(admin, settings.checkpoint_topic)) > layout.partitions:
            raise InputError(
                f"{settings.checkpoint_topic} has {shards} partitions and {settings.topic} only "
                f"{layout.partitions}. If it was recreated, give {settings.topic} as many "
                "again, or start afresh with a new --group."
            )
        return layout._replace(shards=shards)


def add_shards(settings: KafkaSettings, count: int) -> None:
    """Keep up with partitions that were added to the topic of events."""
    with _admin(settings) as admin:
        for name in (settings.forwarding_topic, settings.checkpoint_topic):
            try:
                with suppress(InvalidPartitionsError):  # Another worker was quicker.
                    if _count(admin, name) < count:
                        admin.create_partitions({name: count})
            except BrokerResponseError as error:
                raise Retry(
                    f"{settings.topic} now has {count} partitions. Give {name} as many, which "
                    f"keeps the state. pslb could not: {type(error).__name__}."
                ) from None


@contextmanager
def _admin(settings: KafkaSettings) -> Iterator[Any]:
    settings.security.prepare()
    admin = KafkaAdminClient(**settings.client(request_timeout_ms=10_000))
    try:
        yield admin
    finally:
        clients.close(admin)


def _events(admin: Any, name: str) -> TopicLayout:
    if name not in admin.list_topics():
        raise Retry(f"The topic {name} does not exist, or pslb may not describe it.")
    (topic,), policy = admin.describe_topics([name]), _config(admin, name, "cleanup.policy")
    topic_id = topic.get("topic_id") and str(topic["topic_id"])
    return TopicLayout(len(topic["partitions"]), topic_id, policy and "compact" in policy)


def _create(admin: Any, name: str, partitions: int, choices: list[dict[str, str]]) -> None:
    """With the first of the configurations that the cluster allows."""
    try:
        wanted = {name: {"num_partitions": partitions, "configs": choices[0]}}
        admin.create_topics(wanted, wait_for_metadata=True)
    except TopicAlreadyExistsError:
        pass  # Another worker was quicker.
    except BrokerResponseError as error:
        forbidden = InvalidConfigurationError, InvalidRequestError, PolicyViolationError
        if not (isinstance(error, forbidden) and choices[1:]):
            configs = "".join(f" and {key}={value}" for key, value in choices[-1].items())
            raise Retry(
                f"Cannot create {name}: {type(error).__name__}. Create it with {partitions} "
                f"partition(s){configs}."
            ) from None
        _create(admin, name, partitions, choices[1:])


def _count(admin: Any, name: str) -> int:
    return len(admin.describe_topics([name])[0]["partitions"])


def _config(admin: Any, name: str, key: str) -> Any:
    """None if it may not be read, for which kafka-python gives no error but an empty answer."""
    found = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")
    return found.get("topic", {}).get(name, {}).get(key, {}).get("value")


def _check_compacted(admin: Any, name: str) -> None:
    policy = _config(admin, name, "cleanup.policy")
    if policy is None:
        raise Retry(f"Cannot check that {name} is compacted. Allow pslb DescribeConfigs on it.")
    if policy != "compact":
        raise InputError(f"{name} must have cleanup.policy=compact, or Kafka will delete state.")
