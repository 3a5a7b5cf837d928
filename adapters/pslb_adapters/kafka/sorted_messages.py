"""Messages, sorted by the experiment that they go to."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pslb_stream import EventError

from ..ingest.records import BadRecord, Event, Exposure, Outcome
from .messages import Message, TotalRecord


@dataclass
class Records:
    """What has come for one experiment, in order.

    The totals of one Kafka record stay together, like those of one request.
    """

    events: list[Event | BadRecord] = field(default_factory=list)
    to_join: list[Exposure | Outcome] = field(default_factory=list)
    totals: dict[tuple[int, int], list[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.events) + len(self.to_join) + sum(map(len, self.totals.values()))


class SortedMessages:
    """Each experiment's records, the `refused` messages, and by cause the number of `strays`."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self.by_experiment: dict[str, Records] = defaultdict(Records)
        self.refused: list[tuple[Message, EventError]] = []
        self.strays: Counter[str] = Counter()
        by_experiment = self.by_experiment
        for message in messages:
            if type(content := message.content) is Event:  # The usual case, quickly.
                by_experiment[message.experiments[0]].events.append(content)
            else:
                self._add(message)

    def _add(self, message: Message) -> None:
        content = message.content
        if error := message.error:
            self.refused.append((message, error))
            self.strays[error.cause] += not message.experiments
        for name in message.experiments:
            records = self.by_experiment[name]
            if isinstance(content, TotalRecord):
                place = message.partition, message.offset
                records.totals.setdefault(place, []).append(content.keys)
            elif isinstance(content, Exposure | Outcome):
                records.to_join.append(content)
            else:
                records.events.append(content)
