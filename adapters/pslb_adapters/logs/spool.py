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


class _Packing(NamedTuple):
    """How to get a column of type `dtype` back: it is `origin` plus `unit` times what is stored."""

    dtype: np.dtype[Any]
    origin: int = 0
    unit: int = 1


class _StoredColumn(NamedTuple):
    offset: int
    rows: int
    dtype: np.dtype[Any]
    packing: _Packing


class Spool:
    """A list of chunks on disk, which can be read any number of times.

    Writing is the slowest thing that a replay does itself, so columns are packed where that is
    quick and loses nothing.
    """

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
            packed, packing = _pack_times(column) if role == "time" else _pack(column)
            stored[role] = _StoredColumn(self._end, len(packed), packed.dtype, packing)
            self._end += self._file.write(np.ascontiguousarray(packed).data)
        self._chunks.append(stored)

    def chunks(self) -> Iterator[Chunk]:
        for stored in self._chunks:
            yield {role: self._read(column) for role, column in stored.items()}

    def _read(self, stored: _StoredColumn) -> NDArray[Any]:
        column = np.empty(stored.rows, stored.dtype)
        self._file.seek(stored.offset)
        self._file.readinto(column.data)
        dtype, origin, unit = stored.packing
        column = column.astype(dtype, copy=False)
        if unit != 1:
            column *= unit
        if origin:
            column += origin
        return column


def _pack(column: NDArray[Any]) -> tuple[NDArray[Any], _Packing]:
    """Return small whole numbers, such as arms and conversions, in one byte each."""
    with np.errstate(invalid="ignore"):
        first_rows_fit = (column[:64].astype(np.int8) == column[:64]).all()
        if first_rows_fit and ((packed := column.astype(np.int8)) == column).all():
            return packed, _Packing(column.dtype)
    return column, _Packing(column.dtype)


def _pack_times(times: NDArray[Any]) -> tuple[NDArray[Any], _Packing]:
    """Return times in four bytes each, as whole seconds or smaller units after the earliest."""
    origin = int(times.min())
    span = int(times.max()) - origin
    for unit in (1, 1_000, 1_000_000):
        if span // unit < 2**32:
            offsets = times - origin
            steps = offsets // unit
            if (steps * unit == offsets).all():
                return steps.astype(np.uint32), _Packing(times.dtype, origin, unit)
            break
    return times, _Packing(times.dtype)
