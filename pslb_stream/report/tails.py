"""A warning for an arm whose mean cost is the lowest, though its worst cases are not."""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, SQUARE, TOTAL
from ..status import Notice
from ..support.arrays import Floats

_LEAST_EVENTS = 200
# How many times as widely the leader's values must spread, and what counts as a usual worst case.
_WIDER, _DEVIATIONS = 2.0, 3.0


def heavy_tail(design: Design, sums: Floats) -> Iterator[Notice]:
    measure, arms = design.experiment, np.flatnonzero((sums[COUNT] >= _LEAST_EVENTS) & design.used)
    if measure.goal != "min" or len(arms) < 2:
        return
    first, second = (sums[row, arms] / sums[COUNT, arms] for row in (TOTAL, SQUARE))
    if np.allclose(first, second, rtol=1e-9):  # Only the two ends of the range occur.
        return
    means = -(design.low + design.span * first)
    spreads = design.span * np.sqrt(np.maximum(second - first**2, 0))
    worst = means + _DEVIATIONS * spreads
    leader, rival = int(means.argmin()), int(worst.argmin())
    if spreads[leader] > _WIDER * spreads[rival] and worst[leader] > 1.1 * abs(worst[rival]):
        ours, theirs = (design.names[arms[arm]] for arm in (leader, rival))
        limit = float(f"{(worst[rival] + worst[leader]) / 2:.1g}")
        yield Notice(
            "heavy_tail",
            f"{ours} has the lowest mean {measure.metric}, but its values spread far more widely "
            f"than {theirs}'s: a standard deviation of {spreads[leader]:.3g} against "
            f"{spreads[rival]:.3g}. So its tail is probably worse. If the worst cases matter, "
            f"count those above a threshold, as with --threshold {limit:g}.",
        )
