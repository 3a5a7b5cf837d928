"""One-look intervals for the difference of two means, and for their ratio.

Each arm gets its own margins, which are then combined (Newcombe; Donner and Zou). With many events
that is Welch's interval for the difference and Fieller's for the lift. With few conversions or
skewed amounts the margins are lopsided, since an arm that has missed its large values seems both
lower and steadier than it is.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..support.distributions import student_level, student_tail
from .spending import where_falls_to

# Beyond so many standard errors, a p-value is 0 for all purposes.
_MOST_ERRORS = 1000.0
# Long-tailed amounts are taken to have a skewness of this many times their deviation over their
# mean. The gamma distribution has 2, and log-normal prices have more.
_LONG_TAIL = 3.0


class Interval(NamedTuple):
    lower: float
    upper: float


class Margins(NamedTuple):
    """How far below and above its estimate a mean may lie."""

    below: float
    above: float

    @property
    def flipped(self) -> "Margins":
        """Those of the mean's negative."""
        return Margins(self.above, self.below)


class _BothMargins(NamedTuple):
    arm: Margins
    reference: Margins


class Swings(NamedTuple):
    """What it does to a difference that it swings from period to period. By default it does not.

    Attributes:
        inflation: The factor by which that multiplies its variance.
        freedom: The degrees of freedom with which that is known.
        skewness: That of the difference, which is negative if its large swings are downwards.
    """

    inflation: float = 1.0
    freedom: float = math.inf
    skewness: float = 0.0


_NO_SWINGS = Swings()


@dataclass(frozen=True)
class ArmMean:
    """One arm's mean on one metric, in the user's units.

    Attributes:
        mean, variance: The estimate, and the variance of that estimate.
        size: The number of equally weighted events that would be worth as much.
        two_values: The two ends of the range, if every value is one of them, as conversions are.
        never_negative: Whether its values are amounts, which may be skewed upwards.
    """

    mean: float
    variance: float
    size: float
    two_values: tuple[float, float] | None = None
    never_negative: bool = False


@dataclass(frozen=True)
class Contrast:
    """An `arm` against a `reference`. Each needs at least two events.

    Every `level` is a two-sided chance of missing the truth.

    >>> contrast = Contrast(ArmMean(10.5, 0.03, 5000), ArmMean(10.0, 0.01, 5000))
    >>> [round(end, 2) for end in contrast.difference(level=0.05)], round(contrast.p_value(), 3)
    ([0.11, 0.89], 0.012)
    """

    arm: ArmMean
    reference: ArmMean
    swings: Swings = _NO_SWINGS

    @property
    def gap(self) -> float:
        return self.arm.mean - self.reference.mean

    @property
    def variance(self) -> float:
        """The sampling variance of the gap."""
        return self.arm.variance + self.reference.variance

    def difference(self, level: float) -> Interval:
        """Return bounds on the arm's mean less the reference's."""
        return self._difference_at(self._quantile(level))

    def lift(self, level: float) -> Interval | None:
        """Return bounds on that as a part of the reference's mean, or None if that may be 0."""
        mean, size = self.arm.mean, abs(self.reference.mean)
        sign = math.copysign(1, self.reference.mean)
        errors_below, errors_above = self._errors(self._quantile(level))
        low, high = self._margins(errors_below), self._margins(errors_above)
        # The lift is the ratio of the arm's mean to the size of the reference's, less its sign.
        low_base, high_base = (
            m.reference if sign > 0 else m.reference.flipped for m in (low, high)
        )
        if max(low_base.below, high_base.below) >= (1 - 1e-9) * size:
            return None
        lower = _least_ratio(mean, low.arm.below, size, low_base) - sign
        upper = -_least_ratio(-mean, high.arm.above, size, high_base) - sign
        return Interval(min(lower, self.gap / size), max(upper, self.gap / size))

    def p_value(self) -> float:
        """Return the least level at which the interval of the difference leaves out 0."""

        def clearance(quantile: float) -> float:
            interval = self._difference_at(quantile)
            return interval.lower if self.gap > 0 else -interval.upper

        if not self.gap:
            return 1.0
        return 2 * student_tail(self._freedom, where_falls_to(clearance, 0.0, _MOST_ERRORS))

    def _quantile(self, level: float) -> float:
        return student_level(self._freedom, level / 2)

    def _errors(self, quantile: float) -> tuple[float, float]:
        """Return how many standard errors of sampling the interval reaches below and above.

        A test that has met too few of the bad days also understates how bad they are. So the side
        of the large swings is lengthened, by Cornish and Fisher's term.
        """
        swings = self.swings
        skew_term = swings.skewness * (2 * quantile**2 + 1) / 6
        scale = math.sqrt(swings.inflation)
        return scale * (quantile + max(-skew_term, 0)), scale * (quantile + max(skew_term, 0))

    @cached_property
    def _freedom(self) -> float:
        """Return Welch and Satterthwaite's degrees of freedom, or the days' if they are fewer."""
        arms = self.arm, self.reference
        variances = list(map(self._variance, arms))
        if self.arm.two_values or not any(variances):
            return self.swings.freedom
        shares = [variance / sum(variances) for variance in variances]
        one_over = sum(s**2 / max(arm.size - 1, 1) for s, arm in zip(shares, arms, strict=True))
        return min(1 / one_over, self.swings.freedom)

    def _difference_at(self, quantile: float) -> Interval:
        errors_below, errors_above = self._errors(quantile)
        low, high = self._margins(errors_below), self._margins(errors_above)
        return Interval(
            self.gap - math.hypot(low.arm.below, low.reference.above),
            self.gap + math.hypot(high.arm.above, high.reference.below),
        )

    def _margins(self, errors: float) -> _BothMargins:
        """Return each arm's margins, for an interval of so many standard errors."""
        arm, reference = self.arm, self.reference
        return _BothMargins(
            self._margins_of(arm, reference, errors), self._margins_of(reference, arm, errors)
        )

    def _margins_of(self, arm: ArmMean, other: ArmMean, errors: float) -> Margins:
        if arm.two_values is not None:
            return _margins_of_rate(arm, *arm.two_values, errors)
        variance = self._variance(arm)
        down, up = _growth(arm, other) if arm.never_negative else (0.0, 0.0)
        below, above = _margin(variance, -down, errors), _margin(variance, up, errors)
        return Margins(min(below, max(arm.mean, 0)) if arm.never_negative else below, above)

    def _variance(self, arm: ArmMean) -> float:
        """Allow an arm whose values were all equal one unseen value at the other arm's mean."""
        return arm.variance or (self.gap / arm.size) ** 2


def _margin(variance: float, growth: float, errors: float, curvature: float = 0.0) -> float:
    """Return how far a mean may lie from its estimate, in one direction.

    A mean that is t further would have the variance `variance + growth · t - curvature · t²`.
    Wilson takes all of that change into account. Cornish and Fisher's expansion asks for about
    three quarters of it, which for small counts comes close to the exact mid-p interval.
    """
    weight = (2 * errors**2 + 1) / 3
    half, scale = weight * growth / 2, 1 + weight * curvature
    return (half + math.sqrt(half**2 + scale * errors**2 * variance)) / scale


def _margins_of_rate(arm: ArmMean, low: float, high: float, errors: float) -> Margins:
    """Return the margins for values that are each `low` or `high`."""
    below, above = max(arm.mean - low, 0), max(high - arm.mean, 0)
    growth, curvature = (above - below) / arm.size, 1 / arm.size
    return Margins(
        min(_margin(arm.variance, -growth, errors, curvature), below),
        min(_margin(arm.variance, growth, errors, curvature), above),
    )


def _growth(arm: ArmMean, other: ArmMean) -> tuple[float, float]:
    """Return how fast the variance of a mean of amounts falls below it, and grows above it.

    It falls as if all purchases had one price, which is the least skew possible. It grows at least
    as the two arms together show, since this one may have missed values that occur. A long tail
    adds to that. But in a difference two like tails cancel, so only this arm's excess over the
    other's is added, which is large where this arm is the smaller.
    """
    own, theirs = _Growth.of(arm), _Growth.of(other)
    pooled = _Growth.of(arm, other)
    uncancelled = max(
        own.tail / arm.size - theirs.tail / other.size,
        pooled.tail / arm.size - pooled.tail / other.size,
        0.0,
    )
    return own.least / arm.size, max(own.least, pooled.least) / arm.size + uncancelled


class _Growth(NamedTuple):
    """How fast an amount's variance grows with its mean: at `least`, and more by its `tail`."""

    least: float
    tail: float

    @classmethod
    def of(cls, *arms: ArmMean) -> "_Growth":
        """Values that lie close around their mean are taken to be nearly symmetric."""
        size = sum(arm.size for arm in arms)
        mean = sum(arm.size * arm.mean for arm in arms) / size
        variance = sum(arm.size**2 * arm.variance for arm in arms) / size
        if mean <= 0:
            return cls(0.0, 0.0)
        least = max(variance / mean - mean, 0.0)
        long_tailed = _LONG_TAIL * variance / mean * min(math.sqrt(variance) / mean, 1)
        return cls(least, long_tailed - least)


def _least_ratio(mean: float, below: float, base: float, base_margins: Margins) -> float:
    """Return the least r for which mean - r · base may be 0. `base` is shown to be positive."""
    if mean > below:  # The ratio is positive, so a larger base makes it smaller.
        room = mean**2 - below**2
        root = math.sqrt((below * base) ** 2 + base_margins.above**2 * room)
        return room / (mean * base + root)
    room = base**2 - base_margins.below**2
    return (mean * base - math.sqrt((mean * base_margins.below) ** 2 + below**2 * room)) / room
