"""How an experiment was steered over time: its ramps, pauses, dropped arms and end.

Every source judges an event by the steering in force at the event's own time, and not by that at
its arrival.
"""

import math
from typing import Literal, NamedTuple

import msgspec

RunState = Literal["running", "paused", "ended"]


class SteeringChange(msgspec.Struct, frozen=True, omit_defaults=True):
    """One change, which holds from its `time` on, in Unix seconds.

    `events` is how many events the service had counted when it made the change, if that is known.
    """

    time: float
    state: RunState | None = None
    exposure: float | None = None
    drop: str | None = None
    events: int | None = None


class Enrolment(NamedTuple):
    """Who may enter the experiment at one time."""

    state: RunState
    exposure: float
    dropped: tuple[str, ...]

    @property
    def share(self) -> float:
        """Return the share of the traffic that enters, which is 0 in a pause."""
        return self.exposure if self.state == "running" else 0.0


class Steering(msgspec.Struct):
    """The `state` and `exposure` at the start, and the `changes` since, in the order of time.

    >>> steering = Steering(exposure=0.1)
    >>> steering.add(SteeringChange(100, state="paused"))
    >>> steering.add(SteeringChange(200, state="running", exposure=0.5))
    >>> [steering.at(time).share for time in (50, 150, 250)]
    [0.1, 0.0, 0.5]
    """

    state: RunState = "running"
    exposure: float = 1.0
    changes: list[SteeringChange] = []

    @property
    def latest(self) -> Enrolment:
        """Return the enrolment after all the changes."""
        return self.at(math.inf)

    @property
    def drops(self) -> dict[str, float]:
        """Return when each dropped arm was dropped."""
        return {c.drop: c.time for c in reversed(self.changes) if c.drop is not None}

    def add(self, change: SteeringChange) -> None:
        """Insert a change after all those that are dated no later."""
        self.changes = sorted([*self.changes, change], key=lambda each: each.time)

    def at(self, time: float) -> Enrolment:
        """Return the enrolment at a time. A change at that very time is in force."""
        state, exposure, dropped = self.state, self.exposure, list[str]()
        for change in self.changes:
            if change.time > time:
                break
            state = change.state or state
            if change.exposure is not None:
                exposure = change.exposure
            if change.drop is not None:
                dropped.append(change.drop)
        return Enrolment(state, exposure, tuple(dropped))

    def admits(self, arm: str | None, time: float) -> bool:
        """Return whether an exposure to an arm at this time can enrol a unit.

        A ramp turns no exposure away, since whoever shows the arms has applied it already.
        """
        enrolment = self.at(time)
        return enrolment.state == "running" and arm not in enrolment.dropped
