"""The betting rule: a long-run decision that needs only the longest regime's length."""

import math
from dataclasses import replace

import numpy as np

from ..design import Design
from ..spec.declarations import Needs
from ..spec.moments import SCORE, SPREAD
from ..stats.cells import Cells, estimate
from ..support.arrays import Floats, Ints, first
from ..support.saving import Stateful, stored
from .base import CellRule, Rule, may_decide
from .calendar_stakes import deciding_gap, round_gaps
from .stakes import PRIOR, Pairs, Wealth, choose_block, distinct, events_per_nat

# Numbers held at once while working through a batch of blocks.
_WORKSPACE = 1_000_000
# Pairs times gaps: for any block, for each event of a block, and at most.
_TESTS = 48
_TESTS_PER_EVENT = 1 / 32
_MOST_TESTS = 2000
# A block shows a gap only as far as it exceeds this many standard errors.
_ERRORS = 3.0


class Betting(CellRule):
    """Bets, for each ordered pair (a, b), against "a trails b by at least ε in the long run".

    With Z a block's mean score difference, a stake λ multiplies its wealth by 1 + λ(Z + ε - c).
    Blocks m apart have independent regimes, so each counts with the power 1/m. A pair is settled
    once the mixture over stakes reaches e(K - 1)/δ, and the leader wins once it is settled against
    every other arm. docs/guarantees.md has the proof.
    """

    name = "betting"
    needs = Needs(regime_keys=("max_length",), single_events=True)

    saved = Rule.saved | stored(log_wealth="_log_wealth", peak="_peak", score="_score")
    added = stored(spread="_spread", safe_gaps="_safe_gaps")

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        assert design.max_length is not None
        self._design = design
        self._epsilon = design.epsilon
        pairs, places = distinct(Pairs.of(design), self._epsilon)
        self._hardest = pairs.hardest()
        self.block = choose_block(self._hardest, design.max_length, design.cell, self._epsilon)
        self._wealth = Wealth(design, self.block)
        self._level = 1 + math.log((design.count - 1) / delta)
        self._log_wealth: Floats = np.zeros(self._wealth.shape)
        # The highest log evidence so far. A pair that cannot differ by more than ε starts settled.
        self._peak: Floats = np.where(places < 0, self._level, 0.0)
        # The running sums at the end of the last block.
        self._score: Floats = np.zeros(design.count)
        self._spread: Floats = np.zeros(design.count)
        self._safe_gaps = SafeGaps(design, self.block, self._level)

    @classmethod
    def is_default(cls, design: Design) -> bool:
        return design.schedule is None and design.max_length is not None

    def update(self, cells: Cells) -> None:
        rows = np.flatnonzero(cells.ends % self.block == 0)
        stride = max(1, _WORKSPACE // (self._log_wealth.size + self._safe_gaps.size))
        for begin in range(0, len(rows), stride):
            if self.active:
                self._bet(cells, rows[begin : begin + stride])

    def drop(self, arm: int) -> None:
        self._peak[:, arm] = self._level
        self._safe_gaps.drop(arm)

    def safe_gap(self, arm: int) -> float | None:
        """Return the largest gap in one regime under which `arm` is shown to be ε-best."""
        return self._safe_gaps.of(arm, bool((self._peak[arm] >= self._level).all()))

    def events_needed(self, gap: float, max_gap: float) -> float:
        """Forecast roughly the events for a leader `gap` ahead, had `max_gap` been declared."""
        assert self._design.max_length is not None
        pairs = replace(self._hardest, deficit=np.minimum(self._hardest.deficit, max_gap))
        rate = events_per_nat(pairs, self.block, self._design.max_length, self._epsilon, gap)
        return (self._level - math.log(PRIOR[0])) * rate

    def _bet(self, cells: Cells, rows: Ints) -> None:
        """Settle the bets on the blocks that end with these rows of the cells."""
        design, sums = self._design, cells.running[rows]
        means = design.project(
            np.diff(sums[:, SCORE], axis=0, prepend=self._score[None]) / self.block
        )
        gaps = means[:, :, None] - means[:, None, :]
        log_wealth, evidence = self._wealth.after(self._log_wealth, gaps, cells.shrink)
        peak = np.maximum(np.maximum.accumulate(evidence, axis=0), self._peak)

        leaders = estimate(design, sums).argmax(axis=1)
        settled = peak[np.arange(len(rows)), leaders] >= self._level
        ends = cells.ends[rows]
        row = first(settled.all(axis=1) & may_decide(design, sums, ends))
        last = -1 if row is None else row
        self._log_wealth = log_wealth[last].copy()
        self._peak = peak[last].copy()
        taken = slice(None if row is None else row + 1)
        spreads = np.diff(sums[taken, SPREAD], axis=0, prepend=self._spread[None])
        self._safe_gaps.update(gaps[taken], spreads, cells.shrink)
        self._score, self._spread = sums[last, SCORE].copy(), sums[last, SPREAD].copy()
        standing = np.where(settled[last], self._level, evidence[last, leaders[last]])
        self._progress = min(
            float(standing.min()) / self._level, float(ends[last]) / max(design.min_events, 1)
        )
        if row is not None:
            self._fire(ends[row], leaders[row])


class SafeGaps(Stateful):
    """Bets as the betting rule would, had each gap of a grid been declared as `max_gap`.

    Each is as valid as the rule's own, were that its gap. They may begin at any block.
    """

    saved = stored(log_wealth="_log_wealth", peak="_peak", seen="_most_behind")

    def __init__(self, design: Design, block: int, level: float) -> None:
        self._design = design
        self._block = block
        self._level = level
        top = deciding_gap(design)
        pairs = Pairs.of(design)
        noise = math.sqrt(design.pair_variance(design.usual_spread).max() / block)
        gaps = round_gaps(max(design.epsilon, min(noise, top / 4)), top)
        most = int(min(max(_TESTS, block * _TESTS_PER_EVENT), _MOST_TESTS)) // design.count**2
        step = math.ceil(len(gaps) / most) if most and gaps else 0
        self._gaps = np.array([*(gaps[step // 2 :: step] if step else ()), top])
        self._wealth = Wealth(design, block, self._gaps[:-1])
        self._log_wealth: Floats = np.zeros(self._wealth.shape)
        tested = np.minimum(pairs.deficit[..., None], self._gaps[:-1]) > design.epsilon
        self._peak: Floats = np.where(tested, 0.0, level)
        self._most_behind: Floats = np.zeros(design.count)

    @property
    def size(self) -> int:
        """How many bets there are."""
        return self._log_wealth.size

    def update(self, gaps: Floats, spreads: Floats, shrink: float) -> None:
        """Take some blocks: each pair's mean score difference, and each pulled arm's spread."""
        errors = np.sqrt(self._design.pair_variance(np.maximum(spreads, 0))) / self._block
        behind = np.where(self._design.dropped, 0, -gaps - _ERRORS * errors)
        self._most_behind = np.maximum(self._most_behind, behind.max(axis=(0, 2)))
        if self.size:
            log_wealth, evidence = self._wealth.after(self._log_wealth, gaps[..., None], shrink)
            self._log_wealth = log_wealth[-1].copy()
            self._peak = np.maximum(self._peak, evidence.max(axis=0))

    def drop(self, arm: int) -> None:
        self._peak[:, arm] = self._level

    def of(self, arm: int, settled: bool) -> float | None:
        """Return the largest gap up to which `arm` is settled against every rival.

        It is None until that exceeds what the arm has been seen behind. `settled` says whether it
        is settled for the declared gap.
        """
        flags = np.append((self._peak[arm] >= self._level).all(axis=0), settled)
        count = int(np.logical_and.accumulate(flags).sum())
        gap = float(self._gaps[count - 1]) if count else 0.0
        return gap if gap > self._most_behind[arm] else None
