"""The betting rule's blocks and stakes. They follow from the configuration, never from the data."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..design import Design
from ..support.arrays import Floats, Ints, log_sum_exp, running_sum

# Stakes as parts of the boldest, with their prior weights. The boldest wins whenever the regimes
# are milder than declared, which is the usual case. The small ones are for noisy blocks.
FRACTIONS = np.array([1, 0.8, 0.6, 0.4, 0.22, 0.1, 0.04, 0.012, 0.003])
PRIOR = np.array([0.4, 0.18, 0.12, 0.1, 0.07, 0.05, 0.04, 0.02, 0.02])
# What is left of a bet after the worst possible block.
LEAST_FACTOR = 0.02

_BLOCKS_PER_REGIME = (1, 2, 3, 4, 6, 8, 12, 16)
_SLACKS = 2 ** np.arange(-4, 12, 0.5)


def worst_deficits(design: Design) -> Floats:
    """Return the most that arm a can trail arm b, given the means' range and any features."""
    low, high = design.mean_range
    if design.mixing is None:
        return (high - low) * (1 - np.eye(design.count))
    contrasts = (design.mixing - row for row in design.mixing)
    deficits: Floats = np.array([np.maximum(c * low, c * high).sum(axis=1) for c in contrasts])
    return deficits.clip(max=high - low)


@dataclass(frozen=True, eq=False)
class Pairs:
    """What the declarations bound, for each ordered pair of arms (a, b).

    It is hashed by value, so that the stakes that follow from it can be cached.

    Attributes:
        deficit: R, the most that a can trail b in any regime.
        variance: A bound on the variance of the noise in one event's score difference.
        step: A bound on the size of that noise.
    """

    deficit: Floats
    variance: Floats
    step: Floats

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pairs) and self._key == other._key

    @cached_property
    def _key(self) -> bytes:
        parts = self.deficit, self.variance, self.step
        return b"%a" % (self.deficit.shape,) + b"".join(part.tobytes() for part in parts)

    @classmethod
    def of(cls, design: Design, shrink: float = 1.0) -> "Pairs":
        """Return the design's pairs, with the propensities' floors lowered by `shrink`."""
        low, high = design.mean_range
        lowest, highest = design.low, design.low + design.span
        # E(y - m)² is linear in the mean and convex in the prediction m, so a corner is the worst.
        squared_error = max(
            (mean - lowest) * (highest - mean) + (mean - guess) ** 2
            for mean in (low, high)
            for guess in (low, high)
        )
        inverse = design.inverse(design.floors * shrink)
        if design.mixing is None:
            variance, step = inverse[:, None] + inverse, np.maximum(inverse[:, None], inverse)
        else:
            variance, step = np.empty((2, design.count, design.count))
            for arm, row in enumerate(design.mixing):
                contrast = design.mixing - row
                variance[arm] = contrast**2 @ inverse
                step[arm] = (np.abs(contrast) * inverse).max(axis=1)
        deficit = np.minimum(worst_deficits(design), design.experiment.regimes.max_gap or np.inf)
        return cls(deficit, squared_error * variance, 2 * design.span * step)

    def hardest(self) -> "Pairs":
        """Return the few distinct pairs that can hide the most, which will do for a forecast."""
        rows = np.lexsort((self.variance[:, 0], self.deficit[:, 0]))[-32:]
        return Pairs(self.deficit[rows], self.variance[rows], self.step[rows])


@lru_cache(maxsize=4)
def distinct(pairs: Pairs, epsilon: float) -> tuple[Pairs, Ints]:
    """Return the different pairs that need a test, and each pair's place in them or -1."""
    tested = pairs.deficit > epsilon
    table = np.stack([pairs.deficit[tested], pairs.variance[tested], pairs.step[tested]], axis=1)
    kinds, found = np.unique(table, axis=0, return_inverse=True)
    places = np.full(tested.shape, -1)
    places[tested] = found.ravel()
    return Pairs(*kinds.T[:, :, None]), places


def lift(slack: Floats, variance: Floats, step: Floats) -> Floats:
    """Bound E max(-N - s, 0) for mean-zero noise N: how much a floor raises a block's mean.

    The first bound uses only the variance. The second uses max(x, 0) ≤ exp(θx - 1)/θ and
    Bernstein's bound on the moment generating function, with increments of at most `step`.
    """
    by_variance = variance / (2 * (np.sqrt(variance + slack**2) + slack))
    padded = variance + step * slack / 2
    rate = np.minimum((slack + np.sqrt(slack**2 + 4 * padded)) / (2 * padded), 2.5 / step)
    exponent = variance * rate**2 / (2 * (1 - rate * step / 3)) - rate * slack - 1
    bound: Floats = np.minimum(by_variance, np.exp(np.minimum(exponent, 50)) / rate)
    return bound


@lru_cache(maxsize=64)
def stakes_for(pairs: Pairs, block: int, epsilon: float) -> tuple[Floats, Floats]:
    """Return the stakes λ for each distinct pair, and the lift c that each must give up.

    Each stake floors the block as low as it can afford, so the timid ones give up next to nothing.
    """
    variance, step = pairs.variance / block, pairs.step / block
    room = pairs.deficit - epsilon
    slacks = np.sqrt(variance) * _SLACKS
    lifts = lift(slacks, variance, step)
    best = ((2 * epsilon - lifts) / (room + slacks + lifts)).argmax(axis=1)[:, None]
    least = np.take_along_axis(slacks, best, axis=1)
    slacks = least + (room + least) * (1 / FRACTIONS - 1)
    lifts = lift(slacks, variance, step)
    return (1 - LEAST_FACTOR) / (room + slacks + lifts), lifts


def chain_count(max_length: int, block: int) -> int:
    """Return m: blocks this far apart cannot share a spell."""
    return math.ceil((max_length - 1) / block) + 1


def events_per_nat(pairs: Pairs, block: int, max_length: int, epsilon: float, gap: float) -> float:
    """Return roughly how many events add 1 to the log evidence of the slowest pair, if it is `gap`
    apart in every regime and the noise is as large as it can be."""
    stakes, lifts = stakes_for(pairs, block, epsilon)
    mean = np.maximum(1 + stakes * (gap + epsilon - lifts), LEAST_FACTOR)
    growth = (np.log(mean) - stakes**2 * pairs.variance / block / (2 * mean**2)).max(axis=1)
    return chain_count(max_length, block) * block / max(float(growth.min(initial=1e9)), 1e-12)


@lru_cache(maxsize=64)
def choose_block(pairs: Pairs, max_length: int, cell: int, epsilon: float) -> int:
    """Return the events in a block. Short ones waste less of a spell; long ones are less noisy."""
    blocks = {cell * math.ceil(max_length / (n * cell)) for n in _BLOCKS_PER_REGIME}
    return min(sorted(blocks), key=lambda b: events_per_nat(pairs, b, max_length, epsilon, epsilon))


class Wealth:
    """The arithmetic of the bets for every pair and stake, and for each of the `gaps` if given."""

    def __init__(self, design: Design, block: int, gaps: Floats | None = None) -> None:
        assert design.max_length is not None
        self._design = design
        self._block = block
        self._gaps = gaps
        self._chains = chain_count(design.max_length, block)
        self.shape = (design.count, design.count, *(() if gaps is None else gaps.shape), len(PRIOR))
        self._tuned_for: float | None = None  # The `shrink` that the two tables below are for.
        self._stakes: Floats = np.zeros(0)
        self._offsets: Floats = np.zeros(0)

    def after(self, log_wealth: Floats, gaps: Floats, shrink: float) -> tuple[Floats, Floats]:
        """Return the log wealth and log evidence after each block, given each pair's Z."""
        if self._tuned_for != shrink:
            self._tune(shrink)
        factors = np.maximum(self._offsets + self._stakes * gaps[..., None], LEAST_FACTOR)
        log_wealth = running_sum(log_wealth, np.log(factors))[1:]
        return log_wealth, log_sum_exp(log_wealth / self._chains + np.log(PRIOR))

    def _tune(self, shrink: float) -> None:
        """Work out each stake λ and its offset 1 + λ(ε - c). An untested pair stakes nothing."""
        epsilon = self._design.epsilon
        pairs = Pairs.of(self._design, shrink)
        if self._gaps is not None:
            deficits = np.minimum(pairs.deficit[..., None], self._gaps)
            noise = (part[..., None] + 0 * deficits for part in (pairs.variance, pairs.step))
            pairs = Pairs(deficits, *noise)
        kinds, places = distinct(pairs, epsilon)
        self._stakes, lifts = (
            np.vstack([table, np.zeros(len(PRIOR))])[places]
            for table in stakes_for(kinds, self._block, epsilon)
        )
        self._offsets = 1 + self._stakes * (epsilon - lifts)
        self._tuned_for = shrink
