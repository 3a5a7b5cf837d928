"""One table of a log: a file, a sheet or a data frame, opened when it is first needed."""

import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...formats.csv_log import EXPORTED_HOLDS, EXPORTED_STEERING
from ..names import is_row_index, recognised
from ..numbers import distinct, is_blank
from ..options import LogOptions
from ..sample import ColumnSample
from .delimited import DelimitedReader
from .rows import TableReader
from .text import InputFile

POLL_SECONDS = 0.2
_MOST_SAMPLED_COLUMNS = 200
_REMARK_COLUMNS = (EXPORTED_HOLDS, EXPORTED_STEERING)
_PARQUET_MAGIC = b"PAR1"
# An xlsx or ods file is a zip archive, and an xls file a compound document.
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_WEB_PAGE = re.compile(
    rb"(?is)(?><\?xml[^>]*>\s*|<!--.*?-->\s*)*<(!doctype\s+html|html|head|body|table|meta|div)"
)


class ExportRemarks:
    """What the columns that `pslb export` adds say about the service, rather than about a row."""

    def __init__(self) -> None:
        # The codes of the service's holds, and its ramps, pauses and drops as they are written.
        self.holds: set[str] = set()
        self.steering: list[str] = []

    @staticmethod
    def columns(header: Sequence[str]) -> dict[str, int]:
        """Return the positions of those columns that a table has, by their names."""
        return {name: header.index(name) for name in _REMARK_COLUMNS if name in header}

    def add(self, columns: Mapping[str, Any]) -> None:
        """Take in one batch of those columns."""
        if EXPORTED_HOLDS in columns:
            cells, _ = distinct(columns[EXPORTED_HOLDS])
            self.holds.update(" ".join(cells).split())
        if EXPORTED_STEERING in columns:
            cells, _ = distinct(columns[EXPORTED_STEERING])
            self.steering += [cell.strip() for cell in cells if not is_blank(cell)]


class LogTable:
    """A table that `opener` opens on first use, and again after it has been closed.

    `name` is for messages. `file` and `sheet` say where it is. `notes` is an ordered set of what
    is worth telling about how it was read.
    """

    def __init__(
        self,
        name: str,
        opener: Callable[["LogTable"], TableReader],
        file: str = "",
        sheet: str = "",
    ) -> None:
        self.name = name
        self.file = file or name
        self.sheet = sheet
        self.notes: dict[str, None] = {}
        self.remarks = ExportRemarks()
        # The open file, which a data frame does not have. The opener sets it.
        self.input: InputFile | None = None
        self._opener = opener
        self._parent: LogTable | None = None

    @cached_property
    def reader(self) -> TableReader:
        return self._opener(self)

    @property
    def header(self) -> list[str]:
        return self.reader.header

    @cached_property
    def sample(self) -> list[ColumnSample]:
        """The first rows of the columns that could have a role."""
        positions = [
            position
            for position, name in enumerate(self.header)
            if not is_row_index(name) and name not in _REMARK_COLUMNS
        ]
        peeked = self.reader.peek({str(p): p for p in positions[:_MOST_SAMPLED_COLUMNS]})
        return [ColumnSample.of(self.header[int(key)], cells) for key, cells in peeked.items()]

    def first_steering(self) -> list[str]:
        """Return the steering that an export records on its first rows, before it is read."""
        remarks = ExportRemarks()
        if columns := remarks.columns(self.header):
            remarks.add(self.reader.peek(columns))
        return remarks.steering

    @property
    def sampled_rows(self) -> int:
        return self.sample[0].row_count if self.sample else 0

    @property
    def source(self) -> InputFile | None:
        """The open file that the table's rows come from."""
        return self.input if self._parent is None else self._parent.source

    def derived(self, open_reader: Callable[[], TableReader]) -> "LogTable":
        """Return a table of some of this one's rows, which shares its name, notes and remarks."""
        table = LogTable(self.name, lambda _: open_reader(), self.file, self.sheet)
        table.notes = self.notes
        table.remarks = self.remarks
        table._parent = self
        return table

    def close(self) -> None:
        vars(self).pop("reader", None)
        vars(self).pop("sample", None)
        if self.input is not None:
            self.input.close()
        if self._parent is not None:
            self._parent.close()


def open_tables(sources: Sequence[Any], options: LogOptions, stack: ExitStack) -> list[LogTable]:
    """Return the tables of paths, "-" and data frames. Only the last source can be followed."""
    tables = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            tables += _tables_at(str(source), options, options.follow and number == len(sources))
        else:
            name = f"table {number}" if len(sources) > 1 else "the table"
            tables.append(_frame_table(name, source))
    for table in tables:
        stack.callback(table.close)
    return tables


def _frame_table(name: str, frame: Any) -> LogTable:
    from .frames import open_frame

    return LogTable(name, lambda _: open_frame(frame))


def _tables_at(path: str, options: LogOptions, follow: bool) -> list[LogTable]:
    """Return a file's one table, or a table for each sheet of a workbook."""

    def opener(open_file: Callable[[], InputFile], table: LogTable) -> TableReader:
        table.input = open_file()
        return _reader_of(table.input, options, follow)

    file = InputFile(path, options.encoding, follow)
    if file.magic in _WORKBOOK_MAGIC:
        from .workbook import read_sheets

        with closing(file):
            sheets = read_sheets(file.seekable_copy(), file.name)
        tables = []
        for title, as_csv in sheets.items():
            name = f"{file.name} (sheet {title})"
            open_sheet = partial(InputFile, name, data=as_csv)
            tables.append(LogTable(name, partial(opener, open_sheet), file.name, title))
        return tables
    if path == "-" or not Path(path).is_file():  # A pipe cannot be opened again.
        return [LogTable(file.name, partial(opener, lambda: file))]
    file.close()  # There may be more files than can be open at once.
    return [LogTable(path, partial(opener, partial(InputFile, path, options.encoding, follow)))]


def _reader_of(file: InputFile, options: LogOptions, follow: bool) -> TableReader:
    """Return the reader for a file's format, which is told by its content."""
    if file.magic == _PARQUET_MAGIC:
        from .columnar import ParquetReader

        return ParquetReader(file)
    _refuse_impostors(file)
    array = None
    if not follow and file.start().startswith((b"[", b"{")):
        from .json_array import array_blocks

        array = array_blocks(file)
    blocks = array or file.blocks()
    for block in blocks:
        if block is None:
            time.sleep(POLL_SECONDS)
        elif lines := [line.strip() for line in block.data[:65_536].split(b"\n") if line.strip()]:
            if _are_json(lines):
                from .json_lines import JsonLinesReader

                return JsonLinesReader(block, blocks, file.name)
            return DelimitedReader(block, blocks, lambda row: recognised(row, options), file.name)
    raise InputError(f"{file.name} is empty.")


def _are_json(lines: Sequence[bytes]) -> bool:
    """Return whether lines begin as JSON does, or are mostly objects after some other output."""
    if lines[0].startswith((b"{", b"[{")) or lines[0] == b"[":
        return True
    return 2 * sum(line.startswith(b'{"') for line in lines) >= len(lines)


def _refuse_impostors(file: InputFile) -> None:
    """Explain the files that a failed download leaves under a table's name."""
    start = file.start()[:2000]
    if _WEB_PAGE.match(start):
        raise InputError(
            f"{file.name} is a saved web page (HTML), not a data file. Download the file itself: "
            "look for a Raw, Download or Export link, and sign in first if the site asks."
        )
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{file.name} is a Git LFS pointer, not the table. Run `git lfs pull`.")
