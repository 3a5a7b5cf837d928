"""Numbering the arms of a log as they appear."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.config import MAX_NAME

from ..errors import InputError
from ..ingest.names import KnownNames, cause_of_no_arm, fold, tidy

# The codes of text that names no arm, and the causes for which its row is rejected.
MISSING = -1
UNKNOWN = -2
PLACEHOLDER = -3
_CODE_OF_CAUSE = {"missing_arm": MISSING, "unknown_arm": UNKNOWN, "placeholder_arm": PLACEHOLDER}

_SUMMARY = re.compile(
    r"(grand |sub)?totals?( .*)?|.* total|all( .*)?|\(all\)|overall|sum|summe|gesamt\w*"
)


def is_summary(text: str) -> bool:
    """Return whether a spreadsheet or a ROLLUP would give this name to the sum of other rows."""
    return bool(_SUMMARY.fullmatch(fold(text)))


class ArmCoder:
    """Gives each arm a code. It is `closed` if the arms are declared, and then takes no others."""

    def __init__(self, declared: Sequence[str] | None = None) -> None:
        self.closed = declared is not None
        self._known = KnownNames(declared or ())
        self._spellings = [Counter({name: 1}) for name in self._known.names]
        self._strays: Collection[int] = ()

    @property
    def names(self) -> list[str]:
        """Each arm's commonest spelling, by its code."""
        return [min(seen, key=lambda name: (-seen[name], name)) for seen in self._spellings]

    def close(self, strays: Collection[int]) -> None:
        """Take no more arms, and no more rows for the codes that turned out to be none."""
        self.closed = True
        self._strays = strays

    def could_be(self, text: str) -> bool:
        """Return whether text names an arm, or may yet turn out to."""
        return self._known.find(text) is not None or not (self.closed or len(text) > MAX_NAME)

    def is_summary(self, text: str) -> bool:
        """Return whether a total with this in its arm column adds up the arms' totals."""
        may_be_an_arm = self._known.find(text) is not None or fold(text).startswith("all ")
        return is_summary(text) and not may_be_an_arm

    def code(self, text: str, usable_rows: int, column: str) -> int:
        """Return the code for a cell. An arm is added only for rows that are otherwise usable."""
        code, name = self._known.find(text), tidy(text)
        if code is None or code in self._strays:
            cause = cause_of_no_arm(text, declared=self.closed)
            if cause != "unknown_arm" or self.closed or not usable_rows or len(name) > MAX_NAME:
                return _CODE_OF_CAUSE[cause]
            if len(self._spellings) == MAX_ARMS:
                raise too_many_arms(column, f"more than the limit of {MAX_ARMS} different values")
            code = self._known.add(name)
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
    """Return a sort key that puts item 2 before item 10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [part.zfill(30) if part.isdigit() else part for part in parts]
