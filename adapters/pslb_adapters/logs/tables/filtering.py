"""Keeping only the rows that meet the conditions of `--where`."""

from collections import Counter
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
from .columnar import Piece, Pieces
from .conditions import Condition
from .rows import BrokenRow
from .scan import scan
from .table import LogTable


def filtered(table: LogTable, conditions: Sequence[Condition], options: LogOptions) -> LogTable:
    if not conditions:
        return table
    return table.derived(
        lambda _: Pieces(table.header, table.format.delimiter, _kept(table, conditions, options))
    )


def whole_pieces(table: LogTable) -> Iterator[Piece | None]:
    """With every column as text."""
    for found in scan(table.format, {f"text {i}": i for i in range(len(table.header))}):
        if found is None:
            yield None
            continue
        columns = list(found.rows.columns.values())
        remarks = table.remarks.columns(table.header)
        table.remarks.add({name: columns[position] for name, position in remarks.items()})
        yield Piece(columns, found.rows.lines, [BrokenRow(*row) for row in found.rows.broken])


def _kept(
    table: LogTable, conditions: Sequence[Condition], options: LogOptions
) -> Iterator[Piece | None]:
    tests = [(c, [_Typed(table, name, c, options) for name in c.columns]) for c in conditions]
    rows = Counter[bool]()
    for piece in whole_pieces(table):
        if piece is None:
            yield None
            continue
        meets = np.ones(len(piece.lines), bool)
        for condition, columns in tests if len(meets) else ():
            meets &= _evaluate(condition, [column.read(piece) for column in columns], len(meets))
        rows.update({True: int(meets.sum()), False: int((~meets).sum())})
        if meets.any() or piece.broken:
            yield Piece([c.filter(meets) for c in piece.columns], piece.lines[meets], piece.broken)
    typed = [column for _, columns in tests for column in columns]
    table.notes[f"--where kept {rows[True]:,} of the {rows.total():,} rows of {table.name}."] = None
    if not rows[True]:
        examples = "; ".join(dict.fromkeys(column.example for column in typed))
        table.notes[f"There, {examples}."] = None
    for column in (column for column in typed if column.unread):
        note = (
            f"{column.unread:,} values of {column.name} are no {column.kind}, and were NULL there."
        )
        table.notes[note] = None


def _evaluate(condition: Condition, columns: list[Any], count: int) -> Flags:
    import duckdb

    named = {f"c{place}": column for place, column in enumerate(columns)}
    try:
        with calculator() as db:
            db.register("piece", pa.table(named | {"row": np.arange(count)}))
            meets: Flags = column_of(db, condition.query)
    except duckdb.Error as error:
        key = ", ".join(f"c{place} is {name}" for place, name in enumerate(condition.columns))
        problem = str(error).splitlines()[0]
        raise InputError(f"--where cannot be applied: {problem}{f' ({key})' * bool(key)}") from None
    if len(meets) != count:
        raise InputError("--where must be true or false for each row by itself.")
    return meets


class _Typed:
    """A column as numbers, times or text, whichever its first values and the condition suggest."""

    def __init__(
        self, table: LogTable, name: str, condition: Condition, options: LogOptions
    ) -> None:
        self._place, self._file = position_of(table.header, name, "where", table.name), table.name
        self.name, self.unread = table.header[self._place], 0
        column = ColumnSample.of(self.name, table.format.peek({"text": self._place})["text"])
        self.example = f"{self.name} has values such as {', '.join(map(repr, column.filled[:5]))}"
        long_ids = any(len(value) > 15 and value.isdecimal() for value in column.filled[:100])
        liked = "~~" in condition.query and name in condition.as_text
        if column.dated and not (column.numeric or liked):
            self.kind = "times"
        elif (column.measured or not column.filled) and not (long_ids or name in condition.as_text):
            self.kind = "numbers"
        else:
            self.kind = "text"
        self._numbers = NumberReader(options.mark, table.format.delimiter)
        self._times = TimeReader(options.date_order)

    def read(self, piece: Piece) -> Any:
        cells = piece.columns[self._place]
        values, places = distinct(cells)
        blank = np.array([v.strip().casefold() in BLANKS - {"none"} for v in values], bool)[places]

        def where(row: int) -> str:
            return f"{self._file}, line {piece.lines[row]}"

        if self.kind == "text":  # NA is also Namibia, so only an empty cell is NULL here.
            trimmed = pa.compute.utf8_trim_whitespace(cells)
            return pa.compute.if_else(pa.compute.equal(trimmed, ""), None, trimmed)
        if self.kind == "numbers":
            numbers = self._numbers.read(cells, quick_numbers(cells), where)
            typed = pa.array(numbers, mask=np.isnan(numbers))
        else:
            times, other = self._times.read(cells, quick_times(cells), None, self.name, where)
            if other is not None:
                raise self._times.question()
            typed = pa.array(times, pa.timestamp("us"), mask=times == BAD)
        self.unread += max(typed.null_count - int(blank.sum()), 0)
        return typed
