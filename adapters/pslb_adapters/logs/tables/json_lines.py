"""JSON Lines: one object on each line."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..names import plain
from .rows import BrokenRow, RowBatch
from .text import Block

_DECODER = msgspec.json.Decoder(dict[str, Any])


class JsonLines:
    """The columns are the keys in the first block. A nested key is written `outer.inner`."""

    delimiter = ""

    def __init__(self, first: Block, rest: Iterator[Block | None], name: str) -> None:
        self._first, self._blocks = first, chain([first], rest)
        self._plain = cache(plain)
        keys = {
            self._plain(key): key for line in first.data.split(b"\n") for key in _object(line) or ()
        }
        self.header = list(keys.values())
        if not self.header:
            raise InputError(
                f"{name} is not JSON Lines, with one whole object on each line, or a JSON array of "
                "objects."
            )

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        return self._rows(self._first.head(), chosen).columns

    def jobs(self, chosen: dict[str, int]) -> Iterator[Callable[[], RowBatch] | None]:
        for block in self._blocks:
            yield None if block is None else partial(self._rows, block, chosen)

    def _rows(self, block: Block, chosen: dict[str, int]) -> RowBatch:
        lines, keys = block.data.split(b"\n"), [plain(self.header[i]) for i in chosen.values()]
        cells, rows, broken = [], [], []
        for row, line in enumerate(lines):
            record = _object(line)
            if record is not None:
                record = {self._plain(key): value for key, value in record.items()}
                cells.append(
                    ["" if (value := record.get(key)) is None else str(value) for key in keys]
                )
                rows.append(row)
            elif line.strip():
                broken.append(BrokenRow(block.line + row, "malformed", line.decode()))
        columns = {
            role: pa.array([c[i] for c in cells], pa.string()) for i, role in enumerate(chosen)
        }
        return RowBatch(
            columns,
            block.line + np.array(rows, np.int64),
            lambda i: lines[rows[i]].decode(),
            broken,
        )


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        # Python's json module writes NaN, which is not JSON but does mean a bad number.
        record = _DECODER.decode(line.replace(b": NaN", b': "NaN"'))
    except (msgspec.DecodeError, RecursionError):
        return None
    while nested := [key for key, value in record.items() if isinstance(value, dict)]:
        record.update(
            {f"{key}.{inner}": v for key in nested for inner, v in record.pop(key).items()}
        )
    return record
