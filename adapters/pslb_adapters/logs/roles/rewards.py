"""Which column holds the outcomes, or which of its values is a success."""

import re
from collections.abc import Sequence

import numpy as np

from pslb_stream.support.direction import has_plain_direction
from pslb_stream.support.names import words

from ..names import plain, usual_rank
from ..sample import ColumnSample, is_success
from .count_columns import names_failures, names_sizes, size_columns, spread_kind

_KEYS = {"id", "key", "index", "idx", "no", "nr", "uuid", "hash", "zip", "row", "weight"}
_OUTCOMES = {"reward", "outcome", "value", "score", "amount", "response", "result", "y", "umsatz",
             "gekauft", "konvertiert", "subscribed", "bought", "opened", "completed"}  # fmt: skip
_EARLIER = {"pre", "prior", "previous", "prev", "before", "past", "history", "historical"}
_EXPOSURE = re.compile(r".*(expos|assign|enrol|experiment|bucket).*")
_VIEW = re.compile(r"(page)?view(ed)?|impression|shown?|visit|seen")


def could_be_rewards(column: ColumnSample) -> bool:
    if (
        not column.measured
        or column.dated
        or column.names_people
        or _KEYS & set(words(column.name)[-1:])
    ):
        return False
    steps = np.diff(column.numbers)
    serial = len(steps) > 2 and bool((steps == 1).all())
    return not serial and spread_kind(column.name) is None


def named_rewards(columns: Sequence[ColumnSample], metric: str | None) -> list[ColumnSample]:
    """Those whose names speak most clearly for them, the likeliest first."""
    usable, sizes = [c for c in columns if c.measured or not c.filled], size_columns(columns)
    numbers = [c for c in columns if could_be_rewards(c) and c not in sizes]
    worded = [c for c in numbers if has_plain_direction(c.name) or c.words & _OUTCOMES]
    worded = [c for c in worded if not names_failures(c.name)] or worded
    if worded and not any(has_plain_direction(c.name) and not c.words & _EARLIER for c in worded):
        worded += [c for c in numbers if c.binary and c not in worded and not c.names_segments]
    groups = (
        [
            c
            for c in usable
            if metric and plain(c.name) in (plain(metric), plain(f"metrics.{metric}"))
        ],
        [c for c in usable if usual_rank("reward", c.name) == 0],
        [c for c in columns if c.names_events and len(c.filled) > 1],
        [c for c in usable if usual_rank("reward", c.name) == 1],
        worded,
        [c for c in columns if c.dated and not c.present.all() and is_success(c.name)],
        [c for c in columns if usual_rank("reward", c.name) == 0],
    )
    return _ranked(next((group for group in groups if group), []))


def other_rewards(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """Any numbers that might do, or else text with two values."""
    numbers = [c for c in columns if could_be_rewards(c)]
    plain_ones = [c for c in numbers if not (names_sizes(c) or c.names_segments)]
    ids = [c for c in plain_ones if c.whole and 100 < len(c.filled) == c.row_count]
    varied = [c for c in plain_ones if len(c.filled) > 1 and c not in ids]
    words_ = [c for c in columns if len(c.filled) == 2 and not (c.measured or c.dated)]
    return _ranked((varied or plain_ones or numbers or words_)[::-1])


def successes(column: ColumnSample) -> tuple[list[str], bool]:
    """The values that could count as 1, the rarest first, and whether their words say so."""
    counts = np.bincount(column.codes, minlength=len(column.values))
    by_rarity = [column.values[i] for i in np.argsort(counts, kind="stable").tolist()]
    spellings = {value.casefold(): value for value in by_rarity if value in column.filled}
    named = [value for value in spellings.values() if is_success(value)]
    return named or list(spellings.values()), bool(named)


def view_value(events: ColumnSample) -> str | None:
    kinds = {value: "".join(words(value)) for value in events.filled}
    return next(
        (v for v, text in kinds.items() if _VIEW.fullmatch(text) or _EXPOSURE.fullmatch(text)), None
    )


def exposure_value(events: ColumnSample, units: ColumnSample) -> str | None:
    """The kind of event that begins a unit's part in the experiment, if the log has one."""
    kinds = {value: "".join(words(value)) for value in events.filled}
    for value, text in kinds.items():
        if _EXPOSURE.fullmatch(text):
            return value
    views = [value for value, text in kinds.items() if _VIEW.fullmatch(text)]
    if len(views) != 1 or events.row_count != units.row_count:
        return None
    # Where a row is either a view or a click, a click needs no view before it.
    viewed = events.codes == events.values.index(views[0])
    acting = np.unique(units.codes[~viewed])
    return views[0] if len(acting) and np.isin(acting, units.codes[viewed]).mean() > 0.9 else None


def _ranked(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    def rank(column: ColumnSample) -> tuple[bool, ...]:
        name, earlier = plain(column.name), bool(column.words & _EARLIER)
        return (
            earlier,
            not re.search("conver|purchas|^mean|^sum", name),
            not column.binary,
            "rate" in name,
        )

    return sorted(columns, key=rank)
