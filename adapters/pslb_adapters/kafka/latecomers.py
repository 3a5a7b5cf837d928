"""Events that come too late to be put in order."""

from collections.abc import Mapping, Sequence

from pslb_stream import EventError

from ..ingest.records import BadRecord, Event
from ..ingest.stream_time import NOT_STARTED, RECENT, stream_time, with_latest
from .messages import Message


class Latecomers:
    """Turns away events from well before those already applied, which would look like an old
    regime coming back.

    By experiment, it is given the `lateness` that is allowed, the stream's saved time, and the
    arms' names.
    """

    def __init__(
        self,
        lateness: Mapping[str, float],
        saved_times: Mapping[str, float | None],
        arms: Mapping[str, Sequence[str]],
    ) -> None:
        self._lateness, self._arms = lateness, arms
        # With a full set of times from the start, a wrong first one cannot make all others late.
        self._recent = {name: [saved_times.get(name) or NOT_STARTED] * RECENT for name in arms}

    def time_of(self, name: str) -> float:
        """Return the time that an experiment's events have reached."""
        return stream_time(self._recent[name])

    def screen(self, messages: list[Message], now: float) -> None:
        """Put a bad record in the place of each event that is late."""
        limits, timely = dict[str, float](), dict[str, list[float]]()
        for message in messages:
            if type(event := message.content) is not Event:
                continue
            name = message.experiments[0]
            if name not in limits:
                limits[name], timely[name] = self.time_of(name) - self._lateness[name], []
            if event.time >= limits[name]:
                timely[name].append(event.time)
            else:
                problem = f"The event is over {self._lateness[name]:g} s out of order (--lateness)."
                error = EventError("late_event", problem)
                message.content = BadRecord.of_event(event, self._arms[name], error)
        for name, times in timely.items():
            self._recent[name] = with_latest(self._recent[name], times, now)
