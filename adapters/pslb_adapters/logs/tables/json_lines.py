"""JSON Lines: one object on each line."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..names import plain
from .rows import BrokenRow, RowBatch
from .text import LineBlock, LineReader

_DECODER = msgspec.json.Decoder(dict[str, Any])


class JsonLinesReader(LineReader):
    """Reads JSON Lines. The columns are the keys in the first block, however they are spelled.

    A nested key is the column `outer.inner`.
    """

    delimiter = ""

    def __init__(self, first: LineBlock, rest: Iterator[LineBlock | None], name: str) -> None:
        super().__init__(first, rest)
        self._plain = cache(plain)
        records = filter(None, map(_flat_object, first.data.split(b"\n")))
        spellings = {self._plain(key): key for record in records for key in record}
        self.header = list(spellings.values())
        if not self.header:
            raise InputError(
                f"{name} is not JSON Lines, with one whole object on each line, or a JSON array of "
                "objects."
            )

    def _parse(self, block: LineBlock, chosen: dict[str, int]) -> RowBatch:
        keys = [plain(self.header[position]) for position in chosen.values()]
        rows, texts, line_numbers, broken = [], [], [], []
        for number, line in enumerate(block.data.split(b"\n"), block.first_line):
            record = _flat_object(line)
            if record is not None:
                record = {self._plain(key): value for key, value in record.items()}
                rows.append(
                    ["" if (cell := record.get(key)) is None else str(cell) for key in keys]
                )
                texts.append(line)
                line_numbers.append(number)
            elif line.strip():
                broken.append(BrokenRow(number, "malformed", line.decode()))
        columns = {
            role: pa.array([row[i] for row in rows], pa.string()) for i, role in enumerate(chosen)
        }
        lines = np.array(line_numbers, np.int64)
        return RowBatch(columns, lines, lambda row: texts[row].decode(), broken)


def quoting_nan(text: bytes) -> bytes:
    """Quote the NaN that Python's json module writes, which is no JSON but means a bad number."""
    return text.replace(b": NaN", b': "NaN"')


def _flat_object(line: bytes) -> dict[str, Any] | None:
    """Return a line's object with its nested keys brought to the top, or None if it has none."""
    try:
        record = _DECODER.decode(quoting_nan(line))
    except (msgspec.DecodeError, RecursionError):
        return None
    while nested := [key for key, value in record.items() if isinstance(value, dict)]:
        record.update(
            {f"{key}.{inner}": value for key in nested for inner, value in record.pop(key).items()}
        )
    return record
