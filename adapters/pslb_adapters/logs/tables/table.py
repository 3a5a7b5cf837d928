"""One table of a log: a file, a sheet or a data frame, opened when it is first needed."""

import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...formats.csv_log import EXPORTED_HOLDS
from ..names import recognised
from ..numbers import distinct, is_blank
from ..options import LogOptions
from ..sample import ColumnSample
from .columnar import Parquet
from .delimited import Delimited
from .frames import open_frame
from .json_array import array_blocks
from .json_lines import JsonLines
from .rows import TableReader
from .text import Input
from .workbook import MAGIC, read_sheets

POLL_SECONDS = 0.2
_MOST_SAMPLED = 200
EXPORTED_STEERING = "pslb_steering"
_REMARK_COLUMNS = (EXPORTED_HOLDS, EXPORTED_STEERING)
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
            self.holds.update(" ".join(distinct(columns[EXPORTED_HOLDS])[0]).split())
        if EXPORTED_STEERING in columns:
            cells, _ = distinct(columns[EXPORTED_STEERING])
            self.steering += [cell.strip() for cell in cells if not is_blank(cell)]


class LogTable:
    """`name` is for messages. `notes` gathers what is worth telling about how it was read."""

    def __init__(
        self,
        name: str,
        opener: Callable[["LogTable"], TableReader],
        file: str = "",
        sheet: str = "",
    ) -> None:
        self.name, self.file, self.sheet, self._opener = name, file or name, sheet, opener
        self.input: Input | None = None
        self.parent: LogTable | None = None
        self.notes: dict[str, None] = {}
        self.remarks = ExportRemarks()

    @cached_property
    def format(self) -> TableReader:
        return self._opener(self)

    @property
    def header(self) -> list[str]:
        return self.format.header

    @cached_property
    def sample(self) -> list[ColumnSample]:
        """The first rows of the columns that have names. One without is a row index."""
        named = [
            place
            for place, name in enumerate(self.header)
            if name
            and not name.startswith(("Unnamed: ", "__index_level_"))
            and name not in _REMARK_COLUMNS
        ]
        cells = self.format.peek({str(place): place for place in named[:_MOST_SAMPLED]})
        return [ColumnSample.of(self.header[int(place)], column) for place, column in cells.items()]

    @property
    def source(self) -> Input | None:
        return self.input if self.parent is None else self.parent.source

    def derived(self, opener: Callable[["LogTable"], TableReader]) -> "LogTable":
        table = LogTable(self.name, opener, self.file, self.sheet)
        table.parent, table.notes = self, self.notes
        table.remarks = self.remarks
        return table

    def close(self) -> None:
        vars(self).pop("format", None)
        vars(self).pop("sample", None)
        if self.source is not None:
            self.source.close()
        if self.parent is not None:
            self.parent.close()


def open_tables(sources: Sequence[Any], options: LogOptions, stack: ExitStack) -> list[LogTable]:
    """From paths, "-" and data frames. The last is followed if the options say so."""
    tables = []
    for place, source in enumerate(sources):
        if isinstance(source, str | os.PathLike):
            follow = options.follow and place == len(sources) - 1
            tables += _tables_of(str(source), options, follow)
        else:
            name = f"table {place + 1}" if len(sources) > 1 else "the table"
            tables.append(LogTable(name, partial(lambda frame, _: open_frame(frame), source)))
    for table in tables:
        stack.callback(table.close)
    return tables


def _tables_of(path: str, options: LogOptions, follow: bool) -> list[LogTable]:
    def opener(make: Callable[[], Input]) -> Callable[[LogTable], TableReader]:
        def open_it(table: LogTable) -> TableReader:
            table.input = make()
            return open_format(table.input, options, follow)

        return open_it

    source = Input(path, options.encoding, follow)
    if source.head in MAGIC:
        try:
            sheets = read_sheets(source.seekable_copy(), source.name)
        finally:
            source.close()
        return [
            LogTable(name, opener(partial(Input, name, data=data)), source.name, title)
            for title, data in sheets.items()
            for name in [f"{source.name} (sheet {title})"]
        ]
    if path == "-" or not Path(path).is_file():
        return [LogTable(source.name, opener(lambda: source))]
    source.close()  # There may be more files than can be open at once.
    return [LogTable(path, opener(partial(Input, path, options.encoding, follow)))]


def open_format(source: Input, options: LogOptions, follow: bool) -> TableReader:
    """Tell the format by its content."""
    if source.head == b"PAR1":
        return Parquet(source)
    _refuse_impostors(source)
    blocks = (None if follow else array_blocks(source)) or source.blocks()
    for block in blocks:
        if block is None:
            time.sleep(POLL_SECONDS)
        elif lines := [line.strip() for line in block.data[:65_536].split(b"\n") if line.strip()]:
            if (
                lines[0].startswith((b"{", b"[{"))
                or lines[0] == b"["
                or 2 * sum(line.startswith(b'{"') for line in lines) >= len(lines)
            ):
                return JsonLines(block, blocks, source.name)
            return Delimited(block, blocks, lambda row: recognised(row, options), source.name)
    raise InputError(f"{source.name} is empty.")


def _refuse_impostors(source: Input) -> None:
    start = source.start()[:2000]
    if _WEB_PAGE.match(start):
        raise InputError(
            f"{source.name} is a saved web page (HTML), not a data file. Download the file itself: "
            "look for a Raw, Download or Export link, and sign in first if the site asks."
        )
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{source.name} is a Git LFS pointer, not the table. Run `git lfs pull`.")


Table = LogTable
