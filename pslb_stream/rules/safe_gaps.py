"""The betting rule's bets for gaps below the declared one, which give its safe gap."""

import math

import numpy as np

from ..design import Design
from ..support.arrays import Floats
from ..support.saving import Stateful, stored
from .calendar_stakes import deciding_gap, round_gaps
from .stakes import Pairs, Wealth

# Pairs times gaps: for any block, for each event of a block, and at most.
_TESTS = 48
_TESTS_PER_EVENT = 1 / 32
_MOST_TESTS = 2000
# A block shows a gap only as far as it exceeds this many standard errors.
_ERRORS = 3.0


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
        gaps = round_gaps(max(design.experiment.epsilon, min(noise, top / 4)), top)
        most = int(min(max(_TESTS, block * _TESTS_PER_EVENT), _MOST_TESTS)) // design.count**2
        step = math.ceil(len(gaps) / most) if most and gaps else 0
        self._gaps = np.array([*(gaps[step // 2 :: step] if step else ()), top])
        self._wealth = Wealth(design, block, self._gaps[:-1])
        self._log_wealth: Floats = np.zeros(self._wealth.shape)
        tested = np.minimum(pairs.deficit[..., None], self._gaps[:-1]) > design.experiment.epsilon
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
