"""Numbers as spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Floats, Ints

from ..errors import Question

BLANKS = {"", "na", "n/a", "#n/a", "null", "none", "nil", "-", "\\n"}
_WORDS = dict.fromkeys(
    ("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0
)
_WORDS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"), 0.0)
_DECORATION = re.compile(r"[\s'’$€£¥₹]|^(?:usd|eur|gbp|chf)|(?:usd|eur|gbp|chf)$")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d*|[1-9]\d{{0,2}}(?:\{other}\d{{3}})+)(?:\{mark}\d*)?)(?:e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or says so with a word such as "N/A"."""
    return cell.strip().casefold() in BLANKS


def distinct(column: Any) -> tuple[list[str], Ints]:
    """A text column's different values, and each row's place among them."""
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def quick_numbers(column: Any) -> Any:
    """Return a column as floats if Arrow can read every value, and otherwise unchanged."""
    if (digits := _single_digits(column)) is not None:
        return pa.array(digits)
    with suppress(pa.ArrowInvalid):
        return column.cast(pa.float64())
    return column


def _single_digits(column: Any) -> Floats | None:
    """Read a column such as 0, 1, 0 straight from its bytes, which is several times as fast."""
    if column.type != pa.string() or column.null_count or not len(column):
        return None
    _, offsets, data = column.buffers()
    edges = np.frombuffer(offsets, np.int32)[column.offset :][: len(column) + 1]
    if edges[-1] - edges[0] != len(column) or (edges[1:] == edges[:-1]).any():
        return None
    digits = np.frombuffer(data, np.uint8)[edges[0] : edges[-1]] - np.uint8(ord("0"))
    return digits.astype(np.float64) if digits.max() <= 9 else None


class NumberReader:
    """Reads one column. The first value that shows the decimal mark fixes it for the rest."""

    def __init__(
        self, mark: str | None, delimiter: str, blank: float | None = None, whole: bool = False
    ) -> None:
        self.mark, self._delimiter, self._blank = mark, delimiter, blank
        self._whole = whole

    def read(self, column: Any, quick: Any, where: Callable[[int], str]) -> Floats:
        """NaN where a value is not a number. `quick` is the result of `quick_numbers`."""
        if self._whole and self.mark is None and quick.type == pa.float64() != column.type:
            quick = column if (quick.to_numpy() % 1).any() else quick
        # Beside semicolons, a point is as likely to group thousands.
        points = self.mark == "." or (self.mark is None and self._delimiter != ";")
        if pa.types.is_floating(quick.type) and (points or quick.type == column.type):
            values: Floats = quick.to_numpy()
            if self.mark is None and quick.type != column.type:
                self._settle_points(values, where)
            return values
        texts, places = distinct(column)
        blank = (math.nan if self._blank is None else self._blank,) * 2
        readings = [
            blank if text.strip().casefold() in BLANKS else _readings(text) for text in texts
        ]
        if self.mark is None:
            self._settle(readings, lambda i: f"{where(int((places == i).argmax()))}: {texts[i]!r}")
        return np.array([reading[self.mark == ","] for reading in readings], float)[places]

    def _settle_points(self, values: Floats, where: Callable[[int], str]) -> None:
        """In a column such as 804, 650, 1.103, the point may well group thousands."""
        finite = np.where(np.isfinite(values), values, 0)
        dotted = finite != np.floor(finite)
        if not dotted.any():
            return
        fractions, whole = np.abs(finite[dotted]), np.abs(finite[~dotted & (finite != 0)])
        grouped = (
            fractions.min() > 1
            and fractions.max() < 1000
            and (fractions.round(3) == fractions).all()
        )
        if (
            grouped
            and (fractions.round(2) != fractions).any()
            and len(whole)
            and 20 * np.median(fractions) < np.median(whole) <= whole.max() < 1000
        ):
            row = int(dotted.argmax())
            raise _ambiguous(f"{where(row)}: {values[row]:.3f}", values[row], 1000 * values[row])
        self.mark = "."

    def _settle(self, readings: list[tuple[float, float]], quote: Callable[[int], str]) -> None:
        points = sum(math.isnan(comma) and not math.isnan(point) for point, comma in readings)
        commas = sum(math.isnan(point) and not math.isnan(comma) for point, comma in readings)
        unclear = [i for i, (point, comma) in enumerate(readings) if abs(point - comma) > 0]
        if points or commas:
            self.mark = "." if points >= commas else ","
        elif unclear and self._whole:  # A count has no fraction, so the mark groups thousands.
            self.mark = "." if abs(readings[unclear[0]][0]) > abs(readings[unclear[0]][1]) else ","
        elif unclear:
            point, comma = readings[unclear[0]]
            usual = "," if self._delimiter == ";" else "."
            # 1.234 is a fraction where points are usual, and 1,234 where commas are.
            if (abs(point) < abs(comma)) != (usual == "."):
                raise _ambiguous(quote(unclear[0]), point, comma)
            self.mark = usual


def _ambiguous(quoted: str, point: float, comma: float) -> Question:
    return Question(
        f"{quoted} could be {point:g} or {comma:g}. "
        "Say which with --decimal point or --decimal comma.",
        decimal="point" if abs(point) > abs(comma) else "comma",
    )


def rough_number(text: str) -> float:
    """The value under either decimal mark, or NaN."""
    point, comma = _readings(text)
    return comma if math.isnan(point) else point


def _readings(text: str) -> tuple[float, float]:
    """The value if the decimal mark is a point, and if it is a comma."""
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if text in _WORDS:
        return _WORDS[text], _WORDS[text]
    if re.search(r"\d[\s'’]+(?!\d{3}(?!\d))\d", text):  # Spaces may only group thousands.
        return math.nan, math.nan
    text = _DECORATION.sub("", text)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # As accounting systems write it.
        text = "-" + text[:-1]
    divisor, text = 100 if text.endswith("%") else 1, text.removesuffix("%")

    def value(mark: str, other: str) -> float:
        with suppress(ValueError):
            if _FORMS[mark].fullmatch(text):
                return float(text.replace(other, "").replace(mark, ".")) / divisor
        return math.nan

    return value(".", ","), value(",", ".")
