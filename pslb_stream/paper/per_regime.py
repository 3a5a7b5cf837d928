"""The paper's ε-best arm tuple algorithm: an arm for each regime that is not rare."""

import numpy as np

from ..design import Design
from ..support.arrays import Floats, first
from ..support.saving import stored
from .radii import mean_radius, share_radii
from .tracker import PaperTracker
from .two_part import TwoPart

# The answers for a regime that are no arm. They are stored among the arms' numbers.
OPEN = -2
RARE = -1


class PerRegime(TwoPart):
    """Fires once every regime has an ε-best arm or is shown to be rarer than `rare_share`.

    `answers` holds an arm, `RARE` or `OPEN` for each regime, including those never seen.
    """

    name = "per-regime"
    target = "per-regime"

    saved = TwoPart.saved | stored(answers="answers", held="_pending")

    def __init__(self, design: Design, tracker: PaperTracker) -> None:
        super().__init__(design, tracker)
        self._rare_share = design.experiment.regimes.rare_share
        self.answers = [OPEN] * self._constants.regimes
        self._pending = self.answers

    @property
    def has_answered(self) -> bool:
        return any(answer != OPEN for answer in self.answers)

    def winner_in(self, regime: int) -> int | None:
        """Return the arm that is shown to be ε-best in this regime, if any."""
        answer = self.answers[regime]
        return None if answer in (OPEN, RARE) else answer

    def _propose(self, sizes: Floats, means: Floats) -> int | None:
        constants = self._constants
        explored = sizes.sum(axis=1, keepdims=True)
        log_term = constants.log_term(explored, constants.arms * constants.regimes)
        alpha = mean_radius(constants, log_term, np.maximum(sizes, 1), tight=True)
        second, best = np.moveaxis(np.sort(means, axis=2)[:, :, -2:], 2, 0)
        solved = (sizes > 0) & (best - second - 2 * alpha >= -constants.scale.epsilon)
        rare = sizes / explored + share_radii(constants, sizes) < self._rare_share
        is_open = np.array(self.answers) == OPEN
        row = first(((solved | rare) & is_open).any(axis=1))
        if row is not None:
            found = np.where(
                solved[row], means[row].argmax(axis=1), np.where(rare[row], RARE, OPEN)
            )
            self._pending = np.where(is_open, found, self.answers).tolist()
        return row

    def _release(self, events: int) -> None:
        self.answers = self._pending
        self._progress = 1 - self.answers.count(OPEN) / len(self.answers)
        if OPEN not in self.answers:
            self._fire(events, None)
