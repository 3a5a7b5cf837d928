"""Splitting a table into columns on both cores."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from ..keys import unit_keys
from ..numbers import quick_numbers
from ..times import quick_times
from .rows import RowBatch, TableReader

_THREADS, _AHEAD = 2, 4
_QUICK: dict[str, Callable[[Any], Any]] = {
    "arm": lambda column: column.dictionary_encode(),
    "reward": quick_numbers,
    "propensity": quick_numbers,
    "metric": quick_numbers,
    "count": quick_numbers,
    "squares": quick_numbers,
    "time": quick_times,
    "unit": unit_keys,
}


class ScannedBatch(NamedTuple):
    rows: RowBatch
    converted: dict[str, Any]


def scan(log: TableReader, chosen: dict[str, int]) -> Iterator[ScannedBatch | None]:
    """Each piece in order, with the conversions that need no memory of earlier pieces done."""

    def work(job: Callable[[], RowBatch]) -> ScannedBatch:
        rows = job()
        return ScannedBatch(
            rows,
            {
                r: _QUICK[kind](c)
                for r, c in rows.columns.items()
                if (kind := r.split()[0]) in _QUICK
            },
        )

    waiting: deque[Future[ScannedBatch]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for job in log.jobs(chosen):
            if job is not None:
                waiting.append(pool.submit(work, job))
            while len(waiting) > (0 if job is None else _AHEAD):
                yield waiting.popleft().result()
            if job is None:
                yield None
        for future in waiting:
            yield future.result()
