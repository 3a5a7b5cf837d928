"""Which column names the units, in one table or in two."""

from collections.abc import Sequence

from ..names import plain
from ..sample import ColumnSample

_VISITS = {"session", "sessionid"}


def unit_columns(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    """By name, people before their visits and those before a bare "id"."""
    found = [column for column in columns if column.names_people or plain(column.name) == "id"]
    return sorted(found, key=lambda c: (not c.names_people, bool(c.words & _VISITS)))


def repeating_unit(columns: Sequence[ColumnSample]) -> ColumnSample | None:
    return next((c for c in unit_columns(columns) if 2 < len(c.filled) < c.present.sum()), None)


def unit_pair(
    ours: Sequence[ColumnSample], theirs: Sequence[ColumnSample]
) -> tuple[str, str, bool] | None:
    """The likeliest column of each table to join on, and whether that is clear."""

    def evidence(pair: tuple[ColumnSample, ColumnSample]) -> tuple[bool, bool, bool, float]:
        one, other = pair
        named = [column.names_people or plain(column.name) == "id" for column in pair]
        shared = len(set(one.filled) & set(other.filled)) / max(len(other.filled), 1)
        lasting = not (one.words | other.words) & _VISITS
        people = all(named) and other.names_people and lasting
        return people, plain(one.name) == plain(other.name), all(named), shared

    pairs = [(a, b) for a in _keys(ours) for b in _keys(theirs)]
    if not pairs:
        return None
    best = max(pairs, key=evidence)
    *named, shared = evidence(best)
    return best[0].name, best[1].name, any(named) or shared > 0.5


def _keys(columns: Sequence[ColumnSample]) -> list[ColumnSample]:
    return [
        column
        for column in columns
        if column.names_people
        or (
            10 * len(column.filled) > column.row_count
            and not (column.dated or column.binary or column.names_segments)
            and (column.whole or not column.measured)
        )
    ]
