"""Writing events in the form that `pslb replay` reads."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from pslb_stream.support.arrays import Floats, Ints

# The columns of `pslb export` that replay knows by name.
EXPORTED_TIME = "occurred"
# An export of events is known by these.
EXPORTED_COLUMNS = frozenset({EXPORTED_TIME, "arm", "reward", "propensity"})
EXPORTED_HOLDS = "pslb_held"
EXPORTED_STEERING = "pslb_steering"
# Where a spreadsheet may begin a cell: at the start, or after any separator but the comma, which
# quoting deals with. A plain negative number there is no formula.
_CELL_START = r"(^|[;\t|\r\n])([ \"]*)"
_FORMULA = r"(?=[=+@]|-(?![\d.,]+(?:$|[;\t|\r\n])))"
_UNMARKED, _MARKED = (
    re.compile(_CELL_START + _FORMULA),
    re.compile(f"{_CELL_START}'(?=[=+@\\t\\r-])"),
)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula. The log reader removes the marks."""
    return _UNMARKED.sub(r"\1\2'", cell)


def without_marks(cell: str) -> str:
    """Return a cell as it was before `as_text`."""
    return _MARKED.sub(r"\1\2", cell)


def csv_line(cells: Sequence[object]) -> str:
    """Return one line of CSV in which all text stays text."""
    line = io.StringIO()
    csv.writer(line).writerow([as_text(cell) if isinstance(cell, str) else cell for cell in cells])
    return line.getvalue()


def write_events(
    file: BinaryIO,
    names: Sequence[str],
    arms: Ints,
    rewards: Floats,
    propensities: Floats,
    times: Floats | None = None,
    *,
    header: bool,
) -> None:
    """Write simulated events. `times` are in Unix seconds."""
    columns: dict[str, Any] = {
        "arm": arm_column(names, arms),
        "reward": rewards,
        "propensity": propensities,
    }
    if times is not None:
        columns["time"] = time_column(times)
    write_columns(file, columns, header)


def arm_column(names: Sequence[str], arms: Ints) -> Any:
    """Return the names of arms that are given by their indices."""
    import pyarrow as pa  # It is slow to import, and the service needs only `without_marks`.

    return pa.array([as_text(name) for name in names]).take(arms)


def time_column(seconds: Floats) -> Any:
    """Return Unix times as timestamps in UTC."""
    import pyarrow as pa

    return pa.array(np.rint(seconds * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))


def write_columns(file: BinaryIO, columns: Mapping[str, Any], header: bool) -> None:
    """Write columns as CSV. Text is quoted only if some of it needs to be."""
    import pyarrow as pa
    import pyarrow.csv

    if header:
        file.write(csv_line(list(columns)).rstrip("\r\n").encode() + b"\n")
    table, lines = pa.table(dict(columns)), io.BytesIO()
    try:
        pa.csv.write_csv(
            table, lines, pa.csv.WriteOptions(include_header=False, quoting_style="none")
        )
    except pa.ArrowInvalid:
        lines = io.BytesIO()
        pa.csv.write_csv(
            table, lines, pa.csv.WriteOptions(include_header=False, quoting_style="needed")
        )
    file.write(lines.getbuffer())
