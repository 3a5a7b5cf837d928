"""Watching a run as `--report`, `--metrics-port` and `--linger` ask."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..monitoring.watch import Watch
from .output.console import tell


@contextmanager
def watching(metrics_port: int | None, linger: float, report: Path | None) -> Iterator[Watch]:
    """Give a `Watch` for a run, and serve its metrics if there is a port.

    They outlast the run by `linger` seconds, so that a scrape can see how it ended.
    """
    watch = Watch(metrics_port is not None, report, tell)
    if metrics_port is None:
        yield watch
        return
    from ..monitoring.metrics import serving

    with serving(metrics_port, lambda: watch.snapshots):
        tell(f"Metrics are at http://127.0.0.1:{metrics_port}/metrics")
        yield watch
        with suppress(KeyboardInterrupt):
            tell(f"Serving metrics for another {linger:g} s (--linger).")
            time.sleep(linger)
