"""The gate for totals: rows that each sum up many events of one arm."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from ..design import Design
from ..errors import EventError
from ..spec.metric_table import UNBOUNDED
from ..spec.metrics import metrics_of
from ..support.arrays import Floats
from ..support.checks import MAX_EVENTS, MAX_MAGNITUDE
from ..support.config import suggest
from .event_validation import EventValidator

KEYS = ("id", "time", "arm", "count", "sum", "squares", "propensity", "metrics")
# Sums come rounded, so they may miss what is possible by this much.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Total:
    """`tallies` has the rescaled count, sum and squares of each metric, the main one first.

    `sum` is the main metric's, as it was given.
    """

    id: str | None
    time: float | None
    arm: int
    count: int
    sum: float
    propensity: float
    tallies: Floats


class TotalValidator:
    def __init__(self, design: Design) -> None:
        self._check = EventValidator(design.experiment)
        self._design = design
        self._valid_reward = design.experiment.reward_range[0]
        _, *others = metrics_of(design.experiment).values()
        self.designs = [design, *map(design.for_metric, others)]

    def one(self, row: Any) -> Total:
        if not isinstance(row, Mapping):
            raise EventError("malformed", "Give each total as a mapping with arm, count and sum.")
        for key in row.keys() - set(KEYS):
            raise EventError("malformed", f"Unknown key {key!r:.80}. {suggest(str(key), KEYS)}")
        if row.get("arm") is None:
            raise EventError("missing_arm", "The total has no 'arm'.")
        arm, _, propensity = self._check.one(row["arm"], self._valid_reward, row.get("propensity"))
        if self._design.dropped.any() and math.isnan(propensity):
            weights = self._design.weights
            if self._design.dropped[arm]:
                raise dropped_already(self._design.names[arm])
            share = float(weights[arm] / weights[self._design.used].sum())
        else:
            share = propensity
        timed = row.get("time") is not None or self._check.needs_time
        time = self._check.time(_as_meant(row.get("time"))) if timed else None
        count = read_count(row.get("count"))
        if count is None:
            raise EventError(
                "bad_count", f"The count is {row.get('count')!r:.80}, not a whole number from 0 up."
            )
        sums = zip(self.designs, [row, *self._others(row.get("metrics"))], strict=True)
        tallies = np.array([_tallies(d, count, s.get("sum"), s.get("squares")) for d, s in sums])
        key = None if row.get("id") is None else str(row["id"])
        return Total(key, time, arm, count, float(row["sum"]), share, tallies)

    def _others(self, metrics: Any) -> list[Mapping[str, Any]]:
        """Each other metric is given as its sum, or as a mapping with its sum and squares."""
        names, given = [design.experiment.metric for design in self.designs[1:]], metrics or {}
        if not isinstance(given, Mapping):
            raise EventError("malformed", "Give metrics by name, as in {'refunded': 12}.")
        for name in given.keys() - set(names):
            raise EventError("malformed", f"{name!r:.80} is not among the [metrics]. Declare it.")
        values = (given.get(name) for name in names)
        return [value if isinstance(value, Mapping) else {"sum": value} for value in values]


def not_both(kind: str) -> EventError:
    """`kind` is what the experiment has had."""
    return EventError(
        "wrong_kind",
        f"This experiment has had {kind}, and cannot take both single events and totals. Send "
        "all of them one way, or start another experiment.",
    )


def dropped_already(arm: str) -> EventError:
    return EventError("arm_dropped", f"The arm {arm!r:.80} has been dropped, and no longer counts.")


def _as_meant(time: Any) -> Any:
    """A database's date often comes as text, or as a midnight with no offset."""
    if isinstance(time, str):
        with suppress(ValueError):
            time = datetime.fromisoformat(time)
    if isinstance(time, np.datetime64):
        time = time.astype("M8[us]").item()
    if isinstance(time, int) and 2000_01_01 <= time <= 2100_12_31:
        raise EventError("bad_time", f"The time {time} looks like a date. Write it with hyphens.")
    naive = isinstance(time, datetime) and time == time and time.tzinfo is None
    return time.date() if naive and time.time() == datetime.min.time() else time


def read_count(value: Any) -> int | None:
    count = read_amount(value)
    return int(count) if count is not None and 0 <= count <= MAX_EVENTS and not count % 1 else None


def read_amount(value: Any) -> float | None:
    """A finite number of any type. Databases give their sums as decimals."""
    try:
        amount = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return amount if abs(amount) < MAX_MAGNITUDE**2 else None


def _tallies(design: Design, count: int, given: Any, given_squares: Any) -> tuple[float, ...]:
    """Without squares, they are taken as the largest that the range allows."""
    measure, total, squares = design.experiment, read_amount(given), read_amount(given_squares)
    name, bounds = measure.metric, measure.reward_range
    if given is None:
        raise EventError("missing_reward", f"The sum of {name} is missing.")
    if total is None or (squares is None and given_squares is not None):
        wrong = given if total is None else given_squares
        raise EventError("bad_reward", f"{wrong!r:.80} is not a usable sum of {name}.")
    if squares is None and bounds == UNBOUNDED:
        raise EventError("missing_reward", f"{name} has no reward_range, so give its squares.")
    low, span, signed = design.low, design.span, design.sign * total
    first, slack = (signed - count * low) / span, _ROUNDING * abs(total) / span
    if not count * bounds[0] - slack * span <= total <= count * bounds[1] + slack * span:
        raise EventError(
            "reward_out_of_range",
            f"{count:,} values of {name} from {bounds[0]:g} to {bounds[1]:g} cannot sum to "
            f"{total:g}. Widen reward_range, or cap each value before you sum.",
        )
    first = first if bounds == UNBOUNDED else min(max(first, 0), count)
    least, most = first**2 / max(count, 1), math.inf if bounds == UNBOUNDED else first
    if squares is None:
        return count, first, most
    second = (squares - low * (2 * signed - count * low)) / span**2
    slack = _ROUNDING * (abs(squares) + 2 * abs(low * total)) / span**2
    if second < least - slack:
        raise EventError(
            "bad_reward",
            f"{count:,} values of {name} that sum to {total:g} cannot have squares of only "
            f"{squares:g}. Square each value, and then sum.",
        )
    if second > most + slack:
        raise EventError(
            "reward_out_of_range",
            f"The squares of {name}, {squares:g}, need values outside {bounds[0]:g} to "
            f"{bounds[1]:g}. Widen reward_range, or cap each value before you square and sum.",
        )
    return count, first, min(max(second, least), most)
