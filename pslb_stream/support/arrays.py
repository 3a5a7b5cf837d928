"""Array types and the one summation order that the whole engine shares."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# From this many columns on, it is quicker to add whole rows.
_WIDE = 200


def running_sum(before: Floats, rows: Floats) -> Floats:
    """Return `before`, and then its sum with each row in turn.

    Adding strictly left to right is what makes results independent of batch boundaries, to the
    last bit. `before + cumsum(rows)` would round differently.
    """
    table = np.concatenate([before[None], rows], dtype=float)
    flat = table.reshape(len(table), -1)
    if before.size >= _WIDE:
        for earlier, row in pairwise(flat):
            row += earlier
    else:  # numpy takes one column at a time, or two if they pass for a complex one.
        columns = flat.view(complex) if flat.flags.c_contiguous and not before.size % 2 else flat
        np.add.accumulate(columns, axis=0, out=columns)
    return flat.reshape(table.shape)


def rounded(value: float) -> float:
    """Return a value without rounding noise or a negative zero."""
    return float(f"{value:.12g}") + 0.0


def first(flags: Flags) -> int | None:
    """Return the index of the first true entry, if there is one."""
    return int(flags.argmax()) if flags.any() else None


def log_sum_exp(values: Floats) -> Floats:
    """Return log Σ exp along the last axis. SciPy's takes 100 µs a call, which is too long."""
    top = values.max(axis=-1)
    total: Floats = top + np.log(np.exp(values - top[..., None]).sum(axis=-1))
    return total
