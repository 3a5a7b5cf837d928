"""Running totals, each of which includes all the earlier ones."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from pslb_stream.support.names import words

from ...errors import Question
from ..spool import Chunk, pick
from .sums import squares_role

_CUMULATIVE = {"cumulative", "cum", "cumul", "cumsum", "kumuliert"}
_RUNNING_WORDS = _CUMULATIVE | {"running", "accumulated", "todate", "ytd"}


def named_running(name: str) -> bool:
    """Return whether a column's name says that it is a running total."""
    return bool(set(words(name)) & _RUNNING_WORDS) or "to date" in " ".join(words(name))


def is_running(totals: Chunk, count_name: str) -> bool:
    """Return whether totals in order are running ones, by their name or by how every arm grows.

    Growth that may as well be that of the traffic raises a `Question`.
    """
    by_arm = (pick(totals, totals["arm"] == arm) for arm in np.unique(totals["arm"]))
    arms = [own for own in by_arm if len(own["arm"]) > 1]
    if not arms:
        return False
    count_steps = np.hstack([np.diff(own["count"]) for own in arms])
    sum_steps = np.hstack([np.diff(own["reward"]) for own in arms])
    if named_running(count_name):
        return bool((count_steps < 0).mean() <= 0.25)
    if (count_steps < 0).mean() > 0.1 or (sum_steps < 0).mean() > 0.1 or not np.median(count_steps):
        return False
    if all(own["count"][0] <= 3 * np.median(np.diff(own["count"][:4])) for own in arms):
        return True  # They began near nothing.
    if len(count_steps) < 3 * len(arms):
        return False
    # Separate days differ by chance. Running totals share most of their events, and cannot.
    rate = sum(own["reward"].sum() for own in arms) / sum(own["count"].sum() for own in arms)
    pair_sizes = np.hstack([own["count"][1:] + own["count"][:-1] for own in arms])
    variances = (rate * (1 - rate) * pair_sizes).clip(1e-9)
    if 0 < rate < 1 and np.mean((sum_steps - rate * count_steps) ** 2 / variances) < 0.25:
        return True
    raise Question(
        f"{count_name!r} only ever grows. Does each row include the earlier ones (--running), or "
        "is the traffic rising (--no-running)?",
        no_running="",
    )


def increments(totals: Chunk, sums: Sequence[str], rates: Collection[str]) -> Chunk:
    """Return what each row adds to the one before it, without rows that a later one corrects.

    Working back from the last, a time is kept only if every arm can have grown from it, so that the
    increments add up to the last row. To the columns in `rates`, an event adds 0 or 1.
    """
    roles, arms = ["count", *sums], totals["arm"]
    figures = np.array([totals[role] for role in roles]).T
    added, kept = figures.copy(), np.zeros(len(arms), bool)
    starts = np.unique(totals["bucket"], return_index=True)[1].tolist()
    later_row: dict[int, int] = {}
    for begin, end in reversed(list(pairwise([*starts, len(arms)]))):
        row_of = {int(arms[row]): row for row in range(begin, end)}
        steps = {a: figures[later_row[a]] - figures[r] for a, r in row_of.items() if a in later_row}
        has_every_arm = row_of.keys() >= {arm for arm in later_row if arm in arms[:begin]}
        named_steps = (dict(zip(roles, step, strict=True)) for step in steps.values())
        if has_every_arm and all(_is_possible(step, rates) for step in named_steps):
            for arm, step in steps.items():
                added[later_row[arm]] = step
            later_row |= row_of
            kept[begin:end] = True
    return pick(totals | dict(zip(roles, added.T, strict=True)), kept)


def _is_possible(step: dict[str, float], rates: Collection[str]) -> bool:
    """Return whether some events could have added this to a running total."""
    count = step["count"]
    if not all(0 <= step[role] <= count for role in rates):
        return False
    for role in (role for role in step if role.startswith(("reward", "metric "))):
        squares = step.get(squares_role(role))
        if squares is not None and squares * count < step[role] ** 2 * (1 - 1e-6):
            return False
    return count > 0 or not any(step.values())
