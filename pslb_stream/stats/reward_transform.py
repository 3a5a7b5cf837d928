"""From a reported value to the reward that counts: capped, or compared with a threshold."""

import numpy as np

from ..spec.experiment import Experiment
from ..support.arrays import Floats, Ints
from ..support.saving import Stateful


class RewardTransform(Stateful):
    """`cuts` holds how many of each arm's rewards were capped, and the sum of what was cut off."""

    saved = ("cuts",)

    def __init__(self, measure: Experiment) -> None:
        (self._low, self._high), self._threshold = measure.reward_range, measure.threshold
        self.cuts: Floats = np.zeros((2, len(measure.arms)))

    def one(self, arm: int, reward: float) -> float:
        if self._threshold is not None:
            return float(reward > self._threshold)
        capped = min(max(reward, self._low), self._high)
        if capped != reward:
            self.cuts[:, arm] += 1, reward - capped
        return capped

    def many(self, arms: Ints, rewards: Floats) -> Floats:
        if self._threshold is not None:
            return (rewards > self._threshold).astype(float)
        capped: Floats = rewards.clip(self._low, self._high)
        rows = np.flatnonzero(capped != rewards)
        np.add.at(self.cuts[0], arms[rows], 1.0)
        np.add.at(self.cuts[1], arms[rows], rewards[rows] - capped[rows])
        return capped
