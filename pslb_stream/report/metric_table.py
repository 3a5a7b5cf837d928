"""The table of metric by arm, in words, as the terminal and the page show it."""

import math
from collections.abc import Iterator

import msgspec

from ..status import Comparison, MetricStatus, Status
from .phrases import amount, change, direction, label, level, lift_with_interval


class Row(msgspec.Struct):
    """`drawn` has the difference's lower bound, estimate and upper bound, scaled to lie from -1
    to 1. `tone` is "good", "bad" or empty."""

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


def metric_rows(status: Status, most: int = 100, only: str | None = None) -> list[Row]:
    """For each metric the control, and then the other arms from the best down."""
    sign = -1 if status.goal == "max" else 1
    arms = sorted(
        (arm for arm in status.arms if only in (None, arm.name) or arm.name == status.control),
        key=lambda a: (a.name != status.control, math.inf if a.mean is None else sign * a.mean),
    )
    events = {arm.name: arm.events for arm in arms[:most]}
    return [row for metric in status.metrics for row in _rows(status, metric, events)]


def _rows(status: Status, metric: MetricStatus, events: dict[str, int]) -> Iterator[Row]:
    compared = {c.arm: c for c in status.comparisons if c.metric == metric.name and c.arm in events}
    ends = [abs(end or 0) for c in compared.values() for end in (c.lower, c.upper, c.difference)]
    reach = max(ends, default=0) or 1
    means = {arm.name: arm.mean for arm in status.arms if metric.role == "main"} | metric.means
    for arm, count in events.items():
        row = Row(label(metric), direction(metric), arm, count, level(metric, means.get(arm)))
        row.remark = "control" * (arm == status.control)
        if (c := compared.get(arm)) and c.difference is not None:
            row.lift = lift_with_interval(c, metric)
            lower, upper = (
                -reach if c.lower is None else c.lower,
                reach if c.upper is None else c.upper,
            )
            row.drawn = tuple(round(value / reach, 4) for value in (lower, c.difference, upper))
            if not status.held:
                row.remark, row.tone = _remark(c, metric)
                lasting = c.long_run_lower, c.long_run_upper
                row.long_run = (
                    "" if None in lasting else " to ".join(change(metric, e) for e in lasting)
                )
        if arm in status.dropped:
            row.remark, row.long_run = ", ".join(filter(None, ["dropped", row.remark])), ""
        yield row


def _remark(comparison: Comparison, metric: MetricStatus) -> tuple[str, str]:
    limit, standing = comparison.limit or "", comparison.standing(metric.goal) or ""
    if metric.role == "guardrail":
        state = "not yet within" if limit == "open" else limit
        tone = {"within": "good", "past": "bad"}.get(limit, "")
        return f"{state} {amount(metric, metric.tolerance)}", tone
    if limit == "past":
        return "harmful", "bad"
    tone = {"better": "good", "worse": "bad"}.get(standing, "")
    return standing or "no worse" * (limit == "within"), tone
