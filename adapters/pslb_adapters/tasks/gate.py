"""Waiting for a candidate's gate, on a log or at a service."""

import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pslb_stream import Batch, Status, run
from pslb_stream.report.recommendation import explain_gate
from pslb_stream.status import Gate
from pslb_stream.support.config import suggest
from pslb_stream.support.direction import has_plain_direction

from ..errors import InputError
from ..logs.arms import fold
from ..monitoring.watch import Watch
from ..service.client import Unreachable, fetch_statuses
from .replay import Analysis
from .settings import ReplaySettings

_POLL_SECONDS = 1.0
_RESULTS = {"pass": "pass", "fail": "fail", "open": "inconclusive"}


@dataclass(frozen=True)
class GateAnswer:
    """`result` is "pass", "fail" or "inconclusive"."""

    result: str
    candidate: str | None
    reason: str
    status: Status | None = None
    notes: Sequence[str] = field(default=())


class _TimedOut(BaseException):
    pass


def gate_service(url: str, name: str | None, candidate: str | None, seconds: float) -> GateAnswer:
    deadline = time.monotonic() + seconds
    while True:
        try:
            statuses = fetch_statuses(url, name)
        except Unreachable as error:
            outcome = GateAnswer("inconclusive", candidate, str(error))
        else:
            if len(statuses) != 1:
                names = (status.experiment for status in statuses)
                raise InputError(f"Name an experiment with --experiment. {suggest('', names)}")
            outcome = _outcome(statuses[0], candidate)
        if _final(outcome) or time.monotonic() >= deadline:
            return outcome
        time.sleep(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0)))


def gate_log(
    logs: Sequence[str], settings: ReplaySettings, watch: Watch, seconds: float
) -> GateAnswer:
    """A log is judged at its end, and a followed one whenever it pauses."""
    options = settings.options
    _check_directions(settings.declared.get("metrics"))
    latest = GateAnswer(
        "inconclusive", options.candidate, "The log was not read in time (--timeout)."
    )
    try:
        with _alarm(seconds), ExitStack() as stack:
            analysis = Analysis(logs, options, settings.declared, stack)

            def on_batch(batch: Batch) -> None:
                nonlocal latest
                watch.update(analysis.engine.events, analysis.status)
                if analysis.log and options.follow and not np.size(batch.arms):
                    latest = _outcome(analysis.status(), options.candidate, analysis.notes)
                    if _final(latest):
                        raise _TimedOut

            run(analysis.source, analysis.engine, on_batch=on_batch)
            return _outcome(analysis.status(), options.candidate, analysis.notes)
    except _TimedOut:
        return latest


def _check_directions(metrics: Any) -> None:
    """Nobody reads a note beside an exit code, so a gate does not guess."""
    for name, table in metrics.items() if isinstance(metrics, dict) else ():
        guess = isinstance(table, dict) and "tolerance" in table and "goal" not in table
        if guess and not has_plain_direction(name):
            raise InputError(
                f"Is a lower or a higher {name} better? Add :min or :max before the = of its "
                "--guardrail, or declare its goal."
            )


def _final(outcome: GateAnswer) -> bool:
    return outcome.result != "inconclusive" or bool(outcome.status and outcome.status.held)


def _outcome(status: Status, candidate: str | None, notes: Sequence[str] = ()) -> GateAnswer:
    gate = _gate_of(status, candidate)
    return GateAnswer(_RESULTS[gate.result], gate.arm, explain_gate(status, gate), status, notes)


def _gate_of(status: Status, candidate: str | None) -> Gate:
    if status.control is None:
        raise InputError("No arm has a usual name for the control. Declare control (--control).")
    if status.metrics[0].rate and status.epsilon >= 1:
        raise InputError(
            "With an epsilon of 1 or more, any rate would pass. For 2 points, write 0.02."
        )
    found = [gate for gate in status.gates if gate.arm == candidate] or [
        gate for gate in status.gates if candidate is None or fold(gate.arm) == fold(candidate)
    ]
    if len(found) != 1:
        remedy = suggest(candidate or "", (gate.arm for gate in status.gates[:20]))
        raise InputError(
            f"--candidate must be an arm beside the control, {status.control}. {remedy}"
        )
    return found[0]


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """Interrupts even a read from a silent pipe."""
    if not seconds:
        yield
        return
    if not hasattr(signal, "setitimer"):
        raise InputError("--timeout needs a service, not a log, on this operating system.")

    def ring(*_: object) -> None:
        raise _TimedOut

    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
