"""Dividing tables by the values of a column, for `--by`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...ingest.arm_names import fold, tidy
from ..arms import natural
from ..database import batches, workspace
from ..names import position_of
from ..numbers import distinct
from .columnar import WholeBatch, WholeBatchReader
from .filtering import whole_batches
from .rows import BrokenRow
from .table import LogTable

_MOST_PARTS = 500
_BLANK_LABEL = "(blank)"
_IN_EVERY_PART = -1


@dataclass(frozen=True)
class _StoredTable:
    """A table in the database, which has a column `part`, a column `line`, and then its own."""

    name: str
    header: list[str]
    delimiter: str
    broken: list[BrokenRow]


class TableDivider:
    """Reads each table once into a temporary database, and gives the rows of one value at a time.

    Values that differ only in case or spacing are one.
    """

    def __init__(self, column: str, stack: ExitStack) -> None:
        self._column = column
        self._db = stack.enter_context(workspace())
        # Each part's number by its folded value, and its value as first written by its number.
        self._parts: dict[str, int] = {}
        self._labels: list[str] = []
        self._stored: dict[LogTable, _StoredTable] = {}

    @property
    def values(self) -> list[str]:
        return sorted(self._labels, key=natural)

    def store(self, table: LogTable, divided: bool) -> None:
        """Read a table. One that is not `divided` is whole in every part."""
        header = table.header
        position = position_of(header, self._column, "by", table.name) if divided else None
        stored = _StoredTable(f"t{len(self._stored)}", header, table.reader.delimiter, [])
        names = [f"c{i}" for i in range(len(header))]
        columns = ", ".join(f"{name} VARCHAR" for name in names)
        self._db.execute(f"CREATE TABLE {stored.name} (part INTEGER, line BIGINT, {columns})")
        for batch in filter(None, whole_batches(table)):
            if position is None:
                parts = np.full(len(batch.lines), _IN_EVERY_PART)
            else:
                values, codes = distinct(batch.columns[position])
                parts = np.array(list(map(self._part_of, values)), int)[codes]
            rows = pa.table([parts, batch.lines, *batch.columns], ["part", "line", *names])
            self._db.register("batch", rows)
            self._db.execute(f"INSERT INTO {stored.name} SELECT * FROM batch")
            stored.broken.extend(batch.broken)
        self._stored[table] = stored
        table.close()

    def part(self, tables: Sequence[LogTable], value: str) -> list[LogTable]:
        """Return stored tables with only the rows that have one of the `values`."""
        part = self._labels.index(value)
        return [table.derived(partial(self._open, self._stored[table], part)) for table in tables]

    def _part_of(self, value: str) -> int:
        if fold(value) not in self._parts:
            if len(self._labels) == _MOST_PARTS:
                raise InputError(
                    f"--by {self._column} would give over {_MOST_PARTS} results. Choose another "
                    "column, or narrow the log with --where."
                )
            self._parts[fold(value)] = len(self._labels)
            self._labels.append(tidy(value) or _BLANK_LABEL)
        return self._parts[fold(value)]

    def _open(self, table: _StoredTable, part: int) -> WholeBatchReader:
        def read() -> Iterator[WholeBatch]:
            # A row that could not be split may belong to any part.
            no_cells = [pa.array([], "utf8")] * len(table.header)
            yield WholeBatch(no_cells, np.zeros(0, np.int64), table.broken)
            query = f"SELECT * EXCLUDE (part) FROM {table.name} WHERE part IN ({_IN_EVERY_PART}, ?)"
            with self._db.cursor() as db:
                for batch in batches(db, query, part):
                    lines, *columns = batch.columns
                    yield WholeBatch(columns, lines.to_numpy())

        return WholeBatchReader(table.header, table.delimiter, read())
