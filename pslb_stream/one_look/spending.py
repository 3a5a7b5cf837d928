"""How strict each look of a plan must be, so that all of them together err at most δ of the time.

This is Lan and DeMets's method. A function of the time gone by says how much of the risk may have
been spent, and each look's threshold spends what is new, given how the looks are correlated.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..support.arrays import Floats

# By the part t of the plan, t to this power of the risk is spent. Early looks are strict, so the
# last is nearly an ordinary test.
_POWER = 2.6
# A standard normal statistic is never this far from 0.
FARTHEST = 9.0
_GRID_POINTS = 401
# Looks on nearly the same data are taken to be this far apart, as a part of the later one's data.
# That errs on the strict side, and keeps the grid fine enough.
_LEAST_STEP = 0.002


def look_levels(
    parts: Sequence[float], events: Sequence[float], delta: float, comparisons: int = 1
) -> list[float]:
    """Return the two-sided level of each look so far.

    Args:
        parts: The part of the planned time that had gone by at each look.
        events: How many events each look had.
        delta: The two-sided risk of all the looks together.
        comparisons: How many arms share each level, by Holm's method.

    >>> [round(level, 3) for level in look_levels([0.5, 0.75, 1], [14, 21, 28], 0.05)]
    [0.008, 0.02, 0.041]
    """
    risk = delta / 2 / comparisons
    thresholds = _thresholds(tuple(parts), tuple(events), risk)
    return [min(comparisons * math.erfc(z / math.sqrt(2)), delta) for z in thresholds]


def where_falls_to(function: Callable[[float], float], value: float, most: float) -> float:
    """Return where a falling function reaches a value, between 0 and `most`.

    scipy.optimize would do, but takes longer to import than most replays take to run.
    """
    low, high = 0.0, most
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > value else (low, middle)
    return high


@lru_cache(maxsize=64)
def _thresholds(parts: tuple[float, ...], events: tuple[float, ...], risk: float) -> list[float]:
    """Return the number of standard errors that each look asks for, at a one-sided `risk`.

    `chances` gives, on a grid of the last look's statistic, the chance of being there without
    having crossed a threshold.
    """
    thresholds = [min(-NormalDist().inv_cdf(risk * parts[0] ** _POWER), FARTHEST)]
    grid, widths = _grid_below(thresholds[0])
    chances = widths * _density(grid)
    for look in range(1, len(parts)):
        shared = min(events[look - 1] / max(events[look], 1), 1 - _LEAST_STEP)
        centres, deviation = math.sqrt(shared) * grid, math.sqrt(1 - shared)
        allowance = risk * (parts[look] ** _POWER - parts[look - 1] ** _POWER)
        thresholds.append(_threshold(centres, deviation, chances, allowance))
        grid, widths = _grid_below(thresholds[-1])
        steps = _density((grid[:, None] - centres) / deviation) / deviation
        chances = widths * (steps @ chances)
    return thresholds


def _threshold(centres: Floats, deviation: float, chances: Floats, allowance: float) -> float:
    """Return the value that a mixture of normals exceeds with the chance `allowance`."""
    from scipy.special import ndtr  # Slow to import.

    def crossing(threshold: float) -> float:
        return float(chances @ ndtr((centres - threshold) / deviation))

    return where_falls_to(crossing, allowance, FARTHEST)


def _grid_below(threshold: float) -> tuple[Floats, Floats]:
    """Return points up to a threshold, and their weights under the trapezoid rule."""
    points, spacing = np.linspace(-FARTHEST, threshold, _GRID_POINTS, retstep=True)
    widths = np.full(_GRID_POINTS, spacing)
    widths[[0, -1]] /= 2
    return points, widths


def _density(values: Floats) -> Floats:
    density: Floats = np.exp(-(values**2) / 2) / math.sqrt(2 * math.pi)
    return density
