"""Which column says what was shown, or else whether each file or sheet is an arm."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.names import usual_control, words

from ...errors import InputError, Question
from ...ingest.names import fold
from ..names import FILE, SHEET, listing, usual_rank, word_set
from ..sample import SIZE_WORDS, ColumnSample
from ..tables.table import LogTable
from .chooser import RoleChooser
from .rewards import named_rewards

# A column's score is the sum of the points that its name and its values earn.
_POINTS_BY_USUAL_RANK = {0: 4.0, 1: 2.5}
_POINTS_FOR_A_WORD = 2.0
_POINTS_FOR_KNOWN_ARMS = 6.0
_POINTS_FOR_ARM_LIKE_VALUES = 3.0
_POINTS_FOR_ANOTHER_USE = -2.0
# From this score a column is taken without a question, unless another comes within the margin.
CLEAR_SCORE = 2.0
_MARGIN = 0.45

_ARM_WORDS = word_set(
    "arm variant variation group grp treatment version condition cond bucket cohort campaign test "
    "experiment promotion headline ab design creative label build layout branch assignment split "
    "cell variante gruppe grupo groupe treated exposed"
)
_ARM_OR_SEGMENT_WORDS = word_set("segment cohort promotion promo page plan tier category")
_ARM_NAME = re.compile(
    r"(.* )?(control|ctrl|con|treat\w*|test|variant|variation|exp|experiment\w*|exposed|baseline"
    r"|original|old|new|canary|stable|holdout|champion|challenger|placebo|kontroll\w*) ?\d*( .*)?"
    r"|((group|version|arm) )?[a-e]|v\d"
)


def choose_arm(chooser: RoleChooser) -> None:
    """Choose the column of arms, or take each file or sheet as one arm."""
    given = chooser.options.arm
    if chooser.options.past_traffic and not _had_arms(chooser):
        chooser.roles.columns["arm"] = FILE
        chooser.roles.labels = {table.name: "everyone" for table in chooser.roles.tables}
        return
    if given in (FILE, SHEET) and given not in chooser.header:
        _take_tables_as_arms(chooser, given)
        return
    if chooser.take_given("arm", given):
        return
    scores = {column.name: arm_score(column, chooser.known_arms) for column in chooser.free}
    possible = (column for column in chooser.free if scores[column.name] > -np.inf)
    ranked = sorted(possible, key=lambda column: -scores[column.name])
    usual = [column for column in ranked if usual_rank("arm", column.name) == 0]
    if len(usual) == 1 and (scores[usual[0].name] > CLEAR_SCORE + 1 or usual[0] is ranked[0]):
        chooser.take_likeliest("arm", usual)
    elif ranked and scores[ranked[0].name] >= CLEAR_SCORE:
        best, *others = ranked
        close = (column for column in others if scores[column.name] > scores[best.name] - _MARGIN)
        chooser.take_likeliest("arm", [best, *(c for c in close if not _same_partition(best, c))])
    else:
        _choose_without_a_clear_column(chooser, ranked)


def has_arm(chooser: RoleChooser) -> bool:
    """Return whether the tables have the column of arms that was named, or else a clear one."""
    if chooser.options.arm is not None:
        return chooser.has(chooser.options.arm)
    return any(arm_score(column, chooser.known_arms) >= CLEAR_SCORE for column in chooser.free)


def arm_score(column: ColumnSample, known_arms: Collection[str]) -> float:
    """Return how much speaks for a column as that of the arms, or -inf if it cannot be."""
    rank = usual_rank("arm", column.name)
    hopeless = 1.0 if rank == 0 else -np.inf
    if column.dated:
        return hopeless
    values = set[str]()
    for value in column.filled:
        values.add(fold(value))
        if len(values) > MAX_ARMS:
            break
    few = len(values) <= 20 or len(values) <= min(MAX_ARMS, column.row_count / 2)
    measurement = column.measured and not column.whole and len(values) > 5
    if measurement or not few:
        return hopeless
    if column.row_count and not values:
        return -1.0

    score = 0.0
    counts_something = column.measured and (len(values) > 5 or bool(column.words & SIZE_WORDS))
    if rank is not None:
        score += _POINTS_BY_USUAL_RANK[rank]
    elif column.words & _ARM_WORDS and not counts_something and "id" not in column.words:
        score += _POINTS_FOR_A_WORD

    if values & set(known_arms) and not column.measured:
        score += _POINTS_FOR_KNOWN_ARMS
    elif _look_like_arms(values):
        score += _POINTS_FOR_ARM_LIKE_VALUES
    elif _is_segment(column) or column.names_events:
        score += _POINTS_FOR_ANOTHER_USE

    # One value alone costs little, since a log that is grouped by arm begins with only one.
    if len(values) < 2 and rank != 0:
        score -= 1
    # These two only break ties.
    if not column.measured:
        score += 0.1
    if _is_even(column):
        score += 0.2
    return score


def _had_arms(chooser: RoleChooser) -> bool:
    """Return whether a log of past traffic is that of an earlier test.

    A column such as "campaign" or "version" is no sign of that unless one value is a control.
    """
    if chooser.options.arm is not None:
        return chooser.options.arm != "none" or "none" in chooser.header
    return any(
        usual_rank("arm", column.name) == 0
        or usual_control(column.filled)
        or not set(chooser.known_arms).isdisjoint(map(fold, column.filled))
        for column in chooser.free
        if arm_score(column, chooser.known_arms) >= CLEAR_SCORE
    )


def _choose_without_a_clear_column(chooser: RoleChooser, ranked: list[ColumnSample]) -> None:
    if _has_arms_side_by_side(chooser.free):
        raise InputError(
            f"{chooser.source} seems to have columns for each arm. Give each arm its own rows, "
            f"as with pandas.melt, or its own file or sheet. {listing(chooser.header)}"
        )
    tables = chooser.roles.tables
    kind = SHEET if len({table.file for table in tables}) == 1 else FILE
    labels = _table_labels(tables, kind).values()
    plain_labels = list(filter(_is_plain_label, ranked))
    if len(tables) > 1 and (_look_like_arms(labels) or not plain_labels):
        if not (_look_like_arms(labels) or set(map(fold, labels)) & set(chooser.known_arms)):
            problem = f"No column says which option was shown. Is each {kind[1:]} an arm?"
            chooser.questions.append(Question(f"{problem} {listing(chooser.header)}", arm=kind))
        _take_tables_as_arms(chooser, kind)
    elif plain_labels:
        chooser.take_likeliest("arm", plain_labels)
    else:
        rewards = named_rewards(chooser.free, None)
        spare = [column for column in ranked if len(column.filled) > 1 and column not in rewards]
        chooser.take_likeliest("arm", spare, sure=False)


def _take_tables_as_arms(chooser: RoleChooser, kind: str) -> None:
    chooser.roles.columns["arm"] = kind
    chooser.roles.labels = _table_labels(chooser.roles.tables, kind)


def _look_like_arms(names: Collection[str]) -> bool:
    """Return whether all the names are usual for arms, or one is a whole word for a control."""
    texts = [" ".join(words(name)) for name in names]
    if not texts:
        return False
    return all(map(_ARM_NAME.fullmatch, texts)) or len(usual_control(texts) or "") > 5


def _is_plain_label(column: ColumnSample) -> bool:
    """Return whether a column is text with a few values, and nothing says that they are no arms."""
    special = column.measured or column.dated or _is_segment(column) or column.names_events
    return not special and 2 <= len(column.filled) <= 20 and not column.names_people


def _has_arms_side_by_side(columns: Sequence[ColumnSample]) -> bool:
    """Return whether two names differ only in an arm, as control_visitors and test_visitors do."""
    stems = Counter[str]()
    for column in columns:
        arms = [word for word in words(column.name) if _ARM_NAME.fullmatch(word) or word == "t"]
        if column.measured and len(arms) == 1:
            stems[" ".join(word for word in words(column.name) if word != arms[0])] += 1
    return max(stems.values(), default=0) > 1


def _is_segment(column: ColumnSample) -> bool:
    return column.names_segments and not column.words & _ARM_OR_SEGMENT_WORDS


def _is_even(column: ColumnSample) -> bool:
    """Return whether a column's values are equally common, as arms mostly are, unlike traits."""
    counts = np.bincount(column.codes)
    return len(counts) > 1 and bool(np.ptp(counts) < 5 * counts.mean() ** 0.5)


def _same_partition(one: ColumnSample, other: ColumnSample) -> bool:
    """Return whether two columns are, but for a few rows, two names for the same groups."""
    if one.row_count != other.row_count or not one.row_count:
        return False
    _, pair_counts = np.unique(one.codes * len(other.values) + other.codes, return_counts=True)
    groups = min(len(one.values), len(other.values))
    return bool(groups > 1 and np.sort(pair_counts)[-groups:].sum() > 0.95 * one.row_count)


def _table_labels(tables: Sequence[LogTable], kind: str) -> dict[str, str]:
    """Return the arm that each table would be, by the table's name."""
    files = _file_labels([table.file for table in tables])
    return {t.name: t.sheet if kind == SHEET and t.sheet else files[t.file] for t in tables}


def _file_labels(paths: Sequence[str]) -> dict[str, str]:
    """Return each file's name without the words that all of them share.

    >>> list(_file_labels(["x/ab_control.csv.gz", "x/ab_test.csv.gz"]).values())
    ['control', 'test']
    """
    paths = list(dict.fromkeys(paths))
    names = [Path(path.removesuffix(".gz")).stem for path in paths]
    if len(set(names)) == 1:  # Such as control/results.csv.
        names = [Path(path).parent.name or path for path in paths]
    parts = [re.split(r"(?<=[\s_-])|(?=[\s_-])", name) for name in names]
    prefix = _shared_length(parts)
    suffix = _shared_length([part[::-1] for part in parts])
    short = ["".join(part[prefix : len(part) - suffix]) for part in parts]
    return dict(zip(paths, short if all(short) else names, strict=True))


def _shared_length(sequences: Sequence[Sequence[str]]) -> int:
    columns = zip(*sequences, strict=False)
    return len(list(takewhile(lambda items: len(set(items)) == 1, columns)))
