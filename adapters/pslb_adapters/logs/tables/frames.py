"""Data frames of pandas, polars, Arrow and DuckDB, and whatever else offers an Arrow stream."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from .columnar import BATCH_ROWS, WholeBatch, WholeBatchReader


def open_frame(frame: Any) -> WholeBatchReader:
    """Return a reader of a table in memory."""
    stream = _arrow_stream(frame)

    def batches() -> Iterator[WholeBatch]:
        first_row = 1
        for whole in stream:
            for begin in range(0, whole.num_rows, BATCH_ROWS):
                batch = whole.slice(begin, BATCH_ROWS)
                lines = first_row + np.arange(batch.num_rows)
                yield WholeBatch(list(map(_nan_as_null, batch.columns)), lines)
                first_row += batch.num_rows

    return WholeBatchReader(stream.schema.names, "", batches())


def _nan_as_null(column: Any) -> Any:
    """Return a column in which NaN means a missing value, as it does in pandas."""
    if not pa.types.is_floating(column.type):
        return column
    return pa.array(column.to_numpy(zero_copy_only=False), from_pandas=True)


def _arrow_stream(frame: Any) -> Any:
    """Return a reader of record batches, without importing the frame's library."""
    library = type(frame).__module__.partition(".")[0]
    if library == "polars" and hasattr(frame, "collect"):
        frame = frame.collect()
    try:
        if library == "pandas" and hasattr(frame, "columns"):
            return _from_pandas(frame).to_reader()
        if library == "polars":
            return frame.to_arrow().to_reader()
        if isinstance(frame, Mapping):
            return pa.table({str(name): cells for name, cells in frame.items()}).to_reader()
        if isinstance(frame, list | tuple):
            names = list(dict.fromkeys(name for record in frame for name in record))
            return _arrow_stream({name: [record.get(name) for record in frame] for name in names})
        if hasattr(frame, "to_arrow_reader"):
            return frame.to_arrow_reader(BATCH_ROWS)
        return pa.RecordBatchReader.from_stream(frame)
    except (pa.ArrowException, TypeError, AttributeError) as error:
        raise InputError(
            f"A {type(frame).__name__} cannot be read as a table ({error}). Pass a path, or a "
            "pandas, polars, Arrow or DuckDB table."
        ) from None


def _from_pandas(frame: Any) -> Any:
    """Return a frame as an Arrow table, with its index unless that merely numbers the rows."""
    levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
    index = [
        (level.name or "index", level)
        for level in levels
        if (level.name is not None or level.dtype.kind not in "iu")
        and level.name not in frame.columns
    ]
    pairs = [*index, *frame.items()]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n, _ in pairs]
    return pa.table([_arrow_column(cells) for _, cells in pairs], names=names)


def _arrow_column(cells: Any) -> Any:
    """Return a Series in Arrow. Mixed types become text, and are judged as a file's would be."""
    if not str(cells.dtype).startswith("period"):
        try:
            return pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array(list(map(str, cells)), pa.string(), mask=np.asarray(cells.isna()))
