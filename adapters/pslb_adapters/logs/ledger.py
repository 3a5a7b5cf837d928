"""The rewards that a log has lost, each with its place in the log.

A decision is judged on the losses up to its own place, and the ranges that losses are measured in
may be inferred only after the read. So they are kept, and added up when they are needed.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pslb_stream import Experiment
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.spec.metrics import metrics_of
from pslb_stream.support.arrays import Floats, Ints

from ..ingest.deduplicator import IdConflict, book_conflict
from ..ingest.names import KnownNames
from .spool import Chunk, Spool, keep

if TYPE_CHECKING:
    from ..attribution.duckdb_executor import AttributedUnits


class Places(NamedTuple):
    """Where some rows lie in a log: their times, or without times the events before them.

    `day_first` has their times under the other reading of dates such as 03/04/2026.
    """

    usual: Ints
    day_first: Ints

    @classmethod
    def at(cls, places: Ints) -> "Places":
        return cls(places, places)

    def of(self, rows: Ints | list[int]) -> "Places":
        return Places(self.usual[rows], self.day_first[rows])


class _Correction(NamedTuple):
    place: Places
    arm: str
    conflict: IdConflict
    reward: float


class LossLedger:
    """Keeps lost values on disk. `left_out` counts by cause what attribution has rejected.

    Set `day_first` once the log's dates are known to have the day before the month.
    """

    def __init__(self, stack: ExitStack) -> None:
        self.left_out: Counter[str] = Counter()
        self.day_first = False
        self._spool = stack.enter_context(closing(Spool()))
        self._arms: dict[str, int] = {}
        self._corrections: list[_Correction] = []

    def __len__(self) -> int:
        """A number that grows whenever something is added."""
        return len(self._spool) + len(self._corrections)

    def add_events(self, places: Places, arms: Sequence[str], values: Sequence[Floats]) -> None:
        """Record events that were left out, with a column for each metric. NaN is unreadable."""
        for metric, column in enumerate(values):
            self._append(places, self._codes(arms), metric, column, np.full(len(arms), np.nan))

    def add_correction(self, place: Places, arm: str, conflict: IdConflict, reward: float) -> None:
        """Record an event that came again under its id, and said something else."""
        self._codes([arm])
        self._corrections.append(_Correction(place, arm, conflict, reward))

    def add_units(self, places: Places, units: "AttributedUnits", names: Sequence[str]) -> None:
        """Record what units that count have lost. This is `book_losses` for many at once."""
        codes = self._codes(names)
        for metric, columns in enumerate(units.metrics):
            if columns.intended is None or columns.unreadable is None:
                continue
            rows = np.flatnonzero(columns.unreadable)
            unknown = np.full(len(rows), np.nan)
            self._append(places.of(rows), codes[units.arms[rows]], metric, unknown, unknown)
            rows = np.flatnonzero(~np.isnan(columns.intended))
            arms = codes[units.arms[rows]]
            self._append(places.of(rows), arms, metric, columns.intended[rows], columns.value[rows])

    def losses(self, experiment: Experiment, until: float = math.inf) -> Rejections:
        """Return the losses of the experiment's arms up to a place in the log, with no counts."""
        rejections, metrics = Rejections(), list(metrics_of(experiment).values())
        known = KnownNames(experiment.names)
        names = {
            text: known.names[arm] for text in self._arms if (arm := known.find(text)) is not None
        }
        texts, reading = list(self._arms), "day_first" if self.day_first else "usual"
        for chunk in self._spool.chunks():
            metric = metrics[chunk["metric"][0]]
            lost = keep(chunk, chunk[reading] <= until)
            for code in np.unique(lost["arm"]).tolist():
                if texts[code] in names:
                    own = keep(lost, lost["arm"] == code)
                    counted = own["counted"].clip(*metric.reported_range)
                    rejections.lose_many(names[texts[code]], metric, own["value"], counted)
        for place, text, conflict, reward in self._corrections:
            if text in names and getattr(place, reading)[0] <= until:
                book_conflict(rejections, metrics, names[text], conflict, reward)
        return rejections

    def _codes(self, arms: Sequence[str]) -> Ints:
        return np.array([self._arms.setdefault(arm, len(self._arms)) for arm in arms], np.int32)

    def _append(
        self, places: Places, arms: Ints, metric: int, values: Floats, counted: Floats
    ) -> None:
        chunk: Chunk = {"arm": arms, "value": values, "counted": counted}
        self._spool.append(chunk | places._asdict() | {"metric": np.full(len(arms), metric, "i1")})
