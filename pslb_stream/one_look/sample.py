"""The data of one look, on one metric: each arm's mean, and the gaps from period to period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..spec.metrics import Metric
from ..spec.moments import COUNT, SCORE, SPREAD, TOTAL, Moments
from ..stats.open_period import ONCE, TWICE, scored
from ..stats.period_history import PeriodHistory
from ..support.arrays import Flags, Floats, Ints, rounded
from .gaps import LEAST_FREEDOM, PeriodGaps, Trend
from .intervals import ArmMean, Contrast, Swings
from .judgement import LateTurn

# Periods with only this part of the events, at either end, say nothing of swings or of a trend.
_STRAY_SHARE = 0.005
# A moving baseline explains most of the swings if it leaves under this part of the variance.
_MOSTLY_EXPLAINED = 0.25
# Among so many events, one value should not decide a test.
_MANY = 1000
# Rounding can part equal means by this share, and give equal values this share of their squares.
_ROUNDING, _NO_SPREAD = 1e-10, 1e-14


@dataclass(frozen=True)
class Periods:
    """One metric's `weighted_tallies` for each period, with the labels of a `PeriodHistory`.

    `sizes` are their events as these are weighted. `cycle` is the number of periods in the
    calendar's cycle, which is 1 without one.
    """

    numbers: Ints
    traffic: Floats
    whole: Flags
    tallies: Floats
    sizes: Floats
    cycle: int

    @classmethod
    def of(cls, history: PeriodHistory, metric: int, cycle: int) -> "Periods":
        """Return the periods in which the metric at this position has events."""
        tallies = history.tallies(metric)
        sizes = Moments(tallies).count.sum(axis=1)
        periods = cls(history.numbers, history.traffic, history.whole, tallies, sizes, cycle)
        return periods.only(sizes > 0)

    def only(self, rows: Flags) -> "Periods":
        return Periods(
            numbers=self.numbers[rows],
            traffic=self.traffic[rows],
            whole=self.whole[rows],
            tallies=self.tallies[rows],
            sizes=self.sizes[rows],
            cycle=self.cycle,
        )

    @cached_property
    def is_inner(self) -> Flags:
        """Which are not among the few first or last events, which may be trial runs or misdated."""
        reached = np.cumsum(self.sizes) / max(self.sizes.sum(), 1e-300)
        inner: Flags = (reached > _STRAY_SHARE) & (np.append(0, reached)[:-1] < 1 - _STRAY_SHARE)
        return inner

    @cached_property
    def slots(self) -> Ints:
        """Each period's slot, numbered among those that occur."""
        return np.unique(self.numbers % self.cycle, return_inverse=True)[1]

    @cached_property
    def has_repeats(self) -> bool:
        """Whether enough slots have come again to tell their pattern from other swings."""
        return len(self.numbers) - len(set(self.slots.tolist())) > LEAST_FREEDOM

    @property
    def keeps_pattern(self) -> bool:
        """Whether there is a cycle whose pattern cannot be taken out."""
        return self.cycle > 1 and not self.has_repeats

    @property
    def missing_slots(self) -> tuple[int, ...]:
        """The slots of the cycle that have no period, if any has one."""
        seen = set((self.numbers % self.cycle).tolist())
        return tuple(slot for slot in range(self.cycle) if seen and slot not in seen)

    @cached_property
    def sums(self) -> Floats:
        """A table of sums for each period, with each arm's mean over all as its prediction."""
        weight, total = self.tallies[:, ONCE].sum(axis=0)[[COUNT, TOTAL]]
        return scored(self.tallies, total / np.where(weight > 0, weight, 1), self.sizes[:, None])

    def balancing_factors(self) -> Floats:
        """Return for each period the weight that gives its slot the share that it has of a cycle.

        They are all 1 over whole cycles, unless a ramp or a pause has thinned some slots more.
        """
        slots = self.slots
        whole = self.whole & self.is_inner
        typical = whole | (np.bincount(slots, whole) == 0)[slots]
        usual = np.bincount(slots, self.traffic * typical) / np.bincount(slots, typical)
        events = np.bincount(slots, self.sizes)
        factors: Floats = (usual / usual.sum() / (events / events.sum()))[slots]
        return factors

    def weighted(self, factors: Floats) -> "Periods":
        """Return them with each period's events counting by its factor."""
        tallies = self.tallies.copy()
        tallies[:, ONCE] *= factors[:, None, None]
        tallies[:, TWICE] *= factors[:, None, None] ** 2
        return replace(self, tallies=tallies, sizes=self.sizes * factors)


@dataclass(frozen=True)
class Sample:
    """One metric's table of `sums` over all that is judged, and the latest of its `periods`."""

    metric: Metric
    sums: Floats
    periods: Periods

    @classmethod
    def of_periods(cls, metric: Metric, periods: Periods) -> "Sample":
        """Return the sample that these periods make up."""
        return cls(metric, periods.sums.sum(axis=0), periods)

    @classmethod
    def of(cls, metric: Metric, sums: Floats, periods: Periods) -> "Sample":
        """Return the sample of all the events in `sums`, which the periods may or may not hold."""
        sample = cls(metric, sums, periods)
        return cls.of_periods(metric, periods) if sample.is_all_periods else sample

    @property
    def is_all_periods(self) -> bool:
        """Whether its periods hold all of its events, and there are any."""
        in_periods = Moments(self.periods.tallies).count.sum(axis=0)
        return bool(in_periods.any() and np.array_equal(in_periods, self.counts))

    @property
    def counts(self) -> Floats:
        return Moments(self.sums).count

    @cached_property
    def series(self) -> Periods:
        """The periods that show how the gaps move."""
        return self.periods.only(self.periods.is_inner)

    @property
    def has_periods(self) -> bool:
        """Whether there are periods enough to allow for their differing."""
        return len(self.series.numbers) > LEAST_FREEDOM

    @property
    def one_value_dominates(self) -> bool:
        """Whether a value near the top of the range may make up most of the spread, among many."""
        moments = Moments(self.sums)
        count, total, squares = moments.count.sum(), moments.total.sum(), moments.squares.sum()
        is_amount = abs(total - squares) > 1e-6 and not self.metric.takes_any_value
        # On the scale of the range, such a value lies about 1 from the mean.
        return bool(is_amount and count >= _MANY and 0.9 < squares - total**2 / count < 1.5)

    @cached_property
    def values(self) -> Floats:
        """Each arm's signed mean, so that larger is better. It is NaN without events."""
        return self.metric.means(Moments(self.sums))

    def contrast(
        self, arm: int, reference: int, early: bool = False, history: "Sample | None" = None
    ) -> Contrast:
        """Return one arm against another, with any allowance for periods that differ.

        If this sample is only the end of a `history`, the allowance is for swings around its trend.
        """
        swings = (history or self).swings(arm, reference, history is not None, early)
        swings = swings._replace(skewness=self.metric.sign * swings.skewness)
        own, theirs = self._means[arm], self._means[reference]
        if abs(own.mean - theirs.mean) < _ROUNDING * (abs(own.mean) + abs(self.metric.low)):
            own = replace(own, mean=theirs.mean)
        return Contrast(own, theirs, swings)

    def gaps(self, arm: int, reference: int) -> PeriodGaps | None:
        """Return the arm's lead in each period, or None if the periods are too few."""
        return self._gaps_in(self.series, arm, reference) if self.has_periods else None

    def late_turn(self, arm: int, reference: int, tolerance: float, stage: int) -> LateTurn | None:
        """Return the last periods, if the arm has dropped in them to over `tolerance` behind.

        On the main metric they are at most a `stage`, which is a cycle or a quarter of the test, as
        a longer fall shows in the trend. Periods with few events count here, since people ramp down
        an arm that has broken.
        """
        if not self.has_periods:
            return None
        periods = self.periods.only(self.periods.numbers >= self.series.numbers[0])
        count, full = len(periods.numbers), len(self.series.numbers)
        is_guardrail = self.metric.role == "guardrail"
        longest = max(full - stage, full // 2) if is_guardrail else min(stage, full // 2)
        longest += count - full  # A trickle after the end must not use up the length.
        length = self._gaps_in(periods, arm, reference).late_turn(longest, floor=-tolerance)
        if length is None:
            return None
        late = Sample.of_periods(self.metric, periods.only(np.arange(count) >= count - length))
        if not late.counts[[arm, reference]].all():
            return None
        means = self.metric.sign * late.values
        sizes = late.periods.sizes
        not_stray = int((sizes > _STRAY_SHARE * sizes.max()).sum())
        return LateTurn(self.metric.name, not_stray, rounded(means[arm]), rounded(means[reference]))

    def trend(self, arm: int, reference: int, stage: int) -> Trend:
        """Return how the arm's lead has been moving, given that the sample `has_periods`.

        A steady lift leads by less when everyone converts less, as late users do who have had less
        time. So this is the flatter of two lines: through the leads, and through what a steady lift
        leaves of them.
        """
        gaps = self.gaps(arm, reference)
        assert gaps is not None
        trends = gaps.trend(stage), self._beyond_steady_lift(gaps, reference).trend(stage)
        return min(trends, key=lambda trend: abs(trend.slope))

    def swings(self, arm: int, reference: int, about_trend: bool, early: bool) -> Swings:
        """Return how the arm's lead swings from period to period.

        A steady lift leads by more on a day when everyone converts more, which casts no doubt on
        it. Where that explains most of the swings, only the rest count. A guardrail's all count,
        since its tolerance is an amount and not a lift.
        """
        if (gaps := self.gaps(arm, reference)) is None:
            return Swings()
        swings = gaps.swings(about_trend, early)
        if swings.inflation == 1 or self.metric.role == "guardrail":
            return swings
        rest = self._beyond_steady_lift(gaps, reference).swings(about_trend, early)
        return rest if rest.inflation < _MOSTLY_EXPLAINED * swings.inflation else swings

    def _beyond_steady_lift(self, gaps: PeriodGaps, reference: int) -> PeriodGaps:
        """Return the gaps without the part that moves in proportion to the reference's mean.

        A lift has no meaning if that is ever negative or unknown, and they are then unchanged.
        """
        theirs = Moments(self.series.sums[..., [reference]])
        weights = theirs.weight[:, 0]
        rescaled = theirs.weighted_total[:, 0] / weights.clip(1e-300)
        levels = self.metric.sign * (self.metric.low + self.metric.span * rescaled)
        if not weights.all() or levels.min() < 0 or not levels.any():
            return gaps
        due_to_level = (gaps.weights @ gaps.gaps) * (levels / (gaps.weights @ levels) - 1)
        return replace(gaps, gaps=gaps.gaps - due_to_level)

    def _gaps_in(self, periods: Periods, arm: int, reference: int) -> PeriodGaps:
        sums, sizes, span = periods.sums, periods.sizes, self.metric.span
        return PeriodGaps(
            numbers=periods.numbers,
            slots=periods.slots if periods.has_repeats else np.zeros_like(periods.slots),
            weights=sizes / sizes.sum(),
            gaps=span * (sums[:, SCORE, arm] - sums[:, SCORE, reference]) / sizes,
            variances=span**2 * (sums[:, SPREAD, arm] + sums[:, SPREAD, reference]) / sizes**2,
            has_pattern=periods.keeps_pattern,
        )

    @cached_property
    def _means(self) -> list[ArmMean]:
        metric, moments = self.metric, Moments(self.sums)
        sizes = moments.weight**2 / moments.weight_squares.clip(1e-300)
        # Rescaled values of 0 and 1, and no others from 0 to 1, are their own squares.
        is_binary = np.allclose(moments.squares, moments.total, rtol=1e-9, atol=0)
        # A range that was taken from a few values may only seem to be all that there can be.
        two_values = metric.reward_range if is_binary and 0 in metric.reward_range else None
        means = metric.sign * self.values
        deviations = moments.squares - moments.total**2 / self.counts.clip(1)
        variances = metric.variances(moments) * (deviations > _NO_SPREAD * moments.squares)
        # Without a range, values are taken for amounts unless their sums rule that out.
        could_be_amounts = (means >= 0.99 * np.sqrt(variances)) | (self.counts < 2)
        is_ranged = metric.has_scale and not metric.takes_any_value
        never_negative = metric.reward_range[0] >= 0 if is_ranged else bool(could_be_amounts.all())
        return [
            ArmMean(mean, variance, size, two_values, never_negative)
            for mean, variance, size in zip(
                means.tolist(), variances.tolist(), sizes.tolist(), strict=True
            )
        ]
