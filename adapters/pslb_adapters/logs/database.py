"""DuckDB, for grouping, joining, sorting and filtering rows that have been read already.

It is given only Arrow tables with made-up column names, and can reach no file or address.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..errors import InputError
from .spool import Chunk

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection as Connection

_THREADS = min(os.cpu_count() or 1, 4)
_MEMORY_MB = 200 + 130 * _THREADS
_ROWS = 131_072


def _connect(folder: str, threads: int) -> "Connection":
    import duckdb  # Slow to import, and a plain log does without it.

    db = duckdb.connect(
        config={
            "temp_directory": folder,
            "threads": threads,
            "memory_limit": f"{_MEMORY_MB}MB",
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
        }
    )
    with suppress(duckdb.InvalidInputException):  # In a notebook that could not show one.
        db.execute("SET enable_progress_bar = false")
    db.execute("SET enable_external_access = false; SET lock_configuration = true")
    return db


@cache
def _shared() -> "Connection":
    return _connect("", 1)


def calculator() -> "Connection":
    """Return a connection of the caller's own, for expressions on one piece of a table."""
    return _shared().cursor()


@contextmanager
def workspace() -> Iterator["Connection"]:
    """Open a database that goes to a temporary folder when its memory is full."""
    import duckdb

    with tempfile.TemporaryDirectory(prefix="pslb-") as folder, _connect(folder, _THREADS) as db:
        try:
            yield db
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise InputError(
                f"The temporary folder has too little room: {str(error).splitlines()[0]} "
                "Point TMPDIR at a larger disk."
            ) from None


def as_arrow(chunks: Iterable[Chunk]) -> Any:
    """Return a stream that DuckDB can read once. There must be a chunk, even if it is empty."""
    batches = map(pa.RecordBatch.from_pydict, chunks)
    first = next(batches)
    return pa.RecordBatchReader.from_batches(first.schema, chain([first], batches))


def batches(db: "Connection", query: str, *values: Any) -> Iterator[Any]:
    """Yield the result as Arrow batches."""
    reader: Any = db.sql(query, params=values).to_arrow_reader(_ROWS)
    yield from reader


def column_of(db: "Connection", query: str, *values: Any) -> Any:
    """Return the first column of the result, in NumPy."""
    table: Any = db.sql(query, params=values).to_arrow_table()
    return table.column(0).to_numpy()


def fetch(db: "Connection", query: str, *values: Any) -> Iterator[Chunk]:
    """Yield the result as chunks."""
    for batch in batches(db, query, *values):
        pairs = zip(batch.schema.names, batch.columns, strict=True)
        yield {name: column.to_numpy(zero_copy_only=False) for name, column in pairs}
