"""Sums over the events that came out of time order, to check that they did not sway a decision."""

import numpy as np

from ..spec.moments import TALLY_ROWS
from ..support.arrays import Floats, Ints
from ..support.saving import Stateful, stored

# The rows of `Disorder.lagging`: Σ lag, Σ lag·y, Σ lag², Σ lag²·y and Σ lag²·y².
_LAG_ROWS = 5
# The rows of the pending events.
_NUMBER, _ARM, _REWARD, _TIME, _LAG = _PENDING_ROWS = range(5)


class Disorder(Stateful):
    """Sums the events that came behind the stream's time. How far behind is an event's *lag*.

    Rewards, y, are in the user's units. Up to the decision, `lagging` holds each arm's Σ lag,
    Σ lag·y, Σ lag², Σ lag²·y and Σ lag²·y². After it, `missed` holds the tallies of the events
    that belong before it.
    """

    saved = stored(lagging="lagging", missed="missed", pending="_pending")

    def __init__(self, arms: int) -> None:
        self.lagging: Floats = np.zeros((_LAG_ROWS, arms))
        self.missed: Floats = np.zeros((TALLY_ROWS, arms))
        self._pending: Floats = np.zeros((len(_PENDING_ROWS), 0))

    def note(
        self, seen: int, arms: Ints, rewards: Floats, times: Floats, reached: Floats, start: float
    ) -> None:
        """Take the events after number `seen`, with the stream's time after each and its `start`.

        Those that lag are kept pending until it is known what had been decided when they came.
        """
        rows = np.flatnonzero(times < reached)
        if not len(rows):
            return
        new = np.empty((len(_PENDING_ROWS), len(rows)))
        new[_NUMBER] = seen + 1 + rows
        new[_ARM] = arms[rows]
        new[_REWARD] = rewards[rows]
        new[_TIME] = times[rows]
        new[_LAG] = np.maximum(reached[rows] - np.maximum(times[rows], start), 0)
        self._pending = np.hstack([self._pending, new])

    def settle(self, events: int, decided_at: int | None, decided_time: float | None) -> None:
        """Sum the pending events up to number `events`, given the decision's event and time."""
        count = int(np.searchsorted(self._pending[_NUMBER], events, side="right"))
        if not count:
            return
        due, self._pending = np.hsplit(self._pending, [count])
        arms, rewards, lags = due[_ARM].astype(np.intp), due[_REWARD], due[_LAG]
        early = due[_NUMBER] <= (events if decided_at is None else decided_at)
        missed = ~early & (due[_TIME] < (-np.inf if decided_time is None else decided_time))
        powers = (lags, lags * rewards, lags**2, lags**2 * rewards, (lags * rewards) ** 2)
        for sums, values in zip(self.lagging, powers, strict=True):
            np.add.at(sums, arms[early], values[early])
        for sums, values in zip(self.missed, (np.ones(count), rewards, rewards**2), strict=True):
            np.add.at(sums, arms[missed], values[missed])
