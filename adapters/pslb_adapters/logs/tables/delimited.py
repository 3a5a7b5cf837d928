"""CSV and its relatives: finding the delimiter and the header, and splitting the rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from .rows import BrokenRow, RowBatch
from .text import MAX_LINE, LineBlock, LineReader

_DELIMITERS = ",;\t|"
_SAMPLED_LINES = 200
# The header is among this many rows at the start.
_HEADER_ROWS = 30
_NUMBER = re.compile(r"[-+$€£]?[\d.,:/ -]*\d%?")

# Returns how many of the expected columns a row names.
HeaderScore = Callable[[list[str]], int]

csv.field_size_limit(MAX_LINE)


class _CsvRecord(NamedTuple):
    """The lines from `begin` up to `end`, and their cells, which are None if a quote is open."""

    begin: int
    end: int
    cells: list[str] | None


class _CsvLayout(NamedTuple):
    """How a file would be read with one delimiter. The layout with the greatest `fit` is used."""

    delimiter: str
    header: list[str]
    lines_before_data: int
    fit: tuple[int, ...] = ()


class DelimitedReader(LineReader):
    """Reads delimited text. Its header is the row near the start that `score` rates highest."""

    def __init__(
        self, first: LineBlock, rest: Iterator[LineBlock | None], score: HeaderScore, name: str
    ) -> None:
        lines = [line.decode() for line in first.data.split(b"\n", _SAMPLED_LINES)[:-1]]
        layouts = filter(None, (_layout_with(mark, lines, score) for mark in _DELIMITERS))
        layout = max(layouts, key=lambda each: each.fit, default=None) or _single_column(lines)
        if layout is None:
            raise InputError(
                f"{name} has no header with columns separated by commas, semicolons, tabs or bars."
            )
        self.delimiter = layout.delimiter
        self.header = layout.header
        super().__init__(first.after(layout.lines_before_data), rest)
        # A row may leave out the unnamed columns at the end.
        self._least_cells = max(i for i, column in enumerate(self.header) if column) + 1

    def _parse(self, block: LineBlock, chosen: dict[str, int]) -> RowBatch:
        return self._parse_regular(block, chosen) or self._parse_row_by_row(block, chosen)

    def _parse_regular(self, block: LineBlock, chosen: dict[str, int]) -> RowBatch | None:
        """Let Arrow parse a block, which is fast. Return None unless each line is one whole row."""
        has_quotes = b'"' in block.data
        if has_quotes and b' "' in block.data:  # Arrow would keep a quote after a space as text.
            return None
        names = [str(position) for position in range(len(self.header))]
        wanted = [names[position] for position in chosen.values()]
        try:
            table = pa.csv.read_csv(
                pa.py_buffer(block.data),
                pa.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block.data) + 1
                ),
                pa.csv.ParseOptions(
                    delimiter=self.delimiter, quote_char='"' if has_quotes else False
                ),
                pa.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != block.line_count:
            return None
        columns = {
            role: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for role, column in zip(chosen, table.columns, strict=True)
        }
        line_numbers = np.arange(block.first_line, block.first_line + block.line_count)
        lines = cache(lambda: block.data.split(b"\n"))
        return RowBatch(columns, line_numbers, lambda row: lines()[row].decode())

    def _parse_row_by_row(self, block: LineBlock, chosen: dict[str, int]) -> RowBatch:
        lines = [line + "\n" for line in block.data.decode().rstrip("\n").split("\n")]
        width = len(self.header)
        rows, texts, line_numbers, broken = [], [], [], []
        for begin, end, cells in _records(lines, self.delimiter, self._least_cells):
            line = block.first_line + begin
            text = "".join(lines[begin:end]).rstrip("\n")
            if cells is None:
                broken.append(BrokenRow(line, "malformed", text))
            elif not any(cell.strip(" \t\x1a") for cell in cells):  # DOS ends a file with Ctrl-Z.
                continue
            elif len(cells) < self._least_cells:
                broken.append(BrokenRow(line, "short_row", text))
            elif any(cell.strip() for cell in cells[width:]):
                broken.append(BrokenRow(line, "long_row", text))
            else:
                rows.append(cells + [""] * (width - len(cells)))
                texts.append(text)
                line_numbers.append(line)
        columns = {
            role: pa.array([row[position] for row in rows], pa.string())
            for role, position in chosen.items()
        }
        return RowBatch(columns, np.array(line_numbers, np.int64), texts.__getitem__, broken)


def _records(lines: list[str], delimiter: str, least_cells: int) -> Iterator[_CsvRecord]:
    """Split lines into records. An unclosed quote spoils one line, not all that follow."""
    begin = 0
    while begin < len(lines):
        origin = begin
        rest = (lines[i] for i in range(origin, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                end = origin + reader.line_num
                if end > begin + 1 and (
                    len(cells) < least_cells or _are_rows(lines[begin:end], delimiter, least_cells)
                ):
                    raise csv.Error
                yield _CsvRecord(begin, end, cells)
                begin = end
        except csv.Error:
            # Spaces after a closing quote are harmless.
            closed = lines[begin].count('"') % 2 == 0
            lenient = csv.reader([lines[begin]], delimiter=delimiter, skipinitialspace=True)
            yield _CsvRecord(begin, begin + 1, next(lenient) if closed else None)
            begin += 1


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Return whether the lines of one record look like whole rows between two stray quotes."""
    return width > 1 and 2 * sum(line.count(delimiter) >= width - 1 for line in lines) > len(lines)


def _single_column(lines: list[str]) -> _CsvLayout | None:
    """Return the layout of a file with a name, and then short values that have no spaces."""
    stripped = (line.strip(' \t",;') for line in lines)
    filled = {number: cell for number, cell in enumerate(stripped, 1) if cell}
    below = list(filled.values())[1:]
    values = [cell for cell in below if len(cell) < 100 and " " not in cell]
    if not values or len(values) < 0.9 * len(below):
        return None
    header_line = min(filled)
    return _CsvLayout(",", [filled[header_line]], header_line)


def _layout_with(delimiter: str, lines: list[str], score: HeaderScore) -> _CsvLayout | None:
    """Return the likeliest layout with this delimiter, or None if it splits no line."""
    # The rows with several cells, by the numbers of their last lines.
    rows = {
        end: [" ".join(cell.split()) for cell in cells]
        for _, end, cells in _records([line + "\n" for line in lines], delimiter, 0)
        if cells and sum(bool(cell.strip()) for cell in cells) > 1
    }
    if not rows:
        return None
    width, regular_rows = Counter(map(len, rows.values())).most_common(1)[0]
    # In how many different rows each column has each value.
    occurrences = Counter(cell for row in set(map(tuple, rows.values())) for cell in enumerate(row))

    def rating(line: int) -> tuple[int, bool, bool]:
        cells = rows[line]
        filled = [cell for cell in cells if cell]
        has_numbers = any(map(_NUMBER.fullmatch, filled))
        # An arm may be called "treatment", so words make no header of a row that looks like data.
        like_data = any(cell and occurrences[i, cell] > 2 for i, cell in enumerate(cells))
        names = 0 if like_data else max(score(cells) - has_numbers, 0)
        all_words = len(filled) >= width - 1 and not has_numbers and not like_data
        return names, len(cells) in (width, width - 1), all_words

    header_line = max(list(rows)[:_HEADER_ROWS], key=rating)
    header = rows[header_line]
    if _have_row_numbers([cells for line, cells in rows.items() if line > header_line], header):
        header = ["", *header]
    return _CsvLayout(delimiter, header, header_line, (score(header), regular_rows, width))


def _have_row_numbers(rows: list[list[str]], header: list[str]) -> bool:
    """Return whether rows begin with a number that has no cell in the header, as R writes them."""
    firsts = {cells[0] for cells in rows if len(cells) == len(header) + 1 and cells[-1]}
    return bool(rows) and len(firsts) == len(rows) and all(cell.isdigit() for cell in firsts)
