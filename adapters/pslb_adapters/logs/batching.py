"""A log's events or totals as batches for the engine."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pslb_stream import Batch
from pslb_stream.stats.event_validation import Position, as_positions
from pslb_stream.support.arrays import Floats

from .infer.declared import metrics_by_role
from .infer.experiment import InferredExperiment
from .ordering import with_thresholds
from .spool import Chunk, keep, pick


class Batcher:
    """Dates and weights events as the inferred experiment says.

    `arm_absent` counts those that are left out because some arm did not run beside them.
    """

    def __init__(self, inferred: InferredExperiment, dated: bool) -> None:
        self.arm_absent = 0
        self._calendar = inferred.calendar
        self._strata, self._partial = inferred.split
        self._dated = dated
        self._metrics = metrics_by_role(inferred.experiment)
        self._other_metrics = {r: m.name for r, m in self._metrics.items() if r != "reward"}

    def batch(self, chunk: Chunk, seen: int) -> Batch:
        """Return the batch for the rows that follow row number `seen`."""
        position = seen + len(chunk["arm"])
        chunk = self._weighted(chunk, seen)
        times = self._calendar.seconds(chunk["time"]) if self._dated else None
        if "count" in chunk:
            return Batch([], [], position=position, totals=list(self._totals(chunk, times)))
        metrics = {name: chunk[role] for role, name in self._other_metrics.items()}
        arms, propensities = as_positions(chunk["arm"]), chunk.get("propensity")
        return Batch(arms, chunk["reward"], propensities, position, times, metrics=metrics)

    def _weighted(self, chunk: Chunk, seen: int) -> Chunk:
        """Add estimated propensities if they are needed, and leave out events that have none."""
        strata, partial = self._strata, self._partial
        if strata is None:
            return chunk
        chunk["stratum"] = strata.locate(seen, chunk)
        if partial is not None:
            partial.add(with_thresholds(chunk, self._metrics))
            chunk = pick(chunk, partial.lasting[chunk["arm"]])
            chunk["arm"] = (partial.lasting.cumsum() - 1)[chunk["arm"]]
        chunk["propensity"] = strata.shares[chunk["stratum"], chunk["arm"]]
        usable = strata.complete[chunk["stratum"]] & (chunk["propensity"] > 0)
        self.arm_absent += int((chunk["count"][~usable] if "count" in chunk else ~usable).sum())
        return keep(chunk, usable)

    def _totals(self, chunk: Chunk, times: Floats | None) -> Iterator[dict[str, Any]]:
        columns = {role: column.tolist() for role, column in chunk.items() if role != "time"}
        if times is not None:
            columns["time"] = times.tolist()
        for cells in zip(*columns.values(), strict=True):
            row = dict(zip(columns, cells, strict=True))
            metrics = {
                name: {"sum": row[role], "squares": row.get(f"squares {name}")}
                for role, name in self._other_metrics.items()
            }
            total = {key: row.get(key) for key in ("time", "count", "squares", "propensity")}
            yield total | {"arm": Position(row["arm"]), "sum": row["reward"], "metrics": metrics}


def slices(chunk: Chunk, size: int) -> Iterator[Chunk]:
    """Cut a chunk into pieces of about `size` events. The totals of one time stay together."""
    rows = len(chunk["arm"])
    starts = np.arange(0, rows, size)
    if "place" in chunk:
        starts = np.unique(chunk["place"] // size, return_index=True)[1]
    return (pick(chunk, slice(begin, end)) for begin, end in pairwise([*starts.tolist(), rows]))
