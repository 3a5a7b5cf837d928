"""Arm names, however they are spelled."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.checks import MAX_NAME

from ..errors import InputError
from ..formats.csv_log import without_marks

MISSING, UNKNOWN, PLACEHOLDER = -1, -2, -3
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))
_BLANKS = {"", "na", "n/a", "#n/a", "null", "nan", "\\n"}


# What tools write for a unit that had no arm, or several.
_PLACEHOLDER = re.compile(
    r"[($<\[_]*(undefined|not[ _-]?(set|assigned|enrolled|in[ _]experiment)|multiple|unassigned"
    r"|unset|null|nil|missing|empty)[)>\]_]*|[($<\[_]+(none|unknown|other)[)>\]_]*|-+|\?"
)
# What a spreadsheet or a ROLLUP calls the row that adds up the others.
_SUMMARY = re.compile(
    r"(grand |sub)?totals?( .*)?|.* total|all( .*)?|\(all\)|overall|sum|summe|gesamt\w*"
)
# These may as well be the arm that gets nothing.
MAYBE_PLACEHOLDERS = {"none", "unknown"}


def tidy(name: str) -> str:
    name = without_marks(unicodedata.normalize("NFC", name).translate(_INVISIBLE))
    name = " ".join(name.split())
    return re.sub(r"^(\d+)\.0$", r"\1", name)


def fold(name: str) -> str:
    return tidy(name).casefold()


def is_summary(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(fold(text)))


class Arms:
    """Numbers the arms as they appear. With `declared` names, any other arm is unknown."""

    def __init__(self, declared: Sequence[str] | None = None) -> None:
        self.closed = declared is not None
        self._exact = {name: code for code, name in enumerate(declared or ())}
        self._folded = {fold(name): code for name, code in self._exact.items()}
        self._spellings = [Counter({name: 1}) for name in self._exact]

    @property
    def names(self) -> list[str]:
        """Each arm's commonest spelling."""
        return [min(seen, key=lambda name: (-seen[name], name)) for seen in self._spellings]

    def could_be(self, text: str) -> bool:
        return fold(text) in self._folded or not (self.closed or len(text) > MAX_NAME)

    def is_summary(self, text: str) -> bool:
        return (
            fold(text) not in self._folded
            and is_summary(text)
            and not fold(text).startswith("all ")
        )

    def code(self, text: str, usable_rows: int, column: str) -> int:
        """An arm is added only for rows that are otherwise usable."""
        name = tidy(text)
        code = self._exact.get(text, self._exact.get(name, self._folded.get(name.casefold())))
        if code is None:
            if name.casefold() in _BLANKS:
                return MISSING
            if _PLACEHOLDER.fullmatch(folded := name.casefold()) or (
                self.closed and folded in MAYBE_PLACEHOLDERS
            ):
                return PLACEHOLDER
            if self.closed or not usable_rows or len(name) > MAX_NAME:
                return UNKNOWN
            if len(self._spellings) == MAX_ARMS:
                raise too_many_arms(column, f"more than the limit of {MAX_ARMS} different values")
            code = self._folded[name.casefold()] = len(self._spellings)
            self._spellings.append(Counter())
        if not self.closed:
            self._spellings[code][name] += usable_rows
        return code


def too_many_arms(column: str, finding: str) -> InputError:
    return InputError(
        f"The arm column {column!r} has {finding}, so it looks like a user or event id. "
        "Pass --arm with the column that says which option was shown."
    )


def natural(name: str) -> list[str]:
    """A sort key that puts item 2 before item 10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [part.zfill(30) if part.isdigit() else part for part in parts]
