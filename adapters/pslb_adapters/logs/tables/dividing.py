"""Dividing tables by the values of a column, for `--by`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..arms import fold, natural, tidy
from ..database import batches, workspace
from ..names import position_of
from ..numbers import distinct
from .columnar import Piece, Pieces
from .filtering import whole_pieces
from .rows import BrokenRow
from .table import LogTable

MOST_PARTS = 500
BLANK = "(blank)"


class Divider:
    """Reads each table once into a temporary database. One that is not `divided` is in every part.

    Values that differ only in case or spacing are one.
    """

    def __init__(self, column: str, stack: ExitStack) -> None:
        self._column, self._db = column, stack.enter_context(workspace())
        self._codes: dict[str, int] = {}
        self._labels: list[str] = []
        self._stored: dict[LogTable, tuple[list[str], str, list[BrokenRow]]] = {}

    @property
    def values(self) -> list[str]:
        return sorted(self._labels, key=natural)

    def store(self, table: LogTable, divided: bool) -> None:
        header, name = table.header, f"t{len(self._stored)}"
        place = position_of(header, self._column, "by", table.name) if divided else None
        names = [f"c{i}" for i in range(len(header))]
        columns = ", ".join(f"{column} VARCHAR" for column in names)
        self._db.execute(f"CREATE TABLE {name} (part INTEGER, line BIGINT, {columns})")
        broken: list[BrokenRow] = []
        for piece in filter(None, whole_pieces(table)):
            parts = np.full(len(piece.lines), -1)
            if place is not None:
                values, places = distinct(piece.columns[place])
                parts = np.array(list(map(self._code, values)), int)[places]
            stored = pa.table([parts, piece.lines, *piece.columns], ["part", "line", *names])
            self._db.register("piece", stored)
            self._db.execute(f"INSERT INTO {name} SELECT * FROM piece")
            broken += piece.broken
        self._stored[table] = header, table.format.delimiter, broken
        table.close()

    def part(self, tables: Sequence[LogTable], value: str) -> list[LogTable]:
        code = self._labels.index(value)
        return [table.derived(partial(self._open, table, code)) for table in tables]

    def _code(self, value: str) -> int:
        if fold(value) not in self._codes:
            if len(self._labels) == MOST_PARTS:
                raise InputError(
                    f"--by {self._column} would give over {MOST_PARTS} results. Choose another "
                    "column, or narrow the log with --where."
                )
            self._codes[fold(value)] = len(self._labels)
            self._labels.append(tidy(value) or BLANK)
        return self._codes[fold(value)]

    def _open(self, table: LogTable, code: int, _: LogTable) -> Pieces:
        header, delimiter, broken = self._stored[table]
        number = list(self._stored).index(table)

        def pieces() -> Iterator[Piece]:
            # A row that could not be split may belong to any part.
            yield Piece([pa.array([], "utf8")] * len(header), np.zeros(0, np.int64), broken)
            query = f"SELECT * EXCLUDE (part) FROM t{number} WHERE part IN (-1, ?)"
            with self._db.cursor() as db:
                for batch in batches(db, query, code):
                    yield Piece(batch.columns[1:], batch.column(0).to_numpy())

        return Pieces(header, delimiter, pieces())
