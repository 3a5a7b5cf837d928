"""The first rows of a log, by which its columns are chosen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Flags, Floats, Ints
from pslb_stream.support.names import words

from ..formats.timestamps import read_moment
from .numbers import BLANKS, distinct, rough_number

PEOPLE = {
    "user", "userid", "uid", "visitor", "visitorid", "customer", "customerid", "client", "clientid",
    "account", "member", "person", "player", "subscriber", "cookie", "email", "unit", "session",
    "sessionid", "anonymous", "distinct", "uuid", "guid", "patient", "participant",
}  # fmt: skip

# The winner may rightly differ between these, and the pooled answer is still the one asked for.
_SEGMENTS = re.compile(
    r"device|platform|os|browser|country|region|city|state|market|locale|language|lang|gender|sex"
    r"|age|channel|source|medium|segment|cohort|tier|plan|category|regime|season|sale|promo\w*|day"
    r"|weekday|weekend|dow|hour|week|month|date|position|store|zip|postal|host|zone|endpoint|route|path|url|page"
)
_SEGMENT_VALUES = {"mobile", "desktop", "tablet", "ios", "android", "web", "chrome", "new", "male",
                   "returning", "female", "monday", "mon", "weekend", "us", "uk", "de", "handy",
                   "mobil", "móvil", "phone"}  # fmt: skip
SIZES = {
    "visitors", "users", "impressions", "exposures", "exposed", "trials", "samplesize", "samples",
    "count", "size", "n", "sessions", "visits", "views", "pageviews", "requests", "sent",
    "recipients", "participants", "reach", "traffic", "enrolled", "assigned", "denominator", "cnt",
    "customers",
}  # fmt: skip
_GROUPED = re.compile(r"[1-9]\d{0,2}(\.\d{3})*|0")
_EVENTS = {"action", "event", "activity", "outcome", "result", "status", "interaction"}
_SUCCESS = re.compile(
    r"click(s|ed)?|purchased?|conver(t|ted|sion)|buy|bought|order(ed)?|sign(ed)?up|subscribed?|paid"
    r"|success|won|win|register(ed)?|install(ed)?|completed?|book(ed|ing)|sale|payment|kauf|klick"
)
_NOT = {"no", "not", "non", "never", "failed", "view", "viewed", "start", "started", "page"}
_TIME_WORDS = {"time", "date", "datetime", "ts", "at", "epoch", "day", "dt", "ds", "unix"}


@dataclass(frozen=True, eq=False)
class ColumnSample:
    """`values` are its different cells, and `places` gives each row's."""

    name: str
    values: list[str]
    codes: Ints

    @classmethod
    def of(cls, name: str, cells: Any) -> "ColumnSample":
        values, places = distinct(cells.cast(pa.string()))
        return cls(name, [value.strip() for value in values], places)

    @classmethod
    def pooled(cls, columns: Sequence["ColumnSample"]) -> "ColumnSample":
        if len(columns) == 1:
            return columns[0]
        cells = [pa.array(column.values, pa.string()).take(column.codes) for column in columns]
        return cls.of(columns[0].name, pa.concat_arrays(cells))

    @property
    def row_count(self) -> int:
        return len(self.codes)

    @cached_property
    def words(self) -> set[str]:
        return set(words(self.name))

    @cached_property
    def filled(self) -> list[str]:
        return [value for value in self.values if value.casefold() not in BLANKS]

    @cached_property
    def numbers(self) -> Floats:
        """Each row's value, or NaN. A mark before three digits is taken to group thousands."""
        values = self.values
        if self.words & SIZES and all(map(_GROUPED.fullmatch, self.filled)):
            values = [value.replace(".", "") for value in values]
        try:
            numbers: Floats = pa.array(values, pa.string()).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            numbers = np.full(len(self.values), np.nan)
            if np.isfinite([rough_number(value[:40]) for value in self._probe]).any():
                numbers = np.array([rough_number(value[:40]) for value in values])
        return numbers[self.codes]

    @cached_property
    def present(self) -> Flags:
        """The rows that are not blank."""
        return np.array([value.casefold() not in BLANKS for value in self.values], bool)[self.codes]

    @cached_property
    def measured(self) -> bool:
        """Whether most of what is not blank is a number."""
        return bool(2 * np.isfinite(self.numbers).sum() > self.present.sum())

    @cached_property
    def binary(self) -> bool:
        return self.measured and bool(
            np.isin(self.numbers[np.isfinite(self.numbers)], (0, 1)).all()
        )

    @cached_property
    def dated(self) -> bool:
        """Whether it holds calendar times. Numbers do only under a name that says so."""
        if not self.filled:
            return False
        if self.measured:
            typical = float(np.nanmedian(self.numbers))
            sized = 30_000 < typical < 70_000 and "date" in self.words
            sized |= 1970_01_01 <= typical <= 2100_12_31 or typical > 5e8
            timed = bool(self.words & _TIME_WORDS) or "timestamp" in self.name.casefold()
            return sized and timed and not self.words & {"id", "key"}
        return 2 * sum(any(read_moment(value)) for value in self._probe) > len(self._probe)

    @property
    def _probe(self) -> list[str]:
        return self.filled[:: max(len(self.filled) // 20, 1)]

    @property
    def numeric(self) -> bool:
        return bool(np.isfinite(self.numbers).sum() > 0.9 * self.row_count)

    @property
    def whole(self) -> bool:
        return self.numeric and not (np.nan_to_num(self.numbers, posinf=0, neginf=0) % 1).any()

    @property
    def names_people(self) -> bool:
        """Such as "user_id" or "visitor", and not "user_age"."""
        own = set(words(self.name.rpartition(".")[2])) if "." in self.name[:-3] else self.words
        return bool(own & PEOPLE) and own <= PEOPLE | {
            "id",
            "key",
            "hash",
            "pseudo",
            "no",
        }

    @property
    def names_segments(self) -> bool:
        """Such as devices, countries or weekdays."""
        values = {value.casefold() for value in self.filled}
        return any(map(_SEGMENTS.fullmatch, self.words)) or bool(values & _SEGMENT_VALUES)

    @cached_property
    def names_events(self) -> bool:
        """Whether it says what happened on each row, as with "view" and "click"."""
        named = bool(self.words & _EVENTS) or self.words == {"type"}
        few = not self.measured and len(self.filled) <= 50
        return named and few and any(map(is_success, self.filled))


def is_success(value: str) -> bool:
    """
    >>> [is_success(value) for value in ("Purchase", "sign_up", "not converted", "view")]
    [True, True, False, False]
    """
    found = words(value)
    return not _NOT & set(found) and any(map(_SUCCESS.fullmatch, [*found, "".join(found)]))
