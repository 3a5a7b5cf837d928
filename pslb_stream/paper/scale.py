"""The paper's units and constants."""

import math

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, TOTAL
from ..support.arrays import Floats


class PaperScale:
    """Rescales rewards to what the paper's Lemma on vector estimation uses: means within ±1,
    rewards within ±2 and a second moment of at most 2."""

    def __init__(self, design: Design) -> None:
        self._design = design
        low, high = design.mean_range
        # Shifting keeps a linear model linear only if it has an intercept.
        centre = (low + high) / 2 if design.has_intercept else 0.0
        lowest, highest = design.low - centre, design.low + design.span - centre
        means = (low - centre, high - centre)
        largest_mean, largest = max(map(abs, means)), max(-lowest, highest)
        moment = max(mean * (lowest + highest) - lowest * highest for mean in means)
        noise = design.experiment.paper.max_noise
        if noise is not None:
            largest = min(largest, largest_mean + noise)
            moment = min(moment, largest_mean**2 + noise**2)
        self.unit = max(largest_mean, largest / 2, math.sqrt(moment / 2))
        self.epsilon = design.epsilon / self.unit
        self._slope, self._offset = design.span / self.unit, lowest / self.unit
        self._inverse = design.inverse(design.weights)

    def rewards(self, rescaled: Floats) -> Floats:
        """Return the engine's rescaled rewards in the paper's units."""
        return self._slope * rescaled + self._offset

    def score_sums(self, tallies: Floats) -> Floats:
        """Return Σ x' A(λ)⁻¹ x_s y_s for every arm x, which is the paper's plain score."""
        totals = self._slope * tallies[..., TOTAL, :] + self._offset * tallies[..., COUNT, :]
        return self._design.mix(totals * self._inverse)


class PaperConstants:
    """The paper's τ* (`horizon`), w (`window`), b (`threshold`), γ (`every`) and N (`regimes`).

    "theory" follows the printed paper. "published" follows the runs behind its figures, and
    docs/paper.md lists the differences.
    """

    def __init__(self, design: Design, delta: float) -> None:
        settings, count = design.experiment.paper, design.experiment.regimes.max_count
        assert design.max_length and design.min_length and count
        self.scale = PaperScale(design)
        self.delta = delta
        self.regimes = count
        self.max_length = design.max_length
        self.arms = design.count
        self.dimension = design.dimension
        self.published = settings.constants == "published"
        self.every = settings.detect_every

        epsilon = min(self.scale.epsilon, 1) if self.published else self.scale.epsilon
        base = count * self.max_length / epsilon**2
        self.horizon = (
            38_400 * math.log(80) * base * math.log(max(base * count * self.arms / delta, math.e))
        )
        window = design.min_length // (3 * self.every)
        self.window = max(window + window % 2, 2)
        self.alignment = self.window if self.published else self.window // 2
        false_alarm = min(self.every * delta / (4 * self.horizon**2 * self.arms), 1)
        u = self.dimension / self.window * math.log(2 / false_alarm)
        if self.published:
            self.threshold = u + math.sqrt(u**2 + u)
        else:
            self.threshold = 8 * u / 3 + math.sqrt((8 * u / 3) ** 2 + 24 * u)
        # The proof needs any two regimes to be this far apart in some arm's mean.
        self.separation = 2 * self.threshold * self.scale.unit

    def log_term(self, explored: Floats, union: int) -> Floats:
        """Return ln(2/δ') with δ' = δ/(15 · union · T³).

        `union` is K for δ_v, N for δ_d, and KN for δ_m.
        """
        term: Floats = math.log(30 * union / self.delta) + 3 * np.log(explored)
        return term
