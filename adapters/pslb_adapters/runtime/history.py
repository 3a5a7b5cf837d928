"""A bounded record of how an engine's estimates moved, from which its charts are drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from pslb_stream import Batch, Engine, Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.support.arrays import Floats

from ..ingest.records import rows_of

MAX_POINTS = 200
# With more arms than this beside the control, the chart shows only means.
_MOST_LIFTS = 8
# The steps between points double at first, up to the least step, and later grow with the events.
_FIRST_POINT = 32
_LEAST_STEP = 512
_GROWTH = 0.03


class _Point(NamedTuple):
    """The status at one event count.

    `means` has each arm's mean, lower and upper bound, and `lifts` the same for each comparison.
    """

    events: int
    means: Floats
    time: str | None
    lifts: list[float | None]

    @classmethod
    def of(cls, status: Status) -> "_Point":
        means = [value for arm in status.arms for value in (arm.mean, arm.lower, arm.upper)]
        main = [each for each in status.comparisons if each.metric == status.metrics[0].name]
        if len(main) > _MOST_LIFTS:
            main = []
        lifts = [value for each in main for value in (each.lift, each.lift_lower, each.lift_upper)]
        rounded = np.array(_rounded(means, digits=7), float)
        return cls(status.events, rounded, status.time, _rounded(lifts, digits=4))

    @classmethod
    def of_saved(cls, row: list[Any]) -> "_Point":
        """A saved row ends with a list of its time and lifts, except in format 1."""
        events, *means = row
        ending: list[Any] = means.pop() if isinstance(means[-1], list) else [None]
        return cls(int(events), np.array(means, float), ending[0], ending[1:])

    def row(self) -> list[float | None]:
        means = (None if math.isnan(value) else value for value in self.means.tolist())
        return [float(self.events), *means]


class History:
    """Points fall at fixed event counts, so a restart or another batch size gives the same ones."""

    def __init__(self, saved: list[list[Any]] | None = None) -> None:
        self._points = [_Point.of_saved(row) for row in saved or []]

    @property
    def due(self) -> int:
        """The event count of the next point."""
        if not self._points:
            return _FIRST_POINT
        last = self._points[-1].events
        return last + min(last, max(_LEAST_STEP, int(last * _GROWTH)))

    def add(self, status: Status) -> None:
        """Add a point. If there are then too many, the one with the closest neighbours goes."""
        points = [*self._points, _Point.of(status)]  # A new list, so that copies stay as they were.
        if len(points) > MAX_POINTS:
            events = np.array([point.events for point in points])
            del points[1 + int((events[2:] - events[:-2]).argmin())]
        self._points = points

    def observe(self, engine: Engine, batch: Batch) -> None:
        """Give an engine a batch of arrays, pausing at each event count where a point is due."""
        begin = 0
        while begin < np.size(batch.rewards):
            due = self.due
            rows = slice(begin, begin + max(due - engine.events, 1))
            part = rows_of(batch, rows)
            engine.observe_many(
                part.arms, part.rewards, part.propensities, part.times, part.metrics
            )
            if engine.events >= due:
                self.add(engine.status())
            begin = rows.stop

    def dump(self) -> list[list[Any]]:
        """Return the points in the form that is stored."""
        return [[*point.row(), [point.time, *point.lifts]] for point in self._points]

    def rows(self) -> list[list[float | None]]:
        """Return, for each point, the event count and then each arm's mean and bounds."""
        return [point.row() for point in self._points]

    def chart(self, latest: Status) -> dict[str, Any]:
        """Return what the dashboard draws, ending with the latest status."""
        points = self._points
        if latest.events > (points[-1].events if points else 0):
            points = [*points, _Point.of(latest)]
        return {
            "status": latest,
            "history": [point.row() for point in points],
            "times": [point.time for point in points],
            "lifts": [point.lifts for point in points],
            "table": metric_rows(latest),
        }


def _rounded(values: list[float | None], digits: int) -> list[float | None]:
    return [None if value is None else float(f"{value:.{digits}g}") for value in values]
