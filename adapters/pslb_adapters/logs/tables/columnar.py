"""Parquet, and tables that come as Arrow batches. Rows are numbered from 1 in place of lines."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream.support.arrays import Ints

from ...errors import InputError
from .rows import BrokenRow, ParseJob, RowBatch
from .text import InputFile

BATCH_ROWS = 131_072
_PEEKED_ROWS = 8192
_NUMERIC_ROLES = ("reward", "propensity", "metric ", "count", "squares")


@dataclass(frozen=True)
class WholeBatch:
    """Some rows with all of a table's columns, in the order of its header."""

    columns: Sequence[Any]
    lines: Ints
    broken: Sequence[BrokenRow] = ()


class ParquetReader:
    """Reads only the chosen columns of a Parquet file."""

    delimiter = ""

    def __init__(self, file: InputFile) -> None:
        import pyarrow.parquet  # Slow to import.

        self._name = file.name
        try:
            self._file = pyarrow.parquet.ParquetFile(file.seekable_copy(), pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        self.header: list[str] = self._file.schema_arrow.names

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        types = self._file.schema_arrow.types
        names = {
            role: self.header[position]
            for role, position in chosen.items()
            if not pa.types.is_nested(types[position])
            and self.header.count(self.header[position]) == 1
        }
        columns = {}
        # Reading the rows will say what is wrong.
        with suppress(pa.ArrowException, OSError, StopIteration):
            batch = next(self._file.iter_batches(_PEEKED_ROWS, columns=list(names.values())))
            for role, name in names.items():
                with suppress(pa.ArrowException):
                    columns[role] = _for_role(batch.column(name), "")
        return columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[ParseJob | None]:
        names = {role: self.header[position] for role, position in chosen.items()}
        first_row = 1
        try:
            for batch in self._file.iter_batches(BATCH_ROWS, columns=list(names.values())):
                columns = {
                    role: _for_role(batch.column(name), role) for role, name in names.items()
                }
                lines = first_row + np.arange(batch.num_rows)
                yield partial(RowBatch, columns, lines, partial(_row_text, batch.columns, ","))
                first_row += batch.num_rows
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self._name} cannot be read as Parquet: {error}")


class WholeBatchReader:
    """Reads a table that is in columns already, such as a data frame or a filtered file.

    `batches` yields None each time that a followed file has no more yet.
    """

    def __init__(
        self, header: list[str], delimiter: str, batches: Iterator[WholeBatch | None]
    ) -> None:
        self.header = header
        self.delimiter = delimiter
        self._batches = batches
        self._peeked: list[WholeBatch] | None = None

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        if self._peeked is None:
            self._peeked = []
            rows = 0
            while rows < _PEEKED_ROWS and (batch := next(self._batches, None)):
                self._peeked.append(batch)
                rows += len(batch.lines)
        columns = {}
        for role, position in chosen.items():
            parts = [
                _for_role(batch.columns[position][:_PEEKED_ROWS], "") for batch in self._peeked
            ]
            columns[role] = pa.concat_arrays(parts or [pa.array([], "utf8")])[:_PEEKED_ROWS]
        return columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[ParseJob | None]:
        for batch in chain(self._peeked or (), self._batches):
            yield None if batch is None else partial(self._choose, batch, chosen)

    def _choose(self, batch: WholeBatch, chosen: dict[str, int]) -> RowBatch:
        columns = {
            role: _for_role(batch.columns[position], role) for role, position in chosen.items()
        }
        text = partial(_row_text, batch.columns, self.delimiter or ",")
        return RowBatch(columns, batch.lines, text, batch.broken)


def _for_role(column: Any, role: str) -> Any:
    """Return a column as text, as other formats give, unless it has the type of its role."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.cast(pa.string()).take(column.indices)
    if pa.types.is_nested(column.type):
        return pa.repeat("", len(column))
    if pa.types.is_duration(column.type):
        column = pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    kind = column.type
    if not column.null_count:
        if role == "time" and pa.types.is_timestamp(kind):
            return column
        numeric = (
            pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        )
        # A float32 of 0.1 stays 0.1 only by way of text.
        if role.startswith(_NUMERIC_ROLES) and numeric and not pa.types.is_float32(kind):
            return column.cast(pa.float64(), safe=False)
    if pa.types.is_floating(kind):  # As text, a large id would get an exponent.
        with suppress(pa.ArrowInvalid):
            column = column.cast(pa.int64())
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], "utf8")


def _row_text(columns: Sequence[Any], delimiter: str, row: int) -> str:
    return delimiter.join(str(column[row]) if column[row].is_valid else "" for column in columns)
