"""From events to scores, one cell at a time.

A cell is a fixed run of events: numbers 1 to 256, 257 to 512, and so on. Rules and trackers see
the per-arm sums of whole cells, which is why batch boundaries cannot affect them.

Arm k's score for an event is m + 1{pulled k}(y - m)/p, where m is its mean in earlier cells and
p its probability. Whatever m is, the score's expectation is the arm's mean at that moment.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..design import ROUNDING, Design
from ..support.arrays import Flags, Floats, Ints, running_sum
from ..support.saving import Stateful
from .tallies import bin_numbers, tally_cells

# Rows of a table of sums, which has a column for each arm. The first three are called tallies.
COUNT, TOTAL, SQUARE = 0, 1, 2  # Σ 1, Σ y, Σ y²
WEIGHT, WEIGHTED, WEIGHT_SQUARE = 3, 4, 5  # Σ 1/p, Σ y/p, Σ 1/p²
SCORE, SPREAD = 6, 7  # Σ score, Σ (score - m)²
ROWS = 8


@dataclass(frozen=True)
class Weighting:
    """What every metric shares. In the cells that `differ` from the sampler's weights, each event
    has its own `inverse` probability. `once` and `twice` are each arm's Σ 1/p and Σ 1/p²."""

    differ: Flags
    inverse: Floats
    once: Floats
    twice: Floats


@dataclass(frozen=True)
class Cells:
    """Consecutive cells of one size.

    `running[i]` holds the sums from the first event to the end of cell i. `shrink` is below 1 once
    a propensity has fallen under the promised floors, and `on_design` is false once one has
    differed from the design. Cells simulated as sums carry no events.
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
        return bin_numbers(self.arms, self.size, self.tallies.shape[-1])

    @property
    def ends(self) -> Ints:
        """The number of events at the end of each cell."""
        return self.start + self.size * np.arange(1, len(self.running) + 1)


def score_rows(
    tallies: Floats, once: Floats, twice: Floats, guess: Floats, size: int | Floats
) -> Floats:
    """Tables of sums for `size` events each, from their tallies, the first two of those weighted
    by 1/p, all three weighted by 1/p², and each arm's prediction."""
    rows = np.empty((*tallies.shape[:-2], ROWS, tallies.shape[-1]))
    rows[..., :WEIGHT, :], rows[..., WEIGHT:WEIGHT_SQUARE, :] = tallies, once
    count, total, square = (twice[..., row, :] for row in (COUNT, TOTAL, SQUARE))
    rows[..., WEIGHT_SQUARE, :] = count
    rows[..., SCORE, :] = guess * (size - once[..., COUNT, :]) + once[..., TOTAL, :]
    rows[..., SPREAD, :] = np.maximum(square - guess * (2 * total - guess * count), 0)
    return rows


def estimate(design: Design, sums: Floats) -> Floats:
    """Each arm's value, weighting events by 1/p. Under a fixed split these are the raw means.

    A dropped arm is last."""
    values = design.project(sums[..., WEIGHTED, :] * design.inverse(sums[..., WEIGHT, :]))
    return np.where(design.dropped, design.beaten, values) if design.dropped.any() else values


class Scorer(Stateful):
    """Keeps the running sums. It replaces its arrays and never edits them, so copies are cheap."""

    saved = ("events", "sums", "shrink", "on_design")

    def __init__(self, design: Design) -> None:
        self._design = design
        self._least, self._most = (
            (bound - design.low) / design.span for bound in design.mean_range
        )
        self.events = 0
        self.sums: Floats = np.zeros((ROWS, design.count))
        self.shrink = 1.0
        self.on_design = not design.adaptive

    def score(
        self, arms: Ints, rewards: Floats, logged: Floats | None, weights: Floats, size: int
    ) -> Iterator[Cells]:
        """Add whole cells of rescaled rewards. Where `logged` is None or NaN, `weights` apply.

        The cells come in runs over which `shrink` and `on_design` are constant.
        """
        design, count = self._design, len(arms) // size
        tallies = tally_cells(arms, rewards, size, design.count)
        once, twice = self._weighted(tallies, weights)
        shrink, on_design = np.full(count, self.shrink), np.full(count, self.on_design)
        differs, inverse = np.zeros(count, bool), np.zeros(0)
        if logged is not None:
            expected = weights[arms]
            logged = np.where(np.isnan(logged), expected, logged)
            differs = (logged != expected).reshape(count, size).any(axis=1)
            if differs.any():
                inverse, bins = design.inverse(logged), bin_numbers(arms, size, design.count)
                for row, values in enumerate((inverse, inverse * rewards)):
                    sums = np.bincount(bins, values, count * design.count)
                    once[differs, row] = sums.reshape(count, -1)[differs]
                for row, values in enumerate((np.ones(1), rewards, rewards * rewards)):
                    sums = np.bincount(bins, inverse * inverse * values, count * design.count)
                    twice[differs, row] = sums.reshape(count, -1)[differs]
                # The paper's rules use the design's weights, so allow no bias that could matter.
                tolerance = ROUNDING * min(design.experiment.epsilon / design.span, 1)
                strays = np.abs(logged - expected) > tolerance * expected
                on_design &= ~np.logical_or.accumulate(strays.reshape(count, size).any(axis=1))
                below = (design.floors[arms] * inverse).reshape(count, size).max(axis=1)
                # Halving keeps the number of times that the rules must retune small.
                halved = 0.5 ** np.ceil(np.log2(np.maximum(below * (1 - ROUNDING), 1)))
                shrink = np.minimum(shrink, np.minimum.accumulate(halved))
        breaks = np.flatnonzero((np.diff(shrink) != 0) | np.diff(on_design)) + 1
        for begin, end in zip([0, *breaks], [*breaks, count], strict=True):
            self.shrink, self.on_design = float(shrink[begin]), bool(on_design[begin])
            run, events = slice(begin, end), slice(begin * size, end * size)
            start, running = self.events, self._add(tallies[run], once[run], twice[run], size)
            counts = once[run, COUNT], twice[run, COUNT]
            shared = (
                Weighting(differs[run], inverse[events], *counts) if differs[run].any() else None
            )
            yield Cells(
                start, size, tallies[run], running, self.shrink, self.on_design,
                arms[events], rewards[events], shared,
            )  # fmt: skip

    def score_beside(self, cells: Cells, rewards: Floats, weights: Floats) -> Floats:
        """Add another metric's rewards for the same events. Returns the running sums."""
        (count, _, arms), shared = cells.tallies.shape, cells.weighting

        def by_cell(values: Floats) -> Floats:
            return np.bincount(cells.bins, values, count * arms).reshape(count, arms).astype(float)

        tallies = tally_cells(cells.arms, rewards, cells.size, arms)
        once, twice = self._weighted(tallies, weights)
        if shared is not None:
            weighted, differ = shared.inverse * rewards, shared.differ
            once[differ] = np.stack([shared.once, by_cell(weighted)], axis=1)[differ]
            rows = shared.twice, by_cell(shared.inverse * weighted), by_cell(weighted * weighted)
            twice[differ] = np.stack(rows, axis=1)[differ]
        return self._add(tallies, once, twice, cells.size)

    def score_tallies(self, tallies: Floats, size: int) -> Cells:
        """Add cells that were drawn from the design and are known only by their tallies."""
        start, weighted = self.events, self._weighted(tallies, self._design.weights)
        return Cells(start, size, tallies, self._add(tallies, *weighted, size))

    def score_sums(self, sums_with: Callable[[Floats], Floats], shrink: float) -> Cells:
        """Add one cell of any size. `sums_with` gives its table of sums for a prediction."""
        counts, totals = self.sums[COUNT], self.sums[TOTAL]
        pooled = (totals.sum() + self._design.first_guess) / (counts.sum() + 1)
        rows = sums_with(np.clip((totals + pooled) / (counts + 1), self._least, self._most))
        start, size = self.events, int(rows[COUNT].sum())
        self.shrink = min(self.shrink, 0.5 ** math.ceil(-math.log2(shrink)))
        self.events, self.sums = start + size, self.sums + rows
        return Cells(start, size, rows[None, :WEIGHT], self.sums[None], self.shrink)

    def _weighted(self, tallies: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The tallies with each event weighted by 1/p, and by 1/p²."""
        inverse = self._design.inverse(weights)
        return tallies[:, :SQUARE] * inverse, tallies * inverse**2

    def _add(self, tallies: Floats, once: Floats, twice: Floats, size: int) -> Floats:
        earlier = running_sum(self.sums[:SQUARE], tallies[:, :SQUARE])[:-1]
        counts, totals = earlier[:, COUNT], earlier[:, TOTAL]
        # With no data, predict a reward of zero: most rates and amounts lie near it.
        pooled = (totals.sum(axis=1) + np.clip(self._design.rescale(np.zeros(1)), 0, 1)) / (
            counts.sum(axis=1) + 1
        )
        guess = np.clip((totals + pooled[:, None]) / (counts + 1), self._least, self._most)
        running = running_sum(self.sums, score_rows(tallies, once, twice, guess, size))[1:]
        self.events += size * len(tallies)
        self.sums = running[-1].copy()
        return running
