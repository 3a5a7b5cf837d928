"""Messages, sorted by where they go."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from pslb_stream import EventError

from ..ingest.validation import Parsed
from ..runtime.reports import Exposure, Outcome, Report
from .messages import Message, Total, fault_of


class Delivery:
    """Each experiment's events, reports and totals, what is refused, and counts of strays.

    The totals of one record stay together, like those of one request.
    """

    def __init__(self, messages: Iterable[Message]) -> None:
        self.events: dict[str, list[Parsed]] = defaultdict(list)
        self.reports: dict[str, list[Report]] = defaultdict(list)
        self.totals: dict[str, list[list[Any]]] = defaultdict(list)
        self.refused: list[tuple[Message, EventError]] = []
        self.strays: Counter[str] = Counter()
        self._last_totals: dict[str, Any] = {}
        events = self.events
        for message in messages:
            content: Any = message.content
            if type(content) is tuple:
                events[message.experiments[0]].append((message.key, content))
            else:
                self._add(message)

    @property
    def names(self) -> set[str]:
        return self.events.keys() | self.reports.keys() | self.totals.keys()

    def _add(self, message: Message) -> None:
        content = message.content
        if fault := fault_of(message):
            self.refused.append((message, fault))
            self.strays[fault.cause] += not message.experiments
        for name in message.experiments:
            if isinstance(content, Total):
                if self._last_totals.get(name) != (place := (message.partition, message.offset)):
                    self._last_totals[name] = place
                    self.totals[name].append([])
                self.totals[name][-1].append(content.row)
            elif isinstance(content, Exposure | Outcome):
                self.reports[name].append(content)
            else:
                self.events[name].append((message.key, content))
