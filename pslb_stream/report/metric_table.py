"""The table of metric by arm, in words, as the terminal and the page show it."""

import math
from collections.abc import Iterator

import msgspec

from ..status import Comparison, MetricStatus, Status, leading_conclusion
from .conclusion import as_concluded
from .phrases import amount, change, direction, label, level, lift_with_interval


class MetricRow(msgspec.Struct):
    """One arm on one metric, in words.

    `drawn` has the difference's lower bound, estimate and upper bound, scaled to lie from -1 to 1.
    `tone` is "good", "bad" or empty.
    """

    metric: str
    direction: str
    arm: str
    events: int
    mean: str
    lift: str = ""
    long_run: str = ""
    remark: str = ""
    tone: str = ""
    drawn: tuple[float, ...] = ()


def metric_rows(status: Status, most: int = 100, only: str | None = None) -> list[MetricRow]:
    """Return for each metric the control's row, and then the other arms' from the best down.

    There are at `most` so many arms, or `only` the one of this name beside the control. Where the
    conclusion leads, the figures are its own.
    """
    is_held = bool(status.held)
    reference = "control"
    if conclusion := leading_conclusion(status):
        is_held = conclusion.action == "fix"
        reference = "runner-up" if status.control is None else reference
        status = as_concluded(status, conclusion)
    first = status.control if reference == "control" else None
    sign = -1 if status.goal == "max" else 1
    arms = sorted(
        (arm for arm in status.arms if only in (None, arm.name) or arm.name == status.control),
        key=lambda a: (a.name != first, math.inf if a.mean is None else sign * a.mean),
    )
    events = {arm.name: arm.events for arm in arms[:most]}
    rows = [row for metric in status.metrics for row in _rows(status, metric, events, is_held)]
    for row in rows:
        if row.arm == status.control:
            row.remark = reference
    return rows


def _rows(
    status: Status, metric: MetricStatus, events: dict[str, int], is_held: bool
) -> Iterator[MetricRow]:
    """Yield one metric's rows, for the arms whose `events` are given and in their order."""
    compared = {c.arm: c for c in status.comparisons if c.metric == metric.name and c.arm in events}
    ends = [abs(end or 0) for c in compared.values() for end in (c.lower, c.upper, c.difference)]
    reach = max(ends, default=0) or 1
    means = {arm.name: arm.mean for arm in status.arms if metric.role == "main"} | metric.means
    for arm, count in events.items():
        row = MetricRow(label(metric), direction(metric), arm, count, level(metric, means.get(arm)))
        if (c := compared.get(arm)) and c.difference is not None:
            row.lift = lift_with_interval(c, metric)
            lower = -reach if c.lower is None else c.lower
            upper = reach if c.upper is None else c.upper
            row.drawn = tuple(round(value / reach, 4) for value in (lower, c.difference, upper))
            if not is_held:
                row.remark, row.tone = _remark(c, metric)
                row.long_run = _long_run(c, metric)
        if arm in status.dropped:
            row.remark = f"dropped, {row.remark}" if row.remark else "dropped"
            row.long_run = ""
        yield row


def _long_run(comparison: Comparison, metric: MetricStatus) -> str:
    lower, upper = comparison.long_run_lower, comparison.long_run_upper
    if lower is None or upper is None:
        return ""
    return f"{change(metric, lower)} to {change(metric, upper)}"


def _remark(comparison: Comparison, metric: MetricStatus) -> tuple[str, str]:
    """Return a few words on what is shown about the arm, and their tone."""
    limit = comparison.limit or ""
    if metric.role == "guardrail":
        tone = {"within": "good", "past": "bad"}.get(limit, "")
        if not metric.tolerance:
            return {"within": "no harm shown", "past": "harmful"}.get(limit, ""), tone
        undecided = "not yet within" if comparison.p_value is None else "not shown within"
        state = undecided if limit == "open" else limit
        return f"{state} {amount(metric, metric.tolerance)}", tone
    if limit == "past":
        return "harmful", "bad"
    if standing := comparison.standing(metric.goal):
        return standing, "good" if standing == "better" else "bad"
    return "no worse" if limit == "within" else "", ""
