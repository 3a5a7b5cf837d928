"""From logs, or the address of another source, to a status."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from pslb_stream import Batch, Engine, Experiment, PslbError, Source, Status
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.findings import Finding
from pslb_stream.report.assessment import assess, decision_seconds, lasting_holds
from pslb_stream.spec.attribution import decision_known_at
from pslb_stream.spec.duration import possible_slip
from pslb_stream.spec.experiment import zone_of
from pslb_stream.support.times import spoken

from ..errors import InputError, Question
from ..logs.infer.declared import provisional_experiment
from ..logs.loading import Progress
from ..logs.options import LogOptions
from ..logs.parts import LogPart, parts_of
from ..logs.replay import Replay
from ..logs.steering import SteeredReplay, stated_steering

ENTRY_POINTS = "pslb.sources"

# A plan that covers less than this part of a log was probably meant to be longer.
_TINY_PART = 0.02

T = TypeVar("T")


class Analysis:
    """An engine and the source that `logs` name, steered and assessed as the service's would be.

    Run `source` into `engine`, and read `status` at any time. `log` is None for a plug-in source.
    Under `--by`, the `part` says which rows it is about.
    """

    def __init__(
        self,
        logs: Sequence[Any],
        options: LogOptions,
        declared: dict[str, Any],
        stack: ExitStack,
        on_read: Progress = lambda size: None,
        part: LogPart | None = None,
    ) -> None:
        self.log: Replay | None = None
        origin = _plug_in(logs[0], options, declared)
        if origin is None:
            part = part or next(parts_of(logs, options, declared, stack))
            origin = self.log = Replay(part, options, declared, stack, on_read)
            experiment = self.log.experiment
            self._steering, self._window = self.log.steering, self.log.window
        else:
            experiment = Experiment.from_dict(declared)
            self._steering, self._window = stated_steering(
                options.steering, declared, experiment.names, zone_of(experiment)
            )
        self._is_ongoing = options.ongoing or options.follow or "target" in declared
        # Whether a source that never says that it is final has come to its end all the same.
        self._is_over = False
        self.engine = Engine(experiment, 0)
        self.source: Source = self
        self._origin = origin
        self._steered = SteeredReplay(origin, self.engine, self._steering, self._window or 0.0)
        # The holds that stood against the decision when it was reached, or None until then.
        self._lasting: dict[str, str] | None = None

    @property
    def notes(self) -> list[str]:
        """All that there is to say on how the log was read, beginning with the `main_notes`."""
        return [] if self.log is None else [*self.main_notes, *self.log.details, *self._dating()]

    @property
    def main_notes(self) -> list[str]:
        """How the log was read, where that could change the answer."""
        return [] if self.log is None else [*self._short_plan(self.log), *self.log.notes]

    def batches(self, position: Any = None) -> Iterator[Batch]:
        """Yield the steered batches, and judge the decision after the one that brings it."""
        engine, log = self.engine, self.log
        in_order = log is None or log.has_order
        for batch in self._steered.batches(position):
            yield batch
            if self._lasting is None and in_order and (engine.decision or engine.held):
                status, rejections = engine.status(), self._rejections(so_far=True)
                found = log.silence_findings(status, True, just_decided=True) if log else []
                self._lasting = lasting_holds(status, engine.experiment, rejections, found)
        self._is_over = log is None

    def status(self) -> Status:
        """Return where the experiment stands, with all that the source has found."""
        log, experiment, steered = self.log, self.engine.experiment, self._steering.latest
        status = self.engine.status(final=self._is_over)
        status = msgspec.structs.replace(status, state=steered.state, exposure=steered.exposure)
        findings: list[Finding] = []
        if log is not None:
            findings += log.findings(status)
            findings += log.silence_findings(status, self._lasting is not None, just_decided=False)
            status = log.with_remarks(status)
        status = assess(
            status, experiment, self._rejections(), findings, self._lasting, self._decided_at()
        )
        # Arms that the engine lacks have no part in the judgement, but the wording must know them.
        merged = log and log.with_partial_arms(status)
        status = assess(merged, experiment, Rejections()) if merged else status
        if self._is_ongoing and status.plan is None:
            return msgspec.structs.replace(status, leads_with="recommendation")
        return status

    def _short_plan(self, log: Replay) -> Iterator[str]:
        """Yield a note if the duration covers so little of the log that it may be a slip."""
        duration, decision = self.engine.experiment.duration, self.engine.decision
        if duration is None or decision is None:
            return
        planned = duration if isinstance(duration, int) else decision.events
        if planned < _TINY_PART * log.events:
            advice = possible_slip(duration) or "Check the duration."
            yield f"The plan covers under {_TINY_PART:.0%} of the log. {advice}"

    def _dating(self) -> Iterator[str]:
        """Yield how the date of the decision is meant, if it had to wait for outcomes."""
        decision = self.engine.decision
        if decision is None or decision.time is None or self._decided_at() is None:
            return
        if not self.status().decision:
            return
        evidence = f"The decision rests on the users who were exposed up to {spoken(decision.time)}"
        if self._window is None:
            dating = (
                "with all their outcomes in the log, so it is dated at the log's end (--window)"
            )
        else:
            dating = "and is dated when the last of their windows had closed"
        yield f"{evidence}, {dating}."

    def _rejections(self, so_far: bool = False) -> Rejections:
        """Return what the source has left out. A plug-in may say so in one of two ways."""
        origin = self._origin
        if self.log is not None:
            found = self.log.rejections(so_far)
        elif isinstance(own := getattr(origin, "rejections", None), Rejections):
            found = Rejections(dict(own.counts), own.losses)
        else:
            losses = getattr(origin, "losses", None)
            counts = dict(getattr(origin, "rejected", {}))
            found = Rejections(counts, losses if isinstance(losses, dict) else {})
        for cause, count in self._steered.left_out.items():
            found.count(cause, count)
        return found

    def _decided_at(self) -> float | None:
        """Return when a decision on attributed events could first have been known."""
        reached = decision_seconds(self.engine.decision)
        if reached is None:
            return None
        if self._window is not None:
            return decision_known_at(reached, self._window)
        if self.log is not None and self.log.outcomes_end is not None:
            return decision_known_at(max(reached, self.log.outcomes_end), window=0)
        return None


def each_part(
    logs: Sequence[Any],
    options: LogOptions,
    declared: dict[str, Any],
    work: Callable[[int, str, Analysis], T],
) -> Iterator[tuple[str, T | PslbError]]:
    """Yield each value of `--by`, with what `work` makes of its rows or why they give no result.

    A question concerns all the parts, and so does a fault that they all have. Those are raised.
    """
    _plug_in(logs[0], options, declared)
    provisional_experiment(declared)
    failures: list[tuple[str, PslbError]] = []
    any_worked = False
    with ExitStack() as outer:
        for number, part in enumerate(parts_of(logs, options, declared, outer), 1):
            value, bad_rows = part.value or "", options.bad_rows
            own = replace(options, bad_rows=bad_rows and numbered(bad_rows, number, value))
            try:
                with ExitStack() as stack:
                    result = work(number, value, Analysis(logs, own, declared, stack, part=part))
            except Question:
                raise
            except PslbError as error:
                failures.append((value, error))
            else:
                any_worked = True
                yield from failures
                failures.clear()
                yield value, result
    if not any_worked:
        value, problem = failures[0]
        raise InputError(f"With {options.by} = {value!r}: {problem}")
    yield from failures


def numbered(path: Path, number: int, value: str) -> Path:
    """Return the name of one part's output, such as report-2-checkout.html."""
    label = re.sub(r"[^a-zA-Z0-9_]+", "-", value)[:40]
    return path.with_stem(f"{path.stem}-{number}-{label}".rstrip("-"))


def _plug_in(address: Any, options: LogOptions, declared: dict[str, Any]) -> Source | None:
    """Return the source that a package has registered for an address such as `name://...`."""
    scheme = re.match(r"([a-z][\w+-]+)://", address) if isinstance(address, str) else None
    if scheme is None:
        return None
    if any((options.where, options.by, options.unit, options.count, options.outcomes)):
        raise InputError(
            "--where, --by, --unit, --count and --outcomes need files, not an address."
        )
    from importlib.metadata import entry_points  # It is slow to import.

    for entry in entry_points(group=ENTRY_POINTS, name=scheme[1]):
        source: Source = entry.load()(address, Experiment.from_dict(declared))
        return source
    raise InputError(
        f"No installed package reads {scheme[0]} addresses. Download the log, or pipe it in."
    )
