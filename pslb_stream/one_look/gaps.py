"""The gap between two arms from period to period: whether it swings, and whether it drifts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.distributions import chi_square_level
from .intervals import Swings

# The chance of taking periods to differ when they do not.
_FALSE_ALARM = 0.05
# The same at an early look, where it costs only a wait.
_EARLY_FALSE_ALARM = 0.2
# The correlation of neighbouring periods is taken to be at most this.
_MOST_CORRELATION = 0.7
# With fewer degrees of freedom, the periods say too little about how they differ.
LEAST_FREEDOM = 3
# The latest periods have turned if they lie so many standard errors below the earlier ones, and so
# many below what is acceptable.
_TURN_FROM_EARLIER, _TURN_BELOW_FLOOR = 4.0, 2.0


class Trend(NamedTuple):
    """A line through the gaps. `ahead` is its height one stage after the last."""

    slope: float
    slope_error: float
    ahead: float
    ahead_error: float


@dataclass(frozen=True)
class FadeGuard:
    """A gap that falls by `slope` standard errors must stay `ahead` of 0 by so many.

    One that falls by `steep` standard errors is taken to be fading, however large it still is.
    """

    slope: float
    ahead: float
    steep: float = math.inf

    def sees_fading(self, trend: Trend | None, floor: float = 0.0) -> bool:
        """Return whether a lead is falling, and may soon be no more than the `floor`."""
        if trend is None or trend.slope >= -self.slope * trend.slope_error:
            return False
        is_steep = trend.slope < -self.steep * trend.slope_error
        return is_steep or trend.ahead - floor <= self.ahead * trend.ahead_error

    def sees_recovery(self, trend: Trend | None) -> bool:
        """Return whether a deficit is shrinking, and may soon be gone."""
        if trend is None:
            return False
        return self.sees_fading(trend._replace(slope=-trend.slope, ahead=-trend.ahead))


# An early look can afford to wait, so it is quicker to doubt.
EARLY_GUARD = FadeGuard(slope=1.0, ahead=1.64, steep=2.0)
LAST_GUARD = FadeGuard(slope=2.0, ahead=1.0)


@dataclass(frozen=True)
class PeriodGaps:
    """One arm's lead over another in each period, with larger better.

    Attributes:
        numbers: The periods' numbers, in order.
        slots: Each period's slot, from 0 up. Those of a slot share an expected gap.
        weights: Each period's share of the events. They add up to 1.
        gaps, variances: Each period's gap, and the sampling variance of that.
        has_pattern: Whether the gaps still hold a cycle's pattern, as too few slots came again to
            take it out. Neighbours then agree by that pattern, which is no sign of lasting swings.
    """

    numbers: Ints
    slots: Ints
    weights: Floats
    gaps: Floats
    variances: Floats
    has_pattern: bool = False

    def swings(self, about_trend: bool = False, early: bool = False) -> Swings:
        """Compare how the gaps scatter, around their slots' means or a line, with mere sampling.

        An `early` look is quicker to find that they scatter more.
        """
        weights = self.weights
        residuals = self._centred(self.gaps)
        # Fitting a mean or a line absorbs a part of each period's noise.
        kept = 1 - weights / self._slot_weights[self.slots]
        if about_trend:
            residuals = residuals - self._slope * self._ages
            kept = kept - weights * self._ages**2 / (weights @ self._ages**2)
        expected = float(weights**2 @ (kept * self.variances))
        # A few large periods among tiny ones have the freedom of those few.
        freedom = float(kept.mean() / (weights @ weights))
        if expected <= 0 or freedom < 1:
            return Swings()
        scatter = weights * residuals
        ratio = float(scatter @ scatter) / expected
        if ratio * freedom < chi_square_level(
            freedom, _EARLY_FALSE_ALARM if early else _FALSE_ALARM
        ):
            return Swings()
        # Residuals understate a correlation, by about 2 over their freedom.
        correlation = float(scatter[1:] @ scatter[:-1] / (scatter @ scatter)) + 2 / freedom
        correlation = 0 if self.has_pattern else min(max(correlation, 0), _MOST_CORRELATION)
        return Swings(
            inflation=1 + (ratio - 1) * (1 + correlation) / (1 - correlation),
            freedom=freedom,
            skewness=float((scatter**3).sum() / (scatter @ scatter) ** 1.5),
        )

    def trend(self, stage: int) -> Trend:
        """Fit a line, and extend it to the middle of the next `stage` periods."""
        weights, inflation = self.weights, self.swings(about_trend=True).inflation
        slope_weights = weights * self._ages / (weights @ self._ages**2)
        reach = self.numbers[-1] + (stage + 1) / 2 - weights @ self.numbers
        ahead_weights = weights + reach * slope_weights
        return Trend(
            slope=self._slope,
            slope_error=math.sqrt(inflation * slope_weights**2 @ self.variances),
            ahead=float(ahead_weights @ self.gaps),
            ahead_error=math.sqrt(inflation * ahead_weights**2 @ self.variances),
        )

    def late_turn(self, longest: int, floor: float) -> int | None:
        """Return how many of the last periods have dropped below the `floor`, if any clearly have.

        A line is slow to show that, as the earlier periods hold it up. Of the lengths up to the
        `longest`, this takes the one whose step down is the clearest.
        """
        if self.has_pattern:
            return None
        clearness = {length: self._step_down(length, floor) for length in range(1, longest + 1)}
        length = max(clearness, key=clearness.__getitem__, default=None)
        return length if length and clearness[length] > _TURN_FROM_EARLIER else None

    def slots_differ(self, chance: float) -> bool:
        """Return whether the gap differs among the slots, with this chance of a false alarm."""
        slot_weights = self._slot_weights
        noise = np.bincount(self.slots, self.weights**2 * self.variances) / slot_weights**2
        if len(noise) < 2 or not noise.all():
            return False
        means = np.bincount(self.slots, self.weights * self.gaps) / slot_weights
        distance = float(((means - np.average(means, weights=1 / noise)) ** 2 / noise).sum())
        return distance > chi_square_level(len(noise) - 1, chance)

    def _step_down(self, length: int, floor: float) -> float:
        """Return how many standard errors the last periods lie below the earlier ones of their
        slots, or 0 unless they are also shown to be below the `floor`."""
        is_late = np.arange(len(self.gaps)) >= len(self.gaps) - length
        contrast = self.weights * self._centred(is_late.astype(float))
        if contrast @ is_late < 1e-12:  # No earlier period has any of their slots.
            return 0.0
        step_weights = contrast / (contrast @ is_late)
        late_weights = self.weights * is_late / (self.weights @ is_late)
        step, shortfall = float(step_weights @ self.gaps), floor - late_weights @ self.gaps
        step_variance = step_weights**2 @ self.variances
        if shortfall <= 0 or not 0 < _TURN_FROM_EARLIER * math.sqrt(step_variance) < -step:
            return 0.0
        # The swings are those around the step or around a line, whichever fits better.
        around_step = replace(self, gaps=self.gaps - step * is_late).swings()
        inflation = min(around_step.inflation, self.swings(about_trend=True).inflation)
        if shortfall < _TURN_BELOW_FLOOR * math.sqrt(inflation * late_weights**2 @ self.variances):
            return 0.0
        return -step / math.sqrt(inflation * step_variance)

    @cached_property
    def _slot_weights(self) -> Floats:
        return np.bincount(self.slots, self.weights).astype(float)

    @cached_property
    def _ages(self) -> Floats:
        """How much later each period is than the average one of its slot."""
        return self._centred((self.numbers - self.numbers[0]).astype(float))

    @cached_property
    def _slope(self) -> float:
        weighted = self.weights * self._ages
        slope = float(weighted @ self.gaps / (weighted @ self._ages))
        # Without noise, a slope that is mere rounding would be many standard errors.
        return slope if abs(slope) > 1e-12 * np.abs(self.gaps).max() else 0.0

    def _centred(self, values: Floats) -> Floats:
        """Return a value for each period, less the mean of its slot."""
        means = np.bincount(self.slots, self.weights * values) / self._slot_weights
        centred: Floats = values - means[self.slots]
        return centred
