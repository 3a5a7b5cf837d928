"""Columns that a table does not have itself: constants, and whether a column has some value."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...ingest.names import fold
from ..numbers import BLANKS, distinct
from .rows import ParseJob, RowBatch, TableReader


@dataclass(frozen=True)
class ValueMatch:
    """A column that is 1 where the one at `position` has this value. "*" matches any but blanks."""

    position: int
    value: str

    def evaluate(self, cells: Any) -> Any:
        values, codes = distinct(cells)
        if self.value == "*":
            matches = [fold(value) not in BLANKS for value in values]
        else:
            matches = [fold(value) == fold(self.value) for value in values]
        return pa.array(np.array(matches, float)[codes])


# A string or a float is the same on every row.
DerivedColumn = ValueMatch | str | float


class DerivedColumnsReader:
    """Reads a table as if it had the `derived` columns after its own."""

    def __init__(self, base: TableReader, derived: Mapping[str, DerivedColumn]) -> None:
        self.header = [*base.header, *derived]
        self.delimiter = base.delimiter
        self._base = base
        self._derived = dict(enumerate(derived.values(), len(base.header)))

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        return self._with_derived(self._base.peek(self._to_read(chosen)), chosen)

    def jobs(self, chosen: dict[str, int]) -> Iterator[ParseJob | None]:
        for job in self._base.jobs(self._to_read(chosen)):
            yield None if job is None else partial(self._parse, job, chosen)

    def _to_read(self, chosen: dict[str, int]) -> dict[str, int]:
        """Return the table's own columns that are needed, each once, and at least one."""
        own = {role: position for role, position in chosen.items() if position not in self._derived}
        for position in chosen.values():
            column = self._derived.get(position)
            if isinstance(column, ValueMatch) and column.position not in own.values():
                own[f"text {column.position}"] = column.position
        return own or {"text 0": 0}

    def _parse(self, job: ParseJob, chosen: dict[str, int]) -> RowBatch:
        rows = job()
        return replace(rows, columns=self._with_derived(rows.columns, chosen))

    def _with_derived(self, read: dict[str, Any], chosen: dict[str, int]) -> dict[str, Any]:
        role_at = {position: role for role, position in self._to_read(chosen).items()}
        row_count = max(map(len, read.values()), default=0)
        columns = {}
        for role, position in chosen.items():
            derived = self._derived.get(position)
            if isinstance(derived, ValueMatch):
                columns[role] = derived.evaluate(read[role_at[derived.position]].cast(pa.string()))
            elif derived is not None:
                columns[role] = pa.repeat(derived, row_count)
            elif role in read:
                columns[role] = read[role]
        return columns
