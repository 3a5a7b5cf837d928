"""The path of a live event in memory: de-duplicate, batch, observe and assess.

The service, the scale-out workers and the replay of a topic all use it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from pslb_stream import Engine, EventError, Status
from pslb_stream.findings import Finding
from pslb_stream.report.assessment import assess, decision_seconds, lasting_holds
from pslb_stream.spec.attribution import decision_known_at
from pslb_stream.spec.metrics import metrics_of
from pslb_stream.spec.steering import Steering
from pslb_stream.stats.total_validation import dropped_already, not_both

from ..attribution.silence import missing_rewards, unreported_guardrails
from ..ingest.counters import Counters
from ..ingest.deduplicator import Deduplicator, IdConflict, book_conflict
from ..ingest.records import BadRecord, Event, EventColumns
from ..ingest.steering import propensities_at
from ..ingest.validation import RecordReader
from .definition import Definition
from .history import History
from .topic_findings import topic_findings
from .totals import all_rejections, apply_totals, book_refusals

_CONFLICT = EventError(
    "conflicting_id",
    "This id has come before with another arm or value. The first counts, and this one is lost.",
)


class Screened(NamedTuple):
    """The events of a batch that count, and by position why others do not. The rest are retries."""

    events: list[Event]
    errors: dict[int, EventError]


class Ingestor:
    """An engine, with its chart's history and an account of all that did not reach it.

    `screen` picks the events that count, `enqueue` keeps them, and `settle` gives them to the
    engine. Read `status` here and not the engine's, which knows nothing of what never reached it.
    """

    def __init__(
        self,
        definition: Definition,
        engine: Engine,
        history: History,
        ids: Deduplicator,
        counters: Counters,
        steering: Steering | None = None,
    ) -> None:
        self.definition, self.engine, self.history = definition, engine, history
        self.ids, self.counters = ids, counters
        self._steering = steering or Steering()
        self._experiment = experiment = definition.experiment
        self._metrics = list(metrics_of(experiment).values())
        self._queue: list[Event] = []
        if engine.experiment.accept_warnings != experiment.accept_warnings:
            engine.accept_warnings(experiment.accept_warnings)

    @property
    def has_decided(self) -> bool:
        """Whether the rules have come to a decision, held or not."""
        return self.engine.decision is not None or bool(self.engine.held)

    @property
    def queued(self) -> int:
        """How many events wait for `settle`."""
        return len(self._queue)

    def screen(self, records: Sequence[Event | BadRecord]) -> Screened:
        """Return the good events whose ids are new, and count the others."""
        if self.engine.takes_totals:
            records = [BadRecord(not_both("totals"), record.id) for record in records]
        elif self._steering.drops:
            records = self._without_dropped_arms(records)
        events = [record for record in records if type(record) is Event]
        errors = {} if len(events) == len(records) else self._count_bad_records(records)
        repeats = self._find_repeats(events)
        if not repeats:
            return Screened(events, errors)

        positions = [i for i, record in enumerate(records) if type(record) is Event]
        for index, conflict in repeats.items():
            if conflict is None:
                self.counters.count_duplicate("event")
            else:
                self._count_conflict(events[index], conflict)
                errors[positions[index]] = _CONFLICT
        new = [event for index, event in enumerate(events) if index not in repeats]
        return Screened(new, dict(sorted(errors.items())))

    def enqueue(self, events: Iterable[Event]) -> None:
        """Keep events that have been screened, or that attribution has made."""
        self._queue += events

    def add_totals(
        self, records: Sequence[Any], reader: RecordReader, now: float
    ) -> tuple[int, dict[int, EventError]]:
        """Apply totals at once. Returns how many were new, and the errors by position."""
        counters, engine = self.counters, self.engine
        has_events = engine.events or self._queue or counters.assigned or counters.waiting
        if has_events and not engine.takes_totals:
            raise not_both("single events or assignments")
        added, errors = apply_totals(records, reader, engine, self.history, now)
        book_refusals(records, errors, reader, self._experiment, counters)
        counters.count_duplicate("event", len(records) - added - len(errors))
        if added:
            counters.last_event_at = now
        return added, errors

    def add_streamed_totals(
        self, calls: Iterable[Sequence[Any]], reader: RecordReader, now: float
    ) -> int:
        """Do `add_totals` for each of `calls`, where nobody waits for an answer."""
        added = 0
        for records in calls:
            try:
                added += self.add_totals(records, reader, now)[0]
            except EventError as error:
                self.counters.rejections.count(error.cause, len(records))
        return added

    def settle(self, now: float, charted: bool = True) -> EventColumns | None:
        """Give the engine the queued events, and return them if there were any.

        Unless they are `charted`, the history gets no points from among them.
        """
        events = None
        if self._queue:
            events = EventColumns.of(self._queue, len(self._metrics) - 1)
            self._queue = []
            if self._steering.drops:
                self._fill_in_propensities(events)
            self.observe(events, charted)
            self.counters.last_event_at = now
        self._review_decision(now)
        return events

    def observe(self, events: EventColumns, charted: bool = True) -> None:
        """Give events to the engine. A restart does so with those in the journal."""
        for batch in events.batches(self._experiment):
            if charted:
                self.history.observe(self.engine, batch)
            else:
                self.engine.observe_many(
                    batch.arms, batch.rewards, batch.propensities, batch.times, batch.metrics
                )

    def status(
        self, findings: Iterable[Finding] = (), ended: bool = False, dropped: Sequence[str] = ()
    ) -> Status:
        """Return the status, with the `findings` of the caller beside this one's own.

        That of an experiment that has `ended` has a conclusion. That may not favour one of the
        `dropped` arms, which the engine still has if only one other was left.
        """
        status = self.engine.status(final=ended)
        if status.conclusion is not None and set(dropped) & set(status.conclusion.passing):
            status = replace(status, dropped=tuple(dropped))
        if ended or not self._steering.latest.share:  # What a plan says depends on these.
            status = replace(status, state="ended" if ended else "paused")
        found = [*findings, *self._findings(status, with_silence=not self.has_decided)]
        rejections = all_rejections(self.counters, self._experiment)
        lasting, known_at = self.counters.held, self._decision_known_at(status)
        return assess(status, self._experiment, rejections, found, lasting, known_at)

    def _without_dropped_arms(
        self, records: Sequence[Event | BadRecord]
    ) -> list[Event | BadRecord]:
        """Refuse the events of an arm that had been dropped by their time.

        One with a propensity stays: it shows a draw that the other arms did not get.
        """
        names, drops = self._experiment.names, self._steering.drops
        return [
            BadRecord(dropped_already(names[record.arm]), record.id)
            if isinstance(record, Event)
            and math.isnan(record.propensity)
            and record.time >= drops.get(names[record.arm], math.inf)
            else record
            for record in records
        ]

    def _fill_in_propensities(self, events: EventColumns) -> None:
        """The split has changed, so each event must say which one it was drawn from."""
        unknown = np.isnan(events.propensities)
        # One that was accepted before its arm's drop was drawn before it, whatever its time says.
        drops = self._steering.drops
        dropped_at = np.array([drops.get(name, np.inf) for name in self._experiment.names])
        arms = events.arms[unknown]
        times = np.minimum(events.times[unknown], np.nextafter(dropped_at[arms], -np.inf))
        events.propensities[unknown] = propensities_at(self._steering, self.engine, arms, times)

    def _count_bad_records(self, records: Sequence[Event | BadRecord]) -> dict[int, EventError]:
        """Count each bad record once, however often it is retried, and return all their errors."""
        bad = {i: record for i, record in enumerate(records) if isinstance(record, BadRecord)}
        with_ids = {i: record.id for i, record in bad.items() if record.id is not None}
        positions = list(with_ids)
        retries = {positions[k] for k in self.ids.seen_rejected(list(with_ids.values()))}
        rejections = self.counters.rejections
        for position, record in bad.items():
            if position in retries:
                continue
            rejections.count(record.error.cause)
            if record.arm is not None:
                for metric, value in zip(self._metrics, record.values, strict=True):
                    rejections.lose(record.arm, metric, value)
        return {position: record.error for position, record in bad.items()}

    def _find_repeats(self, events: list[Event]) -> dict[int, IdConflict | None]:
        """Return `Deduplicator.repeats` for those that have ids, by their index in `events`."""
        ids = [event.id for event in events if event.id is not None]
        if not ids:
            return {}
        indices: Sequence[int] = range(len(events))
        if len(ids) < len(events):
            indices = [index for index, event in enumerate(events) if event.id is not None]
            events = [events[index] for index in indices]
        arms, rewards = [event.arm for event in events], [event.reward for event in events]
        metrics = [event.metrics for event in events] if len(self._metrics) > 1 else None
        repeats = self.ids.repeats(ids, arms, rewards, metrics)
        return {indices[index]: conflict for index, conflict in repeats.items()}

    def _count_conflict(self, event: Event, conflict: IdConflict) -> None:
        rejections = self.counters.rejections
        rejections.count("conflicting_id")
        arm = self._experiment.names[conflict.arm]
        book_conflict(rejections, self._metrics, arm, conflict, event.reward)

    def _review_decision(self, now: float) -> None:
        """Judge a decision when it is reached, and again whenever more is lost. A hold stays."""
        counters, engine = self.counters, self.engine
        if not self.has_decided:
            return
        rejections = all_rejections(counters, self._experiment)
        guarded = any(metric.role == "guardrail" for metric in self._metrics)
        # Working out the holds is slow, so it is done only when what they rest on changes.
        fingerprint = repr(
            (
                sum(rejections.counts.values()),
                counters.loss_revisions,
                [refused.sum for refused in counters.refused_totals.values()],
                counters.split,
                engine.held,
                guarded and engine.status().recommendation.action,
            )
        )
        if fingerprint == counters.reviewed:
            return
        is_first_review = not counters.reviewed
        if is_first_review:
            counters.decided_at = now
        status = engine.status()
        findings = self._findings(status, with_silence=is_first_review)
        holds = lasting_holds(status, self._experiment, rejections, findings)
        # Silence after the decision does not count against it, whoever notices it.
        if not is_first_review and "no_rewards" in status.held:
            holds.pop("no_rewards", None)
        counters.held = holds | counters.held  # A hold keeps its first message.
        counters.reviewed = fingerprint

    def _findings(self, status: Status, with_silence: bool) -> Iterator[Finding]:
        counters, definition = self.counters, self.definition
        if counters.bulk_enrolled:
            yield Finding(
                "bulk_enrolment",
                f"{counters.bulk_enrolled:,} users were enrolled by a call that evaluated every "
                "flag at once, whether or not they then met this experiment. That dilutes its "
                'effect. Set service.enrol = "exposure", and report exposures.',
            )
        yield from topic_findings(counters, self._experiment, status.events)
        if with_silence:
            main = definition.policy.metrics[self._experiment.metric]
            yield from missing_rewards(status, main, counters.silence, self.has_decided)
        declared = definition.settings.default_metrics
        yield from unreported_guardrails(status, counters.silence, counters.reported, declared)

    def _decision_known_at(self, status: Status) -> float | None:
        """Return the decision's date if its units had to wait for their outcomes."""
        if status.decision is None or not self.counters.assigned:
            return None
        if (evidence_end := decision_seconds(status.decision)) is None:
            return None
        window, decided_at = self.definition.policy.window, self.counters.decided_at
        if decided_at is not None and decided_at < evidence_end + window:
            return max(decided_at, evidence_end)  # Every unit had its reward before it was due.
        return decision_known_at(evidence_end, window)
