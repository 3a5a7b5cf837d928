"""The table of metric by arm, with each interval drawn."""

import math

from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.report.phrases import level

from .console import print_table, say

_MOST_ARMS = 20
_HALF_WIDTH = 6


def print_comparisons(status: Status, only: str | None = None) -> None:
    rows, main = metric_rows(status, _MOST_ARMS, only), status.metrics[0]
    own = {a.name: f"{level(main, a.lower)} to {level(main, a.upper)}" for a in status.arms}
    cells = []
    for place, row in enumerate(rows):
        named, first = (
            not place or row.metric != rows[place - 1].metric,
            row.metric == rows[0].metric,
        )
        start = [row.metric * named, row.arm, f"{row.events:,}" * first, row.mean]
        compared = [row.lift, f"{_drawn(row.drawn)} {row.remark}"]
        cells.append([*start, *(compared if status.control else [own[row.arm] * first, ""])])
    interval = f"{100 * (1 - status.delta):.12g}% interval"
    last = f"lift ({interval})" if status.control else interval
    print_table(["metric", "arm", "events", "mean", last, ""], cells, words=2, last_words=1)
    if only is None and len(status.arms) > _MOST_ARMS:
        say(f"  and {len(status.arms) - _MOST_ARMS} more arms; --json lists them all.", "dim")
    for row in rows:
        if row.long_run:
            say(f"  In the long run, {row.arm} differs from {status.control} by {row.long_run}.")


def _drawn(ends: tuple[float, ...]) -> str:
    """With a bar at 0. An end that is not 0 never touches it."""
    if not ends:
        return " " * (2 * _HALF_WIDTH + 1)
    lower, middle, upper = (
        _HALF_WIDTH + int(math.copysign(math.ceil(abs(end) * _HALF_WIDTH), end)) for end in ends
    )
    marks = ["─" if lower <= place <= upper else "·" for place in range(2 * _HALF_WIDTH + 1)]
    marks[_HALF_WIDTH] = "┼" if lower <= _HALF_WIDTH <= upper else "│"
    marks[middle] = "●"
    return "".join(marks)
