"""From events to scores, one cell at a time.

A cell is a fixed run of events: numbers 1 to 256, 257 to 512, and so on. Rules and trackers see
the per-arm sums of whole cells, which is why batch boundaries cannot affect them.

Arm k's score for an event is m + 1{pulled k}(y - m)/p, where m is its mean in earlier cells and
p its probability. Whatever m is, the score's expectation is the arm's mean at that moment.

`spec.moments` names the rows of a table of sums. Here `once` and `twice` are tallies in which each
event is weighted by 1/p and by 1/p². `once` needs no squares, and has only the first two rows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..design import ROUNDING, Design
from ..spec.moments import (
    COUNT,
    ROWS,
    SCORE,
    SPREAD,
    SQUARE,
    TALLY_ROWS,
    TOTAL,
    WEIGHT,
    WEIGHT_SQUARE,
    WEIGHTED,
    Moments,
)
from ..support.arrays import Flags, Floats, Ints, running_sum
from ..support.saving import Stateful, stored
from .tallies import bin_numbers, tally_cells


@dataclass(frozen=True)
class Weighting:
    """Inverse-propensity weights, computed once for all metrics.

    They are needed only in the cells whose propensities `differ` from the sampler's weights.
    `inverse` has 1/p for each event, and the other two have Σ 1/p and Σ 1/p² by cell and arm.
    """

    differ: Flags
    inverse: Floats
    weight: Floats
    weight_squares: Floats


@dataclass(frozen=True)
class Cells:
    """Consecutive cells of one size, as rules and trackers take them.

    Attributes:
        start: How many events came before the first cell.
        size: The events in each cell.
        tallies: Each cell's own tallies.
        running: For each cell, the table of sums from the stream's first event to its end.
        shrink: Below 1 once a propensity has fallen under the promised floors, by that factor.
        on_design: False once a propensity has differed from the design's weight.
        arms, rewards: The events, with rescaled rewards. Cells known only by sums have none.
        weighting: For the other metrics, if a propensity differs from the sampler's weight.
    """

    start: int
    size: int
    tallies: Floats
    running: Floats
    shrink: float = 1.0
    on_design: bool = True
    arms: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    rewards: Floats = field(default_factory=lambda: np.zeros(0))
    weighting: Weighting | None = None

    @cached_property
    def bins(self) -> Ints:
        """Each event's bin, where there is one for each arm in each cell."""
        return bin_numbers(self.arms, self.size, self.tallies.shape[-1])

    @property
    def ends(self) -> Ints:
        """The number of events at the end of each cell."""
        return self.start + self.size * np.arange(1, len(self.running) + 1)


def score_rows(
    tallies: Floats, once: Floats, twice: Floats, guess: Floats, size: int | Floats
) -> Floats:
    """Return tables of sums for `size` events each, with `guess` as each arm's prediction."""
    rows = np.empty((*tallies.shape[:-2], ROWS, tallies.shape[-1]))
    count, total, square = (twice[..., row, :] for row in (COUNT, TOTAL, SQUARE))
    rows[..., :TALLY_ROWS, :] = tallies
    rows[..., WEIGHT : WEIGHTED + 1, :] = once
    rows[..., WEIGHT_SQUARE, :] = count
    rows[..., SCORE, :] = guess * (size - once[..., COUNT, :]) + once[..., TOTAL, :]
    rows[..., SPREAD, :] = np.maximum(square - guess * (2 * total - guess * count), 0)
    return rows


def estimate(design: Design, sums: Floats) -> Floats:
    """Return each arm's value, weighting events by 1/p. A dropped arm gets one below all others.

    Under a fixed split and without features, these are the plain signed means.
    """
    moments = Moments(sums)
    values = design.project(moments.weighted_total * design.inverse(moments.weight))
    return np.where(design.dropped, design.beaten, values) if design.dropped.any() else values


def miscounted(design: Design, sums: Floats, squared_errors: float) -> Flags:
    """Return which arms' counts miss their shares by over √`squared_errors` standard errors.

    If no event is missing, each arm's Σ 1/p is an unbiased estimate of the number of events.
    """
    events = sums[COUNT].sum()
    observed = sums[WEIGHT_SQUARE] - 2 * sums[WEIGHT] + events
    variance = np.maximum(observed, events * (design.inverse(design.weights) - 1))
    misses: Flags = design.used & ((sums[WEIGHT] - events) ** 2 > squared_errors * variance)
    return misses


class Scorer(Stateful):
    """Keeps one metric's table of `sums` over the `events` of all the cells so far.

    It replaces its arrays and never edits them, so a shallow copy can go on by itself.
    """

    saved = stored(events="events", sums="sums", shrink="shrink", on_design="on_design")

    def __init__(self, design: Design) -> None:
        self._design = design
        self._least_guess, self._most_guess = (
            (bound - design.low) / design.span for bound in design.mean_range
        )
        self.events = 0
        self.sums: Floats = np.zeros((ROWS, design.count))
        self.shrink = 1.0
        self.on_design = not design.adaptive

    def score(
        self, arms: Ints, rewards: Floats, propensities: Floats | None, weights: Floats, size: int
    ) -> Iterator[Cells]:
        """Add whole cells of rescaled rewards. Where a propensity is missing, `weights` apply.

        Yields the cells in runs over which `shrink` and `on_design` are constant.
        """
        design, count = self._design, len(arms) // size
        tallies = tally_cells(arms, rewards, size, design.count)
        once, twice = self._weighted(tallies, weights)
        shrink = np.full(count, self.shrink)
        on_design = np.full(count, self.on_design)
        differ = np.zeros(count, bool)
        inverse = np.zeros(0)
        if propensities is not None:
            expected = weights[arms]
            propensities = np.where(np.isnan(propensities), expected, propensities)
            differ = (propensities != expected).reshape(count, size).any(axis=1)
            if differ.any():
                inverse = design.inverse(propensities)
                bins = bin_numbers(arms, size, design.count)
                for row, values in enumerate((inverse, inverse * rewards)):
                    once[differ, row] = _sum_by_bin(bins, values, tallies)[differ]
                for row, values in enumerate((np.ones(1), rewards, rewards * rewards)):
                    sums = _sum_by_bin(bins, inverse * inverse * values, tallies)
                    twice[differ, row] = sums[differ]
                on_design &= ~self._has_strayed(propensities, expected, size)
                shrink = np.minimum(shrink, self._shrinkage(arms, inverse, size))
        breaks = np.flatnonzero((np.diff(shrink) != 0) | np.diff(on_design)) + 1
        for begin, end in pairwise([0, *breaks, count]):
            run, events = slice(begin, end), slice(begin * size, end * size)
            self.shrink = float(shrink[begin])
            self.on_design = bool(on_design[begin])
            start = self.events
            running = self._add(tallies[run], once[run], twice[run], size)
            weighting = None
            if differ[run].any():
                weighting = Weighting(
                    differ[run], inverse[events], once[run, COUNT], twice[run, COUNT]
                )
            yield Cells(
                start=start,
                size=size,
                tallies=tallies[run],
                running=running,
                shrink=self.shrink,
                on_design=self.on_design,
                arms=arms[events],
                rewards=rewards[events],
                weighting=weighting,
            )

    def score_beside(self, cells: Cells, rewards: Floats, weights: Floats) -> Floats:
        """Add this metric's rewards for the main metric's `cells`, and return the running sums.

        It is quicker than `score`, since the events' weights are known already.
        """
        tallies = tally_cells(cells.arms, rewards, cells.size, self._design.count)
        once, twice = self._weighted(tallies, weights)
        if (shared := cells.weighting) is not None:
            bins, differ = cells.bins, shared.differ
            weighted = shared.inverse * rewards
            once[differ, COUNT] = shared.weight[differ]
            twice[differ, COUNT] = shared.weight_squares[differ]
            once[differ, TOTAL] = _sum_by_bin(bins, weighted, tallies)[differ]
            twice[differ, TOTAL] = _sum_by_bin(bins, shared.inverse * weighted, tallies)[differ]
            twice[differ, SQUARE] = _sum_by_bin(bins, weighted * weighted, tallies)[differ]
        return self._add(tallies, once, twice, cells.size)

    def score_tallies(self, tallies: Floats, size: int) -> Cells:
        """Add cells that were drawn from the design and are known only by their tallies."""
        start = self.events
        once, twice = self._weighted(tallies, self._design.weights)
        return Cells(start, size, tallies, self._add(tallies, once, twice, size))

    def score_sums(self, sums_with: Callable[[Floats], Floats], shrink: float) -> Cells:
        """Add one cell of any size. `sums_with` gives its table of sums for a prediction."""
        rows = sums_with(self._predict(self.sums, self._design.first_guess))
        start, size = self.events, int(rows[COUNT].sum())
        self.shrink = min(self.shrink, 0.5 ** math.ceil(-math.log2(shrink)))
        self.events += size
        self.sums = self.sums + rows
        return Cells(start, size, rows[None, :TALLY_ROWS], self.sums[None], self.shrink)

    def _weighted(self, tallies: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return `once` and `twice` for cells that were drawn with these weights."""
        inverse = self._design.inverse(weights)
        return tallies[:, :SQUARE] * inverse, tallies * inverse**2

    def _has_strayed(self, propensities: Floats, expected: Floats, size: int) -> Flags:
        """Return for each cell whether a propensity has left the design by its end."""
        # The paper's rules use the design's weights, so allow no bias that could matter.
        tolerance = ROUNDING * min(self._design.epsilon / self._design.span, 1)
        strays = np.abs(propensities - expected) > tolerance * expected
        return np.logical_or.accumulate(strays.reshape(-1, size).any(axis=1))

    def _shrinkage(self, arms: Ints, inverse: Floats, size: int) -> Floats:
        """Return for each cell the factor by which a propensity has fallen below its floor."""
        times_below = (self._design.floors[arms] * inverse).reshape(-1, size).max(axis=1)
        # Halving keeps the number of times that the rules must retune small.
        halved: Floats = 0.5 ** np.ceil(np.log2(np.maximum(times_below * (1 - ROUNDING), 1)))
        return np.minimum.accumulate(halved)

    def _predict(self, earlier: Floats, prior: Floats | float) -> Floats:
        """Return each arm's earlier mean, drawn towards that of all arms, and that to `prior`."""
        counts, totals = earlier[..., COUNT, :], earlier[..., TOTAL, :]
        pooled = (totals.sum(axis=-1) + prior) / (counts.sum(axis=-1) + 1)
        means = (totals + pooled[..., None]) / (counts + 1)
        guess: Floats = means.clip(self._least_guess, self._most_guess)
        return guess

    def _add(self, tallies: Floats, once: Floats, twice: Floats, size: int) -> Floats:
        """Add cells, and return the table of sums at the end of each."""
        earlier = running_sum(self.sums[:SQUARE], tallies[:, :SQUARE])[:-1]
        # With no data, predict a reward of zero: most rates and amounts lie near it.
        guess = self._predict(earlier, self._design.rescale(np.zeros(1)).clip(0, 1))
        running = running_sum(self.sums, score_rows(tallies, once, twice, guess, size))[1:]
        self.events += size * len(tallies)
        self.sums = running[-1].copy()
        return running


def _sum_by_bin(bins: Ints, values: Floats, tallies: Floats) -> Floats:
    """Return the sums of `values` for each cell and arm that `tallies` has."""
    cells, _, arms = tallies.shape
    return np.bincount(bins, values, cells * arms).reshape(cells, arms).astype(float, copy=False)
