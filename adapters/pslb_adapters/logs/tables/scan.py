"""Parsing a table's batches on two threads, a little ahead of their use."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from ..numbers import quick_numbers
from ..times import quick_times
from .rows import ParseJob, RowBatch, TableReader

_THREADS = 2
_BATCHES_AHEAD = 4


def _unit_keys(cells: Any) -> Any:
    from ..keys import unit_keys  # A log without units does without the database's code.

    return unit_keys(cells)


# By the first word of a role, as in "metric revenue". Other roles stay text.
_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "arm": lambda cells: cells.dictionary_encode(),
    "reward": quick_numbers,
    "propensity": quick_numbers,
    "metric": quick_numbers,
    "count": quick_numbers,
    "squares": quick_numbers,
    "time": quick_times,
    "unit": _unit_keys,
}


class ScannedBatch(NamedTuple):
    """A batch, and its columns after the conversions that need no memory of earlier batches."""

    rows: RowBatch
    converted: dict[str, Any]


def scan(reader: TableReader, chosen: dict[str, int]) -> Iterator[ScannedBatch | None]:
    """Yield each batch in order, and None each time that a followed file has no more yet."""
    waiting: deque[Future[ScannedBatch]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for job in reader.jobs(chosen):
            if job is None:
                while waiting:
                    yield waiting.popleft().result()
                yield None
            else:
                waiting.append(pool.submit(_parse_and_convert, job))
                if len(waiting) > _BATCHES_AHEAD:
                    yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _parse_and_convert(job: ParseJob) -> ScannedBatch:
    rows = job()
    converted = {
        role: convert(cells)
        for role, cells in rows.columns.items()
        if (convert := _CONVERSIONS.get(role.split()[0]))
    }
    return ScannedBatch(rows, converted)
