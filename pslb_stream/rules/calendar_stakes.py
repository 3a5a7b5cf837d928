"""The calendar rule's gaps and stakes. The stakes follow from the configuration alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..stats.closed_period import Period
from ..support.arrays import Flags, Floats, log_sum_exp, running_sum
from .stakes import LEAST_FACTOR, worst_deficits

# Stakes as parts of the boldest, with their prior weights. The boldest wins when periods are
# milder than the gap allows. The last is as bold, for noise far below the guess.
_SIZES = np.array([1, 0.7, 0.45, 0.25, 0.1, 0.03, 0.005, 1])
_PRIOR = np.array([0.55, 0.15, 0.09, 0.05, 0.03, 0.02, 0.01, 0.1])
# Gaps below a declared one must be settled on the way to it, however near the real swings come.
_FLAT_PRIOR = np.array([0.2, 0.25, 0.25, 0.17, 0.08, 0.02, 0.01, 0.02])
_NOISES = np.array([1, 1, 1, 1, 1, 1, 1, 1 / 6])
# A period may be this much noisier than expected before it pays for the excess.
_ALLOWANCE = 1.3
# The part of a slack that is kept for the allowed noise.
_KEPT = 0.75
# A floor this many standard deviations down costs next to nothing, so none is deeper.
_DEEP = 3.5

_ROUND_NUMBERS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_DECADES = 3
# Pairs times gaps. With more than about 35 arms the grid is thinned to fit.
_MOST_TESTS = 40_000


def deciding_gap(design: Design) -> float:
    """Return `max_gap`, or what the range of the means allows if that is less."""
    low, high = design.mean_range
    return min(high - low, design.experiment.regimes.max_gap or math.inf)


def round_gaps(least: float, most: float) -> list[float]:
    """Return the round numbers strictly between these, over at most three decades."""
    power = math.floor(math.log10(least))
    numbers = (float(f"{n}e{power + d}") for d in range(_DECADES + 1) for n in _ROUND_NUMBERS)
    return [gap for gap in numbers if least < gap < min(most, least * 10**_DECADES)]


def gap_grid(design: Design, noise: float) -> Floats:
    """Return round numbers above ε and above twice one period's noise, and the deciding gap."""
    low, high = design.mean_range
    deciding = deciding_gap(design)
    least = max(design.epsilon, min(2 * noise, deciding / 4))
    gaps = round_gaps(least, high - low)
    step = math.ceil(len(gaps) / max(_MOST_TESTS // design.count**2 - 1, 1))
    return np.array(sorted({*(gaps[step // 2 :: step] if gaps else []), deciding}))


class PeriodTerms(NamedTuple):
    """What a bet needs of each of some periods. The letters are those of docs/guarantees.md.

    Attributes:
        weights: w, the period's weight.
        gaps: Z, by arm and rival: the difference of their mean scores.
        spreads: V, by arm and rival: the observed spread of that difference.
        expected: A forecast of V, from earlier periods.
        steps: b, the most that one event can move the weighted difference.
    """

    weights: Floats
    gaps: Floats
    spreads: Floats
    expected: Floats
    steps: Floats


def period_terms(design: Design, periods: Sequence[Period]) -> tuple[Floats, PeriodTerms]:
    """Return the arms' mean scores in each period, and the terms of the bets on them."""
    assert design.schedule is not None
    rows = [(p.full.events, p.full.squares, p.full.most, p.scale, p.shrink) for p in periods]
    events, squares, most, scale, shrink = np.array(rows).T[..., None]
    size = np.maximum(events, design.schedule.full_weight) / scale
    means = design.project(np.array([p.full.score for p in periods]) / np.maximum(events, 1))
    spreads = np.array([period.full.spread for period in periods])
    expected = design.pair_variance(squares * np.array([period.usual for period in periods]))
    return means, PeriodTerms(
        weights=(events / size)[:, 0],
        gaps=means[:, :, None] - means[:, None, :],
        spreads=design.pair_variance(spreads) / size[..., None] ** 2,
        expected=expected / size[..., None] ** 2,
        steps=(design.step_bound * most / shrink / size)[:, 0],
    )


class Stakes:
    """Bets against "a trails b by at least a margin in the long run, and by at most a deficit in
    any period". Tables go by a, b, null and stake. A null without `room` between the two is false.

    The boldest stake suits a period of full weight, a lead of a third of the deficit (or of 3ε if
    that is less), and two-valued rewards with the usual `spreads` per event.
    """

    def __init__(
        self, design: Design, spreads: Floats, deficits: Floats, margins: Floats | float
    ) -> None:
        assert design.schedule is not None
        epsilon = design.epsilon
        full = design.schedule.full_weight
        self._chains = design.schedule.chains
        self.log_prior: Floats = np.log(_PRIOR)
        self.room: Floats = np.maximum(deficits - margins, 0)
        edge = np.maximum(margins, epsilon) + np.minimum(deficits / 3, 3 * epsilon)
        half = (spreads / full)[:, :, None, None] * _NOISES / (2 * edge)
        slack = half + np.sqrt(half**2 + half * self.room) + 2 * design.step_bound / full
        self.sizes: Floats = (1 - LEAST_FACTOR) * _SIZES / (self.room + slack)
        self._room, self._margins = (
            np.broadcast_to(table, self.sizes.shape)[..., 0] for table in (self.room, margins)
        )

    def bet(
        self,
        log_wealth: Floats,
        peak: Floats,
        level: float,
        terms: PeriodTerms,
        ends: Sequence[int],
    ) -> tuple[Floats, Floats]:
        """Return the log wealth after some periods, and the highest log evidence so far.

        That is given before the periods and at each of their `ends` of rounds. A null that is
        settled stays at the `level`, and bets no more.
        """
        live = peak < level
        peaks = np.full((len(ends) + 1, *peak.shape), level)
        factors = self.factors(live, terms)
        running = running_sum(log_wealth[live].T, np.log(factors, out=factors))[1:].swapaxes(1, 2)
        priors = np.broadcast_to(self.log_prior, self.sizes.shape)[live]
        evidence = log_sum_exp(np.ascontiguousarray(running[ends]) / self._chains + priors)
        peaks[:, live] = np.maximum.accumulate([peak[live], *evidence]).clip(max=level)
        after = np.zeros(log_wealth.shape)
        after[live] = running[-1]
        return np.where(peaks[-1, ..., None] < level, after, 0.0), peaks

    def factors(self, nulls: Flags, terms: PeriodTerms) -> Floats:
        """Return what each stake's wealth is multiplied by, by period, stake and null."""
        arms, rivals, _ = nulls.nonzero()
        sizes = np.ascontiguousarray(self.sizes[nulls].T)
        room, margins = self._room[nulls], self._margins[nulls]
        weights, steps = terms.weights[:, None, None], terms.steps[:, None, None]
        gaps, spreads, expected = (
            table[:, None, arms, rivals] for table in (terms.gaps, terms.spreads, terms.expected)
        )
        worst = -weights * room
        allowed = _ALLOWANCE * expected
        deep = _DEEP * (np.sqrt(allowed) + 4 * steps)
        slack = np.minimum((1 - LEAST_FACTOR) / sizes + worst, deep)
        lift = _lift(_KEPT * slack, allowed + steps**2, steps)
        rest = (1 - _KEPT) * slack - lift
        # Where the slack is too small for an allowance, all of the spread is paid for.
        allow = (lift < expected / (3 * slack)) & (rest > 2 * steps)
        lift = lift * allow
        margin = np.where(allow, rest, slack) - steps
        price = np.maximum(spreads - allowed * allow, 0) / (2 * np.maximum(margin, 1e-200))
        gains = np.maximum(weights * (gaps + margins) - price - lift, worst - slack)
        # Only a propensity below its floor can use up a slack. That stake then assumes the worst.
        factors: Floats = 1 + sizes * np.where(margin > 0, gains, worst)
        return factors


class CalendarStakes(Stakes):
    """The calendar rule's bets: the margin is ε, and there is a null for each of the `gaps`."""

    def __init__(self, design: Design) -> None:
        assert design.schedule is not None
        spreads = design.pair_variance(design.usual_spread)
        self.gaps = gap_grid(design, math.sqrt(spreads.max() / design.schedule.full_weight))
        deficits = np.minimum(worst_deficits(design)[:, :, None], self.gaps)[..., None]
        super().__init__(design, spreads, deficits, design.epsilon)
        below = self.gaps[:, None] < (design.experiment.regimes.max_gap or 0)
        self.log_prior = np.log(np.where(below, _FLAT_PRIOR, _PRIOR))


def _lift(slack: Floats, spread: Floats, step: Floats) -> Floats:
    """Bound E max(-N - slack, 0), for noise N whose observed spread never exceeds `spread`."""
    padded = spread + step * slack
    rate = np.minimum((slack + np.sqrt(slack**2 + 4 * padded)) / (2 * padded), 0.5 / step)
    exponent = spread * rate**2 / (2 * (1 - rate * step)) - rate * slack - 1
    bound: Floats = np.exp(np.maximum(exponent, -50)) / rate
    return bound
