"""The outputs that follow a run as it goes: metrics and the report."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from pslb_stream import Status

from ..runtime.history import History
from ..runtime.snapshot import Snapshot

_METRICS_SECONDS = 0.2


class Watch:
    """Asks for a status only when a metric or the report needs one."""

    def __init__(self, serving: bool, report: Path | None, tell: Callable[[str], None]) -> None:
        self.snapshots: list[Snapshot] = []
        self._serving, self._report, self._tell = serving, report, tell
        self._history, self._published = History(), 0.0

    def update(self, events: int, read: Callable[[], Status]) -> None:
        if self._report is not None and events >= self._history.due:
            self._history.add(read())
        if self._serving and time.monotonic() > self._published + _METRICS_SECONDS:
            self._publish(read())

    def finish(self, status: Status, title: str, notes: Sequence[str] = ()) -> None:
        self._publish(status)
        if self._report is not None:
            from .dashboard.page import report_page

            data = self._history.chart(status) | {"title": title, "notes": notes}
            self._report.write_text(report_page(data), "utf-8")
            self._tell(f"Wrote the report to {self._report}.")

    def _publish(self, status: Status) -> None:
        self.snapshots = [Snapshot(status, time.time() if status.events else 0)]
        self._published = time.monotonic()
