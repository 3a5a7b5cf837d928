"""One experiment in the service: the door through which HTTP and Kafka both come."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from pslb_stream import EventError
from pslb_stream.findings import Finding
from pslb_stream.stats.total_validation import not_both

from ..errors import Conflict
from ..ingest.records import BadRecord, Event, Exposure, Outcome, TimeSource
from .audit_log import Author
from .definition import Definition
from .history import History
from .joining import Joiner
from .lifecycle import Lifecycle
from .lifecycle_state import Change
from .rollout import RolloutController
from .routing import RewardTarget, Router
from .snapshot import Snapshot
from .steering import SteeringAction


class LiveExperiment:
    """Takes an experiment's records and changes, and shows its status.

    The `ingest` methods take the JSON objects of an HTTP request, and return its answer. `deliver`
    takes what Kafka's decoder has validated with the same reader. `refusal` says why its file, as
    it now is, has not been applied.
    """

    def __init__(self, lifecycle: Lifecycle) -> None:
        self.lifecycle = lifecycle
        self.rollout = RolloutController(lifecycle)
        router = Router(lifecycle, self.rollout)
        self.assign, self.find = router.assign, router.find
        self._joiner = Joiner(lifecycle, router, self.rollout)
        self.refusal: str | None = None

    def view(self, number: int | None = None) -> tuple[Snapshot, History]:
        """Return the present phase, or an earlier one, as the outputs show it."""
        lifecycle, state = self.lifecycle, self.lifecycle.state
        phase = lifecycle.current if number is None else lifecycle.phases[number - 1]
        is_present = phase is lifecycle.current
        refused = [Finding("file_refused", self.refusal)] if self.refusal and is_present else []
        if is_present:
            status = lifecycle.status(refused, ended=state.final)
        else:
            status = phase.ingestor.status(ended=True)
        status = replace(
            status,
            state=state.state if is_present else "ended",
            exposure=state.exposure,
            serve=state.serve,
            phase=phase.number,
            dropped=tuple(state.dropped) if is_present else status.dropped,
        )
        snapshot = Snapshot(
            status,
            last_event_at=phase.counters.last_event_at,
            pending_rewards=phase.attribution.pending,
            duplicates=dict(phase.counters.duplicates),
            waiting_events=phase.counters.waiting,
            serving=self.rollout.winner,
            rollout=phase.definition.settings.rollout,
            phases=len(lifecycle.phases),
        )
        return snapshot, phase.ingestor.history

    def change(self, change: Change, by: Author) -> None:
        """Steer the experiment."""
        self._review(by.time)
        state, winner = self.lifecycle.state, self.rollout.winner
        if change == Change(serve=None) and winner and state.serve is None and not state.over:
            raise Conflict(
                f"Everyone gets {winner} by the automatic rollout. To stop that, ship another "
                'arm, or set service.rollout = "manual".'
            )
        SteeringAction.carry_out(self.lifecycle, change, by)
        self.rollout.review(by.time)

    def redefine(self, definition: Definition, by: Author, new_phase: bool) -> None:
        """Apply a new definition. One with another `exposure` than the last is also a ramp."""
        self._review(by.time)
        declared_before = self.lifecycle.state.declared["service"]["exposure"]
        self.lifecycle.redefine(definition, by, new_phase)
        if definition.settings.exposure != declared_before and not self.lifecycle.state.over:
            SteeringAction(self.lifecycle, by).ramp(definition.settings.exposure)

    def mature(self, now: float) -> int:
        """Queue some of the assignments and events that are ready, and return how many.

        Time alone can also bring a plan to its look.
        """
        lifecycle = self.lifecycle
        if lifecycle.current.definition.experiment.duration and not lifecycle.state.over:
            lifecycle.current.take_overdue_look(lifecycle.delivery(now))
        return sum(lifecycle.mature(phase, now) for phase in lifecycle.phases if phase.waits)

    def reward(
        self,
        target: RewardTarget,
        reward: Any,
        now: float,
        reward_id: str | None = None,
        metric: str | None = None,
    ) -> str:
        """Add a reward to what `find` found, and return what became of it."""
        phase = target.phase
        outcome = Outcome(
            "", phase.reader.metric(metric), reward, reward_id, now, TimeSource.ARRIVAL
        )
        answer = self._joiner.add_to(target, outcome, now)
        if target.number == phase.counters.matured:  # It may have been all that held the queue up.
            self.lifecycle.mature(phase, now)
        return answer

    def ingest(self, records: list[Any], now: float) -> dict[str, Any]:
        """Take events whose arms were drawn elsewhere."""
        self._check_not_over()
        phase = self.lifecycle.current
        if records and phase.engine.takes_totals:
            raise not_both("totals")
        read = [phase.reader.event(record, now) for record in records]
        events, errors = phase.add_events(read, now, in_order=False)
        return _receipt(len(records), len(events), errors)

    def ingest_totals(self, records: list[Any], now: float) -> dict[str, Any]:
        """Take totals."""
        self._check_not_over()
        phase = self.lifecycle.current
        added, errors = phase.ingestor.add_totals(records, phase.reader, now)
        phase.mark_changed()
        if added:
            phase.checkpoint()
        return _receipt(len(records), added, errors)

    def ingest_exposures(self, records: list[Any], now: float) -> dict[str, Any]:
        """Take exposures."""
        return self._ingest_for_join(records, self.lifecycle.current.reader.exposure, now)

    def ingest_outcomes(self, records: list[Any], now: float) -> dict[str, Any]:
        """Take outcomes."""
        return self._ingest_for_join(records, self.lifecycle.current.reader.outcome, now)

    def deliver(
        self,
        events: Sequence[Event | BadRecord],
        joined: Sequence[Exposure | Outcome],
        totals: list[list[Any]],
        now: float,
    ) -> None:
        """Take what has come from a stream, in order. Nobody waits for an answer."""
        phase = self.lifecycle.current
        phase.add_events(events, now, in_order=True)
        if joined:
            self._join(dict(enumerate(joined)), now)
        if phase.ingestor.add_streamed_totals(totals, phase.reader, now):
            phase.checkpoint()

    def _review(self, now: float) -> None:
        self.lifecycle.current.flush(now)
        self.rollout.review(now)

    def _ingest_for_join(
        self, records: list[Any], read: Callable[[Any, float], Exposure | Outcome], now: float
    ) -> dict[str, Any]:
        phase = self.lifecycle.current
        valid, errors = dict[int, Exposure | Outcome](), dict[int, EventError]()
        for position, record in enumerate(records):
            try:
                valid[position] = read(record, now)
            except EventError as error:
                errors[position] = error
                if not self.lifecycle.state.over:
                    phase.counters.rejections.count(error.cause)
                    phase.mark_changed()
        by_time = dict(sorted(valid.items(), key=lambda item: item[1].time))
        answers, refused = self._join(by_time, now)
        errors = dict(sorted((errors | refused).items()))
        receipt = _receipt(len(records) - answers["ignored"], answers["accepted"], errors)
        return receipt | {"ignored": answers["ignored"]}

    def _join(
        self, records: Mapping[int, Exposure | Outcome], now: float
    ) -> tuple[Counter[str], dict[int, EventError]]:
        """Return how many of the records got each answer, and the errors by position."""
        dated = [each for each in records.values() if each.time_source != TimeSource.ARRIVAL]
        if dated:  # This comes first, so that no window closes on what the batch has to bring.
            exposures = [each.time for each in dated if isinstance(each, Exposure)]
            outcomes = [each.time for each in dated if isinstance(each, Outcome)]
            self.lifecycle.state.watermark.advance(exposures, outcomes, now)
            self.lifecycle.save()
        self.rollout.review_if_much_changed(now)
        answers, errors = Counter[str](), dict[int, EventError]()
        for position, record in records.items():
            try:
                if isinstance(record, Exposure):
                    answers[self._joiner.expose(record)] += 1
                else:
                    answers[self._joiner.add_outcome(record, now)] += 1
            except EventError as error:
                errors[position] = error
        self._joiner.forget_old_early_outcomes(now)
        return answers, errors

    def _check_not_over(self) -> None:
        if self.lifecycle.state.over:
            raise Conflict(f"{self.lifecycle.name} has ended, so its result can no longer change.")


def _receipt(records: int, accepted: int, errors: Mapping[int, EventError]) -> dict[str, Any]:
    """Return the answer to a batch. Those that were neither accepted nor rejected were retries."""
    rejected = [{"index": i, "reason": e.cause, "message": str(e)} for i, e in errors.items()]
    duplicates = records - accepted - len(rejected)
    return {"accepted": accepted, "duplicates": duplicates, "rejected": rejected}
