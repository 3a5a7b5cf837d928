"""The outputs that follow a run as it goes: metrics and the report."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pslb_stream import Status

from ..errors import InputError
from ..history import History
from ..snapshot import Snapshot
from .terminal import say

_METRICS_SECONDS = 0.2


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy an input."""
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(
                f"{path} would be overwritten while it is in use. Choose another name."
            )
        if not path.resolve().parent.is_dir():
            raise InputError(f"{path} cannot be written: the folder {path.parent} does not exist.")
        taken.append(path.resolve())


class Watch:
    """Asks for a status only when a metric or the report needs one."""

    def __init__(self, serving: bool, report: Path | None) -> None:
        self.snapshots: list[Snapshot] = []
        self._serving, self._report = serving, report
        self._history, self._published = History(), 0.0

    def update(self, events: int, read: Callable[[], Status]) -> None:
        if self._report is not None and events >= self._history.due:
            self._history.add(read())
        if self._serving and time.monotonic() > self._published + _METRICS_SECONDS:
            self._publish(read())

    def finish(self, status: Status, title: str, notes: Sequence[str] = ()) -> None:
        self._publish(status)
        if self._report is not None:
            from ..dashboard.page import report_page

            data = {
                "status": status,
                "history": self._history.rows(status),
                "title": title,
                "notes": notes,
            }
            self._report.write_text(report_page(data), "utf-8")
            say(f"Wrote the report to {self._report}.", "dim", log=True)

    def _publish(self, status: Status) -> None:
        self.snapshots = [Snapshot(status, time.time() if status.events else 0)]
        self._published = time.monotonic()


@contextmanager
def watching(metrics_port: int | None, linger: float, report: Path | None) -> Iterator[Watch]:
    """Metrics outlast the run by `linger` seconds, so that a scrape can see how it ended."""
    watch = Watch(metrics_port is not None, report)
    if metrics_port is None:
        yield watch
        return
    from ..metrics import serving

    with serving(metrics_port, lambda: watch.snapshots):
        say(f"Metrics are at http://127.0.0.1:{metrics_port}/metrics", "dim", log=True)
        yield watch
        with suppress(KeyboardInterrupt):
            say(f"Serving metrics for another {linger:g} s (--linger).", "dim", log=True)
            time.sleep(linger)
