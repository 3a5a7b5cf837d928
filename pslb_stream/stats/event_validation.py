"""The gate that every event passes before it can change an engine."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EventError
from ..spec.experiment import Experiment
from ..support.arrays import Floats, Ints
from ..support.checks import MAX_MAGNITUDE
from ..support.config import suggest
from ..support.times import LIMIT, time_zone, unix

MIN_PROPENSITY = 1e-9
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
# Values that are still in the processor's cache for a second look.
_PIECE = 65_536


class Position(int):
    """An integer that is known to be a position among the arms, and not a name."""


class Positions(np.ndarray[Any, Any]):
    """An array of them. They stay marked in a loop or a list."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from positions may be anything."""
        return array[()] if return_scalar else array.view(np.ndarray)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist()) if self._marked else super().__iter__()

    def tolist(self) -> Any:
        return list(map(Position, super().tolist())) if self._marked else super().tolist()

    @property
    def _marked(self) -> bool:
        return self.ndim == 1 and self.dtype.kind == "i"


def as_positions(indices: Ints) -> Ints:
    return indices.view(Positions)


class EventValidator:
    """Turns events into arm indices and floats, or raises an `EventError`.

    Where the experiment `adjusts` rewards by a cap or a threshold, any number passes as it is.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._names = experiment.names
        self.adjusts = experiment.out_of_range == "cap" or experiment.threshold is not None
        self._metric = (
            "reward" if experiment.metric == "reward" else f"metric {experiment.metric!r}"
        )
        everything = -MAX_MAGNITUDE, MAX_MAGNITUDE
        self._low, self._high = everything if self.adjusts else experiment.reward_range
        self._index: dict[Any, int] = {name: i for i, name in enumerate(self._names)}
        self._misleading = _misleading(self._names)
        if self._misleading is None:
            self._index.update({i: i for i in range(len(self._names))})
        self.needs_time = experiment.calendar is not None
        self.zone = UTC if experiment.calendar is None else time_zone(experiment.calendar.timezone)

    def one(self, arm: Any, reward: Any, propensity: Any = None) -> tuple[int, float, float]:
        """A missing propensity comes back as NaN."""
        index = self._index.get(arm) if isinstance(arm, (str, int, np.integer)) else None
        if index is None and type(arm) is Position and 0 <= arm < len(self._names):
            index = int(arm)
        if index is None and self._misleading and isinstance(arm, (int, np.integer, np.bool_)):
            raise EventError(
                "unknown_arm",
                f"The arm {arm} could be a name or a position, and {self._misleading}. Pass names "
                "as text, such as column.astype(str), or the array from next_arms as it is.",
            )
        if index is None:
            remedy = suggest(str(arm), self._names[:20])
            raise EventError("unknown_arm", f"Unknown arm {arm!r:.80}. {remedy}")
        if not (isinstance(reward, _NUMBERS) and self._low <= reward <= self._high):
            raise self._bad_reward(reward)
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
    ) -> tuple[Ints, Floats, Floats | None]:
        """The whole batch, or an error about its first bad event."""
        columns: list[Any] = [arms, rewards] + ([] if propensities is None else [propensities])
        if any(isinstance(c, str) or not hasattr(c, "__len__") for c in columns):
            raise EventError("malformed", "Pass arms, rewards and propensities as lists or arrays.")
        if len({len(column) for column in columns}) > 1:
            lengths = " and ".join(str(len(column)) for column in columns)
            raise EventError("malformed", f"The lists differ in length: {lengths}.")
        indices = self._indices(arms)
        values = _numbers(rewards, self._low, self._high)
        shares = None if propensities is None else _numbers(propensities, MIN_PROPENSITY, 1)
        if indices is not None and values is not None and (shares is None) == (len(columns) == 2):
            return indices, values, shares
        rows = []
        if indices is not None:
            columns[0] = [self._names[index] for index in indices.tolist()]
        for position, event in enumerate(zip(*columns, strict=True)):
            with _blaming(position):
                rows.append(self.one(*event))
        table = np.array(rows).reshape(-1, 3)
        return table[:, 0].astype(np.intp), table[:, 1], table[:, 2]

    def reward(self, reward: Any) -> float:
        if not (isinstance(reward, _NUMBERS) and self._low <= reward <= self._high):
            raise self._bad_reward(reward)
        return float(reward)

    def rewards(self, column: Any, count: int) -> Floats:
        """The rewards of a batch of `count` events, or an error about the first bad one."""
        if not count:
            return np.zeros(0)
        if column is None:
            raise self._bad_reward(None)
        if isinstance(column, str) or not hasattr(column, "__len__") or len(column) != count:
            raise EventError("malformed", f"Pass the {self._metric} as {count:,} values.")
        if (values := _numbers(column, self._low, self._high)) is None:
            values = np.empty(count)
            for position, reward in enumerate(column):
                with _blaming(position):
                    values[position] = self.reward(reward)
        return values

    def positions(self, indices: Ints) -> Ints:
        """Indices, marked as such if they could be taken for the arms' names."""
        return indices if self._misleading is None else as_positions(indices)

    def time(self, time: Any) -> float:
        """In Unix seconds."""
        if type(time) is float and -LIMIT < time < LIMIT:
            return time
        if isinstance(time, np.datetime64):
            time = time.astype("M8[D]" if time.dtype == "M8[D]" else "M8[us]").item()
        if time is None or time != time:
            raise EventError(
                "bad_time",
                "The time is missing. Under [calendar] every event needs one."
                if self.needs_time
                else "The time is missing. Give every event of a batch a time, or none.",
            )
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
        """The times of a batch of `count` events, or an error about the first bad one."""
        if times is None:
            if self.needs_time and count:
                self.time(None)
            return None
        if isinstance(times, str) or not hasattr(times, "__len__") or len(times) != count:
            raise EventError("malformed", f"Pass times as a list or array of {count:,} values.")
        with suppress(ValueError):
            array = np.asarray(times)
            if array.dtype.kind == "M" and array.dtype != "M8[D]":
                array = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            values = None if array.dtype == bool else _numbers(array, 1 - LIMIT, LIMIT - 1)
            if values is not None:
                return values
        seconds = np.empty(count)
        for position, time in enumerate(times):
            with _blaming(position):
                seconds[position] = self.time(time)
        return seconds

    def _indices(self, arms: Any) -> Ints | None:
        if isinstance(arms, np.ndarray) and arms.dtype.kind in "iu":
            if self._misleading and not isinstance(arms, Positions):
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

    def _bad_reward(self, reward: Any) -> EventError:
        if reward is None:
            return EventError("missing_reward", f"The {self._metric} is missing.")
        subject = (
            f"The {self._metric} is {reward!r:.80}"
            if isinstance(reward, str)
            else f"The {self._metric} is {reward!s:.80}"
        )
        if not isinstance(reward, _NUMBERS):
            return EventError("bad_reward", f"{subject}, which is not a number.")
        if self.adjusts or (isinstance(reward, (float, np.floating)) and not np.isfinite(reward)):
            return EventError("bad_reward", f"{subject}, not a usable number.")
        return EventError(
            "reward_out_of_range",
            f"{subject}, outside reward_range [{self._low:g}, {self._high:g}]. "
            'Widen the range, or set out_of_range = "cap".',
        )


def _misleading(names: tuple[str, ...]) -> str | None:
    """Words on an arm whose name, as a number, is the position of another."""
    for position, name in enumerate(names):
        word = name.strip().lower().removesuffix(".0")
        number = int(word) if word.isdecimal() else {"false": 0, "true": 1}.get(word, position)
        if number != position and number < len(names):
            return f"the arm called {name!r} is at position {position}"
    return None


@contextmanager
def _blaming(position: int) -> Iterator[None]:
    try:
        yield
    except EventError as error:
        raise EventError(error.cause, f"Event {position} of the batch: {error}") from None


def _numbers(column: ArrayLike, low: float, high: float) -> Floats | None:
    """The column as floats, if it plainly holds numbers in range. A NaN fails the comparison."""
    try:
        values = np.asarray(column)
    except ValueError:
        return None
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not values.size:
        return None
    values = values.astype(np.float64, copy=False)
    return values if _within(values, low, high) else None


def _within(values: Floats | Ints, low: float, high: float) -> bool:
    pieces = (values[begin : begin + _PIECE] for begin in range(0, len(values), _PIECE))
    return all(low <= piece.min() and piece.max() <= high for piece in pieces)
