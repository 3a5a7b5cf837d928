"""Whether rows are totals, and which columns then hold their sizes and their squares."""

from collections.abc import Sequence

import numpy as np

from pslb_stream.support.direction import lower_is_better
from pslb_stream.support.names import words

from ..arms import is_summary
from ..sample import SIZES, ColumnSample

_QUALIFIERS = {
    "total", "of", "unique", "number", "num", "nb", "no", "daily", "new", "active", "all", "sample",
    "page", "emails", "email", "user", "visitor", "event", "events", "request", "session", "row",
    "rows", "unit", "units", "ad", "cumulative", "cum", "running", "to", "date", "in", "test",
}  # fmt: skip
_FAILURES = {"failures", "failed", "misses", "unconverted", "nonconversions"}
_PEOPLE = {"visitors", "users", "participants", "customers", "recipients", "exposed", "assigned"}
_SQUARES = {"squares", "squared", "square", "sq", "sqr", "sumsq", "sumsquares", "ss", "sumsqr"}
_SPREADS = dict.fromkeys(_SQUARES, "squares") | dict.fromkeys(("var", "variance"), "variance")
_SPREADS |= dict.fromkeys(("std", "stddev", "stdev", "sd", "deviation"), "deviation")
_FILLERS = {"sum", "of", "total", "standard", "dev", "samp", "pop", "mean", "avg"}
# From this size on, a row is not taken for one very active user.
_LARGE = 50


def names_sizes(column: ColumnSample) -> bool:
    """Such as "unique visitors", and not "converted_users" or "bytes_sent"."""
    return bool(column.words & SIZES) and column.words <= SIZES | _QUALIFIERS


def names_failures(name: str) -> bool:
    """Such as "not_converted", which beside the successes makes up the count."""
    found = words(name)
    return (
        bool(found)
        and (found[0] in ("not", "no", "non") or bool(_FAILURES & set(found)))
        and "of" not in found
    )


def spread_kind(name: str) -> str | None:
    """What a column of this name holds: "squares", "variance" or "deviation"."""
    return next((_SPREADS[word] for word in words(name) if word in _SPREADS), None)


def size_columns(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """Those that count by name, people before their visits."""
    # As "converted count" does beside "converted sum".
    summed = [c.words - {"sum", "mean"} for c in columns if c.words & {"sum", "mean"}]
    found = [
        column
        for column in columns
        if column.whole
        and (names_sizes(column) or (column.words & SIZES and column.words - SIZES in summed))
    ]
    return sorted(found, key=lambda column: not column.words & _PEOPLE)


def count_column(
    others: Sequence[ColumnSample],
    arm: ColumnSample,
    reward: ColumnSample,
    times: Sequence[ColumnSample],
) -> ColumnSample | None:
    """The column of sizes, if the rows are plainly totals. `times` are a date and an hour."""
    if any(column.names_people for column in others) or not arm.row_count:
        return None
    keys = [arm, *times, *([reward] if reward.binary else [])]
    if len({column.row_count for column in (*keys, reward, *others)}) > 1:
        return None
    rows, moments = arm.row_count, len({*zip(*(time.codes for time in times), strict=True)})
    unique, keyed = (
        len({*zip(*(key.codes for key in each), strict=True)}) == rows >= 1.5 * moments
        for each in (
            keys,
            [*keys, *(c for c in others if divides(c) and 2 * len(c.values) <= rows)],
        )
    )
    for column in size_columns([*others, reward]):
        large = np.nanmedian(column.numbers) >= _LARGE and not reward.binary
        if column is not reward and (unique or (large and (keyed or _balanced(arm)))):
            return column
    if not unique or reward.binary:
        return None
    failures = [c for c in others if names_failures(c.name) and c.whole and reward.whole]
    return next(iter(failures or [c for c in others if counts_events(c, arm, reward)]), None)


def divides(column: ColumnSample) -> bool:
    """Whether it could tell apart several totals of one arm and time."""
    return not column.dated and (
        not column.measured or column.names_segments or "id" in column.words
    )


def subtotal_value(column: ColumnSample) -> str | None:
    """The value, such as "All devices", whose rows include those of the other values."""
    found = [value for value in column.filled if is_summary(value)]
    return found[0] if found and len(column.filled) > 1 and not column.measured else None


def _balanced(arm: ColumnSample) -> bool:
    """Randomised events hardly ever split exactly evenly, and totals nearly always do."""
    return bool(np.ptp(np.bincount(arm.codes)) <= max(1, 0.1 * arm.row_count**0.5))


def squares_column(others: Sequence[ColumnSample], metric: str, only: bool) -> ColumnSample | None:
    """One that is named after the metric, or after none if that is the `only` amount."""
    for column in others:
        about = column.words - _SPREADS.keys() - _FILLERS
        ours = about <= set(words(metric)) and (bool(about) or only)
        if spread_kind(column.name) and column.measured and ours:
            return column
    return None


def counts_events(column: ColumnSample, arm: ColumnSample, reward: ColumnSample) -> bool:
    rows = np.isfinite(column.numbers + reward.numbers)
    if not column.whole or not rows.any() or lower_is_better(column.name):
        return False
    sizes, sums = column.numbers[rows], reward.numbers[rows]
    if names_sizes(column):
        return bool(np.median(sizes) >= (5 if _balanced(arm) else _LARGE) and sizes.min() >= 0)
    if np.median(sizes) < 100:
        return False
    budgets = np.bincount(arm.codes[rows], sizes) / np.bincount(arm.codes[rows]).clip(1)
    balanced = _balanced(arm) or budgets.max() > 1.3 * np.median(budgets[budgets > 0])
    counts = reward.whole and np.median(sums) >= 3 and (sums <= sizes).all()
    if not (balanced and counts and np.median(sums / sizes.clip(1)) < 0.8):
        return False
    steady = len(sizes) < 10 or sizes.std() < 0.1 * sizes.mean() or not sums.std()
    serial = len(sizes) >= 10 and (np.diff(sizes) > 0).all()
    return bool(
        not serial
        and not lower_is_better(reward.name)
        and (steady or np.corrcoef(sizes, sums)[0, 1] > 0.5)
    )
