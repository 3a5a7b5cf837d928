"""Telling an engine how its experiment was steered, by the times of the events."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from pslb_stream import Batch, Engine, Source
from pslb_stream.design import Design
from pslb_stream.spec.steering import Steering, SteeringChange
from pslb_stream.support.arrays import Flags, Floats, Ints

from .records import rows_of


def tell_exposure(engine: Engine, steering: Steering, since: float | None = None) -> None:
    """Tell the engine what share of the traffic entered, from a time on or from the start."""
    if since is None:
        engine.set_exposure(steering.at(-np.inf).share)
    for change in steering.changes:
        if since is None or change.time >= since:
            _tell_share(engine, steering, change)


def admitted(steering: Steering, names: list[str], arms: Ints, times: Floats) -> Flags:
    """Return `Steering.admits` for many exposures, whose `arms` are indices into `names`."""
    starts = [-np.inf, *(change.time for change in steering.changes)]
    table = np.array([[steering.admits(name, start) for name in names] for start in starts])
    admits: Flags = table[np.searchsorted(starts, times, side="right") - 1, arms]
    return admits


def propensities_at(steering: Steering, engine: Engine, arms: Ints, times: Floats) -> Floats:
    """Return the chance that each arm had at its event's time, which is 0 once it was dropped."""
    experiment, drops = engine.experiment, steering.drops
    starts = sorted({-np.inf, *drops.values()})
    dropped_at = np.array([drops.get(name, np.inf) for name in experiment.names])
    table = Design.of(experiment).weights * (np.array(starts)[:, None] < dropped_at)
    table /= table.sum(axis=1, keepdims=True)
    shares: Floats = table[np.searchsorted(starts, times, side="right") - 1, arms]
    return shares


class SteeredSource:
    """A source whose engine is told of each change when the events reach it, as the service's is.

    Its batches hold arrays of arm indices and of Unix seconds. An arm is dropped before the first
    unit whose `window` was still open then, since such units may have been moved to the control.
    """

    def __init__(
        self, source: Source, engine: Engine, steering: Steering, window: float = 0.0
    ) -> None:
        self._source, self._engine = source, engine
        self._steering, self._window = steering, window

    def batches(self, position: Any = None) -> Iterator[Batch]:
        """Yield the source's batches, cut where a change falls inside one."""
        self._engine.set_exposure(self._steering.at(-np.inf).share)
        due = [change for change in self._steering.changes if change.state != "ended"]
        for batch in self._source.batches(position):
            while due:
                rows = [self._row_of(change, batch) for change in due]
                if (row := min(rows)) > _size(batch):
                    break
                # Only a batch's last part moves the position, or says that the stream is complete.
                before = rows_of(batch, slice(row))
                yield dataclasses.replace(
                    before, position=position, complete_until=None, final=False
                )
                batch = rows_of(batch, slice(row, None))
                self._apply(due.pop(rows.index(row)))
            yield batch
            position = batch.position
        for change in due:
            self._apply(change)

    def _row_of(self, change: SteeringChange, batch: Batch) -> int:
        """Return before which row a change is due, or a number beyond the batch if it is not."""
        size, rows = _size(batch), []
        if change.events is not None:
            rows.append(max(change.events - self._engine.events, 0))
        if change.drop is None or change.events is None:
            times = [total["time"] for total in batch.totals] if batch.totals else batch.times
            since = change.time if change.drop is None else change.time - self._window
            reached = np.flatnonzero(np.asarray([] if times is None else times, float) >= since)
            rows += reached[:1].tolist()
        closes = batch.complete_until
        if batch.final or (isinstance(closes, float | int) and closes >= change.time):
            rows.append(size)
        return min(rows, default=size + 1)

    def _apply(self, change: SteeringChange) -> None:
        _tell_share(self._engine, self._steering, change)
        if change.drop is not None:
            self._engine.drop_arm(change.drop)


def _tell_share(engine: Engine, steering: Steering, change: SteeringChange) -> None:
    enrolment = steering.at(change.time)
    if enrolment.state != "ended" and (change.state or change.exposure is not None):
        engine.set_exposure(enrolment.share, change.time)


def _size(batch: Batch) -> int:
    return len(batch.totals) or np.size(batch.rewards)
