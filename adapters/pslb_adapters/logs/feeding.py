"""A log's events or totals as batches for the engine."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pslb_stream import Batch, Experiment
from pslb_stream.design.measures import above_threshold, measures_of
from pslb_stream.stats.event_validation import Position, as_positions
from pslb_stream.support.arrays import Floats

from .inference import Inference
from .names import metric_role
from .spool import Chunk, pick


class Feeder:
    """`absent` counts the events that were left out because some arm did not run beside them."""

    def __init__(self, inference: Inference) -> None:
        self._strata, self._partial = inference.strata, inference.partial
        self._measures: list[Experiment] = list(measures_of(inference.experiment).values())
        self.absent = 0

    def weighted(self, chunk: Chunk, seen: int) -> Chunk:
        """With estimated propensities, if they are needed, and without events that have none."""
        strata, partial = self._strata, self._partial
        if strata is None:
            return chunk
        chunk["part"] = strata.locate(seen, chunk)
        if partial is not None:
            partial.add(chunk)
            chunk = pick(chunk, partial.lasting[chunk["arm"]])
            chunk["arm"] = (partial.lasting.cumsum() - 1)[chunk["arm"]]
        chunk["propensity"] = strata.shares[chunk["part"], chunk["arm"]]
        usable = strata.complete[chunk["part"]] & (chunk["propensity"] > 0)
        self.absent += int((~usable * chunk.get("count", 1)).sum())
        return pick(chunk, usable)

    def batch(self, chunk: Chunk, times: Floats | None, position: int) -> Batch:
        if "count" in chunk:
            return Batch([], [], position=position, totals=list(self._totals(chunk, times)))
        arms, (main, *others) = as_positions(chunk["arm"]), self._measures
        metrics = {
            m.metric: _as_reported(chunk[metric_role(m.metric)], m.threshold)
            for m in (others if len(arms) else ())
        }
        rewards = _as_reported(chunk["reward"], main.threshold)
        return Batch(arms, rewards, chunk.get("propensity"), position, times, metrics=metrics)

    def _totals(self, chunk: Chunk, times: Floats | None) -> Iterator[dict[str, Any]]:
        columns = {role: column.tolist() for role, column in chunk.items()}
        columns["time"] = None if times is None else times.tolist()
        for row, arm in enumerate(columns["arm"]):
            cells = {role: column[row] for role, column in columns.items() if column is not None}
            metrics = {
                m.metric: {
                    "sum": cells[metric_role(m.metric)],
                    "squares": cells.get(f"squares {m.metric}"),
                }
                for m in self._measures[1:]
            }
            total = {key: cells.get(key) for key in ("time", "count", "squares", "propensity")}
            yield total | {"arm": Position(arm), "sum": cells["reward"], "metrics": metrics}


def slices(chunk: Chunk, size: int) -> Iterator[Chunk]:
    """Of about `size` events. The totals of one time stay together."""
    rows = len(chunk["arm"])
    starts = np.arange(0, max(rows, 1), size)
    if "place" in chunk:
        starts = np.unique(chunk["place"] // size, return_index=True)[1]
    return (pick(chunk, slice(begin, end)) for begin, end in pairwise([*starts.tolist(), rows]))


def _as_reported(values: Floats, threshold: float | None) -> Floats:
    """The reader has applied a threshold already, and the engine will apply it again."""
    return values if threshold is None else np.where(values, above_threshold(threshold), threshold)
