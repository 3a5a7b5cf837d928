"""Valid events as named columns, and those that wait for their cell to fill."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import Design
from ..support.arrays import Floats, Ints
from ..support.saving import Stateful, stored


@dataclass(slots=True)
class ValidEvents:
    """Consecutive events. Their values are counted ones, which are not yet rescaled.

    A propensity that was not given is NaN, and the column may be None if none was. `others` has a
    column for each metric after the main one.
    """

    arms: Ints
    rewards: Floats
    propensities: Floats | None
    others: Sequence[Floats] = ()

    def __len__(self) -> int:
        return len(self.arms)

    def between(self, begin: int, end: int) -> "ValidEvents":
        """Return the events from `begin` up to `end`, without copying them."""
        if not begin and end >= len(self.arms):
            return self
        rows = slice(begin, end)
        propensities = None if self.propensities is None else self.propensities[rows]
        others = [column[rows] for column in self.others]
        return ValidEvents(self.arms[rows], self.rewards[rows], propensities, others)


class SingleEvents:
    """Events that came one by one, in lists, which are far quicker to append to than arrays.

    `others` has a row for each event if there are other metrics. `times` has only those of the
    latest events, which the timekeeper has not seen.
    """

    __slots__ = ("arms", "others", "propensities", "rewards", "times")

    def __init__(self) -> None:
        self.arms: list[int] = []
        self.rewards: list[float] = []
        self.propensities: list[float] = []
        self.others: list[list[float]] = []
        self.times: list[float] = []

    def take_timed(self) -> tuple[ValidEvents, Floats]:
        """Return the events that have `times`, and those times, which are then forgotten."""
        times = np.array(self.times, float)
        self.times = []
        latest = slice(-len(times), None)
        events = ValidEvents(
            np.array(self.arms[latest], np.intp),
            np.array(self.rewards[latest], float),
            np.array(self.propensities[latest], float),
            list(np.array(self.others[latest], float).T),
        )
        return events, times


class Backlog(Stateful):
    """The events that have not been scored: arrays from batches, followed by the `singles`.

    The columns of the `others` are stored with their metrics, so the engine saves them.
    """

    saved = stored(arms="_arms", rewards="_rewards", logged="_propensities")

    def __init__(self, other_metrics: int) -> None:
        self.singles = SingleEvents()
        self._arms: Ints = np.zeros(0, np.intp)
        self._rewards: Floats = np.zeros(0)
        self._propensities: Floats = np.zeros(0)
        self.others: list[Floats] = [np.zeros(0) for _ in range(other_metrics)]

    def __len__(self) -> int:
        return len(self._arms) + len(self.singles.arms)

    def dump(self) -> dict[str, Any]:
        self._gather_singles()
        return super().dump()

    def peek(self) -> ValidEvents:
        """Return the waiting events, which go on waiting."""
        self._gather_singles()
        propensities = None if np.isnan(self._propensities).all() else self._propensities
        return ValidEvents(self._arms, self._rewards, propensities, self.others)

    def followed_by(self, events: ValidEvents) -> ValidEvents:
        """Return the waiting events and then these, without keeping these."""
        self._gather_singles()
        if not len(self._arms):
            return events
        propensities = None
        if events.propensities is not None or not np.isnan(self._propensities).all():
            propensities = np.concatenate([self._propensities, _copy_propensities(events)])
        return ValidEvents(
            np.concatenate([self._arms, events.arms.astype(np.intp, copy=False)]),
            np.concatenate([self._rewards, events.rewards]),
            propensities,
            [np.concatenate(pair) for pair in zip(self.others, events.others, strict=True)],
        )

    def keep(self, events: ValidEvents) -> None:
        """Replace the waiting events by a copy of these, since the caller may reuse its arrays."""
        self._arms = events.arms.astype(np.intp)
        self._rewards = events.rewards.copy()
        self._propensities = _copy_propensities(events)
        self.others = [column.copy() for column in events.others]

    def pin_propensities(self, weights: Floats) -> None:
        """Give the waiting events the weights that they were drawn from, which are to change."""
        self._gather_singles()
        given = self._propensities
        self._propensities = np.where(np.isnan(given), weights[self._arms], given)

    def _gather_singles(self) -> None:
        """Move the single events into the arrays. The timekeeper must have had their times."""
        singles = self.singles
        if not singles.arms:
            return
        self._arms = np.append(self._arms, np.array(singles.arms, np.intp))
        self._rewards = np.append(self._rewards, np.array(singles.rewards, float))
        self._propensities = np.append(self._propensities, np.array(singles.propensities, float))
        if self.others:
            columns = zip(self.others, np.array(singles.others).T, strict=True)
            self.others = [np.concatenate(pair) for pair in columns]
        self.singles = SingleEvents()


def propensities_of(design: Design, events: ValidEvents, weights: Floats) -> Floats | None:
    """Return each event's propensity, or None if all are those of the design.

    An event without one was drawn by the `weights`.
    """
    if events.propensities is not None:
        return np.where(np.isnan(events.propensities), weights[events.arms], events.propensities)
    if design.adaptive or design.dropped.any():
        return weights[events.arms]
    return None


def _copy_propensities(events: ValidEvents) -> Floats:
    given = events.propensities
    return np.full(len(events.arms), np.nan) if given is None else given.copy()
