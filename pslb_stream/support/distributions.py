"""Quantiles and tails. scipy is slow to import, so each function imports it when first called."""

from functools import lru_cache

# Student's distribution with this many degrees of freedom is the normal one.
_AS_NORMAL = 1e9


@lru_cache
def chi_square_level(degrees: float, chance: float) -> float:
    """Return the value that a χ² variable exceeds with probability `chance`."""
    from scipy.special import chdtri

    return float(chdtri(degrees, chance))


@lru_cache
def student_level(degrees: float, chance: float) -> float:
    """Return the value that Student's t exceeds with probability `chance`."""
    from scipy.special import stdtrit

    return -float(stdtrit(min(degrees, _AS_NORMAL), chance))


def student_tail(degrees: float, value: float) -> float:
    """Return the probability that Student's t exceeds this value."""
    from scipy.special import stdtr

    return float(stdtr(min(degrees, _AS_NORMAL), -value))
