"""Boxes around the regimes' means, which show when every declared regime has been seen."""

import numpy as np

from ..support.arrays import Floats
from ..support.saving import Stateful, stored


class RegimeCounter(Stateful):
    """Counts the regimes that are certainly different, from a confidence box for each window.

    Of two adjacent windows of half the shortest spell, one lies inside a spell. So the hull of
    their boxes holds some regime's means, and disjoint hulls hold different regimes.

    A box is the lower and the upper bounds of a table: each arm's value on the diagonal, and its
    lead over each other arm beside it. `boxes` are pairwise disjoint, and each holds a regime.
    """

    saved = stored(boxes="boxes", last="_last")

    def __init__(self, arms: int, most: int) -> None:
        self._most = most
        self.boxes: Floats = np.zeros((0, 2, arms, arms))
        self._last: Floats = np.zeros((0, 2, arms, arms))

    @property
    def complete(self) -> bool:
        """Whether as many regimes have been told apart as were declared."""
        return len(self.boxes) == self._most

    @property
    def refuted(self) -> bool:
        """Whether there are more."""
        return len(self.boxes) > self._most

    @property
    def least(self) -> Floats:
        """The table of lower bounds that hold in every regime, once the count is complete."""
        least: Floats = self.boxes[:, 0].min(axis=0)
        return least

    def add(self, box: Floats) -> None:
        """Take the next window's box."""
        last, self._last = self._last, box[None].copy()
        if not len(last):
            return
        hull = np.array([np.minimum(last[0, 0], box[0]), np.maximum(last[0, 1], box[1])])
        boxes = self.boxes
        (met,) = ((boxes[:, 0] <= hull[1]) & (hull[0] <= boxes[:, 1])).all(axis=(1, 2)).nonzero()
        if not len(met):
            self.boxes = np.concatenate([boxes, hull[None]])
        elif len(met) == 1 and self.complete:  # No other regime is left that it could hold.
            known = boxes[met[0]]
            known[:] = np.maximum(known[0], hull[0]), np.minimum(known[1], hull[1])
        elif len(met) == 1 and _size(hull) < _size(boxes[met[0]]):
            # A hull across a change holds two regimes, and would hide the second.
            boxes[met[0]] = hull


def _size(box: Floats) -> float:
    return float((box[1] - box[0]).sum())
