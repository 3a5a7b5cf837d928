"""From the sources that the user names to the tables behind each result."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..ingest.names import fold
from .options import LogOptions
from .tables.table import LogTable, open_tables


@dataclass(frozen=True)
class LogPart:
    """The tables behind one result: all of the log, or its rows with one `value` of `--by`."""

    tables: list[LogTable]
    outcomes: list[LogTable]
    # The folded names that the user has given to arms, which help to find their column.
    known: Collection[str]
    value: str | None = None


def parts_of(
    sources: Sequence[Any], options: LogOptions, declared: dict[str, Any], stack: ExitStack
) -> Iterator[LogPart]:
    """Open the tables, tell the log from its outcomes, and apply `--where` and `--by`.

    The code of a step is imported only if it has something to do.
    """
    if options.follow and (options.by or options.outcomes):
        raise InputError("--follow cannot be used with --by or --outcomes.")
    known = _named_arms(declared, options)
    tables = open_tables(sources, options, stack)
    outcomes = open_tables(options.outcomes, options, stack)
    if len(tables) > 1 or outcomes or options.sheet:
        from .roles.pairing import pair_up

        tables, outcomes = pair_up(tables, outcomes, options, known)
    if options.where is None and options.by is None:
        yield LogPart(tables, outcomes, known)
        return
    from .selection import RowSelection

    selection = RowSelection(tables, outcomes, options, known)
    for value, own_tables, own_outcomes in selection.parts(stack):
        yield LogPart(own_tables, own_outcomes, known, value)


def _named_arms(declared: dict[str, Any], options: LogOptions) -> set[str]:
    arms = declared.get("arms")
    names = [declared.get("control"), options.candidate]
    if isinstance(arms, list | dict):
        names += arms
    return {fold(str(name)) for name in names if name is not None}
