"""Dividing tables by the values of a column, for `--by`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...ingest.names import fold, tidy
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
        # For each stored table, what opens the part with a given number.
        self._openers: dict[LogTable, Callable[[int], WholeBatchReader]] = {}

    @property
    def values(self) -> list[str]:
        return sorted(self._labels, key=natural)

    def store(self, table: LogTable, divided: bool) -> None:
        """Read a table. One that is not `divided` is whole in every part."""
        header = table.header
        position = position_of(header, self._column, "by", table.name) if divided else None
        delimiter = table.reader.delimiter
        stored = f"t{len(self._openers)}"
        broken: list[BrokenRow] = []
        names = [f"c{i}" for i in range(len(header))]
        columns = ", ".join(f"{name} VARCHAR" for name in names)
        self._db.execute(f"CREATE TABLE {stored} (part INTEGER, line BIGINT, {columns})")
        for batch in filter(None, whole_batches(table)):
            if position is None:
                parts = np.full(len(batch.lines), _IN_EVERY_PART)
            else:
                values, codes = distinct(batch.columns[position])
                parts = np.array(list(map(self._part_of, values)), int)[codes]
            rows = pa.table([parts, batch.lines, *batch.columns], ["part", "line", *names])
            self._db.register("batch", rows)
            self._db.execute(f"INSERT INTO {stored} SELECT * FROM batch")
            broken.extend(batch.broken)
        table.close()

        def read(part: int) -> Iterator[WholeBatch]:
            # A row that could not be split may belong to any part.
            yield WholeBatch([pa.array([], "utf8") for _ in header], np.zeros(0, np.int64), broken)
            query = f"SELECT * EXCLUDE (part) FROM {stored} WHERE part IN ({_IN_EVERY_PART}, ?)"
            with self._db.cursor() as db:
                for batch in batches(db, query, part):
                    lines, *cells = batch.columns
                    yield WholeBatch(cells, lines.to_numpy())

        self._openers[table] = lambda part: WholeBatchReader(header, delimiter, read(part))

    def part(self, tables: Sequence[LogTable], value: str) -> list[LogTable]:
        """Return stored tables with only the rows that have one of the `values`."""
        part = self._labels.index(value)
        return [table.derived(partial(self._openers[table], part)) for table in tables]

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
