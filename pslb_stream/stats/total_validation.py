"""The checks on totals: rows that each sum up many events of one arm."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..errors import EventError
from ..spec.declarations import UNBOUNDED
from ..spec.metrics import Metric, metrics_of
from ..support.arrays import Floats
from ..support.config import MAX_EVENTS, MAX_MAGNITUDE, suggest
from .event_validation import EventValidator

KEYS = ("id", "time", "arm", "count", "sum", "squares", "propensity", "metrics")
# Sums come rounded, so they may miss what is possible by this part.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Total:
    """A valid total. Its `propensity` is NaN if the design's weight applies.

    `tallies` has a row for each metric, the main one first, with its rescaled count, sum and
    squares. `sum` is the main metric's, as it was given. `leave_range` says for each metric whether
    its values must lie outside a range that allows that.
    """

    id: str | None
    time: float | None
    arm: int
    count: int
    sum: float
    propensity: float
    tallies: Floats
    leave_range: tuple[bool, ...]

    @cached_property
    def figures(self) -> str:
        """All that it says, as text by which a repeat can be told from a restatement."""
        # A database that sums in parallel gives other last digits each time.
        sums = [f"{value:.9g}" for value in self.tallies.ravel().tolist()]
        return f"{self.arm} {self.time} {self.count} {sums}"


class _Tally(NamedTuple):
    events: float
    total: float
    squares: float


class TotalValidator:
    """Turns mappings into totals, or raises an `EventError`."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._validator = EventValidator(design.experiment)
        self._main, *self._others = metrics_of(design.experiment).values()

    def one(self, row: Any) -> Total:
        """Return a mapping with the `KEYS` as a total."""
        if not isinstance(row, Mapping):
            raise EventError("malformed", "Give each total as a mapping with arm, count and sum.")
        for key in row.keys() - set(KEYS):
            raise EventError("malformed", f"Unknown key {key!r:.80}. {suggest(str(key), KEYS)}")
        if row.get("arm") is None:
            raise EventError("missing_arm", "The total has no 'arm'.")
        valid_reward = self._main.reward_range[0]
        arm, _, propensity = self._validator.one(row["arm"], valid_reward, row.get("propensity"))
        if self._design.dropped.any() and math.isnan(propensity):
            propensity = self._propensity_after_drop(arm)
        time = None
        if row.get("time") is not None or self._validator.needs_time:
            time = self._validator.time(_time_as_meant(row.get("time")))
        count = read_count(row.get("count"))
        if count is None:
            raise EventError(
                "bad_count", f"The count is {row.get('count')!r:.80}, not a whole number from 0 up."
            )
        others = zip(self._others, self._other_sums(row.get("metrics")), strict=True)
        sums = [(self._main, row), *others]
        leave_range = tuple(_leaves_range(metric, count, given) for metric, given in sums)
        tallies = [
            _tally(metric.beyond_range() if leaves else metric, count, given)
            for (metric, given), leaves in zip(sums, leave_range, strict=True)
        ]
        key = None if row.get("id") is None else str(row["id"])
        return Total(
            key, time, arm, count, float(row["sum"]), propensity, np.array(tallies), leave_range
        )

    def _propensity_after_drop(self, arm: int) -> float:
        design = self._design
        if design.dropped[arm]:
            raise dropped_already(design.names[arm])
        return float(design.weights[arm] / design.weights[design.used].sum())

    def _other_sums(self, metrics: Any) -> list[Mapping[str, Any]]:
        """Return each other metric's sums, which come as a mapping or as the `sum` alone."""
        given = metrics or {}
        if not isinstance(given, Mapping):
            raise EventError("malformed", "Give metrics by name, as in {'refunded': 12}.")
        for name in given.keys() - {metric.name for metric in self._others}:
            raise EventError("malformed", f"{name!r:.80} is not among the [metrics]. Declare it.")
        values = (given.get(metric.name) for metric in self._others)
        return [value if isinstance(value, Mapping) else {"sum": value} for value in values]


def not_both(kind: str) -> EventError:
    """Return the error for mixing events and totals. `kind` is what the experiment has had."""
    return EventError(
        "wrong_kind",
        f"This experiment has had {kind}, and cannot take both single events and totals. Send "
        "all of them one way, or start another experiment.",
    )


def dropped_already(arm: str) -> EventError:
    """Return the error for an event or a total of a dropped arm."""
    return EventError("arm_dropped", f"The arm {arm!r:.80} has been dropped, and no longer counts.")


def read_count(value: Any) -> int | None:
    """Return a whole number of events of any numeric type, or None if it is none."""
    count = _read_amount(value)
    return int(count) if count is not None and 0 <= count <= MAX_EVENTS and not count % 1 else None


def _read_amount(value: Any) -> float | None:
    """Return a finite number of any type, or None. Databases give their sums as decimals."""
    try:
        amount = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return amount if abs(amount) < MAX_MAGNITUDE**2 else None


def _time_as_meant(time: Any) -> Any:
    """Restore a database's date, which often comes as text or as a midnight with no offset."""
    if isinstance(time, str):
        with suppress(ValueError):
            time = datetime.fromisoformat(time)
    if isinstance(time, np.datetime64):
        time = time.astype("M8[us]").item()
    if isinstance(time, int) and 2000_01_01 <= time <= 2100_12_31:
        raise EventError("bad_time", f"The time {time} looks like a date. Write it with hyphens.")
    # pandas's NaT is a datetime that differs from itself.
    naive = isinstance(time, datetime) and time == time and time.tzinfo is None
    return time.date() if naive and time.time() == datetime.min.time() else time


def _read_moment(metric: Metric, sums: Mapping[str, Any], moment: str) -> float | None:
    """Return a total's "sum" or "squares", or None if it lacks one that the metric can spare."""
    given = sums.get(moment)
    if given is None and moment in metric.required_moments:
        if moment == "sum":
            raise EventError("missing_reward", f"The sum of {metric.name} is missing.")
        raise EventError(
            "missing_reward", f"{metric.name} has no reward_range, so give its {moment}."
        )
    amount = _read_amount(given)
    if given is not None and amount is None:
        raise EventError("bad_reward", f"{given!r:.80} is not a usable sum of {metric.name}.")
    return amount


def _leaves_range(metric: Metric, count: int, sums: Mapping[str, Any]) -> bool:
    """Return whether a metric that takes any value has a total that conversions cannot make up."""
    if not metric.takes_any_value:
        return False
    total, squares = _read_moment(metric, sums, "sum") or 0.0, _read_moment(metric, sums, "squares")
    low, high = metric.reward_range
    if not count * low <= total <= count * high:
        return True
    if squares is None:
        return abs(total - round(total)) > 1e-6
    return squares > ((low + high) * total - count * low * high) * (1 + _ROUNDING)


def _tally(metric: Metric, count: int, sums: Mapping[str, Any]) -> _Tally:
    """Return one metric's rescaled sums, if `count` values in its range could have them.

    Missing squares are taken as the largest that the range allows.
    """
    total = _read_moment(metric, sums, "sum") or 0.0
    squares = _read_moment(metric, sums, "squares")
    name, low, span = metric.name, metric.low, metric.span
    bottom, top = metric.reward_range if metric.bounded else UNBOUNDED
    signed = metric.sign * total

    slack = _ROUNDING * abs(total) / span
    if not count * bottom - slack * span <= total <= count * top + slack * span:
        raise EventError(
            "reward_out_of_range",
            f"{count:,} values of {name} from {bottom:g} to {top:g} cannot sum to "
            f"{total:g}. Widen reward_range, or cap each value before you sum.",
        )
    rescaled = (signed - count * low) / span
    if metric.bounded:
        rescaled = min(max(rescaled, 0), count)

    # The squares are least if all values are equal, and most if all lie at the range's ends.
    least = rescaled**2 / max(count, 1)
    most = rescaled if metric.bounded else math.inf
    if squares is None:
        return _Tally(count, rescaled, most)
    rescaled_squares = (squares - low * (2 * signed - count * low)) / span**2
    slack = _ROUNDING * (abs(squares) + 2 * abs(low * total)) / span**2
    if rescaled_squares < least - slack:
        raise EventError(
            "bad_reward",
            f"{count:,} values of {name} that sum to {total:g} cannot have squares of only "
            f"{squares:g}. Square each value, and then sum.",
        )
    if rescaled_squares > most + slack:
        raise EventError(
            "reward_out_of_range",
            f"The squares of {name}, {squares:g}, need values outside {bottom:g} to "
            f"{top:g}. Widen reward_range, or cap each value before you square and sum.",
        )
    return _Tally(count, rescaled, min(max(rescaled_squares, least), most))
