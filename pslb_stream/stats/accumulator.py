"""What the engine keeps of one metric. The main metric and the others each have the same."""

import numpy as np

from ..design import Design
from ..support.arrays import Floats, Ints
from ..support.saving import Stateful, stored
from .cells import Scorer

# The rows of `RewardTransform.cuts`: how many values were capped, and the sum of what they lost.
CAPPED, CUT_OFF = 0, 1


class RewardTransform(Stateful):
    """Applies a metric's cap or threshold, and records in `cuts` what a cap took from each arm.

    `has_left_range` says whether a metric that takes any value has had one outside its range.
    """

    saved = stored(cuts="cuts")
    added = stored(has_left_range="has_left_range")

    def __init__(self, design: Design) -> None:
        self._metric = design.metric
        self._needed = design.metric.transforms
        self._caps = design.metric.threshold is None
        self.cuts: Floats = np.zeros((2, design.count))
        self.has_left_range = False
        self._watches = design.metric.takes_any_value
        self._low, self._high = design.metric.reward_range

    def one(self, arm: int, value: float) -> float:
        """Return what a valid reported value counts as."""
        if not self._needed:
            if self._watches and not self._low <= value <= self._high:
                self.has_left_range = True
            return value
        counted = self._metric.transform_one(value)
        if self._caps and counted != value:
            self.cuts[CAPPED, arm] += 1
            self.cuts[CUT_OFF, arm] += value - counted
        return counted

    def many(self, arms: Ints, values: Floats) -> Floats:
        """Return what each of these valid reported values counts as."""
        if not self._needed:
            if self._watches and len(values):
                self.has_left_range |= bool(values.min() < self._low or values.max() > self._high)
            return values
        counted = self._metric.transform(values)
        if self._caps:
            rows = np.flatnonzero(counted != values)
            np.add.at(self.cuts[CAPPED], arms[rows], 1.0)
            np.add.at(self.cuts[CUT_OFF], arms[rows], values[rows] - counted[rows])
        return counted


class MetricAccumulator(Stateful):
    """One metric's values pass through its `transform`, and its `scorer` sums their moments."""

    saved = stored(scorer="scorer")
    added = stored(gauge="transform")

    def __init__(self, design: Design) -> None:
        self.design = design
        self.transform = RewardTransform(design)
        self.scorer = Scorer(design)
