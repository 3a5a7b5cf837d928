"""Keeping only the rows that meet the conditions of `--where`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from pslb_stream.support.arrays import Flags

from ...errors import InputError
from ..database import calculator, column_of
from ..names import position_of
from ..numbers import BLANKS, NumberReader, distinct, quick_numbers
from ..options import LogOptions
from ..sample import ColumnSample
from ..times import BAD, TimeReader, quick_times
from .columnar import WholeBatch, WholeBatchReader
from .conditions import RowCondition
from .scan import scan
from .table import LogTable

# A float would round an id with more digits than this.
_EXACT_DIGITS = 15


def filtered(table: LogTable, conditions: Sequence[RowCondition], options: LogOptions) -> LogTable:
    """Return a table with the rows that meet all the conditions."""
    if not conditions:
        return table
    return table.derived(
        lambda: WholeBatchReader(
            table.header, table.reader.delimiter, _kept_batches(table, conditions, options)
        )
    )


def whole_batches(table: LogTable) -> Iterator[WholeBatch | None]:
    """Yield a table's batches with every column as text.

    An export's remarks are taken in here, since the rows that carry them may be left out.
    """
    remarks = table.remarks.columns(table.header)
    for scanned in scan(table.reader, {f"text {i}": i for i in range(len(table.header))}):
        if scanned is None:
            yield None
            continue
        columns = list(scanned.rows.columns.values())
        table.remarks.add({name: columns[position] for name, position in remarks.items()})
        yield WholeBatch(columns, scanned.rows.lines, scanned.rows.broken)


def _kept_batches(
    table: LogTable, conditions: Sequence[RowCondition], options: LogOptions
) -> Iterator[WholeBatch | None]:
    operands = {
        condition: [_TypedColumn(table, name, condition, options) for name in condition.columns]
        for condition in conditions
    }
    kept = seen = 0
    for batch in whole_batches(table):
        if batch is None:
            yield None
            continue
        meets = np.ones(len(batch.lines), bool)
        if len(meets):
            for condition, columns in operands.items():
                meets &= _evaluate(condition, [each.read(batch) for each in columns], len(meets))
        kept += int(meets.sum())
        seen += len(meets)
        if meets.any() or batch.broken:
            cells = [column.filter(meets) for column in batch.columns]
            yield WholeBatch(cells, batch.lines[meets], batch.broken)

    tested = [column for columns in operands.values() for column in columns]
    notes = [f"--where kept {kept:,} of the {seen:,} rows of {table.name}."]
    if not kept:
        notes.append(f"There, {'; '.join(dict.fromkeys(column.example for column in tested))}.")
    notes += [
        f"{column.unread:,} values of {column.name} are no {column.kind}, and were NULL there."
        for column in tested
        if column.unread
    ]
    table.notes.update(dict.fromkeys(notes))


def _evaluate(condition: RowCondition, columns: list[Any], row_count: int) -> Flags:
    import duckdb

    named = {f"c{i}": column for i, column in enumerate(columns)}
    try:
        with calculator() as db:
            # The extra column keeps the rows of a condition that names none.
            db.register("batch", pa.table(named | {"row": np.arange(row_count)}))
            meets: Flags = column_of(db, condition.query)
    except duckdb.Error as error:
        problem = str(error).splitlines()[0]
        if legend := ", ".join(f"c{i} is {name}" for i, name in enumerate(condition.columns)):
            problem += f" ({legend})"
        raise InputError(f"--where cannot be applied: {problem}") from None
    if len(meets) != row_count:
        raise InputError("--where must be true or false for each row by itself.")
    return meets


class _TypedColumn:
    """A column as numbers, times or text, whichever its first values and the condition suggest.

    `unread` counts the values that were not of that `kind`.
    """

    def __init__(
        self, table: LogTable, name: str, condition: RowCondition, options: LogOptions
    ) -> None:
        self._position = position_of(table.header, name, "where", table.name)
        self._file = table.name
        self._numbers = NumberReader(options.mark, table.reader.delimiter)
        self._times = TimeReader(options.date_order)
        self.name = table.header[self._position]
        self.unread = 0
        sample = ColumnSample.of(self.name, table.reader.peek({"text": self._position})["text"])
        self.example = f"{self.name} has values such as {', '.join(map(repr, sample.filled[:5]))}"
        as_text = name in condition.as_text
        has_like = as_text and "~~" in condition.query  # DuckDB writes LIKE so.
        long_ids = any(len(v) > _EXACT_DIGITS and v.isdecimal() for v in sample.filled[:100])
        if sample.dated and not (sample.numeric or has_like):
            self.kind = "times"
        elif (sample.measured or not sample.filled) and not (long_ids or as_text):
            self.kind = "numbers"
        else:
            self.kind = "text"

    def read(self, batch: WholeBatch) -> Any:
        """Return the column of a batch as an Arrow array of its kind, with NULL for a blank."""
        cells = batch.columns[self._position]
        if self.kind == "text":  # NA is also Namibia, so only an empty cell is NULL here.
            trimmed = pa.compute.utf8_trim_whitespace(cells)
            return pa.compute.if_else(pa.compute.equal(trimmed, ""), None, trimmed)

        def where(row: int) -> str:
            return f"{self._file}, line {batch.lines[row]}"

        if self.kind == "numbers":
            numbers = self._numbers.read(cells, quick_numbers(cells), where)
            typed = pa.array(numbers, mask=np.isnan(numbers))
        else:
            times, day_first = self._times.read(cells, quick_times(cells), None, self.name, where)
            if day_first is not None:
                raise self._times.question()
            typed = pa.array(times, pa.timestamp("us"), mask=times == BAD)
        values, codes = distinct(cells)
        blank_words = BLANKS - {"none"}
        blank = np.array([value.strip().casefold() in blank_words for value in values], bool)
        self.unread += max(typed.null_count - int(blank[codes].sum()), 0)
        return typed
