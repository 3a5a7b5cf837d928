"""CSV and its relatives."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from .rows import BrokenRow, RowBatch
from .text import MAX_LINE, Block

_DELIMITERS = ",;\t|"
_SAMPLE = 200
_NUMBER = re.compile(r"[-+$€£]?[\d.,:/ -]*\d%?")

# How well a delimiter fits, the delimiter, the lines up to the data, and the header.
_Layout = tuple[tuple[int, ...], str, int, list[str]]

csv.field_size_limit(MAX_LINE)


class Delimited:
    """Finds the delimiter and the header, which is the row that `score` rates highest."""

    def __init__(
        self,
        first: Block,
        rest: Iterator[Block | None],
        score: Callable[[list[str]], int],
        name: str,
    ) -> None:
        lines = [line.decode() for line in first.data.split(b"\n", _SAMPLE)[:-1]]
        layouts = [layout for mark in _DELIMITERS if (layout := _layout(lines, mark, score))]
        layouts = layouts or _one_column(lines)
        if not layouts:
            raise InputError(
                f"{name} has no header with columns separated by commas, semicolons, tabs or bars."
            )
        _, self.delimiter, skip, self.header = max(layouts, key=lambda layout: layout[0])
        self._first = first.after(skip)
        self._blocks = chain([self._first], rest)
        self._needed = max(i for i, column in enumerate(self.header) if column) + 1

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        return self._rows(self._first.head(), chosen).columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[Callable[[], RowBatch] | None]:
        for block in self._blocks:
            yield None if block is None else partial(self._rows, block, chosen)

    def _rows(self, block: Block, chosen: dict[str, int]) -> RowBatch:
        """Arrow reads a regular block. Anything else is read row by row, for its line numbers."""
        names = [str(i) for i in range(len(self.header))]
        wanted = [names[i] for i in chosen.values()]
        try:
            table = pa.csv.read_csv(
                pa.py_buffer(block.data),
                pa.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block.data) + 1
                ),
                pa.csv.ParseOptions(delimiter=self.delimiter),
                pa.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return self._irregular(block, chosen)
        if table.num_rows != block.count or (b'"' in block.data and b' "' in block.data):
            return self._irregular(block, chosen)
        lines = cache(lambda: block.data.split(b"\n"))
        columns = {
            role: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for role, column in zip(chosen, table.columns, strict=True)
        }
        return RowBatch(
            columns, block.line + np.arange(block.count), lambda row: lines()[row].decode()
        )

    def _irregular(self, block: Block, chosen: dict[str, int]) -> RowBatch:
        lines = [line + "\n" for line in block.data.decode().rstrip("\n").split("\n")]
        records, spans, broken = [], [], []
        for begin, end, cells in _records(lines, self.delimiter, self._needed):
            text = "".join(lines[begin:end]).rstrip("\n")
            if cells is None:
                broken.append(BrokenRow(block.line + begin, "malformed", text))
            elif not any(cell.strip(" \t\x1a") for cell in cells):
                continue
            elif len(cells) < self._needed:
                broken.append(BrokenRow(block.line + begin, "short_row", text))
            elif any(cell.strip() for cell in cells[len(self.header) :]):
                broken.append(BrokenRow(block.line + begin, "long_row", text))
            else:
                records.append(cells + [""] * (len(self.header) - len(cells)))
                spans.append((block.line + begin, text))
        columns = {
            role: pa.array([r[i] for r in records], pa.string()) for role, i in chosen.items()
        }
        numbers = np.array([line for line, _ in spans], np.int64)
        return RowBatch(columns, numbers, lambda row: spans[row][1], broken)


def _records(
    lines: list[str], delimiter: str, width: int
) -> Iterator[tuple[int, int, list[str] | None]]:
    """Each record's lines and cells. An unclosed quote spoils one line, not all that follow."""
    begin = 0
    while begin < len(lines):
        origin, rest = begin, (lines[i] for i in range(begin, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                end = origin + reader.line_num
                if end > begin + 1 and (
                    len(cells) < width or _swallows(lines[begin:end], delimiter, width)
                ):
                    raise csv.Error
                yield begin, end, cells
                begin = end
        except csv.Error:
            # Spaces after a closing quote are harmless.
            closed = lines[begin].count('"') % 2 == 0
            loose = csv.reader([lines[begin]], delimiter=delimiter, skipinitialspace=True)
            yield begin, begin + 1, next(loose) if closed else None
            begin += 1


def _swallows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines of one record look like whole rows between two stray quotes."""
    return width > 1 and 2 * sum(line.count(delimiter) >= width - 1 for line in lines) > len(lines)


def _one_column(lines: list[str]) -> list[_Layout]:
    """A name, and then values that are short and have no spaces."""
    filled = [(end, line.strip(' \t",;')) for end, line in enumerate(lines, 1)]
    filled = [(end, cell) for end, cell in filled if cell]
    values = [cell for _, cell in filled[1:] if len(cell) < 100 and " " not in cell]
    if not values or len(values) < 0.9 * (len(filled) - 1):
        return []
    return [((0,), ",", filled[0][0], [filled[0][1]])]


def _layout(lines: list[str], delimiter: str, score: Callable[[list[str]], int]) -> _Layout | None:
    records = [
        (end, [" ".join(cell.split()) for cell in cells])
        for _, end, cells in _records([line + "\n" for line in lines], delimiter, 0)
        if cells and sum(bool(cell.strip()) for cell in cells) > 1
    ]
    if not records:
        return None
    width, regular = Counter(len(cells) for _, cells in records).most_common(1)[0]

    # An arm may be called "treatment", so a row is no header for its words if it looks like data.
    seen = Counter(
        cell for row in {tuple(cells) for _, cells in records} for cell in enumerate(row)
    )

    def rating(record: tuple[int, list[str]]) -> tuple[int, bool, bool]:
        cells, filled = record[1], [cell for cell in record[1] if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        repeats = any(seen[cell] > 2 and cell[1] for cell in enumerate(cells))
        points = 0 if repeats else max(score(cells) - bool(numbers), 0)
        full = len(filled) >= width - 1 and not numbers
        return points, len(cells) in (width, width - 1), full and not repeats

    end, header = max(islice(records, 30), key=rating)
    data = [cells for stop, cells in records if stop > end]
    # R writes no header cell at all for its row numbers.
    numbered = [cells[0] for cells in data if len(cells) == len(header) + 1 and cells[-1]]
    if data and len(set(numbered)) == len(data) and all(cell.isdigit() for cell in numbered):
        header = ["", *header]
    return (score(header), regular, width), delimiter, end, header
