"""The checks that every event passes before it can change an engine.

Each check on a batch first tries the whole column at once. Only if that fails does it go event by
event, to name the first bad one.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EventError
from ..spec.experiment import Experiment, zone_of
from ..spec.metrics import Metric, metrics_of
from ..support.arrays import Floats, Ints
from ..support.config import suggest
from ..support.times import LIMIT, unix
from .backlog import ValidEvents

MIN_PROPENSITY = 1e-9
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
# So many values are still in the processor's cache for a second look.
_PIECE = 65_536


class Position(int):
    """An integer that is known to be a position among the arms, and not an arm's name.

    The difference matters for arms such as ["1", "0"], where a plain 1 could mean either.
    """


class Positions(np.ndarray[Any, Any]):
    """An array of positions among the arms, which stay marked as such in a loop or a list."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Drop the mark from what is computed from positions, which may be anything."""
        return array[()] if return_scalar else array.view(np.ndarray)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist()) if self._marked else super().__iter__()

    def tolist(self) -> Any:
        return list(map(Position, super().tolist())) if self._marked else super().tolist()

    @property
    def _marked(self) -> bool:
        return self.ndim == 1 and self.dtype.kind == "i"


def as_positions(indices: Ints) -> Ints:
    """Mark these integers as positions among the arms."""
    return indices.view(Positions)


class RewardValidator:
    """Turns one metric's reported values into floats, or raises an `EventError`."""

    def __init__(self, metric: Metric) -> None:
        self._transforms = metric.transforms
        self._label = "reward" if metric.name == "reward" else f"metric {metric.name!r}"
        self.low, self.high = metric.accepted_range

    def reward(self, value: Any) -> float:
        """Return one value as a float."""
        if not (isinstance(value, _NUMBERS) and self.low <= value <= self.high):
            raise self.refusal(value)
        return float(value)

    def rewards(self, column: Any, count: int) -> Floats:
        """Return the values of a batch of `count` events as an array."""
        if not count:
            return np.zeros(0)
        if column is None:
            raise self.refusal(None)
        if not _is_column(column) or len(column) != count:
            raise EventError("malformed", f"Pass the {self._label} as {count:,} values.")
        values = _numbers(column, self.low, self.high)
        if values is None:
            values = np.empty(count)
            for position, value in enumerate(column):
                with _blaming(position):
                    values[position] = self.reward(value)
        return values

    def refusal(self, value: Any) -> EventError:
        """Return the error that says what is wrong with a bad value."""
        if value is None:
            return EventError("missing_reward", f"The {self._label} is missing.")
        shown = repr(value) if isinstance(value, str) else str(value)
        subject = f"The {self._label} is {shown:.80}"
        if not isinstance(value, _NUMBERS):
            return EventError("bad_reward", f"{subject}, which is not a number.")
        if self._transforms or (isinstance(value, float | np.floating) and not np.isfinite(value)):
            return EventError("bad_reward", f"{subject}, not a usable number.")
        return EventError(
            "reward_out_of_range",
            f"{subject}, outside reward_range [{self.low:g}, {self.high:g}]. "
            'Widen the range, or set out_of_range = "cap".',
        )


class EventValidator:
    """Turns the parts of events into arm indices and floats, or raises an `EventError`.

    `main` validates the main metric's values, and `others` those of the other metrics, by name.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._names = experiment.names
        self.others = {name: RewardValidator(m) for name, m in metrics_of(experiment).items()}
        self.main = self.others.pop(experiment.metric)
        self._low, self._high = self.main.low, self.main.high
        self._index: dict[Any, int] = {name: i for i, name in enumerate(self._names)}
        self._ambiguity = _ambiguity(self._names)
        if self._ambiguity is None:
            self._index.update({i: i for i in range(len(self._names))})
        self.needs_time = experiment.calendar is not None
        self.zone = zone_of(experiment)

    def one(self, arm: Any, reward: Any, propensity: Any = None) -> tuple[int, float, float]:
        """Return an event's arm index, reward and propensity, which is NaN if it has none.

        This runs for every single event, so the usual case calls nothing and builds no record.
        """
        index = self._index.get(arm) if isinstance(arm, (str, int, np.integer)) else None
        if index is None:
            index = self.arm(arm)
        if not (isinstance(reward, _NUMBERS) and self._low <= reward <= self._high):
            raise self.main.refusal(reward)
        if propensity is None:
            return index, float(reward), np.nan
        if not (isinstance(propensity, _NUMBERS) and MIN_PROPENSITY <= propensity <= 1):
            raise EventError(
                "bad_propensity",
                f"The propensity {propensity!s:.80} is not a probability from 1e-9 to 1.",
            )
        return index, float(reward), float(propensity)

    def many(
        self, arms: ArrayLike, rewards: ArrayLike, propensities: ArrayLike | None
    ) -> ValidEvents:
        """Return a batch's arms, rewards and propensities as arrays."""
        columns: list[Any] = [arms, rewards]
        if propensities is not None:
            columns.append(propensities)
        if not all(map(_is_column, columns)):
            raise EventError("malformed", "Pass arms, rewards and propensities as lists or arrays.")
        if len({len(column) for column in columns}) > 1:
            lengths = " and ".join(str(len(column)) for column in columns)
            raise EventError("malformed", f"The lists differ in length: {lengths}.")
        indices = self._indices(arms)
        values = _numbers(rewards, self._low, self._high)
        chances = None if propensities is None else _numbers(propensities, MIN_PROPENSITY, 1)
        propensities_valid = propensities is None or chances is not None
        if indices is not None and values is not None and propensities_valid:
            return ValidEvents(indices, values, chances)
        if indices is not None:  # Names cannot be mistaken, as single positions could.
            columns[0] = [self._names[index] for index in indices.tolist()]
        rows = []
        for position, event in enumerate(zip(*columns, strict=True)):
            with _blaming(position):
                rows.append(self.one(*event))
        arm_column, reward_column, propensity_column = np.array(rows).reshape(-1, 3).T
        return ValidEvents(arm_column.astype(np.intp), reward_column, propensity_column)

    def arm(self, arm: Any) -> int:
        """Return the index of an arm that is given by its name or its position."""
        if isinstance(arm, str | int | np.integer) and arm in self._index:
            return self._index[arm]
        if type(arm) is Position and 0 <= arm < len(self._names):
            return int(arm)
        if self._ambiguity and isinstance(arm, int | np.integer | np.bool_):
            raise EventError(
                "unknown_arm",
                f"The arm {arm} could be a name or a position, and {self._ambiguity}. Pass names "
                "as text, such as column.astype(str), or the array from next_arms as it is.",
            )
        remedy = suggest(str(arm), self._names[:20])
        raise EventError("unknown_arm", f"Unknown arm {arm!r:.80}. {remedy}")

    def other_values(self, metrics: Any) -> list[float]:
        """Return one event's values of the other metrics, in their declared order."""
        given = _by_name(metrics, self.others)
        return [check.reward(given.get(name)) for name, check in self.others.items()]

    def other_columns(self, metrics: Any, count: int) -> list[Floats]:
        """Return a column of `count` values for each other metric, in their declared order."""
        given = _by_name(metrics, self.others)
        return [check.rewards(given.get(name), count) for name, check in self.others.items()]

    def positions(self, indices: Ints) -> Ints:
        """Return the indices, marked as positions if they could be taken for the arms' names."""
        return indices if self._ambiguity is None else as_positions(indices)

    def time(self, time: Any) -> float:
        """Return a number, date or datetime in Unix seconds."""
        if type(time) is float and -LIMIT < time < LIMIT:
            return time
        if isinstance(time, np.datetime64):
            time = time.astype("M8[D]" if time.dtype == "M8[D]" else "M8[us]").item()
        if time is None or time != time:  # NaN and NaT differ from themselves.
            raise self._missing_time()
        seconds = unix(time, self.zone) if isinstance(time, date) else time
        if isinstance(seconds, bool | np.bool_) or not isinstance(seconds, _NUMBERS):
            raise EventError(
                "bad_time", f"The time {time!r:.80} is not Unix seconds or a datetime."
            )
        if not -LIMIT < seconds < LIMIT:
            raise EventError(
                "bad_time",
                f"The time {time!s:.80} is not between the years 1685 and 2255. A Unix time must "
                "be in seconds, not milliseconds.",
            )
        return float(seconds)

    def times(self, times: Any, count: int) -> Floats | None:
        """Return the times of a batch of `count` events in Unix seconds, if it has any."""
        if times is None:
            if self.needs_time and count:
                raise self._missing_time()
            return None
        if not _is_column(times) or len(times) != count:
            raise EventError("malformed", f"Pass times as a list or array of {count:,} values.")
        with suppress(ValueError):
            array = np.asarray(times)
            if array.dtype.kind == "M" and array.dtype != "M8[D]":  # Dates need the time zone.
                array = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            values = None if array.dtype == bool else _numbers(array, 1 - LIMIT, LIMIT - 1)
            if values is not None:
                return values
        seconds = np.empty(count)
        for position, time in enumerate(times):
            with _blaming(position):
                seconds[position] = self.time(time)
        return seconds

    def _missing_time(self) -> EventError:
        remedy = "Give every event of a batch a time, or none."
        if self.needs_time:
            remedy = "Under [calendar], or a duration that is a time, every event needs one."
        return EventError("bad_time", f"The time is missing. {remedy}")

    def _indices(self, arms: Any) -> Ints | None:
        """Return the column as indices if it plainly holds known arms, and otherwise None."""
        if isinstance(arms, np.ndarray) and arms.dtype.kind in "iu":
            if self._ambiguity and not isinstance(arms, Positions):
                return None
            arms = np.asarray(arms)
            fits = arms.ndim == 1 and arms.size and _within(arms, 0, len(self._names) - 1)
            return arms if fits else None
        arms = arms.tolist() if isinstance(arms, np.ndarray) else arms
        if not set(map(type, arms)) <= {str, int}:
            return None
        try:
            return np.fromiter(map(self._index.__getitem__, arms), np.intp, len(arms))
        except KeyError:
            return None


def _ambiguity(names: tuple[str, ...]) -> str | None:
    """Describe an arm whose name, read as a number, is the position of another, if one is."""
    for position, name in enumerate(names):
        word = name.strip().lower().removesuffix(".0")
        number = int(word) if word.isdecimal() else {"false": 0, "true": 1}.get(word, position)
        if number != position and number < len(names):
            return f"the arm called {name!r} is at position {position}"
    return None


def _by_name(metrics: Any, declared: Collection[str]) -> Mapping[str, Any]:
    """Return the `metrics` argument as a mapping that has only declared names."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise EventError("malformed", "Give metrics by name, as in {'refunded': 0}.")
    for name in metrics:
        if name not in declared:
            remedy = suggest(str(name), declared) if declared else "Declare it."
            raise EventError("malformed", f"{name!r:.80} is not among the [metrics]. {remedy}")
    return metrics


@contextmanager
def _blaming(position: int) -> Iterator[None]:
    """Add the event's position in its batch to an error about it."""
    try:
        yield
    except EventError as error:
        raise EventError(error.cause, f"Event {position} of the batch: {error}") from None


def _is_column(column: Any) -> bool:
    return hasattr(column, "__len__") and not isinstance(column, str)


def _numbers(column: ArrayLike, low: float, high: float) -> Floats | None:
    """Return the column as floats if it plainly holds numbers in range, and otherwise None."""
    try:
        values = np.asarray(column)
    except ValueError:
        return None
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not values.size:
        return None
    values = values.astype(np.float64, copy=False)
    return values if _within(values, low, high) else None


def _within(values: Floats | Ints, low: float, high: float) -> bool:
    """Return whether all the values lie in the range. A NaN does not."""
    pieces = (values[begin : begin + _PIECE] for begin in range(0, len(values), _PIECE))
    return all(low <= piece.min() and piece.max() <= high for piece in pieces)
