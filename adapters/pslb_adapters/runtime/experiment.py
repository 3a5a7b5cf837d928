"""One experiment in the service, as its transports see it."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from pslb_stream import EventError
from pslb_stream.report.annotation import annotated
from pslb_stream.status import Notice

from ..errors import Conflict
from ..ingest.validation import Parsed, as_number, receipt
from .assignments import ARRIVAL, UNEXPOSED
from .history import History
from .ingestor import Ingestor
from .joining import Joiner
from .lifecycle import Lifecycle
from .lifecycle_state import Change
from .reports import Exposure, Outcome, Report, read_exposure, read_outcome
from .rollout import RolloutController
from .routing import Router, Target
from .snapshot import Snapshot


class LiveExperiment:
    """`refusal` says why its file, as it now is, has not been applied."""

    def __init__(self, course: Lifecycle) -> None:
        self.course, self.follower = course, RolloutController(course)
        router = Router(course, self.follower)
        self.assign, self.find = router.assign, router.find
        self._joiner = Joiner(course, router, self.follower)
        self.refusal: str | None = None

    @property
    def intake(self) -> Ingestor:
        return self.course.current.intake

    @property
    def waits(self) -> bool:
        """Whether the passing of time can change it."""
        return any(phase.waits for phase in self.course.phases)

    def view(self, number: int | None = None) -> tuple[Snapshot, History]:
        """Of the present phase, or of an earlier one."""
        course, life = self.course, self.course.lifecycle
        phase = course.current if number is None else course.phases[number - 1]
        snapshot, present = phase.intake.snapshot(phase.pending), phase is course.current
        status = snapshot.status
        if self.refusal and present:
            status = annotated(status, warnings=[Notice("file_refused", self.refusal)])
        status = replace(
            status,
            state=life.state if present else "ended",
            exposure=life.exposure,
            serve=life.serve,
            phase=phase.number,
            dropped=tuple(life.dropped) if present else status.dropped,
        )
        rollout, phases = phase.definition.settings.rollout, len(course.phases)
        snapshot = dataclasses.replace(
            snapshot, status=status, serving=self.follower.winner, rollout=rollout, phases=phases
        )
        return snapshot, phase.intake.history

    def change(self, change: Change, now: float, by: str = "api") -> None:
        self.course.current.flush(now)
        self.follower.look(now)
        life, winner = self.course.lifecycle, self.follower.winner
        if change == Change(serve=None) and winner and life.serve is None and not life.over:
            raise Conflict(
                f"Everyone gets {winner} by the automatic rollout. To stop that, ship another "
                'arm, or set service.rollout = "manual".'
            )
        self.course.change(change, now, by)
        self.follower.look(now)

    def mature(self, now: float) -> int:
        """Queue the assignments and timed events that are ready, and return how many."""
        return sum(phase.mature(now) for phase in self.course.phases if phase.waits)

    def reward(
        self, target: Target, reward: Any, now: float, reward_id: str | None = None,
        metric: str | None = None,
    ) -> str:  # fmt: skip
        phase, number = target.phase, target.number
        if number > UNEXPOSED and not self.course.lifecycle.over:
            result = phase.reward(number, reward, now, reward_id, metric)
            if number == phase.counters.matured:
                phase.mature(now)
            return result
        phase.rewards_of(metric)
        value = reward if as_number(reward) is None else as_number(reward)
        outcome = Outcome("", metric, value, reward_id, now, ARRIVAL)
        return self._joiner.report(outcome, now, target.unit or b"?")

    def ingest(self, records: list[Any], now: float) -> dict[str, Any]:
        self._check_not_over()
        return self.course.current.ingest(records, now)

    def ingest_totals(self, records: list[Any], now: float) -> dict[str, Any]:
        self._check_not_over()
        return self.course.current.ingest_totals(records, now)

    def ingest_exposures(self, records: list[Any], now: float) -> dict[str, Any]:
        return self._ingest_reports(records, read_exposure, now)

    def ingest_outcomes(self, records: list[Any], now: float) -> dict[str, Any]:
        return self._ingest_reports(records, read_outcome, now)

    def deliver(
        self,
        events: Sequence[Parsed],
        reports: Sequence[Report],
        totals: list[list[Any]],
        now: float,
    ) -> None:
        """What has come from a stream, in order. Nobody waits for an answer."""
        phase = self.course.current
        phase.touch()
        if self.course.lifecycle.over:
            return
        phase.intake.offer(events)
        if reports:
            self._join(dict(enumerate(reports)), now)
        if phase.intake.stream_totals(totals, phase.reader, now):
            phase.checkpoint()

    def _ingest_reports(
        self, records: list[Any], read: Callable[..., Report], now: float
    ) -> dict[str, Any]:
        phase, reports, errors = self.course.current, dict[int, Report](), dict[int, EventError]()
        for index, record in enumerate(records):
            try:
                reports[index] = read(record, phase.reader, now)
            except EventError as error:
                errors[index] = error
                phase.counters.reject(error.cause)
                phase.touch()
        results, refused = self._join(
            dict(sorted(reports.items(), key=lambda item: item[1].time)), now
        )
        errors = dict(sorted((errors | refused).items()))
        answer = receipt(len(records) - results["ignored"], results["accepted"], errors)
        return answer | {"ignored": results["ignored"]}

    def _join(
        self, reports: dict[int, Report], now: float
    ) -> tuple[Counter[str], dict[int, EventError]]:
        results, errors, joiner = Counter[str](), dict[int, EventError](), self._joiner
        timed = [report for report in reports.values() if report.timing != ARRIVAL]
        if timed:  # First, so that no window closes on what this batch has still to bring.
            exposures = [report.time for report in timed if isinstance(report, Exposure)]
            outcomes = [report.time for report in timed if isinstance(report, Outcome)]
            self.course.lifecycle.watermark.hear(exposures, outcomes, now)
            self.course.save()
        self.follower.glance(now)
        for index, report in reports.items():
            try:
                results[
                    joiner.expose(report, now)
                    if isinstance(report, Exposure)
                    else joiner.report(report, now)
                ] += 1
            except EventError as error:
                errors[index] = error
                if isinstance(report, Exposure) and error.cause != "several_arms":
                    self.course.current.counters.reject(error.cause)
                    self.course.current.touch()
        joiner.forget_early(now)
        return results, errors

    def _check_not_over(self) -> None:
        if self.course.lifecycle.over:
            raise Conflict(f"{self.course.name} has ended, so its result can no longer change.")
