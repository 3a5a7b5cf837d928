"""Looking at the topic of events, and creating those that pslb writes."""

from collections.abc import Iterator, Mapping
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
_DELETE = {"cleanup.policy": "delete"}
# Only closed segments are compacted, and a takeover reads all that is not.
_SMALL_SEGMENTS = {"segment.bytes": str(64 << 20)}


class TopicLayout(NamedTuple):
    """What the cluster says about the topics.

    Attributes:
        partitions: How many the topic of events has.
        topic_id: Its id, where the cluster gives one.
        compacted: Whether it is compacted, or None if the cluster does not say.
        dead_letter_limit: The size of the largest dead letter.
        checkpoint_partitions: How many partitions the checkpoint topic has, under --scale-out.
    """

    partitions: int
    topic_id: str | None
    compacted: bool | None
    dead_letter_limit: int = clients.MOST_BYTES
    checkpoint_partitions: int = 0


class _WantedTopic(NamedTuple):
    """A topic to create. Its `preferred` settings are left out where the cluster forbids them."""

    name: str
    partitions: int = 1
    required: Mapping[str, str] = {}
    preferred: Mapping[str, str] = {}


def look_at_events(settings: KafkaSettings) -> TopicLayout:
    """Describe the topic of events, and create nothing."""
    with _admin(settings) as admin:
        return _describe_events(admin, settings.topic)


def prepare_topics(settings: KafkaSettings) -> TopicLayout:
    """Create the topics that pslb writes where they are missing, and check and describe them."""
    with _admin(settings) as admin:
        layout = _describe_events(admin, settings.topic)
        wanted = [_WantedTopic(settings.output_topic), _WantedTopic(settings.dead_letter_topic)]
        if settings.scale_out:
            wanted += [
                _WantedTopic(
                    settings.checkpoint_topic, layout.partitions, _COMPACT, _SMALL_SEGMENTS
                ),
                _WantedTopic(settings.homes_topic, 1, _COMPACT),
                _WantedTopic(settings.forwarding_topic, layout.partitions, _DELETE),
            ]
        existing = set(admin.list_topics())
        for topic in sorted(wanted):
            if topic.name not in existing:
                _create(admin, topic)
        if limit := _config(admin, settings.dead_letter_topic, "max.message.bytes"):
            layout = layout._replace(dead_letter_limit=min(layout.dead_letter_limit, int(limit)))
        if not settings.scale_out:
            return layout
        for name in (settings.checkpoint_topic, settings.homes_topic):
            _check_compacted(admin, name)
        if (count := _partition_count(admin, settings.checkpoint_topic)) > layout.partitions:
            raise InputError(
                f"{settings.checkpoint_topic} has {count} partitions and {settings.topic} only "
                f"{layout.partitions}. If it was recreated, give {settings.topic} as many "
                "again, or start afresh with a new --group."
            )
        return layout._replace(checkpoint_partitions=count)


def add_partitions(settings: KafkaSettings, count: int) -> None:
    """Give the workers' own topics as many partitions as the topic of events has."""
    with _admin(settings) as admin:
        for name in (settings.forwarding_topic, settings.checkpoint_topic):
            try:
                with suppress(InvalidPartitionsError):  # Another worker was quicker.
                    if _partition_count(admin, name) < count:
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


def _describe_events(admin: Any, name: str) -> TopicLayout:
    if name not in admin.list_topics():
        raise Retry(f"The topic {name} does not exist, or pslb may not describe it.")
    (topic,) = admin.describe_topics([name])
    policy = _config(admin, name, "cleanup.policy")
    topic_id = topic.get("topic_id") and str(topic["topic_id"])
    return TopicLayout(len(topic["partitions"]), topic_id, policy and "compact" in policy)


def _create(admin: Any, topic: _WantedTopic) -> None:
    request = {"num_partitions": topic.partitions, "configs": {**topic.required, **topic.preferred}}
    try:
        admin.create_topics({topic.name: request}, wait_for_metadata=True)
    except TopicAlreadyExistsError:
        pass  # Another worker was quicker.
    except BrokerResponseError as error:
        forbidden = InvalidConfigurationError, InvalidRequestError, PolicyViolationError
        if not (topic.preferred and isinstance(error, forbidden)):
            configs = "".join(f" and {key}={value}" for key, value in topic.required.items())
            raise Retry(
                f"Cannot create {topic.name}: {type(error).__name__}. Create it with "
                f"{topic.partitions} partition(s){configs}."
            ) from None
        _create(admin, topic._replace(preferred={}))


def _partition_count(admin: Any, name: str) -> int:
    return len(admin.describe_topics([name])[0]["partitions"])


def _config(admin: Any, name: str, key: str) -> Any:
    """Return a topic's setting, or None if pslb may not read it: kafka-python raises no error."""
    found = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")
    return found.get("topic", {}).get(name, {}).get(key, {}).get("value")


def _check_compacted(admin: Any, name: str) -> None:
    policy = _config(admin, name, "cleanup.policy")
    if policy is None:
        raise Retry(f"Cannot check that {name} is compacted. Allow pslb DescribeConfigs on it.")
    if policy != "compact":
        raise InputError(f"{name} must have cleanup.policy=compact, or Kafka will delete state.")
