"""Events that wait for their cell to fill."""

from typing import Any

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.saving import Stateful

Columns = tuple[Ints, Floats, Floats | None]


class Backlog(Stateful):
    """Arrays from batches, followed by single events in a list, which is quicker to append to."""

    saved = ("_arms", "_rewards", "_logged")

    def __init__(self) -> None:
        self.singles: list[tuple[int, float, float]] = []
        self._arms: Ints = np.zeros(0, np.intp)
        self._rewards: Floats = np.zeros(0)
        self._logged: Floats = np.zeros(0)

    def __len__(self) -> int:
        return len(self._arms) + len(self.singles)

    def dump(self) -> dict[str, Any]:
        self._gather()
        return super().dump()

    def peek(self) -> Columns:
        """Arms, rewards and propensities. A propensity that was not given is NaN, or all None."""
        self._gather()
        return self._arms, self._rewards, None if np.isnan(self._logged).all() else self._logged

    def joined(self, arms: Ints, rewards: Floats, logged: Floats | None) -> Columns:
        """The waiting events followed by these."""
        if not len(self):
            return arms, rewards, logged
        waiting = self.peek()[2]
        if logged is not None or waiting is not None:
            logged = np.append(
                self._logged, np.full(len(arms), np.nan) if logged is None else logged
            )
        return (
            np.append(self._arms, arms.astype(np.intp, copy=False)),
            np.append(self._rewards, rewards),
            logged,
        )

    def keep(self, arms: Ints, rewards: Floats, logged: Floats | None) -> None:
        """Replace the waiting events by a copy of these."""
        self._arms, self._rewards = arms.astype(np.intp), rewards.copy()
        self._logged = np.full(len(arms), np.nan) if logged is None else logged.copy()

    def pin(self, weights: Floats) -> None:
        """Give the waiting events the weights that they were drawn from, which are to change."""
        self._gather()
        self._logged = np.where(np.isnan(self._logged), weights[self._arms], self._logged)

    def _gather(self) -> None:
        if self.singles:
            arms, rewards, logged = zip(*self.singles, strict=True)
            self._arms = np.append(self._arms, arms)
            self._rewards = np.append(self._rewards, rewards)
            self._logged = np.append(self._logged, logged)
            self.singles.clear()
