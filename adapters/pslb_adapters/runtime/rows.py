"""Events as the rows of numbers in which they wait and are stored."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pslb_stream import Batch, Experiment
from pslb_stream.stats.event_validation import as_positions
from pslb_stream.support.arrays import Floats

UNIT_BYTES = 8


class Applied(NamedTuple):
    """Events as rows, the hashes of the ids that came with them, and those of their units if
    any."""

    rows: Floats
    ids: bytes
    units: bytes


def row_width(experiment: Experiment) -> int:
    return 4 + len(experiment.metrics)


def as_batches(rows: Floats, experiment: Experiment) -> Iterator[Batch]:
    """Rows of events, cut where they begin or cease to have propensities or times."""
    logged, dated = ~np.isnan(rows[:, 2]), (rows[:, 0] % 1 > 0) | bool(experiment.calendar)
    edges = [0, *np.flatnonzero(np.diff(logged) | np.diff(dated)) + 1, len(rows)]
    for begin, end in pairwise(edges if len(rows) else []):
        arms, rewards, shares, times, *others = rows[begin:end].T
        yield Batch(
            as_positions(arms.astype(np.intp)),
            rewards,
            shares if logged[begin] else None,
            times=times if dated[begin] else None,
            metrics=dict(zip(experiment.metrics, others, strict=True)),
        )
