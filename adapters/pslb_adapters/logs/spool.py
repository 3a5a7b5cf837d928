"""Rows kept in a temporary file, so that a log is parsed once and never held in memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Some rows, as a column for each role, such as "arm", "reward" and "time". Times are microseconds.
Chunk = dict[str, NDArray[Any]]
# Returns the same chunks each time that it is called.
ChunkReader = Callable[[], Iterable[Chunk]]


def pick(chunk: Chunk, rows: NDArray[Any] | slice) -> Chunk:
    """Return some rows of a chunk."""
    return {role: column[rows] for role, column in chunk.items()}


def keep(chunk: Chunk, flags: NDArray[np.bool_]) -> Chunk:
    """Return the flagged rows of a chunk, without a copy if that is all of them."""
    return chunk if flags.all() else pick(chunk, flags)


def join(chunks: list[Chunk]) -> Chunk:
    """Return the rows of several chunks as one."""
    return {role: np.concatenate([chunk[role] for chunk in chunks]) for role in chunks[0]}


class _StoredColumn(NamedTuple):
    offset: int
    rows: int
    dtype: np.dtype[Any]


class Spool:
    """A list of chunks on disk, which can be read any number of times."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._end = 0
        self._chunks: list[dict[str, _StoredColumn]] = []

    def __len__(self) -> int:
        return len(self._chunks)

    def close(self) -> None:
        self._file.close()

    def append(self, chunk: Chunk) -> None:
        """Add a chunk, unless it is empty."""
        if not len(chunk["arm"]):
            return
        self._file.seek(self._end)
        stored = {}
        for role, column in chunk.items():
            stored[role] = _StoredColumn(self._end, len(column), column.dtype)
            self._end += self._file.write(np.ascontiguousarray(column).data)
        self._chunks.append(stored)

    def chunks(self) -> Iterator[Chunk]:
        for stored in self._chunks:
            yield {role: self._read(column) for role, column in stored.items()}

    def _read(self, stored: _StoredColumn) -> NDArray[Any]:
        column = np.empty(stored.rows, stored.dtype)
        self._file.seek(stored.offset)
        self._file.readinto(column.data)
        return column
