"""The outputs that follow a run as it goes: metrics and the report."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from pslb_stream import Status

from ..runtime.history import History
from ..runtime.snapshot import Snapshot

_METRICS_SECONDS = 0.2


class Watch:
    """Keeps what the metrics and the report of a replay or a simulation need.

    Args:
        serving: Whether metrics are served from `snapshots`.
        report: Where to write the HTML report, if anywhere.
        tell: Shows the user a sentence.
    """

    def __init__(self, serving: bool, report: Path | None, tell: Callable[[str], None]) -> None:
        self.snapshots: list[Snapshot] = []
        self._serving = serving
        self._report = report
        self._tell = tell
        self._history = History()
        self._published_at = 0.0

    def update(self, events: int, read: Callable[[], Status]) -> None:
        """Note the run's progress. A status is costly, so `read` is called only when needed."""
        if self._report is not None and events >= self._history.due:
            self._history.add(read())
        if self._serving and time.monotonic() > self._published_at + _METRICS_SECONDS:
            self._publish(read())

    def finish(self, status: Status, title: str, notes: Sequence[str] = ()) -> None:
        """Publish the last status, and write the report."""
        self._publish(status)
        if self._report is not None:
            from .dashboard.page import report_page

            data = self._history.chart(status) | {"title": title, "notes": notes}
            self._report.write_text(report_page(data), "utf-8")
            self._tell(f"Wrote the report to {self._report}.")

    def _publish(self, status: Status) -> None:
        self.snapshots = [Snapshot(status, time.time() if status.events else 0)]
        self._published_at = time.monotonic()
