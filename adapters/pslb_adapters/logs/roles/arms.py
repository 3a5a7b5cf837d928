"""Which column says what was shown, or else whether each file or sheet is an arm."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.names import usual_control, words

from ...ingest.arm_names import fold
from ..names import usual_rank
from ..sample import SIZES, ColumnSample

# A score from which a column is taken without a question, if no other comes near.
CLEAR = 2.0
_WORDS = {
    "arm", "variant", "variation", "group", "grp", "treatment", "version", "condition", "cond",
    "bucket", "cohort", "campaign", "test", "experiment", "promotion", "headline", "ab", "design",
    "creative", "label", "build", "layout", "branch", "assignment", "split", "cell", "variante",
    "gruppe", "grupo", "groupe", "treated", "exposed",
}  # fmt: skip
# These name segments or arms.
_EITHER = {"segment", "cohort", "promotion", "promo", "page", "plan", "tier", "category"}
_VALUE = re.compile(
    r"(.* )?(control|ctrl|con|treat\w*|test|variant|variation|exp|experiment\w*|exposed|baseline"
    r"|original|old|new|canary|stable|holdout|champion|challenger|placebo|kontroll\w*) ?\d*( .*)?"
    r"|((group|version|arm) )?[a-e]|v\d"
)


def looks_like_arms(names: Collection[str]) -> bool:
    texts = [" ".join(words(name)) for name in names]
    named = [bool(_VALUE.fullmatch(text)) for text in texts]
    return bool(texts) and (all(named) or len(usual_control(texts) or "") > 5)


def arm_score(column: ColumnSample, known: Collection[str]) -> float:
    """How much speaks for it. `known` are folded names that the user has given to arms."""
    values, rank = set[str](), usual_rank("arm", column.name)
    for value in column.filled:
        values.add(fold(value))
        if len(values) > MAX_ARMS:
            break
    few = len(values) <= 20 or len(values) <= min(MAX_ARMS, column.row_count / 2)
    if column.dated or not few or (column.measured and not column.whole and len(values) > 5):
        return 1.0 if rank == 0 else -np.inf
    score = {0: 4.0, 1: 2.5}.get(9 if rank is None else rank, 0.0)
    counted = column.measured and (len(values) > 5 or bool(column.words & SIZES))
    if not score and column.words & _WORDS and not counted and "id" not in column.words:
        score = 2.0
    if column.row_count and not values:
        return -1.0
    if values & set(known) and not column.measured:
        score += 6
    elif looks_like_arms(values):
        score += 3
    elif _is_segment(column) or column.names_events:
        score -= 2
    # In a log that is grouped by arm, the first rows have only one.
    return (
        score
        - (len(values) < 2 and rank != 0)
        + 0.1 * (not column.measured)
        + 0.2 * _is_even(column)
    )


def is_plain_label(column: ColumnSample) -> bool:
    """Text with a few values, and nothing to say that they are not arms."""
    special = column.measured or column.dated or _is_segment(column) or column.names_events
    return not special and 2 <= len(column.filled) <= 20 and not column.names_people


def has_arms_in_names(columns: Sequence[ColumnSample]) -> bool:
    """Whether the arms stand side by side, as in control_visitors and test_visitors."""
    stems = Counter(
        " ".join(word for word in words(c.name) if word != marks[0])
        for c in columns
        if c.measured
        and len(marks := [w for w in words(c.name) if _VALUE.fullmatch(w) or w == "t"]) == 1
    )
    return max(stems.values(), default=0) > 1


def _is_segment(column: ColumnSample) -> bool:
    return column.names_segments and not column.words & _EITHER


def _is_even(column: ColumnSample) -> bool:
    """As randomised arms mostly are, and customers' traits are not."""
    counts = np.bincount(column.codes)
    return len(counts) > 1 and bool(np.ptp(counts) < 5 * counts.mean() ** 0.5)


def same_partition(one: ColumnSample, other: ColumnSample) -> bool:
    """Whether two columns are, but for a few rows, two names for the same groups."""
    if one.row_count != other.row_count or not one.row_count:
        return False
    pairs = np.unique(one.codes * len(other.values) + other.codes, return_counts=True)[1]
    size = min(len(one.values), len(other.values))
    return bool(size > 1 and np.sort(pairs)[-size:].sum() > 0.95 * one.row_count)


def file_labels(paths: Sequence[str]) -> dict[str, str]:
    """Each file's name, without the words that all of them share.

    >>> list(file_labels(["x/ab_control.csv.gz", "x/ab_test.csv.gz"]).values())
    ['control', 'test']
    """
    paths = list(dict.fromkeys(paths))
    names = [Path(path.removesuffix(".gz")).stem for path in paths]
    if len(set(names)) == 1:  # Such as control/results.csv.
        names = [Path(path).parent.name or path for path in paths]
    parts = [re.split(r"(?<=[\s_-])|(?=[\s_-])", name) for name in names]
    start, end = _shared(parts), _shared([part[::-1] for part in parts])
    short = ["".join(part[start : len(part) - end]) for part in parts]
    return dict(zip(paths, short if all(short) else names, strict=True))


def _shared(parts: Sequence[Sequence[str]]) -> int:
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*parts, strict=False))))
