"""Putting in order the messages of a scale-out experiment that comes through several partitions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..ingest.records import Event, pack_event, unpack_event
from ..ingest.stream_time import NOT_STARTED, ReorderBuffer, is_credible
from .messages import Message, TotalRecord


class _Arrival(NamedTuple):
    """When some messages came, and the latest credible time among them."""

    came_at: float
    latest: float


class BranchMerge:
    """Keeps an experiment's good events and totals until all its partitions have caught up.

    A message is ripe once every partition has been read as far as it went when the message came.
    It then leaves with all that are dated before it.
    """

    def __init__(self, name: str, saved: Sequence[Sequence[Any]], now: float) -> None:
        self.buffer = ReorderBuffer[Message]()
        self._arrivals: list[_Arrival] = []
        self.add([_restored(name, *row) for row in saved], now)

    def dump(self) -> list[list[Any]]:
        """Return the waiting messages in the form that a checkpoint stores."""
        return [_saved(message) for message in self.buffer.waiting]

    def add(self, messages: list[Message], now: float) -> None:
        """Let messages wait."""
        if messages:
            self.buffer.add(messages)
            credible = (message.time for message in messages if is_credible(message.time, now))
            self._arrivals.append(_Arrival(now, max(credible, default=NOT_STARTED)))

    def release(self, complete_until: float, crowded: bool = False) -> list[Message]:
        """Return those that are ready, in order. If it is `crowded`, at least the older half is."""
        ripe = [each.latest for each in self._arrivals if each.came_at <= complete_until]
        if not (ripe or crowded):
            return []
        self._arrivals = [each for each in self._arrivals if each.came_at > complete_until]
        horizon = max(ripe, default=NOT_STARTED) if self._arrivals else math.inf
        most = len(self.buffer.waiting) // 2 if crowded else math.inf
        return sorted(self.buffer.release(math.nextafter(horizon, math.inf), most))


def _saved(message: Message) -> list[Any]:
    place, content = (
        [message.time, message.offset, message.partition, message.number],
        message.content,
    )
    if isinstance(content, Event):
        return [*place, content.id, pack_event(content)]
    assert isinstance(content, TotalRecord)
    return [*place, None, content.keys]


def _restored(
    name: str, time: float, offset: int, partition: int, number: int, key: str | None, saved: Any
) -> Message:
    content = TotalRecord(saved, None) if isinstance(saved, dict) else unpack_event(saved, key)
    return Message(time, offset, partition, number, (name,), content, None)
