"""The paper's two-part stop: an answer counts only if no change turns up soon after it."""

from abc import abstractmethod

import numpy as np

from ..design import Design
from ..findings import BOUNDS, BREACHES
from ..rules.base import CellRule, Rule, may_decide
from ..spec.declarations import ALL_REGIME_KEYS, Needs
from ..spec.moments import COUNT
from ..stats.cells import Cells
from ..support.arrays import Floats
from ..support.saving import stored
from .radii import explored_enough
from .tracker import PaperTracker, Stretch


class TwoPart(CellRule):
    """Keeps an answer pending for w/2 detection samples, and drops it at an alarm.

    The engine updates `tracker` before the rule.
    """

    needs = Needs(
        regime_keys=ALL_REGIME_KEYS, single_events=True, fixed_split=True, paper_tracker=True
    )
    risk_share = None
    undercut_by = BOUNDS | BREACHES | {"regimes_too_close", "unproved_threshold"}

    saved = Rule.saved | stored(release_at="_release_at")

    def __init__(self, design: Design, tracker: PaperTracker) -> None:
        super().__init__()
        self.tracker = tracker
        self._constants = tracker.constants
        self._design = design
        self._release_at: int | None = None

    @property
    def has_answered(self) -> bool:
        """Whether any answer so far rests on its tracker."""
        return self.fired_at is not None

    def update(self, cells: Cells) -> None:
        for stretch in self.tracker.stretches:
            if self.active:
                self._follow(stretch)
        self.switch_off(self.tracker.off)

    def _follow(self, stretch: Stretch) -> None:
        """Propose answers along a stretch, and release those whose wait ends inside it."""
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
                row = self._propose(sizes[rows], scores / np.maximum(sizes[rows], 1)[:, :, None])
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
    def _propose(self, sizes: Floats, means: Floats) -> int | None:
        """Record a pending answer at the first row that has one, and return that row."""

    @abstractmethod
    def _release(self, events: int) -> None:
        """Accept the pending answer."""
