"""Parquet, and tables that come as Arrow batches. Rows are numbered from 1 in place of lines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Ints

from ...errors import InputError
from .rows import BrokenRow, RowBatch
from .text import Input

_PEEKED = 8192
_NUMERIC = ("reward", "propensity", "metric ", "count", "squares")


@dataclass(frozen=True)
class Piece:
    columns: Sequence[Any]
    lines: Ints
    broken: list[BrokenRow] = field(default_factory=list)


class Parquet:
    delimiter = ""

    def __init__(self, source: Input) -> None:
        import pyarrow.parquet  # Slow to import.

        self._name = source.name
        try:
            self._file = pyarrow.parquet.ParquetFile(source.seekable_copy(), pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        self.header: list[str] = self._file.schema_arrow.names

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        schema, columns = self._file.schema_arrow, {}
        plain = {r: i for r, i in chosen.items() if not pa.types.is_nested(schema.types[i])}
        names = {
            r: self.header[i] for r, i in plain.items() if self.header.count(self.header[i]) == 1
        }
        # Reading the rows will say what is wrong.
        with suppress(pa.ArrowException, OSError, StopIteration):
            batch = next(self._file.iter_batches(_PEEKED, columns=list(names.values())))
            for role, name in names.items():
                with suppress(pa.ArrowException):
                    columns[role] = usable(batch.column(name), "")
        return columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[Callable[[], RowBatch] | None]:
        names, first = {role: self.header[i] for role, i in chosen.items()}, 1
        try:
            for batch in self._file.iter_batches(131_072, columns=list(names.values())):
                columns = {role: usable(batch.column(name), role) for role, name in names.items()}
                lines = first + np.arange(batch.num_rows)
                yield partial(RowBatch, columns, lines, partial(_text, batch.columns, ","))
                first += batch.num_rows
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self._name} cannot be read as Parquet: {error}")


class Pieces:
    """A table whose pieces have been split into columns already, under their positions.

    `source` yields each piece's columns and line numbers, and None at a growing end.
    """

    def __init__(self, header: list[str], delimiter: str, source: Iterator[Piece | None]) -> None:
        self.header, self.delimiter, self._source = header, delimiter, source
        self._ahead: list[Piece] = []
        self._rows = 0
        self._ended = False

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        while self._rows < _PEEKED and not self._ended:
            piece = next(self._source, None)
            self._ended = piece is None
            self._ahead += [piece] if piece else []
            self._rows += len(piece.lines) if piece else 0
        return {
            role: pa.concat_arrays(
                [usable(p.columns[i][:_PEEKED], "") for p in self._ahead] or [pa.array([], "utf8")]
            )[:_PEEKED]
            for role, i in chosen.items()
        }

    def jobs(self, chosen: dict[str, int]) -> Iterator[Callable[[], RowBatch] | None]:
        for piece in chain(self._ahead, self._source):
            yield None if piece is None else partial(self._chosen, piece, chosen)

    def _chosen(self, piece: Piece, chosen: dict[str, int]) -> RowBatch:
        columns = {role: usable(piece.columns[i], role) for role, i in chosen.items()}
        text = partial(_text, piece.columns, self.delimiter or ",")
        return RowBatch(columns, piece.lines, text, piece.broken)


def usable(column: Any, role: str) -> Any:
    """Text, as other formats give, unless the column already has the type that its role needs."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.cast(pa.string()).take(column.indices)
    kind = column.type
    if pa.types.is_nested(kind):
        return pa.repeat("", len(column))
    if pa.types.is_duration(kind):
        column = pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
        kind = column.type
    if not column.null_count and role == "time" and pa.types.is_timestamp(kind):
        return column
    numbers = pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    exact = not (column.null_count or pa.types.is_float32(kind))
    if numbers and exact and role.startswith(_NUMERIC):
        return column.cast(pa.float64(), safe=False)
    if pa.types.is_floating(kind):  # As text, a large id would get an exponent.
        with suppress(pa.ArrowInvalid):
            column = column.cast(pa.int64())
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], "utf8")


def _text(columns: Sequence[Any], delimiter: str, row: int) -> str:
    return delimiter.join(str(column[row]) if column[row].is_valid else "" for column in columns)
