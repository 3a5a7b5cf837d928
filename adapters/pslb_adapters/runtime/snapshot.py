"""What the metrics and the dashboard show about one experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pslb_stream import Status


@dataclass(frozen=True)
class Snapshot:
    """A status, with the facts that depend on a clock or on delivery and so are not part of it."""

    status: Status
    last_event_at: float = 0.0
    pending_rewards: int = 0
    duplicates: Mapping[str, int] = field(default_factory=dict)
    waiting_events: int = 0
    # The arm that everyone gets, if there is one.
    serving: str | None = None
    rollout: str = "manual"
    phases: int = 1


@dataclass(frozen=True)
class ConsumerHealth:
    """The state of a Kafka consumer. `problem` says why it gets no messages, and `unreadable` why
    those that it gets are of no use."""

    problem: str | None
    lag: int = 0
    partitions: int = 0
    lost: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    unreadable: str | None = None
    skipped: int = 0


@dataclass(frozen=True)
class ProcessHealth:
    """What concerns no one experiment: Kafka, files that were not applied, and unsent webhooks."""

    consumer: ConsumerHealth | None = None
    refused_files: int = 0
    unsent_webhooks: int = 0
