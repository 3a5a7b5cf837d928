"""One phase of an experiment: its evidence, and what is on its way to become evidence.

Every change joins the store's open transaction.
"""

import math
from collections.abc import Callable
from typing import Any

import msgspec

from pslb_stream import Engine, EventError
from pslb_stream.design.measures import measures_of
from pslb_stream.stats.total_validation import not_both
from pslb_stream.support.config import suggest

from ..ingest.counters import Counters
from ..ingest.validation import OWN_TIME, Event, Fields, RecordReader, receipt
from .assignments import ARRIVAL, OWN, Assignments, Pending
from .definition import Definition
from .early import EarlyOutcomes
from .history import History
from .journal import Journal
from .ledger import Part
from .reports import Outcome
from .rewards import Rewards
from .rows import row_width
from .store import Store, damaged
from .waiting_room import WaitingRoom

# From the present time: how early an assignment must have been made to have its window closed.
Deadlines = Callable[[float], tuple[float, float]]


def row_name(name: str, phase: int) -> str:
    """A name has no slash, so that of a later phase cannot be another experiment's."""
    return name if phase == 1 else f"{name}/{phase}"


def create_phase(store: Store, definition: Definition, phase: int) -> None:
    experiment = definition.experiment
    values = map(msgspec.json.encode, (Counters(compares_ids=True), definition.fingerprint()))
    query = "INSERT INTO experiments VALUES (NULL, ?, 0, ?, ?)"
    key = store.db.execute(query, (row_name(experiment.name, phase), *values)).lastrowid
    assert key is not None
    Journal(store.db, key, 0, row_width(experiment)).checkpoint(Engine(experiment, 0), History())


class Phase:
    """Adds itself to `changed` whenever it has something for `flush` to write."""

    def __init__(
        self, store: Store, definition: Definition, number: int, deadlines: Deadlines,
        changed: set["Phase"],
    ) -> None:  # fmt: skip
        experiment, settings = definition.experiment, definition.settings
        self.definition, self.names, self.number = definition, experiment.names, number
        self._db, self._deadlines, self._changed = store.db, deadlines, changed
        self._window, self._lateness = settings.window, settings.lateness_seconds
        self.reader = RecordReader(experiment, Fields())
        query = "SELECT id, events, counters FROM experiments WHERE name = ?"
        row = store.db.execute(query, (row_name(experiment.name, number),)).fetchone()
        if row is None:
            raise damaged("a phase is missing")
        self.key, self.counters = row[0], msgspec.json.decode(row[2], type=Counters)
        self._journal = Journal(store.db, self.key, settings.keep_events, row_width(experiment))
        self.intake = self._journal.recover(definition, self.counters, row[1])
        self.assignments = Assignments(store.db, self.key, store.secret, self.counters)
        first = store.db.execute(query, (experiment.name,)).fetchone()[0]
        self.early = EarlyOutcomes(store.db, first)
        self._rewards = {
            name: Rewards(definition, measure, self.assignments, self.counters)
            for name, measure in measures_of(experiment).items()
        }
        self._main, *self._others = self._rewards.values()
        self._room = WaitingRoom(store.db, self.key, self._lateness, self.counters)

    @property
    def pending(self) -> int:
        return self.counters.assigned - self.counters.matured

    @property
    def waits(self) -> bool:
        """Whether the passing of time can change it."""
        return bool(self.pending or self.counters.waiting)

    def touch(self) -> None:
        self._changed.add(self)

    def rewards_of(self, metric: str | None) -> Rewards:
        rewards = self._main if metric is None else self._rewards.get(metric)
        if rewards is None:
            remedy = suggest(metric or "", self._rewards)
            raise EventError("malformed", f"There is no metric {metric!r:.80}. {remedy}")
        return rewards

    def reward(
        self, number: int, reward: Any, now: float, reward_id: str | None = None,
        metric: str | None = None, time: float | None = None,
    ) -> str:  # fmt: skip
        """Returns "accepted", "duplicate", "late" or "ignored". Only the first has any effect.

        Without a `time`, a reward is dated by its arrival if its assignment is. One with a time
        closes no window, because the outcomes that came with it may belong in that window.
        """
        rewards = self.rewards_of(metric)
        self.touch()
        followed = self._followed(number)
        row = self.assignments.find(number) if followed else None
        if time is None:
            overdue = row is not None and row.timing == ARRIVAL and row.at + self._window <= now
            while overdue and self.counters.matured <= number and self.mature(now):
                pass  # It must take its default before the late reward is noted on it.
        else:
            overdue = row is not None and row.at + self._window < time
        row = row and rewards.own(row)
        value = rewards.read(reward, row)
        if not followed:
            return "ignored"
        if row is None:  # So old that its row is gone.
            self.counters.reject("late_reward")
            return "late"
        return (rewards.too_late if overdue else rewards.record)(row, Part(time, reward_id, value))

    def backdate(self, row: Pending, at: float) -> None:
        """Its window opened earlier than was known, and so ended earlier too."""
        self.assignments.backdate(row.number, at)
        for rewards in self._rewards.values() if self._followed(row.number) else ():
            rewards.shorten(rewards.own(row), at + self._window)
        self.touch()

    def too_early(self, row: Pending, outcome: Outcome) -> None:
        """For an outcome from just before an assignment that has matured."""
        rewards = self._rewards.get(outcome.metric or self.reader.metrics[0])
        if rewards and self._followed(row.number):
            rewards.too_early(rewards.own(row), outcome.value)
            self.touch()

    def ingest(self, records: list[Any], now: float) -> dict[str, Any]:
        if records and self.intake.engine.takes_totals:
            raise not_both("totals")
        self.touch()
        parsed = [self.reader.read(record, now) for record in records]
        events = self.intake.sift(parsed)
        accepted = len(events)
        if self._lateness and (timed := [event for event in events if event[0] % 1]):
            self._room.add(timed, now)
            events = [event for event in events if not event[0] % 1] + self._room.release(now)
        self.intake.accept(events)
        errors = {i: error for i, (_, error) in enumerate(parsed) if isinstance(error, EventError)}
        return receipt(len(records), accepted, errors)

    def ingest_totals(self, records: list[Any], now: float) -> dict[str, Any]:
        added, errors = self.intake.offer_totals(records, self.reader, now)
        self.touch()
        if added:
            self.checkpoint()
        return receipt(len(records), added, errors)

    def mature(self, now: float) -> int:
        """Queue the assignments and timed events that are ready, and return how many."""
        deadlines, keep = self._deadlines(now), self._journal.remembered
        settled = deadlines[1] + self._window if self._lateness else math.inf
        final, others = self._main.final, len(self._others)
        rows = self.assignments.mature(deadlines, final, settled, others, keep)
        for row in rows:
            for outcome in self.early.just_before(row):
                self.too_early(row, outcome)
        events = [*map(self._event, rows), *self._room.release(now)]
        if events:
            self.intake.accept(events, [row.unit for row in rows])
            self.touch()
        return len(events)

    def cut_short(self, upto: int) -> None:
        """A unit that moves to another arm would bring no reward for its old one. Leaving out only
        such units would bias the arms too, so all that wait, below this number, go."""
        counters = self.counters
        if upto > counters.matured:
            counters.cut_short = counters.matured, upto
            counters.reject("cut_short", upto - counters.matured)
            counters.matured = upto
            self.touch()

    def flush(self, now: float) -> None:
        """Apply the queued events, and write them with the counters."""
        self._changed.discard(self)
        applied = self.intake.settle(now)
        if len(applied.rows) or applied.ids:
            self._journal.append(self.intake, applied)
        values = (self.intake.engine.events, msgspec.json.encode(self.counters), self.key)
        self._db.execute("UPDATE experiments SET events = ?, counters = ? WHERE id = ?", values)

    def checkpoint(self) -> None:
        """After a change to the engine that the journal's events do not show."""
        self._journal.checkpoint(self.intake.engine, self.intake.history)

    def _followed(self, number: int) -> bool:
        return number >= 0 and number not in range(*self.counters.cut_short)

    def _event(self, row: Pending) -> Event:
        others = (rewards.value(rewards.own(row)) for rewards in self._others)
        arm = row.arm + OWN_TIME * (row.timing == OWN)
        return arm, self._main.value(row), row.propensity, row.at, *others
