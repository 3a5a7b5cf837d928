"""Tests for a trend and for serial correlation in one value per period."""

import math

import numpy as np

from ..design.schedule import Schedule
from ..support.arrays import Floats, Ints


class PeriodSeries:
    """The periods with these `numbers` and `weights`, as a time series.

    `freedom` is the degrees of freedom that the slots' means and a line leave. A test's `chance` is
    that of a false alarm.
    """

    def __init__(self, schedule: Schedule, numbers: Ints, weights: Floats) -> None:
        self._numbers = numbers
        self._weights = weights
        self._chains = schedule.chains
        kinds, self._slots = np.unique(numbers % schedule.slots, return_inverse=True)
        self.freedom = len(numbers) - len(kinds) - 1

    def residuals(self, values: Floats) -> Floats:
        """Return a value for each period less its slot's mean, scaled to equal noise."""
        slots, weights = self._slots, self._weights
        means = np.bincount(slots, weights * values) / np.bincount(slots, weights)
        scaled: Floats = (values - means[slots]) * np.sqrt(weights)
        return scaled

    def trend(self, gaps: Floats, chance: float) -> float | None:
        """Return the residuals' change from first to last along a line, if it is significant."""
        from scipy.special import stdtr  # Slow to import.

        ages = self.residuals((self._numbers - self._numbers[0]).astype(float))
        slope = float(ages @ gaps / (ages @ ages))
        noise = float(((gaps - slope * ages) ** 2).sum()) / self.freedom
        # Declared persistence leaves as few independent values as there are chains' worth.
        t = abs(slope) * math.sqrt(float(ages @ ages) / max(noise * self._chains, 1e-300))
        significant = 2 * stdtr(self.freedom / self._chains, -t) < chance
        return slope * float(np.ptp(self._numbers)) if significant else None

    def correlated(self, gaps: Floats, chance: float) -> bool:
        """Return whether the nearest periods that are declared to be independent agree."""
        from scipy.special import ndtr

        later = np.searchsorted(self._numbers, self._numbers + self._chains)
        paired = self._numbers.take(later, mode="clip") == self._numbers + self._chains
        if not paired.any():
            return False
        one, other = np.flatnonzero(paired), later[paired]
        variance = float(gaps @ gaps) / len(gaps)
        # Taking out a slot's mean makes its own periods disagree by chance.
        bias = np.mean((self._slots[one] == self._slots[other]) / (self.freedom + 1))
        agreement = float(np.mean(gaps[one] * gaps[other])) / variance + float(bias)
        pairs = len(one) * (self.freedom + 1) / len(gaps) / self._chains
        return bool(ndtr(-agreement * math.sqrt(pairs)) < chance)
