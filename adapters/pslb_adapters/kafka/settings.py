"""What to read from Kafka, and how to connect."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from pslb_stream import EventError
from pslb_stream.support.config import seconds, suggest

from ..errors import InputError
from ..ingest.validation import Fields, read_time
from ..outbound import check_address
from .decoding.paths import Filter
from .security import Security

_WORKER_ONLY = ("instance_id", "checkpoint_every", "takeover_after")
_ONE_PROCESS_ONLY = ("lateness", "late")


@dataclass(frozen=True)
class KafkaSettings:
    """The Kafka flags of a command, checked. docs/kafka.md and docs/scale-out.md explain each.

    `start` is "earliest", "latest" or a Unix time, and durations are in seconds. `metrics` has the
    path of each other metric in a message, or under "metrics" that of an object with them all.
    """

    brokers: tuple[str, ...]
    topic: str
    output_topic: str
    dead_letter_topic: str
    security: Security
    group: str = "pslb"
    start: str | float = "earliest"
    fields: Fields = dataclasses.field(default_factory=Fields)
    metrics: dict[str, str] = dataclasses.field(default_factory=dict)
    filter: Filter = dataclasses.field(default_factory=Filter)
    schema_registry: str | None = None
    resume_by_time: bool = False
    lateness: float = 5.0
    late: str = "reject"
    scale_out: bool = False
    instance_id: str | None = None
    checkpoint_every: float = 2.0
    takeover_after: float = 45.0

    @classmethod
    def from_flags(cls, brokers: str | None, topic: str | None, **flags: Any) -> "KafkaSettings":
        """Read the flags as the user wrote them. One that is None takes its default."""
        if not brokers or not topic:
            raise InputError("Kafka needs both --kafka HOST:PORT and --topic T.")
        given = {key: value for key, value in flags.items() if value is not None}
        for key in given:
            if given.get("scale_out") and key in _ONE_PROCESS_ONLY:
                raise InputError(f"{_flag(key)} does not go with --scale-out.")
            if not given.get("scale_out") and key in _WORKER_ONLY:
                raise InputError(f"{_flag(key)} needs --scale-out.")
        for key in given.keys() & {"lateness", "checkpoint_every", "takeover_after"}:
            given[key] = seconds(given[key], _flag(key))
        given["fields"], given["metrics"] = _fields(given.get("fields", ()))
        given["filter"] = Filter(given.get("filter", ()))
        if "schema_registry" in given:
            check_address(given["schema_registry"], "--schema-registry")
        given["start"] = _start(given.get("start", "earliest"))
        defaults: dict[str, Any] = {
            "output_topic": f"{topic}.pslb",
            "dead_letter_topic": f"{topic}.dead-letter",
        }
        settings = cls(_brokers(brokers), topic, security=Security(), **(defaults | given))
        settings._check_topic_names()
        return settings

    @property
    def checkpoint_topic(self) -> str:
        return f"{self.topic}.{self.group}.checkpoints"

    @property
    def homes_topic(self) -> str:
        return f"{self.topic}.{self.group}.homes"

    @property
    def forwarding_topic(self) -> str:
        return f"{self.topic}.{self.group}.forwarded"

    def client(self, **options: Any) -> dict[str, Any]:
        """Return the keyword arguments for any kafka-python client."""
        common = {
            "bootstrap_servers": list(self.brokers),
            "client_id": "pslb",
            "bootstrap_timeout_ms": 3000,
            "reconnect_backoff_max_ms": 1000,
        }
        return common | self.security.options | options

    def describe(self, error: Exception) -> str:
        """Return an error's text without any secret, so that it is safe to log."""
        text = str(error) or type(error).__name__
        for secret in self.security.secrets:
            text = text.replace(secret, "***")
        return text[:400]

    def _check_topic_names(self) -> None:
        public = [self.topic, self.output_topic, self.dead_letter_topic]
        topics = [*public, self.checkpoint_topic, self.homes_topic, self.forwarding_topic]
        for name in topics:
            if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or topics.count(name) > 1:
                raise InputError(
                    f"{name!r} cannot be a topic here. Topics and the group take letters, digits, "
                    "'.', '_' and '-', and the topics must differ."
                )


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _brokers(text: str) -> tuple[str, ...]:
    brokers = tuple(part.strip() for part in text.split(","))
    for broker in brokers:
        host, _, port = broker.rpartition(":")
        is_host = host and "/" not in host and "@" not in host
        if not (is_host and port.isdecimal() and 0 < int(port) < 65_536):
            raise InputError("--kafka takes HOST:PORT, or several separated by commas.")
    return brokers


def _fields(items: list[str]) -> tuple[Fields, dict[str, str]]:
    """Read the --field flags into the settings `fields` and `metrics`."""
    known = [field.name for field in dataclasses.fields(Fields)]
    chosen = {}
    metrics = {}
    for item in items:
        part, _, key = item.partition("=")
        if key and part.partition(".")[0] == "metrics":
            metrics[part.partition(".")[2] or part] = key
        elif key and part in known:
            chosen[part] = key
        else:
            remedy = suggest(part, [*known, "metrics", "metrics.NAME"])
            raise InputError(f"--field takes PART=KEY, not {item!r}. {remedy}")
    return Fields(**chosen), metrics


def _start(text: str) -> str | float:
    try:
        return text if text in ("earliest", "latest") else read_time(text, 0)
    except EventError:
        raise InputError(
            f"--start takes earliest, latest or an ISO 8601 time, not {text!r}."
        ) from None
