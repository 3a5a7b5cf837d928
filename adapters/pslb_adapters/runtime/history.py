"""An engine together with a bounded record of how its estimates moved."""

from typing import Any, NamedTuple

import numpy as np

from pslb_stream import Batch, Engine, Status
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.support.arrays import Floats

MAX_POINTS = 200
# With more arms than this beside the control, the chart shows only means.
_MOST_LIFTS = 8
_FIRST, _LEAST_STEP, _GROWTH = 32, 512, 0.03


class _Point(NamedTuple):
    numbers: Floats
    time: str | None
    lifts: list[float | None]


class History:
    """Rows of the event count, then each arm's mean, lower and upper bound.

    Points fall at fixed event counts, so a restart or another batch size gives the same ones.
    """

    def __init__(self, saved: list[list[Any]] | None = None) -> None:
        """A saved row may end with a list of its time and its lifts."""
        rows: list[list[Any]] = [
            r if isinstance(r[-1], list) else [*r, [None]] for r in saved or []
        ]
        self._points = [_Point(np.array(row, float), rest[0], rest[1:]) for *row, rest in rows]

    @property
    def due(self) -> int:
        """The event count of the next point."""
        if not self._points:
            return _FIRST
        last = int(self._points[-1].numbers[0])
        return last + min(last, max(_LEAST_STEP, int(last * _GROWTH)))

    def add(self, status: Status) -> None:
        points = [*self._points, _point(status)]  # A new list, so that copies stay as they were.
        if len(points) > MAX_POINTS:
            events = np.array([point.numbers[0] for point in points])
            del points[1 + int((events[2:] - events[:-2]).argmin())]
        self._points = points

    def dump(self) -> list[list[Any]]:
        pairs = zip(self.rows(), self._points, strict=True)
        return [[*row, [point.time, *point.lifts]] for row, point in pairs]

    def rows(self, latest: Status | None = None) -> list[list[float | None]]:
        """As JSON values, ending with `latest` if that is newer."""
        return [[None if v != v else v for v in p.numbers.tolist()] for p in self._ending(latest)]

    def chart(self, latest: Status) -> dict[str, Any]:
        """What the dashboard draws."""
        points = self._ending(latest)
        times, lifts = [point.time for point in points], [point.lifts for point in points]
        return {
            "status": latest,
            "history": self.rows(latest),
            "times": times,
            "lifts": lifts,
            "table": metric_rows(latest),
        }

    def observe(self, engine: Engine, batch: Batch) -> None:
        """Feed `engine`, pausing at each event count where a point is due."""
        columns: list[Any] = [batch.arms, batch.rewards, batch.propensities, batch.times]
        begin = 0
        while begin < len(columns[0]):
            due = self.due
            part = slice(begin, begin + max(due - engine.events, 1))
            pieces: list[Any] = [None if column is None else column[part] for column in columns]
            others: dict[str, Any] = dict(batch.metrics or {})
            pieces.append({name: column[part] for name, column in others.items()})
            engine.observe_many(*pieces)
            if engine.events >= due:
                self.add(engine.status())
            begin = part.stop

    def _ending(self, latest: Status | None) -> list[_Point]:
        last = self._points[-1].numbers[0] if self._points else 0
        return [*self._points, _point(latest)] if latest and latest.events > last else self._points


def _point(status: Status) -> _Point:
    values = [value for arm in status.arms for value in (arm.mean, arm.lower, arm.upper)]
    numbers = [status.events, *(None if v is None else float(f"{v:.7g}") for v in values)]
    main = [c for c in status.comparisons if c.metric == status.metrics[0].name]
    lifts = [v and float(f"{v:.4g}") for c in main for v in (c.lift, c.lift_lower, c.lift_upper)]
    return _Point(np.array(numbers, float), status.time, lifts if len(main) <= _MOST_LIFTS else [])
