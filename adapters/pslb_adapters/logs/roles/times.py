"""Which columns say when a row happened, and when its outcome did."""

from collections.abc import Sequence

import numpy as np

from ..names import plain, usual_places, usual_rank, word_set
from ..sample import ColumnSample
from .chooser import RoleChooser

_TIME_OF_DAY_NAMES = ("hour", "time", "timeofday", "hourofday")
_EXPOSURE_WORDS = word_set(
    "exposure exposed assigned assignment enrolled enrollment first event visit start started "
    "entered sent time timestamp"
)
# These depend on what happened after the arm was shown.
_OUTCOME_WORDS = word_set(
    "last end ended converted conversion purchase purchased churn churned cancelled canceled "
    "completed clicked paid refunded"
)
_UNRELATED_WORDS = word_set(
    "birth birthday birthdate dob born expiry expires export exported updated modified loaded "
    "snapshot"
)


def choose_time(chooser: RoleChooser, of_outcomes: bool = False) -> None:
    """Choose the time column of a log or of a table of outcomes, with any column of its hours."""
    flag = "outcome-time" if of_outcomes else "time"
    given = chooser.options.outcome_time if of_outcomes else chooser.options.time
    if given is not None and "," in given and given not in chooser.header:
        date, _, clock = given.partition(",")
        chooser.take_given("time", date, flag)
        chooser.take_given("clock", clock, flag)
    elif chooser.take_given("time", given, flag):
        return
    elif candidates := _time_columns(chooser.free, of_outcomes):
        chooser.take_likeliest("time", candidates, flag=flag)
        if hours := _clock_column(chooser.free, candidates[0]):
            chooser.roles.columns["clock"] = hours.name
    else:
        chooser.notes += [
            f"{column.name!r} holds no times, as in {column.filled[0]!r:.40}."
            for column in chooser.free
            if usual_rank("time", column.name) is not None
        ]


def choose_outcome_time(chooser: RoleChooser) -> None:
    """Choose the column of the orders' own times, in a table that is joined already."""
    if chooser.take_given("outcome_time", chooser.options.outcome_time, "outcome-time"):
        return
    if reward := chooser.column("reward"):
        for column in chooser.free:
            if column.dated and column.could_date(reward):
                chooser.roles.columns["outcome_time"] = column.name
                return


def _time_columns(columns: Sequence[ColumnSample], of_outcomes: bool) -> list[ColumnSample]:
    """Return the likeliest column of times, or several if their names are equally usual."""
    named = (c for c in columns if usual_rank("time", c.name) is not None)
    possible = [c for c in named if c.dated or c.measured or not c.filled]
    usual = [possible[i] for i in usual_places([c.name for c in possible], "time")]
    if usual_dates := [column for column in usual if column.dated or not column.filled]:
        return usual_dates
    # Dates under any name are better than plain numbers under a usual one.
    likely = _OUTCOME_WORDS if of_outcomes else _EXPOSURE_WORDS
    excluded = _UNRELATED_WORDS if of_outcomes else _UNRELATED_WORDS | _OUTCOME_WORDS
    dated = [c for c in columns if c.dated and c.present.mean() > 0.9 and not c.words & excluded]
    return sorted(dated, key=lambda c: (not c.words & likely, not _comes_in_runs(c)))[:1] or usual


def _clock_column(columns: Sequence[ColumnSample], time: ColumnSample) -> ColumnSample | None:
    """Return the column with the time of day, if the time column has only dates."""
    rank = usual_rank("time", time.name)
    # The second rank of usual names is "date" and its like.
    only_dates = rank == 1 or (rank is None and not any(":" in value for value in time.filled[:20]))
    if not only_dates:
        return None
    return next((c for name in _TIME_OF_DAY_NAMES for c in columns if plain(c.name) == name), None)


def _comes_in_runs(column: ColumnSample) -> bool:
    """Return whether a column's values never come back, as in a file that is sorted by it."""
    return bool((np.diff(column.codes) >= 0).all())
