"""Completing the `[metrics]` tables from a log."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pslb_stream.support.names import lower_is_better

from ..commentary import Commentary
from ..names import metric_role
from ..spool import Chunk
from .declared import ANY_RANGE


@dataclass
class _MetricSummary:
    """A metric's extremes in the whole log, and its sum in the control."""

    low: float = math.inf
    high: float = -math.inf
    control_sum: float = 0.0


def usual_range(low: float, high: float) -> tuple[float, float]:
    """Return the range to assume for values from `low` to `high`."""
    if low >= 0 and high <= 1:
        return 0.0, 1.0
    if 0 < low <= high / 2:
        low = 0.0
    return (min(low, 0), max(high, 0)) if low == high else (low, high)


def infer_metric_tables(
    declared: Mapping[str, Any],
    chunks: Iterable[Chunk],
    control: int | None,
    as_served: bool,
    commentary: Commentary,
) -> dict[str, dict[str, Any]]:
    """Return the tables with the ranges and baselines that they lack. `control` is an arm index."""
    tables = {name: dict(table) for name, table in declared.get("metrics", {}).items()}
    summaries, control_events = {name: _MetricSummary() for name in tables}, 0
    for chunk in chunks if tables else ():
        in_control = chunk["arm"] == control
        control_events += (chunk["count"][in_control] if "count" in chunk else in_control).sum()
        for name, summary in summaries.items():
            values = chunk[metric_role(name)]
            summary.low = min(summary.low, float(values.min()))
            summary.high = max(summary.high, float(values.max()))
            summary.control_sum += values[in_control].sum()

    for name, table in tables.items():
        summary = summaries[name]
        exact = table.get("intervals", declared.get("intervals", "exact")) == "exact"
        if not table.keys() & {"reward_range", "threshold"} and (exact or not as_served):
            table["reward_range"] = usual_range(summary.low, summary.high)
            if table["reward_range"] != (0, 1):
                commentary.estimated.append(f"the range of {name}")
        if "%" in str(table.get("tolerance")) and "baseline" not in table:
            low, high = table.get("reward_range", ANY_RANGE)
            mean = float(f"{summary.control_sum / max(control_events, 1):.3g}")
            table["baseline"] = min(max(mean, low), high)
            commentary.detail(f"The control's mean {name} is {table['baseline']:g}.")
        if "goal" not in table:
            way = "Lower" if lower_is_better(name) else "Higher"
            say = commentary.note if "tolerance" in table else commentary.detail
            say(f"{way} {name} is taken as better ({name}:min or {name}:max).")
    return tables
