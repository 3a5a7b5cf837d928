"""Writing events in the form that `pslb replay` reads."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from pslb_stream.support.arrays import Floats, Ints

EXPORTED_TIME, EXPORTED_HOLDS, EXPORTED_STEERING = "occurred", "pslb_held", "pslb_steering"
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
    return _MARKED.sub(r"\1\2", cell)


def csv_line(cells: Sequence[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([as_text(cell) if isinstance(cell, str) else cell for cell in cells])
    return line.getvalue()


def write_events(
    file: BinaryIO, names: Sequence[str], arms: Ints, rewards: Floats, propensities: Floats,
    times: Floats | None = None, *, header: bool, exported: bool = False, held: str = "",
    metrics: Mapping[str, Floats] | None = None, units: Sequence[str] | None = None,
) -> None:  # fmt: skip
    """`times` are Unix times in seconds."""
    import pyarrow as pa  # It is slow to import, and the service needs only `without_marks`.
    import pyarrow.csv

    labels = [as_text(name) for name in names]
    columns = {"arm": pa.array(labels).take(arms), "reward": rewards, "propensity": propensities}
    if times is not None:
        stamps = pa.array(np.rint(times * 1e6).astype(np.int64), pa.timestamp("us", "UTC"))
        columns = {EXPORTED_TIME: stamps, **columns} if exported else {**columns, "time": stamps}
    columns |= {f"metrics.{name}": values for name, values in (metrics or {}).items()}
    if units is not None:
        columns["unit"] = pa.array(units, pa.string())
    if held:
        columns[EXPORTED_HOLDS] = pa.repeat(held, len(arms))
    if header:
        file.write(csv_line(list(columns)).rstrip("\r\n").encode() + b"\n")
    plain = not any(mark in label for label in labels for mark in ',"\r\n')
    options = pa.csv.WriteOptions(include_header=False, quoting_style="none" if plain else "needed")
    pa.csv.write_csv(pa.table(columns), file, options)
