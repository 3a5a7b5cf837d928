"""The paper's two-part stop: an answer counts only if no change turns up soon after it."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..design import Design
from ..rules.base import CellRule, Rule, may_decide
from ..stats.cells import COUNT, Cells
from ..support.arrays import Floats
from .radii import explored_enough
from .tracker import PaperTracker, Stretch


class TwoPart(CellRule):
    """Holds an answer for w/2 detection samples, and drops it if the tracker raises an alarm.

    The engine updates `tracker` before the rule.
    """

    saved: ClassVar[tuple[str, ...]] = (*Rule.saved, "_release_at")

    def __init__(self, design: Design, tracker: PaperTracker) -> None:
        super().__init__()
        self.tracker, self._constants = tracker, tracker.constants
        self._design = design
        self._release_at: int | None = None

    @property
    def has_answered(self) -> bool:
        return self.fired_at is not None

    def update(self, cells: Cells) -> None:
        for stretch in self.tracker.stretches:
            if self.active:
                self._follow(stretch)
        if self.active:
            self.off = self.tracker.off

    def _follow(self, stretch: Stretch) -> None:
        constants = self._constants
        sizes = stretch.tallies[:, :, COUNT].sum(axis=2)
        rows = explored_enough(constants, sizes.sum(axis=1))
        rows &= may_decide(self._design, stretch.tallies.sum(axis=1), stretch.ends)
        after = 0
        while self.active:
            if self._release_at is None:
                rows &= stretch.ends > after
                if not rows.any():
                    break
                scores = constants.scale.score_sums(stretch.tallies[rows])
                row = self._hold(sizes[rows], scores / np.maximum(sizes[rows], 1)[:, :, None])
                if row is None:
                    break
                samples = (int(stretch.ends[rows][row]) - stretch.aligned_at) // constants.every
                wait = (samples + constants.window // 2) * constants.every
                self._release_at = stretch.aligned_at + wait
            if self._release_at > stretch.quiet_until:
                break
            after, self._release_at = self._release_at, None
            self._release(after)
        if stretch.alarmed:
            self._release_at = None

    @abstractmethod
    def _hold(self, sizes: Floats, means: Floats) -> int | None:
        """Record an answer at the first row that has one, and return that row."""

    @abstractmethod
    def _release(self, events: int) -> None:
        """Accept the recorded answer."""
