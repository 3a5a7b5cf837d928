"""A log's time column, with or without a second one for the time of day."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Floats, Ints

from ..errors import Question
from ..formats.timestamps import DAY, EPOCH_UNITS, LIMIT, MICROS, read_moment, time_of_day
from .numbers import distinct, quick_numbers

# Stands for a time that cannot be read.
BAD = np.iinfo(np.int64).min
# The number that a spreadsheet gives to 1 January 1970.
_SPREADSHEET_EPOCH = 25_569


def quick_times(column: Any) -> Any:
    """Return ISO times as timestamps, numbers as floats, and anything else unchanged."""
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz), safe=False)
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            column[:1].cast(kind)  # A cast that fails does so only at the end of the column.
            return column.cast(kind)
    return quick_numbers(column)


class TimeReader:
    """Reads one column as microseconds since 1970.

    Until a date shows whether the day or the month comes first, it gives both readings.

    `is_calendar` is false for a column of plain numbers, which gives an order but no durations.
    """

    def __init__(self, date_order: str | None) -> None:
        self.day_first = None if date_order is None else date_order == "dmy"
        self.is_calendar = True
        self.example: str | None = None  # A date that can be read both ways.
        # The earliest and the latest such date, each with the month first and with the day first.
        self._extremes: Ints = np.zeros((0, 2), np.int64)
        self._convert: Callable[[Floats], Floats] | None = None

    @property
    def ambiguous(self) -> bool:
        return self.day_first is None and self.example is not None

    def question(self) -> Question:
        """Ask for the order of dates, and suggest the one that keeps them closer together."""
        by_month, by_day = np.ptp(self._extremes, axis=0)
        return Question(
            f"{self.example} is ambiguous: the day or the month could come first, and no date "
            "settles it. Pass --date-order dmy or --date-order mdy.",
            date_order="dmy" if by_day < by_month else "mdy",
        )

    def read(
        self, column: Any, quick: Any, clock: Any, name: str, where: Callable[[int], str]
    ) -> tuple[Ints, Ints | None]:
        """Return a batch's times, and its day-first times if those differ and could be meant.

        `quick` is the result of `quick_times`, and `clock` any column with the time of day. `name`
        is the column's, and `where` gives a row's file and line.
        """
        day_first = None
        if pa.types.is_timestamp(quick.type):
            times = quick.cast(pa.int64()).to_numpy()
            if len(times) and max(times.max(), -times.min()) >= LIMIT:
                times = np.where(np.abs(times) < LIMIT, times, BAD)
        elif pa.types.is_floating(quick.type):
            times = self._from_numbers(quick.to_numpy(), name)
        else:
            times, day_first = self._from_text(column, name, where)
        if clock is None:
            return times, day_first
        texts, codes = distinct(clock)
        offsets = np.array([_clock(text) for text in texts], np.int64)[codes]
        usable = (times != BAD) & (offsets != BAD)
        if day_first is not None:
            day_first = day_first + offsets
        return np.where(usable, times + offsets, BAD), day_first

    def _from_text(
        self, column: Any, name: str, where: Callable[[int], str]
    ) -> tuple[Ints, Ints | None]:
        texts, codes = distinct(column)
        numbers = np.array([_number(text) for text in texts])
        if np.isfinite(numbers[codes]).mean() > 0.5:
            return self._from_numbers(numbers, name)[codes], None
        moments = [[BAD if time is None else time for time in read_moment(text)] for text in texts]
        by_month, by_day = np.array(moments, np.int64).T
        if self.day_first is None:
            only_days = (by_month == BAD) & (by_day != BAD)
            only_months = (by_day == BAD) & (by_month != BAD)
            if only_days.any() or only_months.any():
                self.day_first = bool(only_days[codes].sum() > only_months[codes].sum())
            elif (by_month != by_day).any():
                row = int((by_month != by_day)[codes].argmax())
                self.example = self.example or f"{where(row)}: {texts[codes[row]]!r}"
                both = np.stack([by_month, by_day], axis=1)[(by_month != BAD) & (by_day != BAD)]
                both = np.vstack([self._extremes, both])
                self._extremes = np.array([both.min(axis=0), both.max(axis=0)])
                return by_month[codes], by_day[codes]
        return (by_day if self.day_first else by_month)[codes], None

    def _from_numbers(self, numbers: Floats, name: str) -> Ints:
        finite = np.isfinite(numbers)
        if self._convert is None and finite.any():
            self._convert = self._conversion_for(numbers[finite], name)
        with np.errstate(over="ignore", invalid="ignore"):
            times = (
                numbers if self._convert is None else self._convert(np.where(finite, numbers, 0))
            )
            return np.where(finite & (np.abs(times) < LIMIT), np.rint(times).astype(np.int64), BAD)

    def _conversion_for(self, numbers: Floats, name: str) -> Callable[[Floats], Floats]:
        """Tell from the size of the first numbers what they count, and return their conversion."""
        typical = float(np.median(numbers))
        if 1970_01_01 <= typical <= 2100_12_31 and np.isfinite(_packed_dates(numbers)).mean() > 0.9:
            return _packed_dates
        if 1970_01_01e6 <= typical <= 2100_12_31e6:
            return _packed_times
        if 30_000 <= numbers.min() <= typical <= 70_000 and (
            "date" in name.lower() or (numbers % 1).any()
        ):
            return _spreadsheet_times
        self.is_calendar = typical >= 1e8
        return _unix_times if self.is_calendar else lambda steps: steps * MICROS


def _unix_times(numbers: Floats) -> Floats:
    """Convert each Unix time in its own unit, since two systems may write to one log."""
    units = np.select(
        [numbers < bound for bound, _ in EPOCH_UNITS], [unit for _, unit in EPOCH_UNITS]
    )
    # A small number among them is a stand-in, not a time.
    return np.where(numbers >= 1e7, numbers * units, np.nan)


def _spreadsheet_times(days: Floats) -> Floats:
    """Convert days since 1900, to the millisecond, so that 08:00 does not become 07:59:59.999."""
    return ((days - _SPREADSHEET_EPOCH) * DAY).round(-3)


def _packed_dates(numbers: Floats) -> Floats:
    """Convert numbers such as 20260131."""
    values, codes = np.unique(numbers, return_inverse=True)
    return np.array([read_moment(f"{value:.0f}").day_first for value in values], float)[codes]


def _packed_times(numbers: Floats) -> Floats:
    """Convert numbers such as 20260131235959."""
    seconds = numbers % 1e6 // 1e4 * 3600 + numbers % 1e4 // 100 * 60 + numbers % 100
    return _packed_dates(numbers // 1e6) + MICROS * seconds


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _clock(text: str) -> int:
    time = time_of_day(text.removesuffix(".0"))
    return BAD if time is None else time
