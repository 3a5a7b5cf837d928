"""The table of metric by arm, with each interval drawn."""

import math

from pslb_stream import Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.report.phrases import level

from ...monitoring.overview import Overview
from .console import print_table, say

_MOST_ARMS = 20
_HALF_WIDTH = 6


def print_comparisons(status: Status, overview: Overview, only: str | None = None) -> None:
    """Print each metric's mean and lift in each arm, or in the control and the arm `only`."""
    rows = metric_rows(status, _MOST_ARMS, only)
    main = status.metrics[0]
    own_intervals = {
        a.name: f"{level(main, a.lower)} to {level(main, a.upper)}" for a in status.arms
    }
    cells = []
    previous_metric = None
    for row in rows:
        is_main = row.metric == rows[0].metric
        metric = "" if row.metric == previous_metric else row.metric
        events = f"{row.events:,}" if is_main else ""
        if overview.against:
            interval = [row.lift, f"{_drawn(row.drawn)} {row.remark}"]
        else:
            interval = [own_intervals[row.arm] if is_main else "", ""]
        cells.append([metric, row.arm, events, row.mean, *interval])
        previous_metric = row.metric
    heading = f"lift ({overview.intervals})" if overview.against else overview.intervals
    print_table(["metric", "arm", "users", "mean", heading, ""], cells, words=2, last_words=1)
    if only is None and len(status.arms) > _MOST_ARMS:
        say(f"  and {len(status.arms) - _MOST_ARMS} more arms; --json lists them all.", "dim")
    for row in rows:
        if row.long_run and overview.kind == "proved":
            say(f"  In the long run, {row.arm} differs from {status.control} by {row.long_run}.")


def _drawn(points: tuple[float, ...]) -> str:
    """Draw a lower end, an estimate and an upper end, each from -1 to 1, with a bar at 0.

    They are rounded away from 0, so that an end that is not 0 never touches the bar.

    >>> _drawn((0.01, 0.5, 1))
    '······│──●───'
    """
    width = 2 * _HALF_WIDTH + 1
    if not points:
        return " " * width
    lower, estimate, upper = (
        _HALF_WIDTH + int(math.copysign(math.ceil(abs(point) * _HALF_WIDTH), point))
        for point in points
    )
    marks = ["─" if lower <= position <= upper else "·" for position in range(width)]
    marks[_HALF_WIDTH] = "┼" if lower <= _HALF_WIDTH <= upper else "│"
    marks[estimate] = "●"
    return "".join(marks)
