"""Whether rows are totals, and which columns then hold their sizes and their squares."""

from collections.abc import Sequence

import numpy as np

from pslb_stream.support.names import lower_is_better, words

from ...errors import InputError
from ..arms import is_summary
from ..names import NONE, metric_role, plain, word_set
from ..sample import SIZE_WORDS, ColumnSample
from .chooser import MOST_SAMPLED_TABLES, RoleChooser

# Words that may stand beside "visitors" and its like in the name of a count.
_QUALIFIERS = word_set(
    "total of unique number num nb no daily new active all sample page emails email user visitor "
    "event events request session row rows unit units ad cumulative cum running to date in test"
)
_FAILURE_WORDS = word_set("failures failed misses unconverted nonconversions")
_PEOPLE_WORDS = word_set("visitors users participants customers recipients exposed assigned")
_SPREAD_KINDS = (
    dict.fromkeys(word_set("squares squared square sq sqr sumsq sumsquares ss sumsqr"), "squares")
    | dict.fromkeys(("var", "variance"), "variance")
    | dict.fromkeys(("std", "stddev", "stdev", "sd", "deviation"), "deviation")
)
_SPREAD_FILLERS = word_set("sum of total standard dev samp pop mean avg")
_KEY_WORDS = word_set("id key index idx no nr uuid hash zip row weight")
# From this size on, a row is not taken for one very active user.
_LARGE = 50


def choose_totals(chooser: RoleChooser) -> None:
    """Choose the column of counts if the rows are totals, and then the columns that go with it."""
    options, roles = chooser.options, chooser.roles
    reward = chooser.column("reward")
    if not chooser.take_given("count", options.count) and not options.unit:
        _refuse_stacked_totals(chooser)
        if reward is not None and (count := _count_column(chooser, reward)):
            roles.columns["count"] = count.name
    if "count" not in roles.columns:
        return
    roles.divided = any(map(_could_divide_totals, chooser.free)) or bool(reward and reward.binary)
    _keep_only_subtotals(chooser)
    _choose_squares(chooser)


def visitor_counts(chooser: RoleChooser) -> ColumnSample | None:
    """Return the column of counts in a table that has no row for each unit, if it is one."""
    given = chooser.options.count
    if given is not None and given != "none":
        return next((c for c in chooser.sample if plain(c.name) == plain(given)), None)
    if chooser.options.unit or any(column.names_people for column in chooser.sample):
        return None
    return next(iter(size_columns(chooser.free)), None)


def names_sizes(column: ColumnSample) -> bool:
    """Return whether a name is like "unique visitors", and unlike "converted_users"."""
    return bool(column.words & SIZE_WORDS) and column.words <= SIZE_WORDS | _QUALIFIERS


def names_failures(name: str) -> bool:
    """Return whether a name is like "not_converted", which with the successes makes the count."""
    found = words(name)
    if not found or "of" in found:  # As in "no of visitors".
        return False
    return found[0] in ("not", "no", "non") or not _FAILURE_WORDS.isdisjoint(found)


def spread_kind(name: str) -> str | None:
    """Return what a column of this name holds: "squares", "variance", "deviation" or None."""
    return next((_SPREAD_KINDS[word] for word in words(name) if word in _SPREAD_KINDS), None)


def is_quantity(column: ColumnSample) -> bool:
    """Return whether a column has numbers that are no dates, ids, row numbers or spreads."""
    is_key = not _KEY_WORDS.isdisjoint(words(column.name)[-1:])
    if not column.measured or column.dated or column.names_people or is_key:
        return False
    steps = np.diff(column.numbers)
    numbers_the_rows = len(steps) > 2 and bool((steps == 1).all())
    return not numbers_the_rows and spread_kind(column.name) is None


def size_columns(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """Return the columns that are counts by their names, people before their visits."""
    # "converted count" is one if there is a "converted sum".
    summed = [c.words - {"sum", "mean"} for c in columns if c.words & {"sum", "mean"}]
    found = [
        column
        for column in columns
        if column.whole
        and (
            names_sizes(column)
            or (column.words & SIZE_WORDS and column.words - SIZE_WORDS in summed)
        )
    ]
    return sorted(found, key=lambda column: not column.words & _PEOPLE_WORDS)


def counts_events(column: ColumnSample, arm: ColumnSample, reward: ColumnSample) -> bool:
    """Return whether a column behaves like the number of events that each row's reward sums up."""
    rows = np.isfinite(column.numbers + reward.numbers)
    if not column.whole or not rows.any() or lower_is_better(column.name):
        return False
    sizes, sums = column.numbers[rows], reward.numbers[rows]
    if names_sizes(column):
        return bool(np.median(sizes) >= (5 if _is_balanced(arm) else _LARGE) and sizes.min() >= 0)

    # With no name to go by, the rewards must be successes out of large sizes.
    successes = reward.whole and np.median(sums) >= 3 and (sums <= sizes).all()
    if not successes or np.median(sizes) < 100 or np.median(sums / sizes.clip(1)) >= 0.8:
        return False
    # A trait of randomised users would not differ by arm, as the traffic of totals may.
    mean_sizes = np.bincount(arm.codes[rows], sizes) / np.bincount(arm.codes[rows]).clip(1)
    differs_by_arm = mean_sizes.max() > 1.3 * np.median(mean_sizes[mean_sizes > 0])
    ever_rising = len(sizes) >= 10 and (np.diff(sizes) > 0).all()
    if not (_is_balanced(arm) or differs_by_arm) or ever_rising or lower_is_better(reward.name):
        return False
    # Where the sizes vary, the successes must vary with them.
    steady = len(sizes) < 10 or sizes.std() < 0.1 * sizes.mean() or not sums.std()
    return bool(steady or np.corrcoef(sizes, sums)[0, 1] > 0.5)


def _count_column(chooser: RoleChooser, reward: ColumnSample) -> ColumnSample | None:
    """Return the column of sizes, if the rows are plainly totals."""
    others = chooser.free
    arm = chooser.column("arm") or _table_of_each_row(chooser)
    times = [column for role in ("time", "clock") if (column := chooser.column(role))]
    if any(column.names_people for column in others) or not arm.row_count:
        return None
    if any(column.row_count != arm.row_count for column in (*times, reward, *others)):
        return None

    # Rewards of 0 and 1 are those of events, unless a column is named like a count.
    sizes = size_columns([*others, reward])
    if reward.binary and not sizes:
        return None

    def identify_rows(keys: Sequence[ColumnSample]) -> bool:
        # Events with a time of their own differ too, but totals share their times among the arms.
        return _combinations(keys) == arm.row_count >= 1.5 * _combinations(times)

    # Totals may have one row for the successes, and one for the failures.
    keys = [arm, *times, reward] if reward.binary else [arm, *times]
    segments = [c for c in others if _could_divide_totals(c) and 2 * len(c.values) <= arm.row_count]
    one_row_each = identify_rows(keys)
    like_totals = identify_rows(keys + segments) or _is_balanced(arm)
    for column in sizes:
        large = np.nanmedian(column.numbers) >= _LARGE and not reward.binary
        if column is not reward and (one_row_each or (large and like_totals)):
            return column
    if not one_row_each or reward.binary:
        return None
    failures = [c for c in others if names_failures(c.name) and c.whole and reward.whole]
    return next(iter(failures or [c for c in others if counts_events(c, arm, reward)]), None)


def _combinations(columns: Sequence[ColumnSample]) -> int:
    return len(set(zip(*(column.codes.tolist() for column in columns), strict=True)))


def _table_of_each_row(chooser: RoleChooser) -> ColumnSample:
    """Return a stand-in for the column of arms, where each file or sheet is an arm."""
    tables = chooser.roles.tables[:MOST_SAMPLED_TABLES]
    codes = np.repeat(np.arange(len(tables)), [table.sampled_rows for table in tables])
    return ColumnSample(NONE, [table.name for table in tables], codes)


def _is_balanced(arm: ColumnSample) -> bool:
    """Return whether the arms have equally many rows, as totals do and randomised events hardly."""
    return bool(np.ptp(np.bincount(arm.codes)) <= max(1, 0.1 * arm.row_count**0.5))


def _could_divide_totals(column: ColumnSample) -> bool:
    """Return whether a column could tell apart several totals of one arm and time."""
    has_labels = not column.measured or column.names_segments or "id" in column.words
    return has_labels and not column.dated


def _keep_only_subtotals(chooser: RoleChooser) -> None:
    """Keep only the rows of a value such as "All devices", which include the other rows."""
    for column in chooser.free:
        value = next(filter(is_summary, column.filled), None)
        if value is not None and len(column.filled) > 1 and not column.measured:
            chooser.take_match(f"whole {column.name}", column.name, value)
            chooser.notes.append(
                f"Only the rows whose {column.name} is {value!r} count, as they include the others."
            )


def _choose_squares(chooser: RoleChooser) -> None:
    """Give each metric the spread that is named after it, or a bare one if it is alone."""
    options, roles = chooser.options, chooser.roles
    only_amount = not options.metrics and not any(map(is_quantity, chooser.free))
    chooser.take_given("squares", options.squares)
    metrics = {"squares": "reward"} | {f"squares {n}": metric_role(n) for n in options.metrics}
    for role, metric in metrics.items():
        if role in roles.given:
            continue
        for column in chooser.free:
            subject = column.words - _SPREAD_KINDS.keys() - _SPREAD_FILLERS
            belongs = subject <= set(words(roles.columns[metric])) if subject else only_amount
            if spread_kind(column.name) and column.measured and belongs:
                roles.columns[role] = column.name
                break


def _refuse_stacked_totals(chooser: RoleChooser) -> None:
    """Refuse a table with visitors and conversions in one column, told apart by another."""
    if any(column.names_people for column in chooser.sample):
        return
    labels = [c for c in chooser.sample if not c.measured and 1 < len(c.filled) <= 50]
    has_sizes = any(np.nanmedian(column.numbers) > 20 for column in size_columns(chooser.free))
    funnel_steps = [column for column in labels if column.names_events and has_sizes]
    metric_names = [
        column
        for column in labels
        if column.words & {"metric", "measure"}
        and set(map(plain, column.filled)) & {"visitors", "users", "impressions"}
    ]
    if stacked := funnel_steps or metric_names:
        raise InputError(
            f"{chooser.source} seems to hold totals with a row for each {stacked[0].name}. Give "
            "the visitors and the outcomes their own columns, as with pandas.pivot. If each row "
            "is one user, pass --count none."
        )
