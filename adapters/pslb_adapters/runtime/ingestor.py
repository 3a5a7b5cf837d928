"""A live experiment in memory: its engine, its history, and what it turned away."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from pslb_stream import Engine, EventError, Status
from pslb_stream.design.measures import as_counted
from pslb_stream.diagnostics.contradictions import BREACHES
from pslb_stream.diagnostics.engine_holds import no_rewards, rewards_stopped
from pslb_stream.diagnostics.rejections import judge_rejections
from pslb_stream.report.annotation import annotated
from pslb_stream.report.withholding import withheld
from pslb_stream.stats.total_validation import not_both
from pslb_stream.status import Decision, Notice, has_answer
from pslb_stream.support.arrays import Floats

from ..ingest.counters import Counters
from ..ingest.deduplication import RecentIds
from ..ingest.validation import Event, Parsed, RecordReader
from .definition import Definition
from .history import History
from .rows import UNIT_BYTES, Applied, as_batches, row_width
from .sifting import sift
from .snapshot import Snapshot
from .stream_notices import stream_doubts, stream_holds, stream_warnings
from .totals import Row, apply_totals, book, read_total, with_refused
from .unreported import unreported


class Ingestor:
    """`offer` and `accept` queue events, and `settle` gives them to the engine.

    Use `decision` here and not the engine's, which knows nothing of what never reached it.
    """

    def __init__(
        self, definition: Definition, engine: Engine, history: History, ids: RecentIds,
        counters: Counters,
    ) -> None:  # fmt: skip
        self.engine, self.history, self.ids, self.counters = engine, history, ids, counters
        self.definition, self._accepted = definition, definition.experiment.accept_warnings
        if engine.experiment.accept_warnings != self._accepted:
            engine.accept_warnings(self._accepted)
        self._guarded = [name for name, m in engine.experiment.metrics.items() if m.tolerance]
        self._queue: list[Event] = []
        self._new_ids = b""
        self._units: dict[int, bytes] = {}

    @property
    def decision(self) -> Decision | None:
        held = self.counters.held
        return None if held and held.keys() - self._accepted else self.engine.decision

    @property
    def reached(self) -> bool:
        """Whether the rules have come to a decision, held or not."""
        return self.engine.decision is not None or bool(self.engine.held)

    @property
    def queued(self) -> int:
        return len(self._queue)

    def sift(self, parsed: Sequence[Parsed]) -> list[Event]:
        """The good events whose ids are new, for `accept`. The others are counted."""
        if self.engine.takes_totals:
            parsed = [(key, not_both("totals")) for key, _ in parsed]
        events, hashes = sift(parsed, self.definition.experiment, self.ids, self.counters)
        self._new_ids += hashes
        return events

    def offer(self, parsed: Sequence[Parsed]) -> int:
        """Queue those events, and return how many."""
        self.accept(events := self.sift(parsed))
        return len(events)

    def accept(self, events: Iterable[Event], units: Sequence[bytes | None] = ()) -> None:
        """Queue events that are known to be valid. `units` has the hashes of the first ones'."""
        self._units.update((i, unit) for i, unit in enumerate(units, len(self._queue)) if unit)
        self._queue.extend(events)

    def offer_totals(
        self, records: Sequence[Any], reader: RecordReader, now: float
    ) -> tuple[int, dict[int, EventError]]:
        """Apply totals at once. Returns how many were new, and the errors by position."""
        counters, rows = self.counters, list[Row | EventError]()
        if not self.engine.takes_totals and (
            self.engine.events or self._queue or counters.assigned or counters.waiting
        ):
            raise not_both("single events or assignments")
        for record in records:
            try:
                rows.append(read_total(record, reader, now))
            except EventError as error:
                rows.append(error)
        added, errors = apply_totals(rows, self.engine, self.history)
        book(records, errors, self.engine.experiment, counters)
        for _ in range(len(records) - added - len(errors)):
            counters.repeat("event")
        if added:
            counters.last_event_at = now
        return added, errors

    def stream_totals(
        self, calls: Iterable[Sequence[Any]], reader: RecordReader, now: float
    ) -> int:
        """As `offer_totals` for each of `calls`, where nobody waits for an answer."""
        added = 0
        for records in calls:
            try:
                added += self.offer_totals(records, reader, now)[0]
            except EventError as error:
                self.counters.reject(error.cause, len(records))
        return added

    def settle(self, now: float, charted: bool = True) -> Applied:
        """Apply the queue. Unless `charted`, the history gets no points from inside it."""
        values, ids = np.fromiter(chain.from_iterable(self._queue), float), self._new_ids
        rows, units = values.reshape(-1, row_width(self.engine.experiment)), self._units
        self._queue, self._new_ids, self._units = [], b"", {}
        places: Iterable[int] = range(len(rows))
        if self.engine.dropped and (unknown := np.isnan(rows[:, 2])).any():
            # The split has changed, so the log must say which one these were drawn from.
            weights = np.array(list(self.engine.allocation.values()))
            rows[unknown, 2] = weights[rows[unknown, 0].astype(int)]
            places, rows = np.flatnonzero(rows[:, 2]).tolist(), rows[rows[:, 2] > 0]
            self.counters.reject("arm_dropped", len(unknown) - len(rows))
        if len(rows):
            self.replay(rows, charted)
            self.counters.last_event_at = now
        self._review()
        nobody = bytes(UNIT_BYTES)
        return Applied(rows, ids, b"".join(units.get(p, nobody) for p in places) if units else b"")

    def replay(self, rows: Floats, charted: bool = True) -> None:
        for batch in as_batches(rows, self.engine.experiment):
            if charted:
                self.history.observe(self.engine, batch)
            else:
                columns = batch.arms, batch.rewards, batch.propensities, batch.times
                self.engine.observe_many(*columns, batch.metrics)

    def snapshot(self, pending: int = 0) -> Snapshot:
        counters, status = self.counters, self.engine.status()
        holds, doubts = self._faults(status)
        if self.reached:
            current = {notice.code: notice.message for notice in holds}
            holds = [Notice(code, current.get(code, text)) for code, text in counters.held.items()]
        holds += unreported(status, self.definition, counters)
        rejected, _ = with_refused(counters, self.engine.experiment)
        status = annotated(
            status, rejected=rejected, warnings=stream_warnings(counters), caveats=doubts
        )
        status = withheld(status, holds, self._accepted)
        repeats = dict(counters.duplicates)
        return Snapshot(status, counters.last_event_at, pending, repeats, counters.waiting)

    def _review(self) -> None:
        """Judge a decision when it is reached, and again whenever more is lost. A hold stays."""
        counters = self.counters
        if not self.reached:
            return
        rejected, _ = with_refused(counters, self.engine.experiment)
        state = f"{sum(rejected.values()) + counters.booked} {self.engine.held}"
        state += "".join(f" {refused.sum}" for refused in counters.refused_totals.values())
        state += " split" * counters.split
        state += self.engine.status().recommendation.action if self._guarded else ""
        if state != counters.reviewed:
            status = self.engine.status()
            lasting = set(status.held) - BREACHES
            holds = [n for n in status.warnings if n.code in lasting] + self._faults(status)[0]
            if counters.reviewed:  # Silence after the decision does not count against it.
                holds = [notice for notice in holds if notice.code != "no_rewards"]
            holds += unreported(status, self.definition, counters)
            counters.held = {notice.code: notice.message for notice in holds} | counters.held
            counters.reviewed = state

    def _faults(self, status: Status) -> tuple[list[Notice], list[Notice]]:
        """The warnings that would hold an answer, and those that make it approximate."""
        counters, experiment = self.counters, self.definition.experiment
        rejected, losses = with_refused(counters, experiment)
        holds, doubts = judge_rejections(status, experiment, losses, rejected)
        if counters.bulk_enrolled:
            message = (
                f"{counters.bulk_enrolled:,} units were enrolled by a call that evaluated every "
                "flag at once, whether or not they then met this experiment. That dilutes its "
                'effect. Set service.enrol = "exposure", and report exposures.'
            )
            doubts.append(Notice("bulk_enrolment", message))
        holds, doubts = (
            holds + stream_holds(counters),
            doubts + stream_doubts(counters, experiment, status.events),
        )
        # The engine sees for itself a silence in which every reward is the worst.
        silence, default = counters.silence, self.definition.default_reward
        worst = experiment.reward_range[experiment.goal == "min"]
        if as_counted(experiment, default) != worst and 2 * silence.events > status.events:
            if silence.prevails and has_answer(status):
                holds.append(no_rewards(silence, f"the default, {default:g}"))
            elif silence.stopped and not self.reached:
                doubts.append(rewards_stopped(silence))
        return holds, doubts
