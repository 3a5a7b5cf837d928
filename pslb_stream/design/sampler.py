"""Choosing the next arm."""

from typing import Any

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.saving import Stateful, stored
from .weights import Design

# Keeps the draws independent of a caller's own generator that has the same seed.
_STREAM = int.from_bytes(b"arms")
# Single draws are made so many at a time, since a call to NumPy costs more than a draw.
_PREFETCH = 256
_NEVER = 2**62
# The adaptive sampler revises its weights whenever the stream has grown by this part.
_GROWTH = 1 / 16
# It treats an arm as this many standard errors closer to the leader than it looks.
_OPTIMISM = 1.0


def choose(weights: Floats, uniforms: Floats) -> Ints:
    """Return the arm on whose share of the unit interval each number falls."""
    edges = np.cumsum(weights[: np.flatnonzero(weights)[-1]])
    if len(edges) > 8:
        return np.searchsorted(edges, uniforms, side="right")
    arms = np.zeros(len(uniforms), np.int8)
    for edge in edges:  # Several times quicker than a search when there are few arms.
        arms += uniforms >= edge
    return arms.astype(np.intp)


class Sampler(Stateful):
    """Draws arms from `weights`. Draw number n depends only on the seed, n and the weights.

    An adaptive sampler's weights change when the engine has seen `revise_at` events. `stale_until`
    is the number of draws made before the last change.
    """

    saved = stored(
        seed="seed",
        drawn="drawn",
        weights="weights",
        revise_at="revise_at",
        stale_until="stale_until",
    )

    def __init__(self, design: Design, seed: int | None) -> None:
        self._design = design
        self.seed = str(np.random.SeedSequence(seed).entropy)  # JSON numbers stop at 64 bits.
        self.drawn = 0
        self.weights = design.weights
        self.revise_at = 4 * design.cell if design.adaptive else _NEVER
        self.stale_until = 0
        self._ahead: list[str] = []
        self._rewind()

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._rewind()

    def next_name(self) -> str:
        """Draw one arm, and return its name."""
        if not self._ahead:
            arms = choose(self.weights, self._random.random(_PREFETCH))
            self._ahead = [self._design.names[arm] for arm in arms[::-1].tolist()]
        self.drawn += 1
        return self._ahead.pop()

    def next_indices(self, count: int) -> Ints:
        """Draw `count` arms, and return their indices."""
        if self._ahead:
            self._rewind()
        arms = choose(self.weights, self._random.random(count))
        self.drawn += count
        return arms

    def revise(self, events: int, counts: Floats, values: Floats, spread: Floats) -> None:
        """Give each rival traffic in proportion to 1/(gap + ε)², as settling it requires.

        Each arm has had `counts` of the `events`, and has this estimated value and this spread.
        """
        design = self._design
        self.revise_at = events + design.cell * max(4, int(events * _GROWTH / design.cell))
        if not counts[design.used].all():
            return
        leader = int(values.argmax())
        error = np.sqrt(design.gap_variance(spread[None], np.array([leader]))[0]) / events
        epsilon = design.epsilon
        gaps = np.maximum(values[leader] - values - _OPTIMISM * error, error) + epsilon
        matrix = design.matrix
        need = np.sqrt((gaps.min() / gaps) ** 4 @ (matrix[leader] - matrix) ** 2)
        need[design.dropped] = 0
        if need.any():
            self.weights = design.floors + (1 - design.floors.sum()) * need / need.sum()
            self.leave_out_dropped()

    def leave_out_dropped(self) -> None:
        """Give the dropped arms' traffic to the others, and discard draws from the old weights."""
        if self._design.dropped.any():
            used = self._design.used
            self.weights = self.weights * used / self.weights[used].sum()
        self.stale_until = self.drawn
        self._rewind()

    def _rewind(self) -> None:
        """Forget the draws made ahead of time."""
        sequence = np.random.SeedSequence(int(self.seed), spawn_key=[_STREAM])
        self._random = np.random.Generator(np.random.PCG64(sequence).advance(self.drawn))
        self._ahead = []
