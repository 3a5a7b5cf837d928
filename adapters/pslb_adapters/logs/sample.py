"""The first rows of a log's columns, and what they suggest that each column holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Flags, Floats, Ints
from pslb_stream.support.names import words

from ..formats.timestamps import read_moment
from .names import word_set
from .numbers import distinct, is_blank, rough_number

SIZE_WORDS = word_set(
    "visitors users impressions exposures exposed trials samplesize samples count size n sessions "
    "visits views pageviews requests sent recipients participants reach traffic enrolled assigned "
    "denominator cnt customers"
)
_PEOPLE_WORDS = word_set(
    "user userid uid visitor visitorid customer customerid client clientid account member person "
    "player subscriber cookie email unit session sessionid anonymous distinct uuid guid patient "
    "participant"
)
_ID_WORDS = word_set("id key hash pseudo no")
# The winner may rightly differ between these, and the pooled answer is still the one asked for.
_SEGMENT_WORD = re.compile(
    r"device|platform|os|browser|country|region|city|state|market|locale|language|lang|gender|sex"
    r"|age|channel|source|medium|segment|cohort|tier|plan|category|regime|season|sale|promo\w*|day"
    r"|weekday|weekend|dow|hour|week|month|date|position|store|zip|postal|host|zone|endpoint|route"
    r"|path|url|page"
)
_SEGMENT_VALUES = word_set(
    "mobile desktop tablet ios android web chrome new male returning female monday mon weekend us "
    "uk de handy mobil móvil phone"
)
_EVENT_WORDS = word_set("action event activity outcome result status interaction")
_SUCCESS_WORD = re.compile(
    r"click(s|ed)?|purchased?|conver(t|ted|sion)|buy|bought|order(ed)?|sign(ed)?up|subscribed?|paid"
    r"|success|won|win|register(ed)?|install(ed)?|completed?|book(ed|ing)|sale|payment|kauf|klick"
)
_NO_SUCCESS_WORDS = word_set("no not non never failed view viewed start started page")
_TIME_WORDS = word_set("time date datetime ts at epoch day dt ds unix")
_GROUPED_BY_POINTS = re.compile(r"[1-9]\d{0,2}(\.\d{3})*|0")


@dataclass(frozen=True, eq=False)
class ColumnSample:
    """The first rows of one column, as text."""

    name: str
    # Its different cells, in the order in which they first appear.
    values: list[str]
    # For each row, the index of its cell in `values`.
    codes: Ints

    @classmethod
    def of(cls, name: str, cells: Any) -> "ColumnSample":
        """Make a sample from an Arrow array."""
        values, codes = distinct(cells.cast(pa.string()))
        return cls(name, [value.strip() for value in values], codes)

    @classmethod
    def pooled(cls, columns: Sequence["ColumnSample"]) -> "ColumnSample":
        """Join the samples of one column in several tables."""
        if len(columns) == 1:
            return columns[0]
        cells = [pa.array(column.values, pa.string()).take(column.codes) for column in columns]
        return cls.of(columns[0].name, pa.concat_arrays(cells))

    @property
    def row_count(self) -> int:
        return len(self.codes)

    @cached_property
    def words(self) -> set[str]:
        """The words of the column's name, in lower case."""
        return set(words(self.name))

    @cached_property
    def filled(self) -> list[str]:
        """The column's different cells that are not blank."""
        return list(compress(self.values, self._is_filled))

    @cached_property
    def present(self) -> Flags:
        """Whether each row is not blank."""
        return np.array(self._is_filled, bool)[self.codes]

    @cached_property
    def numbers(self) -> Floats:
        """Each row's value as a number, or NaN. In a count, a point groups thousands."""
        values = self.values
        if self.words & SIZE_WORDS and all(map(_GROUPED_BY_POINTS.fullmatch, self.filled)):
            values = [value.replace(".", "") for value in values]
        try:
            numbers: Floats = pa.array(values, pa.string()).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            numbers = np.full(len(self.values), np.nan)
            if np.isfinite([rough_number(value[:40]) for value in self._a_few_values]).any():
                numbers = np.array([rough_number(value[:40]) for value in values])
        return numbers[self.codes]

    @cached_property
    def measured(self) -> bool:
        """Whether most of the rows that are not blank are numbers."""
        return bool(2 * np.isfinite(self.numbers).sum() > self.present.sum())

    @property
    def numeric(self) -> bool:
        """Whether nearly all rows are numbers, so that few are even blank."""
        return bool(np.isfinite(self.numbers).sum() > 0.9 * self.row_count)

    @property
    def whole(self) -> bool:
        """Whether the column is numeric, and has no fractions."""
        return self.numeric and not (np.nan_to_num(self.numbers, posinf=0, neginf=0) % 1).any()

    @cached_property
    def binary(self) -> bool:
        """Whether the column is measured, and all its numbers are 0 or 1."""
        finite = self.numbers[np.isfinite(self.numbers)]
        return self.measured and bool(np.isin(finite, (0, 1)).all())

    @cached_property
    def dated(self) -> bool:
        """Whether the column holds calendar times. Numbers do only under a name that says so."""
        if not self.filled:
            return False
        if not self.measured:
            tried = self._a_few_values
            return 2 * sum(any(read_moment(value)) for value in tried) > len(tried)
        typical = float(np.nanmedian(self.numbers))
        spreadsheet_days = 30_000 < typical < 70_000 and "date" in self.words
        packed_or_unix = 1970_01_01 <= typical <= 2100_12_31 or typical > 5e8
        named = bool(self.words & _TIME_WORDS) or "timestamp" in self.name.casefold()
        return (spreadsheet_days or packed_or_unix) and named and not self.words & {"id", "key"}

    @property
    def names_people(self) -> bool:
        """Whether the column is called like "user_id" or "visitor", and unlike "user_age"."""
        # Of a nested key only the last part counts, unless it is as short as in "user.id".
        own = set(words(self.name.rpartition(".")[2])) if "." in self.name[:-3] else self.words
        return bool(own & _PEOPLE_WORDS) and own <= _PEOPLE_WORDS | _ID_WORDS

    @property
    def names_segments(self) -> bool:
        """Whether the column's name or values speak of devices, countries, weekdays and such."""
        values = {value.casefold() for value in self.filled}
        return any(map(_SEGMENT_WORD.fullmatch, self.words)) or bool(values & _SEGMENT_VALUES)

    @cached_property
    def names_events(self) -> bool:
        """Whether the column says what happened on each row, as with "view" and "click"."""
        named = bool(self.words & _EVENT_WORDS) or self.words == {"type"}
        few = not self.measured and len(self.filled) <= 50
        return named and few and any(map(is_success, self.filled))

    def could_date(self, reward: "ColumnSample") -> bool:
        """Return whether the column has times where there is a reward, and hardly anywhere else."""
        rewarded = np.nan_to_num(reward.numbers) != 0
        if rewarded.all() or not rewarded.any():
            return False
        # Rows without a reward may have a blank, or one stand-in such as 1970-01-01.
        stand_in = np.bincount(self.codes[~rewarded]).argmax()
        filled = self.present & (self.codes != stand_in)
        if not filled.any() or (filled & ~rewarded).sum() > 0.1 * filled.sum():
            return False
        first = self.values[self.codes[filled.argmax()]]
        is_unix_time = first.replace(".", "").isdecimal() and float(first) > 1e9
        return is_unix_time or any(read_moment(first))

    @cached_property
    def _is_filled(self) -> list[bool]:
        return [not is_blank(value) for value in self.values]

    @property
    def _a_few_values(self) -> list[str]:
        """About twenty of the column's values, for tests that would be slow on all."""
        return self.filled[:: max(len(self.filled) // 20, 1)]


def is_success(value: str) -> bool:
    """Return whether a kind of event is one that experiments usually hope for.

    >>> [is_success(value) for value in ("Purchase", "sign_up", "not converted", "view")]
    [True, True, False, False]
    """
    found = words(value)
    spellings = [*found, "".join(found)]
    return _NO_SUCCESS_WORDS.isdisjoint(found) and any(map(_SUCCESS_WORD.fullmatch, spellings))
