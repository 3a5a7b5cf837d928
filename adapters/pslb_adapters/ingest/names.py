"""Recognising an arm or a metric however its name is spelled, for every source."""

import re
import unicodedata
from collections.abc import Sequence

from ..formats.csv_log import without_marks

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))
_BLANKS = {"", "na", "n/a", "#n/a", "null", "nan", "\\n"}
# What tools write for a unit that had no arm, or several.
_PLACEHOLDER = re.compile(
    r"[($<\[_]*(undefined|not[ _-]?(set|assigned|enrolled|in[ _]experiment)|multiple|unassigned"
    r"|unset|null|nil|missing|empty)[)>\]_]*|[($<\[_]+(none|unknown|other)[)>\]_]*|-+|\?"
)
# These may as well name the arm that gets nothing.
MAYBE_PLACEHOLDERS = {"none", "unknown"}


def tidy(name: str) -> str:
    """Return a name without what spreadsheets and stray keys add to it."""
    name = without_marks(unicodedata.normalize("NFC", name).translate(_INVISIBLE))
    name = " ".join(name.split())
    return re.sub(r"^(\d+)\.0$", r"\1", name)


def fold(name: str) -> str:
    """Return the form in which all spellings of a name are equal."""
    return tidy(name).casefold()


def cause_of_no_arm(text: str, declared: bool = True) -> str:
    """Return the cause of rejection for text that names none of the known arms.

    Unless the arms are `declared`, a word such as "none" may yet turn out to be one.
    """
    folded = fold(text)
    if folded in _BLANKS:
        return "missing_arm"
    if _PLACEHOLDER.fullmatch(folded) or (declared and folded in MAYBE_PLACEHOLDERS):
        return "placeholder_arm"
    return "unknown_arm"


class KnownNames:
    """The known arms or metrics. An exact spelling wins, so two may differ only in letter case."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names: list[str] = []
        self.exact: dict[str, int] = {}
        self._folded: dict[str, int] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> int:
        """Add a name, and return its index."""
        index = self.exact[name] = self._folded[fold(name)] = len(self.names)
        self.names.append(name)
        return index

    def find(self, text: str) -> int | None:
        """Return the index of the name that `text` spells, or None if there is none."""
        if text in self.exact:
            return self.exact[text]
        name = tidy(text)
        return self.exact.get(name, self._folded.get(name.casefold()))
