"""Numbers as spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Floats, Ints

from ..errors import Question

BLANKS = {"", "na", "n/a", "#n/a", "null", "none", "nil", "-", "\\n"}
_YES = ("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí")
_NO = ("false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso")
_WORDS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_DECORATION = re.compile(r"[\s'’$€£¥₹]|^(?:usd|eur|gbp|chf)|(?:usd|eur|gbp|chf)$")
# For each decimal mark, the mark that then groups thousands, and the form of a number.
_GROUPING = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d*|[1-9]\d{{0,2}}(?:\{grouping}\d{{3}})+)(?:\{mark}\d*)?)(?:e[+-]?\d+)?"
    )
    for mark, grouping in _GROUPING.items()
}


class _NumberReadings(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN is impossible."""

    point: float
    comma: float


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or says so with a word such as "N/A"."""
    return cell.strip().casefold() in BLANKS


def distinct(column: Any) -> tuple[list[str], Ints]:
    """Return the different values of an Arrow column of text, and each row's index among them."""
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
    """Reads one column. The first value that shows the decimal `mark` fixes it for the rest.

    A blank cell is read as `blank`, or else NaN. A column that is `whole` has counts, in which any
    mark groups thousands. `delimiter` is the file's, which hints at its decimal mark.
    """

    def __init__(
        self, mark: str | None, delimiter: str, blank: float | None = None, whole: bool = False
    ) -> None:
        self.mark = mark
        # Files with decimal commas separate their columns with semicolons.
        self._usual_mark = "," if delimiter == ";" else "."
        self._blank = math.nan if blank is None else blank
        self._whole = whole

    def read(self, column: Any, quick: Any, where: Callable[[int], str]) -> Floats:
        """Return a batch of the column as numbers, with NaN for what is none.

        `quick` is the result of `quick_numbers`, and `where` gives a row's file and line.
        """
        if pa.types.is_floating(quick.type):
            values: Floats = quick.to_numpy()
            never_text = quick.type == column.type
            if never_text or self.mark == ".":
                return values
            counts_with_points = self._whole and (values % 1).any()
            if self.mark is None and self._usual_mark == "." and not counts_with_points:
                self._confirm_points(values, where)
                return values
        texts, codes = distinct(column)
        blank = _NumberReadings(self._blank, self._blank)
        readings = [blank if is_blank(text) else _readings(text) for text in texts]
        if self.mark is None:
            self._settle_mark(
                readings, lambda i: f"{where(int((codes == i).argmax()))}: {texts[i]!r}"
            )
        numbers = [each.comma if self.mark == "," else each.point for each in readings]
        return np.array(numbers, float)[codes]

    def _confirm_points(self, values: Floats, where: Callable[[int], str]) -> None:
        """Take a point as the mark, but ask about a column such as 804, 650, 1.103."""
        dotted = np.floor(values) < values
        if not dotted.any():
            return
        finite = np.where(np.isfinite(values), values, 0)
        fractions = np.abs(finite[dotted])
        whole = np.abs(finite[~dotted & (finite != 0)])
        could_be_thousands = (
            fractions.min() > 1
            and fractions.max() < 1000
            and (fractions.round(3) == fractions).all()
            and (fractions.round(2) != fractions).any()
        )
        if (
            could_be_thousands
            and len(whole)
            and 20 * np.median(fractions) < np.median(whole) <= whole.max() < 1000
        ):
            row = int(dotted.argmax())
            raise _ambiguous(f"{where(row)}: {values[row]:.3f}", values[row], 1000 * values[row])
        self.mark = "."

    def _settle_mark(self, readings: list[_NumberReadings], quote: Callable[[int], str]) -> None:
        """Take the mark under which more values can be read, if any value depends on it."""
        only_points = sum(math.isnan(comma) and not math.isnan(point) for point, comma in readings)
        only_commas = sum(math.isnan(point) and not math.isnan(comma) for point, comma in readings)
        if only_points or only_commas:
            self.mark = "." if only_points >= only_commas else ","
            return
        unclear = next(
            (i for i, each in enumerate(readings) if abs(each.point - each.comma) > 0), None
        )
        if unclear is None:
            return
        point, comma = readings[unclear]
        mark_in_the_cell = "." if abs(point) < abs(comma) else ","
        if self._whole:
            self.mark = _GROUPING[mark_in_the_cell]
        elif mark_in_the_cell == self._usual_mark:
            self.mark = mark_in_the_cell
        else:
            raise _ambiguous(quote(unclear), point, comma)


def _ambiguous(quoted: str, point: float, comma: float) -> Question:
    return Question(
        f"{quoted} could be {point:g} or {comma:g}. "
        "Say which with --decimal point or --decimal comma.",
        decimal="point" if abs(point) > abs(comma) else "comma",
    )


def rough_number(text: str) -> float:
    """Return a cell's value under whichever decimal mark fits, or NaN."""
    point, comma = _readings(text)
    return comma if math.isnan(point) else point


def _readings(text: str) -> _NumberReadings:
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if text in _WORDS:
        return _NumberReadings(_WORDS[text], _WORDS[text])
    if re.search(r"\d[\s'’]+(?!\d{3}(?!\d))\d", text):  # Spaces may only group thousands.
        return _NumberReadings(math.nan, math.nan)
    text = _DECORATION.sub("", text)
    # Accounting systems write a negative amount as (5.00) or 5.00-.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%")
    return _NumberReadings(_value(text, ".") / divisor, _value(text, ",") / divisor)


def _value(text: str, mark: str) -> float:
    with suppress(ValueError):
        if _FORMS[mark].fullmatch(text):
            return float(text.replace(_GROUPING[mark], "").replace(mark, "."))
    return math.nan
