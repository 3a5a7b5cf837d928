"""The default change detector: the latest window against the rest of its spell."""

from abc import ABC, abstractmethod

import numpy as np

from ..spec.moments import SQUARE
from ..support.arrays import Floats, first
from ..support.distributions import chi_square_level
from ..support.saving import Stateful
from .contrast import ceiling, contrast

# Cells that a tracker remembers, which is also the longest window.
MEMORY = 256
# Cells that must precede a window.
LEAD_IN = 2

_WINDOWS = 2 ** np.arange(1, 9)[:, None]
_FALSE_ALARM = 1e-7  # For one window at one cell.
# So many windows that pass the quick bound are tested in full at once.
_AT_ONCE = 128


class Detector(Stateful, ABC):
    """Raises an alarm when a spell seems to have ended. The tracker then places the change."""

    @abstractmethod
    def first_alarm(self, sums: Floats, new: int, inflations: Floats) -> int | None:
        """Return the first row from `new` on at which the spell seems to have ended.

        `sums` holds a spell's running tallies at its latest cells, as (3, arms, rows). Row 0 is
        the spell's start, unless more than `MEMORY` rows come before `new`. `inflations` has, for
        each new row, the factor by which correlated events raise the variance of a mean.
        """

    def reset(self) -> None:
        """Forget the last spell, since a new one begins."""


class Windows(Detector):
    """Tries windows of 2, 4, ... 256 cells, so that it needs no shortest regime length."""

    def __init__(self, arms: int) -> None:
        self._arms = arms

    def first_alarm(self, sums: Floats, new: int, inflations: Floats) -> int | None:
        level = chi_square_level(self._arms, _FALSE_ALARM) * inflations
        splits = np.arange(new, sums.shape[2]) - _WINDOWS
        before = sums[:SQUARE].take(np.maximum(splits, 0), axis=2)
        both = sums[:, :, None, new:]
        # In order of time, and a few at once: after a real change, every later window qualifies.
        rows, windows = np.nonzero(((ceiling(before, both) > level) & (splits >= LEAD_IN)).T)
        for begin in range(0, len(rows), _AT_ONCE):
            row, window = rows[begin : begin + _AT_ONCE], windows[begin : begin + _AT_ONCE]
            earlier = sums[:, :, splits[window, row]]
            hit = first(contrast(earlier, sums[:, :, new + row] - earlier) > level[row])
            if hit is not None:
                return new + int(row[hit])
        return None
