"""From what the user names to the tables of each result: paired, filtered and divided."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .arms import fold
from .names import places_of, position_of
from .options import LogOptions
from .roles.chooser import RoleChooser
from .roles.pairing import pair_up
from .shape.groups import names_experiments
from .tables.conditions import Condition, conditions_of
from .tables.dividing import Divider
from .tables.filtering import filtered
from .tables.table import LogTable, open_tables


@dataclass(frozen=True)
class LogPart:
    """The tables behind one result. `value` is that of `--by`, and `known` has folded arms."""

    tables: list[LogTable]
    outcomes: list[LogTable]
    known: Collection[str]
    value: str | None = None


def parts_of(
    sources: Sequence[Any], options: LogOptions, declared: dict[str, Any], stack: ExitStack
) -> Iterator[LogPart]:
    if options.follow and (options.by or options.outcomes):
        raise InputError("--follow cannot be used with --by or --outcomes.")
    arms = declared.get("arms")
    names = [
        *(arms if isinstance(arms, list | dict) else ()),
        declared.get("control"),
        options.candidate,
    ]
    known = {fold(str(name)) for name in names if name is not None}
    conditions = conditions_of(options.where) if options.where is not None else ()
    opened = (open_tables(each, options, stack) for each in (sources, options.outcomes))
    tables, outcomes = pair_up(next(opened), next(opened), options, known)
    # Counts of visitors must be cut as their orders are. A unit's outcomes follow the unit.
    alike = bool(outcomes) and RoleChooser(tables, options, known).sizes() is not None
    ours, theirs = list[Condition](), list[Condition]()
    for condition in conditions:
        first, second = _concerns(condition.columns, tables, outcomes, alike, "where")
        ours, theirs = ours + [condition] * first, theirs + [condition] * second
    if options.by is not None:
        first, second = _concerns([options.by], tables, outcomes, alike, "by")
    tables = [filtered(table, ours, options) for table in tables]
    outcomes = [filtered(table, theirs, options) for table in outcomes]
    if options.by is None:
        yield LogPart(tables, outcomes, known)
        return
    divider = Divider(options.by, stack)
    for table in (*tables, *outcomes):
        divider.store(table, first if table in tables else second)
    if not divider.values:
        raise InputError(f"The log has no usable events. {' '.join(tables[0].notes)}")
    for value in divider.values:
        yield LogPart(divider.part(tables, value), divider.part(outcomes, value), known, value)


def _concerns(
    columns: Sequence[str], tables: list[LogTable], outcomes: list[LogTable], alike: bool, flag: str
) -> tuple[bool, bool]:
    """Whether these columns select rows of the log, and of the outcomes."""
    ours, theirs = (
        bool(each) and all(places_of(each[0].header, name) for name in columns)
        for each in (tables, outcomes)
    )
    if not (ours or theirs):
        for name in columns:
            headers = [*tables[0].header, *(outcomes[0].header if outcomes else ())]
            position_of(list(dict.fromkeys(headers)), name, flag, tables[0].name)
        raise InputError(f"Each part of --{flag} that AND joins must be about only one table.")
    if ours and alike and not theirs:
        raise InputError(
            f"--{flag} would select among the visitors but not among their orders: "
            f"{outcomes[0].name} lacks {', '.join(columns)}."
        )
    sample = (c for c in (tables[0].sample if outcomes else ()) if places_of(columns, c.name))
    return ours, theirs and (alike or not ours or any(map(names_experiments, sample)))


Part = LogPart
