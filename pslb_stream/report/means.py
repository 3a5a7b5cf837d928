"""The arms' values as a status shows them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..support.arrays import Floats


class ArmMeans(NamedTuple):
    """Each arm's mean over some events, or None without data, and the arm with the best."""

    best: str | None
    means: dict[str, float | None]


def shown(design: Design, value: float) -> float:
    """Return a value in the user's direction, without rounding noise or a negative zero."""
    return float(f"{design.sign * value:.12g}") + 0.0


def arm_means(design: Design, totals: Floats, counts: Floats) -> Iterator[ArmMeans]:
    """Yield the means for each row of totals of rescaled rewards, and their counts or weights."""
    values = design.project(totals * design.inverse(counts))
    known = design.known(counts)
    leaders = np.where(known, values, -np.inf).argmax(axis=1).tolist()
    for leader, row, flags in zip(leaders, values.tolist(), known.tolist(), strict=True):
        means = {
            name: shown(design, value) if has_data else None
            for name, value, has_data in zip(design.names, row, flags, strict=True)
        }
        yield ArmMeans(design.names[leader] if any(flags) else None, means)
