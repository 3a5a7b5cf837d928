"""What a chart of a finished run shows: each arm's lift over time, or else its mean."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from pslb_stream import Status
from pslb_stream.report.phrases import label
from pslb_stream.status import leading_conclusion
from pslb_stream.support.arrays import Floats

COLOURS = ("#2563eb", "#d97706", "#0d9488", "#c026d3", "#dc2626", "#4d7c0f", "#7c3aed", "#64748b")
# The first intervals are huge, so the axis is fitted to the points after this share of the events.
_SETTLED_SHARE = 0.3


class Band(NamedTuple):
    """One arm's estimate and its interval, at each point of a chart."""

    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class ChartData:
    """A chart's data, ready to be drawn by plotly or as SVG.

    Attributes:
        x: The time of each point, or else its number of events.
        bands: By arm, for the best few. The bounds are cut to the axis.
        low: Where the axis begins.
        high: Where it ends.
        percentages: Whether the axis is read in percent.
    """

    title: str
    x: list[datetime] | list[float]
    bands: dict[str, Band]
    low: float
    high: float
    percentages: bool

    @classmethod
    def of(cls, chart: dict[str, Any]) -> "ChartData":
        """Make the chart's data from what `History.chart` returns."""
        status: Status = chart["status"]
        metric = status.metrics[0]
        rows = np.array(chart["history"], float).reshape(-1, 1 + 3 * len(status.arms))
        events = rows[:, 0]
        if lifts := _lifts(status, chart["lifts"]):
            title = f"Lift in {label(metric)} over {status.control}, so far"
        else:
            title = f"Mean {label(metric)}, so far"
        if leading_conclusion(status):
            title += ", with any-time bands"
        bands = _best(lifts or _bands([arm.name for arm in status.arms], rows[:, 1:]), status.goal)

        settled = np.array(list(bands.values()))[:, :, events >= _SETTLED_SHARE * status.events]
        shown = settled[np.isfinite(settled)].tolist()
        if lifts or not shown:
            shown.append(0.0)
        margin = 0.08 * (max(shown) - min(shown)) or 0.01
        low, high = min(shown) - margin, max(shown) + margin
        bands = {
            arm: band._replace(
                lower=np.nan_to_num(band.lower, nan=low).clip(low, high),
                upper=np.nan_to_num(band.upper, nan=high).clip(low, high),
            )
            for arm, band in bands.items()
        }

        x = events.tolist()
        if all(chart["times"]) and len(set(chart["times"])) > 1:
            x = [datetime.fromisoformat(time).replace(tzinfo=None) for time in chart["times"]]
        return cls(title, x, bands, low, high, bool(lifts) or metric.rate)


def _bands(arms: list[str], rows: Floats) -> dict[str, Band]:
    """Split rows that have each arm's estimate, lower bound and upper bound in turn."""
    return {arm: Band(*rows[:, 3 * place : 3 * place + 3].T) for place, arm in enumerate(arms)}


def _lifts(status: Status, rows: list[list[float | None]]) -> dict[str, Band]:
    """Return the main metric's lifts, or nothing if none is known at the last point."""
    arms = [each.arm for each in status.comparisons if each.metric == status.metrics[0].name]
    if not (arms and rows) or all(value is None for value in rows[-1]):
        return {}
    padded = [row + [None] * (3 * len(arms) - len(row)) for row in rows]
    return _bands(arms, np.array(padded, float))


def _best(bands: dict[str, Band], goal: str) -> dict[str, Band]:
    """Keep as many of the best arms as there are colours, in their own order."""

    def last_estimate(arm: str) -> float:
        return float(np.nan_to_num(bands[arm].estimate[-1:].sum()))

    best = sorted(bands, key=last_estimate, reverse=goal == "max")[: len(COLOURS)]
    return {arm: band for arm, band in bands.items() if arm in best}
