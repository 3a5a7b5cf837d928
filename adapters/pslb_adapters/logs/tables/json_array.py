"""A JSON array of objects, alone or as the one list in an object, turned into JSON Lines."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from ...errors import InputError
from .json_lines import quoting_nan
from .text import InputFile, LineBlock

_MOST_BYTES = 256 << 20
_ITEMS_IN_A_BLOCK = 10_000
_ARRAY_OF_OBJECTS = re.compile(rb"\[\s*[{\]]")


def array_blocks(file: InputFile) -> Iterator[LineBlock] | None:
    """Return a JSON document's records as lines, or None if the text is something else.

    The records are numbered from 1 in place of lines.
    """
    start = file.start()
    first_line, _, rest = start.partition(b"\n")
    # In JSON Lines, the first line is a whole object and others follow.
    one_object = start.startswith(b"{") and (not rest.strip() or first_line.strip()[-1:] in b"{[")
    if not (one_object or _ARRAY_OF_OBJECTS.match(start)):
        return None
    text = file.document(_MOST_BYTES)
    if text is None:
        raise InputError(
            f"{file.name} is a JSON document of over 256 MB. Convert it to JSON Lines, as with "
            "`jq -c '.[]'`."
        )
    array = _array_within(quoting_nan(text)) if one_object else quoting_nan(text)
    return None if array is None else _blocks(array, file.name)


def _array_within(text: bytes) -> bytes | None:
    """Return the one array of objects that an object has, or the records of its columns."""
    try:
        values = map(bytes, msgspec.json.decode(text, type=dict[str, msgspec.Raw]).values())
        arrays = [value for value in values if _ARRAY_OF_OBJECTS.match(value) and b"{" in value]
        if len(arrays) == 1:
            return arrays[0]
        records = _by_columns(msgspec.json.decode(text))
        return msgspec.json.encode(records) if records else None
    except (msgspec.DecodeError, RecursionError):
        return None


def _blocks(array: bytes, name: str) -> Iterator[LineBlock]:
    try:
        items = msgspec.json.decode(array, type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{name} begins as a JSON array, but is damaged: {error}.") from None
    for begin in range(0, len(items), _ITEMS_IN_A_BLOCK):
        block = items[begin : begin + _ITEMS_IN_A_BLOCK]
        data = b"".join(bytes(item).replace(b"\n", b" ") + b"\n" for item in block)
        yield LineBlock(data, begin + 1, len(block))


def _by_columns(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the records of a table as pandas writes it by default, or with orient="split"."""
    if isinstance(names := table.get("columns"), list) and isinstance(table.get("data"), list):
        rows = (row for row in table["data"] if isinstance(row, list))
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    if not table or not all(isinstance(cells, dict) for cells in table.values()):
        return []
    return [
        {name: cells.get(row) for name, cells in table.items()}
        for row in next(iter(table.values()))
    ]
