"""Column names: the usual ones, and finding one however it is spelled."""

import re
import unicodedata
from collections.abc import Sequence

from ..errors import InputError
from ..formats.csv_log import EXPORTED_TIME
from .options import LogOptions

# For each role, groups of usual names. A later group counts only if the earlier ones are absent.
USUAL = {
    "arm": (
        "arm variant group treatment variation armname armid variantname variantid variationid "
        "testgroup experimentgroup abgroup treatmentgroup",
        "action option bucket version itemid",
    ),
    "reward": (
        "reward converted conversion click clicked visit spend revenue purchase purchased success "
        "outcome isconverted conversions clicks",
        "value metric score latency",
    ),
    "time": (
        "timestamp datetime eventtime eventtimestamp createdat ts",
        "date eventdate day",
        "time",
        EXPORTED_TIME,
    ),
    "propensity": ("propensity propensityscore pscore", "probability prob"),
}
# Columns that a table does not have. "@any" is 1 on every row.
FILE, SHEET, ANY, NONE = MADE_UP = ("@file", "@sheet", "@any", "@none")
_REQUIRED = ("arm", "reward")


def word_set(text: str) -> frozenset[str]:
    """Return the words of a vocabulary that is written with spaces between them."""
    return frozenset(text.split())


def plain(name: str) -> str:
    """A column name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def is_row_index(name: str) -> bool:
    """Return whether a column has no name, or one that pandas gives to a frame's index."""
    return not name or name.startswith(("Unnamed: ", "__index_level_"))


def metric_role(name: str) -> str:
    return f"metric {name}"


def recognised(header: Sequence[str], options: LogOptions) -> int:
    """How many of the required columns a row seems to name."""
    names = {plain(cell) for cell in header}
    wanted = (
        {plain(given), plain(given.partition("=")[0])}
        if (given := getattr(options, role))
        else " ".join(USUAL[role]).split()
        for role in _REQUIRED
    )
    return sum(not names.isdisjoint(words) for words in wanted)


def places_of(header: Sequence[str], name: str) -> list[int]:
    found = [i for i, own in enumerate(header) if own == name.strip()]
    return found or [i for i, own in enumerate(header) if plain(own) == plain(name) != ""]


def position_of(header: Sequence[str], name: str, flag: str, source: str) -> int:
    found = places_of(header, name)
    if len(found) != 1:
        problem = "several columns are" if found else "no column is"
        quotes = " Text goes in single quotes." * (flag == "where" and not found)
        raise InputError(
            f"{source}: {problem} called {name!r} (--{flag}).{quotes} {listing(header)}"
        )
    return found[0]


def usual_rank(role: str, name: str) -> int | None:
    """0 for the most usual names, and None for one that is not usual."""
    return next((i for i, group in enumerate(USUAL[role]) if plain(name) in group.split()), None)


def listing(header: Sequence[str]) -> str:
    names = [name[:40] for name in header if name and not name.startswith(MADE_UP)]
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return f"The columns are: {', '.join(names[:30])}{more}."
