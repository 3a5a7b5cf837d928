"""Applying `--where` and `--by` to a log, to its table of outcomes, or to both."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from ..errors import InputError
from .names import places_of, position_of
from .options import LogOptions
from .roles.chooser import RoleChooser
from .roles.count_columns import visitor_counts
from .shape.groups import names_experiments
from .tables.conditions import conditions_of
from .tables.dividing import TableDivider
from .tables.filtering import filtered
from .tables.table import LogTable


class _Reach(NamedTuple):
    """Whether some columns select rows of the log, and whether of its outcomes."""

    log: bool
    outcomes: bool


class RowSelection:
    """Selects rows in whichever tables have the columns that a flag names."""

    def __init__(
        self,
        tables: list[LogTable],
        outcomes: list[LogTable],
        options: LogOptions,
        known: Collection[str],
    ) -> None:
        self._tables = tables
        self._outcomes = outcomes
        self._options = options
        # Counts of visitors must be cut as their orders are. A unit's outcomes follow the unit.
        self._cut_alike = (
            bool(outcomes) and visitor_counts(RoleChooser(tables, options, known)) is not None
        )

    def parts(
        self, stack: ExitStack
    ) -> Iterator[tuple[str | None, list[LogTable], list[LogTable]]]:
        """Yield each value of `--by`, or None without it, with its log and its outcomes."""
        options = self._options
        conditions = conditions_of(options.where) if options.where is not None else ()
        reaches = {each: self._reach(each.columns, "where") for each in conditions}
        on_log = [condition for condition, reach in reaches.items() if reach.log]
        on_outcomes = [condition for condition, reach in reaches.items() if reach.outcomes]
        tables = [filtered(table, on_log, options) for table in self._tables]
        outcomes = [filtered(table, on_outcomes, options) for table in self._outcomes]
        if options.by is None:
            yield None, tables, outcomes
            return
        reach = self._reach([options.by], "by")
        divider = TableDivider(options.by, stack)
        for table in tables:
            divider.store(table, divided=reach.log)
        for table in outcomes:
            divider.store(table, divided=reach.outcomes)
        if not divider.values:
            raise InputError(f"The log has no usable rows. {' '.join(tables[0].notes)}")
        for value in divider.values:
            yield value, divider.part(tables, value), divider.part(outcomes, value)

    def _reach(self, columns: Sequence[str], flag: str) -> _Reach:
        log = self._tables[0]
        outcome_header = self._outcomes[0].header if self._outcomes else []
        in_log = all(places_of(log.header, name) for name in columns)
        in_outcomes = bool(self._outcomes) and all(places_of(outcome_header, n) for n in columns)
        if not (in_log or in_outcomes):
            all_names = list(dict.fromkeys(log.header + outcome_header))
            for name in columns:
                position_of(all_names, name, flag, log.name)  # Raises if neither table has it.
            raise InputError(f"Each part of --{flag} that AND joins must be about only one table.")
        if self._cut_alike and not in_outcomes:
            raise InputError(
                f"--{flag} would select among the visitors but not among their orders: "
                f"{self._outcomes[0].name} lacks {', '.join(columns)}."
            )
        if in_log and in_outcomes and not self._cut_alike:
            # A unit may buy on another device, but another experiment's outcomes are not its own.
            named = (column for column in log.sample if places_of(columns, column.name))
            return _Reach(log=True, outcomes=any(map(names_experiments, named)))
        return _Reach(in_log, in_outcomes)
