"""Which column says when."""

from collections.abc import Sequence

import numpy as np

from ..names import plain, usual_rank
from ..sample import ColumnSample

_TIME_OF_DAY = ("hour", "time", "timeofday", "hourofday")
_FIRST = {
    "exposure", "exposed", "assigned", "assignment", "enrolled", "enrollment", "first", "event",
    "visit", "start", "started", "entered", "sent", "time", "timestamp",
}  # fmt: skip
_NEVER = {
    "birth", "birthday", "birthdate", "dob", "born", "expiry", "expires", "export", "exported",
    "updated", "modified", "loaded", "snapshot",
}  # fmt: skip
# These depend on what happened after the arm was shown.
_LATER = {
    "last", "end", "ended", "converted", "conversion", "purchase", "purchased", "churn", "churned",
    "cancelled", "canceled", "completed", "clicked", "paid", "refunded",
}  # fmt: skip


def time_columns(columns: Sequence[ColumnSample], outcomes: bool) -> list[ColumnSample]:
    """More than one only if several have equally usual names."""
    ranks = {
        column.name: rank
        for column in columns
        if (rank := usual_rank("time", column.name)) is not None
        and (column.dated or column.measured or not column.filled)
    }
    usual = [
        column for column in columns if ranks.get(column.name) == min(ranks.values(), default=0)
    ]
    if any(column.dated or not column.filled for column in usual):
        return [column for column in usual if column.dated or not column.filled]
    dated = [
        column
        for column in columns
        if column.dated
        and column.present.mean() > 0.9
        and not column.words & (_NEVER if outcomes else _NEVER | _LATER)
    ]
    likely = _LATER if outcomes else _FIRST
    return sorted(dated, key=lambda c: (not c.words & likely, not _in_runs(c)))[:1] or usual


def clock_column(columns: Sequence[ColumnSample], time: ColumnSample) -> ColumnSample | None:
    """A time of day that goes with a date."""
    rank = usual_rank("time", time.name)
    if rank != 1 and (rank is not None or any(":" in value for value in time.filled[:20])):
        return None
    return next((c for name in _TIME_OF_DAY for c in columns if plain(c.name) == name), None)


def _in_runs(column: ColumnSample) -> bool:
    """Whether its values never come back, as in a file that is sorted by it."""
    return bool((np.diff(column.codes) >= 0).all())
