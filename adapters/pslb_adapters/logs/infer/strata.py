"""Cutting a log into strata: parts in which the split of traffic is constant."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, xlogy

from pslb_stream.support.arrays import Flags, Floats, Ints

from ..spool import Chunk
from ..survey import WEEK_HOURS, Survey, TotalsSurvey, week_hours

# The chances of seeing a swing, a step and a misfit in a log whose split is constant.
_FALSE_SWING = 1e-5
_FALSE_STEP = 1e-4
_FALSE_MISFIT = 1e-3
# The standard deviations by which the engine's own test lets the counts stray.
_MOST_STRAY = 3.2
# A bias is slight if its square is under this part of a mean's variance.
_SLIGHT_BIAS = 0.05
# A stretch is searched whole, by halves and by quarters, which finds a change that is taken back.
_QUARTERS = [(0, 4), (0, 2), (1, 3), (2, 4), (0, 1), (1, 2), (2, 3), (3, 4)]


@dataclass(frozen=True)
class Strata:
    """`counts[i]` has each arm's events in part i of the log, and `present[i]` the arms that ran.

    Part i begins after event `starts[i]`. If `by_hour` is given, that instead has the part of each
    hour of the week. A split that `swings` goes up and down, where others change in a few steps.
    """

    starts: Ints
    counts: Ints
    present: Flags
    by_hour: Ints | None = None
    swings: bool = False

    @property
    def complete(self) -> Flags:
        """The parts in which every arm of the log ran."""
        complete: Flags = np.all(self.present[:, self.counts.any(axis=0)], axis=1)
        return complete

    @property
    def shares(self) -> Floats:
        """Each part's split."""
        shares: Floats = self.counts / self.counts.sum(axis=1, keepdims=True).clip(1)
        return shares

    def lasting(self) -> Flags:
        """Return the arms to compare. Those that came or went are omitted if that saves rows."""
        sizes = self.counts.sum(axis=1)
        lasting: Flags = sizes @ self.present >= 0.9 * sizes.sum()
        if lasting.sum() >= 2:
            core = self.only(lasting)
            if core.counts[core.complete].sum() > 1.05 * self.counts[self.complete].sum():
                return lasting
        return np.ones(len(lasting), bool)

    def only(self, arms: Flags) -> "Strata":
        """Return the same parts with only these arms."""
        return replace(self, counts=self.counts[:, arms], present=self.present[:, arms])

    def locate(self, seen: int, chunk: Chunk) -> Ints:
        """Return the part of each of these events, which follow event number `seen`."""
        if self.by_hour is not None and len(chunk["arm"]):
            return self.by_hour.take(week_hours(chunk["time"]))
        places = chunk["place"] if "place" in chunk else seen + np.arange(len(chunk["arm"]))
        return np.searchsorted(self.starts, places, side="right") - 1


def find_strata(survey: Survey, by_hour: bool) -> Strata:
    """Return a few stretches, unless short blocks, or hours if `by_hour`, fit clearly better."""
    best = stretches = _stretches(survey.blocks, survey.starts)
    if isinstance(survey, TotalsSurvey):
        return _strata_of_totals(survey, stretches)
    degrees, best_merit = survey.blocks.shape[1] - 1, 0.0
    dispersion = _dispersion(survey.blocks, max(degrees, 1))
    plain_fit = _log_likelihood(stretches.counts).sum()
    for strata in _swinging_strata(survey, by_hour):
        gain = (_log_likelihood(strata.counts).sum() - plain_fit) / dispersion
        spent = degrees * (np.count_nonzero(strata.counts.any(axis=1)) - len(stretches.counts))
        keeps_the_log = strata.counts[strata.complete].sum() >= 0.99 * survey.events
        significant = 2 * gain > chdtri(max(spent, 1), _FALSE_SWING)
        if keeps_the_log and significant and gain - spent > best_merit:
            best, best_merit = strata, gain - spent
    return best


def fits(counts: Ints, shares: Floats) -> bool:
    """Return whether these counts could have come from these shares."""
    statistic = 2 * (_log_likelihood(counts) - xlogy(counts, shares).sum())
    return bool(statistic <= chdtri(max(int(np.count_nonzero(shares)) - 1, 1), _FALSE_MISFIT))


def is_deliberate(counts: Ints) -> bool:
    """Return whether an uneven split looks planned: far from even, or in round numbers."""
    shares = counts / counts.sum()
    plans = [np.round(shares, 1), np.round(counts / max(counts.min(), 1))]
    percents = np.floor(100 * shares + 0.5) / 100
    if np.ptp(percents) < 0.011:  # As in 34/33/33.
        plans.append(percents)
    fitting = (fits(counts, plan / plan.sum()) for plan in plans if plan.all())
    return bool(counts.max() > 1.9 * counts.min()) or any(fitting)


def _log_likelihood(counts: Ints) -> Floats:
    """Return the multinomial log likelihood of each row of counts under its own shares."""
    total = counts.sum(axis=-1)
    value: Floats = xlogy(counts, counts).sum(axis=-1) - xlogy(total, total)
    return value


def _dispersion(blocks: Ints, degrees: int) -> float:
    """Return how much more neighbouring blocks differ than by chance, as rows in bursts do."""
    one, other = blocks[:-1], blocks[1:]
    statistics = 2 * (_log_likelihood(one) + _log_likelihood(other) - _log_likelihood(one + other))
    # The cap keeps a real change from counting for much.
    return max(1.0, float(np.minimum(statistics / degrees, 20).sum()) / max(len(one), 20))


def _strata_of_totals(survey: TotalsSurvey, stretches: Strata) -> Strata:
    """Return the stretches if they explain every time's counts, and else each time by itself."""
    blocks = survey.blocks
    parts = np.searchsorted(stretches.starts, survey.starts, side="right") - 1
    gain = _log_likelihood(blocks).sum() - _log_likelihood(stretches.counts).sum()
    degrees = (blocks.shape[1] - 1) * (len(blocks) - len(stretches.counts))
    expected = blocks.sum(axis=1, keepdims=True) * stretches.shares[parts]
    steady = 2 * gain <= chdtri(max(degrees, 1), _FALSE_SWING)
    steady = steady or (len(stretches.counts) == 1 and _evens_out(survey, expected))
    lacks_an_arm = (expected[blocks == 0] > 10).any()
    if steady and not lacks_an_arm:
        return replace(stretches, present=stretches.counts > 0)
    return Strata(survey.starts, blocks, blocks > 0, swings=True)


def _evens_out(survey: TotalsSurvey, expected: Floats) -> bool:
    """Return whether counts that vary more than by chance still leave the plain means as good.

    They must not drift from their shares, nor move a mean by more than a small part of its error.
    """
    excess, shares = survey.blocks - expected, survey.counts / survey.events
    drift_limit = _MOST_STRAY**2 * expected.cumsum(axis=0) * (1 - shares)
    if (excess.cumsum(axis=0) ** 2 > drift_limit).any():
        return False
    moves = excess * (survey.block_means - survey.mean)[:, None]
    squared_bias = np.maximum(moves.sum(axis=0) ** 2, (moves**2).sum(axis=0))
    return bool((squared_bias <= _SLIGHT_BIAS * survey.counts * survey.deviation**2).all())


def _swinging_strata(survey: Survey, by_hour: bool) -> Iterator[Strata]:
    """Yield the cuts by hour of the day, by weekday, by both, and into blocks of several sizes."""
    hours = np.arange(WEEK_HOURS)
    for parts in (hours % 24, hours // 24, hours) if by_hour else ():
        counts = np.array([survey.hours[parts == part].sum(axis=0) for part in np.unique(parts)])
        yield Strata(np.zeros(1, np.int64), counts, counts > 0, parts, swings=True)
    for merged in (1, 2, 4, 8, 16, 32):
        first_blocks = np.arange(0, len(survey.blocks), merged)
        counts = np.add.reduceat(survey.blocks, first_blocks)
        yield Strata(first_blocks * survey.block_size, counts, counts > 0, swings=True)


def _stretches(blocks: Ints, starts: Ints) -> Strata:
    """Find the steps in the split, by binary segmentation of blocks that begin at `starts`."""
    cumulative = np.vstack([np.zeros_like(blocks[:1]), blocks.cumsum(axis=0)])
    degrees = max(blocks.shape[1] - 1, 1)
    least_gain = _dispersion(blocks, degrees) * chdtri(degrees, _FALSE_STEP / len(blocks)) / 2
    cuts, unsearched = [0], [(0, len(blocks))]
    while unsearched:
        begin, end = unsearched.pop()
        if (cut := _find_step(cumulative[begin : end + 1], float(least_gain))) is not None:
            cuts.append(begin + cut)
            unsearched += [(begin, begin + cut), (begin + cut, end)]
    edges = np.array([*sorted(cuts), len(blocks)])
    counts = np.diff(cumulative[edges], axis=0)
    return Strata(starts[edges[:-1]], counts, _arms_present(cumulative, edges))


def _find_step(cumulative: Ints, least_gain: float) -> int | None:
    """Return the block of a stretch before which its split changes, if it clearly does."""
    size = len(cumulative) - 1
    for low, high in _QUARTERS:
        first = size * low // 4
        inner = cumulative[first : size * high // 4 + 1]
        if len(inner) < 3:
            continue
        left, whole = inner[1:-1] - inner[0], inner[-1] - inner[0]
        gain = _log_likelihood(left) + _log_likelihood(whole - left) - _log_likelihood(whole)
        if gain.max() > least_gain:
            return first + 1 + int(gain.argmax())
    return None


def _arms_present(cumulative: Ints, edges: Ints) -> Flags:
    """Return the arms that ran in each stretch.

    The block beside a cut can hold events of both sides, so it is no proof that an arm ran.
    """
    begins, ends = edges[:-1], edges[1:]
    present: Flags = cumulative[ends] > cumulative[begins]
    inner_begins = np.where(begins > 0, begins + 1, begins)
    inner_ends = np.where(ends < edges[-1], ends - 1, ends)
    long = ends - begins > 2
    present[long] = (cumulative[inner_ends] > cumulative[inner_begins])[long]
    return present if present[:, cumulative[-1] > 0].all() else present & long[:, None]
