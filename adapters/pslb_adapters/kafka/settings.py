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
_MERGE_ONLY = ("lateness", "late")


@dataclass(frozen=True)
class KafkaSettings:
    """`start` is "earliest", "latest" or a Unix time. Durations are in seconds."""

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
        if not brokers or not topic:
            raise InputError("Kafka needs both --kafka HOST:PORT and --topic T.")
        given = {key: value for key, value in flags.items() if value is not None}
        for key in given.keys() & (_MERGE_ONLY if given.get("scale_out") else _WORKER_ONLY):
            relation = "does not go with" if given.get("scale_out") else "needs"
            raise InputError(f"{_flag(key)} {relation} --scale-out.")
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
        topics = [
            topic,
            settings.output_topic,
            settings.dead_letter_topic,
            settings.checkpoint_topic,
            settings.homes_topic,
            settings.forwarding_topic,
        ]
        for name in topics:
            if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or topics.count(name) > 1:
                raise InputError(
                    f"{name!r} cannot be a topic here. Topics and the group take letters, digits, "
                    "'.', '_' and '-', and the topics must differ."
                )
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
        """Keyword arguments for any kafka-python client."""
        common = {
            "bootstrap_servers": list(self.brokers),
            "client_id": "pslb",
            "bootstrap_timeout_ms": 3000,
            "reconnect_backoff_max_ms": 1000,
        }
        return common | self.security.options | options

    def describe(self, error: Exception) -> str:
        """An error in words that are safe to log."""
        text = str(error) or type(error).__name__
        for secret in self.security.secrets:
            text = text.replace(secret, "***")
        return text[:400]


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _brokers(text: str) -> tuple[str, ...]:
    brokers = tuple(part.strip() for part in text.split(","))
    for broker in brokers:
        host, _, port = broker.rpartition(":")
        if (
            not host
            or "/" in host
            or "@" in host
            or not port.isdecimal()
            or not 0 < int(port) < 65_536
        ):
            raise InputError("--kafka takes HOST:PORT, or several separated by commas.")
    return brokers


def _fields(items: list[str]) -> tuple[Fields, dict[str, str]]:
    """Also where the other metrics are: all of them under "metrics", or each under its name."""
    known, chosen, metrics = [field.name for field in dataclasses.fields(Fields)], {}, {}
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
