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
# Names for columns that a table does not have.
FILE = "@file"  # The name of each row's file.
SHEET = "@sheet"  # The title of each row's sheet.
ANY = "@any"  # 1 on every row.
NONE = "@none"  # Stands for a role that only the other table of a join has.
MADE_UP = (FILE, SHEET, ANY, NONE)
_MOST_LISTED = 30


def word_set(text: str) -> frozenset[str]:
    """Return the words of a vocabulary that is written with spaces between them."""
    return frozenset(text.split())


def plain(name: str) -> str:
    """Return a column name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def is_row_index(name: str) -> bool:
    """Return whether a column has no name, or one that pandas gives to a frame's index."""
    return not name or name.startswith(("Unnamed: ", "__index_level_"))


def metric_role(name: str) -> str:
    """Return the role of the column of a metric other than the main one."""
    return f"metric {name}"


def recognised(header: Sequence[str], options: LogOptions) -> int:
    """Return how many of the arm and the reward a row seems to name, as a header would."""
    names = {plain(cell) for cell in header}
    found = 0
    for role, given in (("arm", options.arm), ("reward", options.reward)):
        if given:
            found += plain(given) in names or plain(given.partition("=")[0]) in names
        else:
            found += not names.isdisjoint(usual_names(role))
    return found


def places_of(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of the columns with this name, or else with another spelling of it."""
    exact = [i for i, own in enumerate(header) if own == name.strip()]
    return exact or [i for i, own in enumerate(header) if plain(own) == plain(name) != ""]


def position_of(header: Sequence[str], name: str, flag: str, source: str) -> int:
    """Return the position of the one column that a flag names, or say why there is none."""
    found = places_of(header, name)
    if len(found) == 1:
        return found[0]
    subject = "several columns are" if found else "no column is"
    problem = f"{source}: {subject} called {name!r} (--{flag})."
    if flag == "where" and not found:
        problem += " Text goes in single quotes."
    raise InputError(f"{problem} {listing(header)}")


def usual_names(role: str) -> list[str]:
    """Return all the usual names for a role, the most usual first."""
    return " ".join(USUAL[role]).split()


def usual_rank(role: str, name: str) -> int | None:
    """Return 0 for the most usual names, more for others, and None for one that is not usual."""
    return next((i for i, group in enumerate(USUAL[role]) if plain(name) in group.split()), None)


def usual_places(header: Sequence[str], role: str) -> list[int]:
    """Return the positions of the columns whose names are the most usual ones for a role."""
    for group in USUAL[role]:
        if found := [i for i, name in enumerate(header) if plain(name) in group.split()]:
            return found
    return []


def listing(header: Sequence[str]) -> str:
    """Return a sentence that lists a table's own columns, for an error."""
    names = [name[:40] for name in header if name and not name.startswith(MADE_UP)]
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"The columns are: {', '.join(names[:_MOST_LISTED])}{more}."
