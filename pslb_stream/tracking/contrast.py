"""How strongly two stretches of events disagree. Tallies have the shape (3, arms, ...)."""

import numpy as np

from ..spec.moments import COUNT, TOTAL
from ..support.arrays import Floats

_TINY = 1e-12
# `contrast` works on both stretches and on their union at once, along this axis.
_ONE, _OTHER, _BOTH = range(3)


def contrast(one: Floats, other: Floats) -> Floats:
    """Return a quasi-likelihood ratio for "each arm has the same mean in both", over all arms.

    It is about χ² with a degree of freedom for each arm. For rewards of 0 or 1 it is the exact
    likelihood ratio, which copes with rare conversions where a z-score would not. Other rewards are
    divided by their dispersion, the larger of that in both stretches and that in `other` alone, so
    that one huge reward in a short window does not look like a change.
    """
    count, total, square = tallies = np.empty((3, 3, *np.broadcast(one, other).shape[1:]))
    tallies[:, _ONE] = one
    tallies[:, _OTHER] = other
    np.add(one, other, out=tallies[:, _BOTH])
    mean = np.minimum(np.maximum(total / np.maximum(count, 1), 1e-300), 1 - 1e-16)
    misses = count - total
    fits = total * np.log(mean) + misses * np.log(1 - mean)
    # The variance as a part of the most that rewards in [0, 1] with this mean can have.
    parts = (count * square - total**2) / np.maximum(total * misses, _TINY)
    dispersion = np.maximum(np.maximum(parts[_BOTH], parts[_OTHER]), _TINY + 1e-14 * count[_BOTH])
    strength: Floats = (2 * (fits[_ONE] + fits[_OTHER] - fits[_BOTH]) / dispersion).sum(axis=0)
    return strength


def ceiling(one: Floats, both: Floats) -> Floats:
    """Return twice Pearson's χ², which bounds `contrast(one, both - one)` with no logarithm."""
    count, total, square = both
    mean = total / np.maximum(count, 1)
    variance = np.maximum(square / np.maximum(count, 1) - mean**2, 1e-30)
    excess = one[TOTAL] - one[COUNT] * mean
    pairs = np.maximum(one[COUNT] * (count - one[COUNT]), 1)
    bound: Floats = (excess * excess * (2 * count / variance) / pairs).sum(axis=0)
    return bound
