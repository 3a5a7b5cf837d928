"""Waiting for a candidate's gate, on a log or at a service."""

import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from pslb_stream import Batch, Status, run
from pslb_stream.report.planned import gate_reason
from pslb_stream.status import Gate
from pslb_stream.support.config import suggest
from pslb_stream.support.names import has_plain_direction

from ..errors import InputError
from ..ingest.names import fold
from ..monitoring.watch import Watch
from ..service.client import Unreachable, fetch_statuses
from .replay import Analysis
from .settings import ReplaySettings

_POLL_SECONDS = 1.0
_RESULTS = {"pass": "pass", "fail": "fail", "open": "inconclusive"}


@dataclass(frozen=True)
class GateAnswer:
    """Whether a candidate may replace the control: "pass", "fail" or "inconclusive", and why."""

    result: str
    candidate: str | None
    reason: str
    status: Status | None = None
    notes: Sequence[str] = ()
    main_notes: Sequence[str] = ()

    @property
    def shown_status(self) -> Status | None:
        """The status, leading with what the gate rests on. Without a plan that is no conclusion."""
        if self.status is None or self.status.plan is not None:
            return self.status
        return replace(self.status, leads_with="recommendation")


class _WaitIsOver(BaseException):
    """Ends the reading of a log. It is no Exception, so that nothing on the way catches it."""


def gate_service(url: str, name: str | None, candidate: str | None, seconds: float) -> GateAnswer:
    """Ask a service until it has a final answer, or until `seconds` have passed."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            statuses = fetch_statuses(url, name)
        except Unreachable as error:
            answer = GateAnswer("inconclusive", candidate, str(error))
        else:
            if len(statuses) != 1:
                names = (status.experiment for status in statuses)
                raise InputError(f"Name an experiment with --experiment. {suggest('', names)}")
            answer = _answer(statuses[0], candidate)
        if _is_final(answer) or time.monotonic() >= deadline:
            return answer
        time.sleep(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0)))


def gate_log(
    logs: Sequence[str], settings: ReplaySettings, watch: Watch, seconds: float
) -> GateAnswer:
    """Judge a log at its end, or a followed one whenever it pauses, for at most `seconds`."""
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
                    latest = _answer(analysis.status(), options.candidate, analysis)
                    if _is_final(latest):
                        raise _WaitIsOver

            run(analysis.source, analysis.engine, on_batch=on_batch)
            return _answer(analysis.status(), options.candidate, analysis)
    except _WaitIsOver:
        return latest


def _check_directions(metrics: Any) -> None:
    """Refuse a guardrail whose goal is a guess, since nobody reads a note beside an exit code."""
    for name, table in metrics.items() if isinstance(metrics, dict) else ():
        guess = isinstance(table, dict) and "tolerance" in table and "goal" not in table
        if guess and not has_plain_direction(name):
            raise InputError(
                f"Is a lower or a higher {name} better? Add :min or :max before the = of its "
                "--guardrail, or declare its goal."
            )


def _is_final(answer: GateAnswer) -> bool:
    """Return whether waiting is useless. A hold needs a person, not more events."""
    return answer.result != "inconclusive" or bool(answer.status and answer.status.held)


def _answer(status: Status, candidate: str | None, analysis: Analysis | None = None) -> GateAnswer:
    gate = _gate_of(status, candidate)
    notes, main_notes = (analysis.notes, analysis.main_notes) if analysis else ([], [])
    reason = gate_reason(status, gate)
    return GateAnswer(_RESULTS[gate.result], gate.arm, reason, status, notes, main_notes)


def _gate_of(status: Status, candidate: str | None) -> Gate:
    """Return the candidate's gate. With two arms, it need not be named."""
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
    """End the wait after this long, by a signal, which interrupts even a silent pipe."""
    if not seconds:
        yield
        return
    if not hasattr(signal, "setitimer"):
        raise InputError("--timeout needs a service, not a log, on this operating system.")

    def ring(*_: object) -> None:
        raise _WaitIsOver

    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
