"""The arms' values as a status shows them."""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..support.arrays import Flags, Floats


def shown(design: Design, value: float) -> float:
    """In the user's direction, without the last digits' rounding noise or a negative zero."""
    return float(f"{design.sign * value:.12g}") + 0.0


def best_arm(design: Design, values: Floats, known: Flags) -> str | None:
    return design.names[int(np.where(known, values, -np.inf).argmax())] if any(known) else None


def best_and_means(
    design: Design, totals: Floats, counts: Floats
) -> Iterator[tuple[str | None, dict[str, float | None]]]:
    """For each row of the pulled arms' totals of rescaled rewards, and their counts or weights."""
    values, known = design.project(totals * design.inverse(counts)), design.known(counts)
    leaders = np.where(known, values, -np.inf).argmax(axis=1).tolist()
    for leader, row, flags in zip(leaders, values.tolist(), known.tolist(), strict=True):
        means = {
            name: shown(design, value) if has_data else None
            for name, value, has_data in zip(design.names, row, flags, strict=True)
        }
        yield design.names[leader] if any(flags) else None, means
