"""Sums over the events that came out of time order."""

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.saving import Stateful


class Disorder(Stateful):
    """Rewards are in the user's units, and an event's lag is how far behind the stream it came.

    Up to the decision, `lagging` holds each arm's Σ lag, Σ lag·y, Σ lag², Σ lag²·y and Σ lag²·y².
    After it, `missed` holds the tallies of the events that belong before it.
    """

    saved = ("lagging", "missed", "_pending")

    def __init__(self, arms: int) -> None:
        self.lagging: Floats = np.zeros((5, arms))
        self.missed: Floats = np.zeros((3, arms))
        self._pending: Floats = np.zeros((5, 0))

    def note(
        self, seen: int, arms: Ints, rewards: Floats, times: Floats, reached: Floats, start: float
    ) -> None:
        """The events after number `seen`. They wait until it is known what was decided by then."""
        if (behind := times < reached).any():
            rows = np.flatnonzero(behind)
            lags = np.maximum(reached[rows] - np.maximum(times[rows], start), 0)
            columns = [seen + 1 + rows, arms[rows], rewards[rows], times[rows], lags]
            self._pending = np.hstack([self._pending, np.array(columns, float)])

    def settle(self, events: int, decided_at: int | None, decided_time: float | None) -> None:
        """Sum the events up to number `events`."""
        if not (count := int(np.searchsorted(self._pending[0], events, side="right"))):
            return
        (numbers, arms, rewards, times, lags), self._pending = np.hsplit(self._pending, [count])
        early = numbers <= (events if decided_at is None else decided_at)
        missed = ~early & (times < (-np.inf if decided_time is None else decided_time))
        powers = (lags, lags * rewards, lags**2, lags**2 * rewards, (lags * rewards) ** 2)
        tallies = (np.ones(count), rewards, rewards**2)
        for table, columns, rows in ((self.lagging, powers, early), (self.missed, tallies, missed)):
            pulled = arms[rows].astype(np.intp)
            for sums, values in zip(table, columns, strict=True):
                np.add.at(sums, pulled, values[rows])
