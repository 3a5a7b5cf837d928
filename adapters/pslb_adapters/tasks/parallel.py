"""Running independent jobs on all cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
# Goes through items under a title, so that a caller can show the progress.
Track = Callable[[Sequence[Any], str], Iterable[Any]]


def in_parallel(jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    """Yield each job's result, in order. The jobs must be picklable."""
    with started(jobs) as results:
        yield from results


@contextmanager
def started(jobs: Sequence[Callable[[], T]]) -> Iterator[Iterator[T]]:
    """Start the jobs at once, and give an iterator over their results, in order."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, len(jobs))
    if workers < 2:
        yield (job() for job in jobs)
        return
    # Ctrl-C is for the parent to handle. Forking is unsafe beside the progress bar's thread.
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        futures = [pool.submit(job) for job in jobs]
        yield (future.result() for future in futures)
    finally:
        pool.shutdown(cancel_futures=True)
