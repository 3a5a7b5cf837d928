"""The work behind `pslb replay`."""

import re
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pslb_stream import Batch, Engine, Experiment, Source, Status, run
from pslb_stream.status import annotated

from ..errors import InputError
from ..logs.options import LogOptions
from ..logs.replay import Replay
from ..rejections import too_many
from .terminal import print_json, print_status, progress_bars, say
from .watching import Watch

ENTRY_POINTS = "pslb.sources"

_TICK_SECONDS = 5
_REGIME_HINT = (
    "For a long-run verdict, pass --max-regime with the longest that one set of conditions can "
    "last: a duration such as 1d, or a number of events."
)


def run_replay(
    logs: Sequence[str], options: LogOptions, declared: dict[str, Any], watch: Watch, as_json: bool
) -> None:
    with ExitStack() as stack, progress_bars() as bars:
        log, source = None, _plug_in(logs[0], declared)
        if source is None:
            size = sum(Path(name).stat().st_size for name in logs if name != "-")
            reading = bars.add_task("Reading", total=size or None)
            source = log = Replay(
                logs, options, declared, stack, lambda done: bars.update(reading, completed=done)
            )
        notes = log.notes if log else []
        engine = Engine(log.experiment if log else Experiment.from_dict(declared), 0)
        task, ticker = bars.add_task("Replaying", total=log.events if log else None), _Ticker()
        if log and options.follow:
            _stop_on_signal(log.stopping)

        def read() -> Status:
            if log is not None:
                return log.annotate(engine.status())
            rejected = getattr(source, "rejected", {})
            doubts = too_many(rejected, engine.events)
            return annotated(engine.status(), rejected=rejected, caveats=doubts)

        def on_batch(batch: Batch) -> None:
            bars.update(task, completed=engine.events)
            watch.update(engine.events, read)
            if options.follow and not np.size(batch.arms):
                bars.stop()
                ticker.show(read())

        run(source, engine, on_batch=on_batch)
    status = read()
    # Before printing, which ends the process if a pipe has closed.
    watch.finish(status, ", ".join(Path(name).name for name in logs), notes)
    for note in notes:
        say(note, "dim", log=as_json)
    if as_json:
        print_json(status)
    else:
        say()
        print_status(status)
    if engine.experiment.regimes.max_length is None:
        say(log=as_json)
        say(_REGIME_HINT, log=as_json)


class _Ticker:
    """A line for a followed file: when the verdict changes, and every few seconds as it grows."""

    def __init__(self) -> None:
        self._summary, self._events, self._time = "", 0, 0.0

    def show(self, status: Status) -> None:
        due = status.events > self._events and time.monotonic() > self._time + _TICK_SECONDS
        if due or status.summary != self._summary:
            self._summary, self._events, self._time = (
                status.summary,
                status.events,
                time.monotonic(),
            )
            say(f"{status.events:,} events: {status.summary}", log=True)


def _stop_on_signal(stopping: threading.Event) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())


def _plug_in(address: str, declared: dict[str, Any]) -> Source | None:
    """The source that a package has registered for an address such as `name://...`."""
    scheme = re.match(r"([a-z][\w+-]+)://", address)
    if scheme is None:
        return None
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS, name=scheme[1]):
        source: Source = entry.load()(address, Experiment.from_dict(declared))
        return source
    raise InputError(
        f"No installed package reads {scheme[0]} addresses. Download the log, or pipe it in."
    )
