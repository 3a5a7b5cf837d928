"""The sheets of an xlsx, xls or ods workbook, each as CSV whose lines are the sheet's rows."""

import csv
import io
import re
import zipfile
import zlib
from datetime import timedelta
from typing import Any, BinaryIO

from ...errors import InputError

_MOST_BYTES = 500 << 20
_MOST_CELLS = 30_000_000
# The column's letters and the row's number of a cell that has content.
_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>/]*>')


def read_sheets(file: BinaryIO, name: str) -> dict[str, bytes]:
    """Return the sheets that are visible and not empty, by their titles."""
    import python_calamine as calamine

    try:
        _check_size(file, name)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {
            about.name: _as_csv(book.get_sheet_by_name(about.name), name)
            for about in book.sheets_metadata
            if about.typ == calamine.SheetTypeEnum.WorkSheet
            and about.visible == calamine.SheetVisibleEnum.Visible
        }
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"{name} is a zip archive, or an Excel workbook that is damaged or has a password "
            f"({error}). Unpack it, or save the sheet as CSV."
        ) from None
    sheets = {title: data for title, data in sheets.items() if data.strip(b',"\n')}
    if not sheets:
        raise InputError(f"{name} is empty.")
    return sheets


def _check_size(file: BinaryIO, name: str) -> None:
    """Refuse a workbook that could fill the memory, as one far-off cell would in a full grid."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise _too_large(name)
        for entry in archive.namelist():
            cells = _CELL.findall(archive.read(entry)) if "worksheets/" in entry else ()
            if cells:
                letters = max({column for column, _ in cells}, key=lambda c: (len(c), c))
                width = sum((c - ord("@")) * 26**i for i, c in enumerate(reversed(letters)))
                if width * max(int(row) for _, row in cells) > _MOST_CELLS:
                    raise _too_large(name)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is too large: a workbook may unpack to 500 MB, and a sheet span "
        f"{_MOST_CELLS:,} cells. Unpack it if it is a zip archive, or save the sheet as CSV."
    )


def _as_csv(sheet: Any, name: str) -> bytes:
    if sheet.height * sheet.width > _MOST_CELLS:
        raise _too_large(name)
    out = io.StringIO()
    # The grid leaves out the empty rows above the first cell, and the columns to its left.
    rows = sheet.to_python()
    above, left = sheet.start or (0, 0)
    out.write("\n" * above)
    # A cell that is merged downwards has its value only at the top.
    for (top, column), (bottom, right) in sheet.merged_cell_ranges or ():
        if column == right and top >= above and 0 <= column - left < sheet.width:
            for row in rows[top - above + 1 : bottom - above + 1]:
                row[column - left] = rows[top - above][column - left]
    csv.writer(out, lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
    return out.getvalue().encode()


def _cell_text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    return " ".join(str(cell).splitlines())
