"""Events that come too late to be put in order."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

from pslb_stream import EventError

from ..ingest.validation import LostEvent
from .merge import BEGINNING, CLOCK_SKEW
from .messages import Message

_RECENT = 16


class Latecomers:
    """Turns away events from well before those already applied: they would look like an old
    regime coming back.

    An experiment's time is the earliest of its last few events, so a stray time is harmless.
    """

    def __init__(
        self,
        lateness: Mapping[str, float],
        times: Mapping[str, float | None],
        arms: Mapping[str, Sequence[str]],
    ) -> None:
        self._lateness, self._arms = lateness, arms
        self._recent: dict[str, deque[float]] = defaultdict(lambda: _filled(BEGINNING))
        self._recent |= {name: _filled(time) for name, time in times.items() if time is not None}

    def time_of(self, name: str) -> float:
        return min(self._recent[name])

    def screen(self, messages: list[Message], now: float) -> None:
        """Put an error in the place of each event that is late."""
        limits, recent, horizon = dict[str, float](), self._recent, now + CLOCK_SKEW
        for message in messages:
            event: Any = message.content
            if type(event) is not tuple:
                continue
            name, time = message.experiments[0], message.time
            if (limit := limits.get(name)) is None:
                limit = limits[name] = self.time_of(name) - self._lateness[name]
            if time < limit:
                error = EventError(
                    "late_event",
                    f"The event is over {self._lateness[name]:g} s out of order (--lateness).",
                )
                arm = self._arms[name][int(event[0])]
                message.content = LostEvent(error, arm, (event[1], *event[4:]))
            elif time <= horizon:
                recent[name].append(time)


def _filled(time: float) -> deque[float]:
    return deque([time] * _RECENT, _RECENT)
