"""What a chart of a finished run shows: each arm's lift over time, or else its mean."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from pslb_stream import Status
from pslb_stream.report.phrases import label
from pslb_stream.support.arrays import Floats

COLOURS = ("#2563eb", "#d97706", "#0d9488", "#c026d3", "#dc2626", "#4d7c0f", "#7c3aed", "#64748b")


@dataclass(frozen=True)
class Series:
    """`lines` has, for each arm, rows of the estimate and its two bounds at each of `x`.

    The first intervals are huge, so the axis goes from `low` to `high` and `lines` keep near that.
    """

    title: str
    x: list[datetime] | list[float]
    lines: dict[str, Floats]
    low: float
    high: float
    percentages: bool

    @classmethod
    def of(cls, chart: dict[str, Any]) -> "Series":
        """From `History.chart`."""
        status: Status = chart["status"]
        metric, rows = (
            status.metrics[0],
            np.array(chart["history"], float).reshape(-1, 1 + 3 * len(status.arms)),
        )
        names, values = [arm.name for arm in status.arms], rows[:, 1:]
        compared = [c.arm for c in status.comparisons if c.metric == metric.name]
        lifts = [row + [None] * (3 * len(compared) - len(row)) for row in chart["lifts"]]
        by_lift = bool(compared and lifts) and any(value is not None for value in lifts[-1])
        if by_lift:
            names, values = compared, np.array(lifts, float)
        table = values.reshape(len(rows), len(names), 3).transpose(1, 2, 0)
        shown = np.argsort(
            -np.nan_to_num(table[:, 0, -1:].sum(axis=1)) * (1 if status.goal == "max" else -1)
        )
        shown = np.sort(shown[: len(COLOURS)])
        later = table[shown][:, :, rows[:, 0] >= 0.3 * status.events]
        known = [*later[np.isfinite(later)].tolist(), *[0.0] * by_lift] or [0.0]
        margin = 0.08 * (max(known) - min(known)) or 0.01
        low, high = min(known) - margin, max(known) + margin
        table[:, 1] = np.nan_to_num(table[:, 1], nan=low)
        table[:, 2] = np.nan_to_num(table[:, 2], nan=high)
        table[:, 1:] = table[:, 1:].clip(low, high)
        dated = all(chart["times"]) and len(set(chart["times"])) > 1
        x = (
            [datetime.fromisoformat(t).replace(tzinfo=None) for t in chart["times"]]
            if dated
            else rows[:, 0].tolist()
        )
        title = (
            f"Lift in {label(metric)} over {status.control}" if by_lift else f"Mean {label(metric)}"
        )
        lines = {names[arm]: table[arm] for arm in shown}
        return cls(f"{title}, so far", x, lines, low, high, by_lift or metric.rate)
