"""What the readers of all formats have in common: the batches of rows that they give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from pslb_stream.support.arrays import Ints


class BrokenRow(NamedTuple):
    """A row that could not even be split into the table's columns."""

    line: int
    cause: str
    text: str


@dataclass(frozen=True)
class RowBatch:
    """Some consecutive rows of a table, in the columns that were chosen."""

    # An Arrow array for each role.
    columns: dict[str, Any]
    # Each row's line number, for messages.
    lines: Ints
    # Returns a row as it was written, from its index in the batch.
    text: Callable[[int], str]
    broken: Sequence[BrokenRow] = ()


# Parses one batch. It may run on any thread.
ParseJob = Callable[[], RowBatch]


class TableReader(Protocol):
    """An open table of any format. `chosen` maps each role to its column's position."""

    header: list[str]
    # Empty unless the table is delimited text, where it hints at the decimal mark.
    delimiter: str

    def peek(self, chosen: dict[str, int]) -> dict[str, Any]:
        """Return these columns of the first few thousand rows, which `jobs` will still give."""

    def jobs(self, chosen: dict[str, int]) -> Iterator[ParseJob | None]:
        """Yield a job for each batch, and None each time that a followed file has no more yet."""
