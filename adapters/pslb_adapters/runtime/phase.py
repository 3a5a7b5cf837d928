"""One phase of a live experiment: its evidence, and all that is on its way to become evidence."""

import math
from collections.abc import Sequence
from datetime import datetime

import msgspec

from pslb_stream import Engine
from pslb_stream.spec.steering import Steering

from ..attribution.sqlite_executor import SqliteAttribution
from ..attribution.tables import AssignmentTable, EarlyOutcomes
from ..attribution.watermark import Deadlines, Delivery
from ..ingest.counters import Counters
from ..ingest.deduplicator import Deduplicator
from ..ingest.records import BadRecord, Event
from ..ingest.validation import RecordReader
from .definition import Definition
from .delayed_events import DelayedEvents
from .history import History
from .ingestor import Ingestor, Screened
from .journal import MOST_REMEMBERED, Journal, read_checkpoint
from .store import Store, damaged
from .units import AssignmentIds, UnitTable

# A stream is silent after at least so many seconds without an event.
_SILENCE = 5.0
# How far back the last period before a look can begin, in periods. One may have 25 hours.
_LAST_PERIODS = 1.05


def _seconds(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


def row_name(name: str, phase: int) -> str:
    """Return a phase's name in storage. A name has no slash, so it cannot be another's."""
    return name if phase == 1 else f"{name}/{phase}"


def create_phase(store: Store, definition: Definition, number: int) -> None:
    """Store a phase that has had no events."""
    name = row_name(definition.experiment.name, number)
    values = name, msgspec.json.encode(Counters()), msgspec.json.encode(definition.fingerprint)
    key = store.db.execute("INSERT INTO experiments VALUES (NULL, ?, 0, ?, ?)", values).lastrowid
    assert key is not None
    Journal(store.db, key, keep=0).checkpoint(Engine(definition.experiment, 0), History())


class Phase:
    """Puts together the stored parts of one phase. Every change joins the open transaction.

    It adds itself to `changed` whenever it has something for `flush` to write.
    """

    def __init__(
        self,
        store: Store,
        definition: Definition,
        number: int,
        steering: Steering,
        changed: set["Phase"],
    ) -> None:
        experiment, settings, db = definition.experiment, definition.settings, store.db
        self.definition, self.number, self.steering = definition, number, steering
        self.names = experiment.names
        self._db, self._changed = db, changed
        self._completed_until = -math.inf

        query = "SELECT id, events, counters FROM experiments WHERE name = ?"
        row = db.execute(query, (row_name(experiment.name, number),)).fetchone()
        if row is None:
            raise damaged("a phase is missing")
        self.key, events, saved_counters = row
        self.counters = counters = msgspec.json.decode(saved_counters, type=Counters)

        remembered = min(settings.keep_events, MOST_REMEMBERED)
        marks_rewards = counters.has_marked_rewards
        capacity = 2 * remembered if marks_rewards else remembered
        ids = Deduplicator(capacity, journaled=True, marks_rewards=marks_rewards)
        self.engine, history = read_checkpoint(db, self.key)
        self.ingestor = Ingestor(definition, self.engine, history, ids, counters, steering)
        self._journal = Journal(db, self.key, settings.keep_events)
        self._journal.recover(self.ingestor, events)

        self.reader = RecordReader(experiment)
        self.units = UnitTable(db, self.key)
        self.ids = AssignmentIds(self.key, store.secret)
        first_phase = db.execute(query, (experiment.name,)).fetchone()[0]
        self.attribution = SqliteAttribution(
            definition.policy,
            self.names,
            AssignmentTable(db, self.key),
            EarlyOutcomes(db, first_phase),
            counters,
            keep=remembered,
            zone=self.reader.zone,
        )
        self._delayed = DelayedEvents(db, self.key, settings.lateness_seconds, counters)

    @property
    def waits(self) -> bool:
        """Whether the passing of time can change it."""
        return bool(self.attribution.pending or self.counters.waiting)

    def mark_changed(self) -> None:
        """Have the next commit write this phase."""
        self._changed.add(self)

    def add_events(
        self, records: Sequence[Event | BadRecord], now: float, in_order: bool
    ) -> Screened:
        """Queue the events that count. Unless they come `in_order`, dated ones wait their turn."""
        self.mark_changed()
        screened = self.ingestor.screen(records)
        events = screened.events
        reorders = not in_order and self.definition.settings.lateness is not None
        if reorders and (dated := [event for event in events if event.is_dated]):
            self._delayed.add(dated, now)
            undated = [event for event in events if not event.is_dated]
            events = undated + self._delayed.release_ready(now)
        self.ingestor.enqueue(events)
        return screened

    def mature(self, deadlines: Deadlines, now: float) -> int:
        """Queue some of the assignments and delayed events that are ready, and return how many."""
        self.attribution.correct_clock(now)
        events, matured = self.attribution.mature(deadlines)
        released = self._delayed.release_ready(now)
        if matured or released:
            self.ingestor.enqueue(events + released)
            self.mark_changed()
        return matured + len(released)

    def take_overdue_look(self, delivery: Delivery) -> None:
        """Let a plan take a look whose time has passed, if the stream has fallen silent.

        Otherwise only later events would close its last period, and none may come.
        """
        experiment, now = self.definition.experiment, delivery.now
        if not isinstance(experiment.duration, str) or experiment.calendar is None or self.waits:
            return
        patience = experiment.calendar.lateness_seconds + self.definition.settings.lateness_seconds
        if now < max(self.counters.last_event_at, delivery.started_at) + max(patience, _SILENCE):
            return
        status = self.engine.status()
        plan, period = status.plan, experiment.calendar.seconds
        if plan is None or not (plan.next_look_time and plan.end_time and status.time):
            return
        if any(notice.code == "totals_waiting" for notice in status.warnings):
            return
        due, end, latest = map(_seconds, (plan.next_look_time, plan.end_time, status.time))
        if latest < due - _LAST_PERIODS * period:
            # It stopped sooner. A backfill that has stalled will go on, unlike live traffic.
            delay = self.counters.last_event_at - latest
            was_live = delay <= self.definition.settings.window + patience + 2 * period
            due = end if was_live else math.inf
        if self._completed_until < due <= min(now, delivery.read_up_to) - patience:
            self._completed_until = due
            self.engine.complete_until(due)
            self.flush(now)
            self.checkpoint()

    def release_delayed(self, until: float, now: float) -> None:
        """Apply the delayed events that are dated up to a time, without waiting for others."""
        while events := self._delayed.release(until):
            self.ingestor.enqueue(events)
            self.flush(now)

    def finish(self, deadlines: Deadlines, until: float, now: float) -> int:
        """Apply all that is complete, leave out the rest, and return how much was left out.

        Delayed events that are dated after `until` are left out too.
        """
        left_out = 0
        while self.attribution.pending and self.mature(deadlines, now):
            self.flush(now)
        while self.attribution.pending:
            events, cut_short = self.attribution.finish(deadlines)
            left_out += cut_short
            self.ingestor.enqueue(events)
            self.flush(now)
        self.release_delayed(until, now)
        while too_late := self._delayed.release(math.inf):
            self.counters.rejections.count("cut_short", len(too_late))
            left_out += len(too_late)
        self.flush(now)
        self.engine.finish()
        self.flush(now)  # The last periods may have brought a decision, which must be reviewed.
        self.checkpoint()
        return left_out

    def latest_time(self, with_waiting: bool) -> float:
        """Return the latest time among the events that count, and perhaps those that wait."""
        counted = self.engine.status().time
        times = [counted and _seconds(counted)]
        if with_waiting:
            times += [self.attribution.table.latest_time(self.counters.matured)]
            times += [self._delayed.latest_time()]
        return max((time for time in times if isinstance(time, float)), default=-math.inf)

    def flush(self, now: float) -> None:
        """Apply the queued events, and write them with the counters."""
        self._changed.discard(self)
        self._journal.append(self.ingestor, self.ingestor.settle(now))
        values = self.engine.events, msgspec.json.encode(self.counters), self.key
        self._db.execute("UPDATE experiments SET events = ?, counters = ? WHERE id = ?", values)

    def checkpoint(self) -> None:
        """Save the engine, after a change to it that the journal's events do not show."""
        self._journal.checkpoint(self.engine, self.ingestor.history)
