"""What the engine does with its events' times, and with the events that come out of order."""

import numpy as np

from .design import Design
from .rule_set import RuleSet
from .spec.metrics import metrics_of
from .spec.moments import TALLY_ROWS
from .stats.backlog import ValidEvents, propensities_of
from .stats.clock import NEVER, Clock
from .stats.closed_period import Period
from .stats.periods import PeriodTable
from .support.arrays import Floats
from .support.config import DAY, YEAR
from .support.saving import Stateful, stored

# So many events stay in the processor's cache.
_CHUNK = 131_072
# So many periods make a call of the rules worth while.
_PERIODS_AT_ONCE = 64
# The rows of `Disorder.lagging`: Σ lag, Σ lag·y, Σ lag², Σ lag²·y and Σ lag²·y².
_LAG_ROWS = 5
# The rows of the pending events.
_NUMBER, _ARM, _REWARD, _TIME, _LAG = _PENDING_ROWS = range(5)


class Timekeeper(Stateful):
    """Feeds the clock and, under a calendar, the period table and the rules that count in periods.

    It gets each event before the cells do, and afterwards dates what was found in them. `dates`
    holds (event, the stream's time) for the latest changepoints and for the decision.
    """

    saved = stored(
        clock="clock", dates="dates", disorder="disorder", changes="_changes", table="table"
    )
    added = stored(deciding_time="_deciding_time")

    def __init__(self, design: Design, rules: RuleSet) -> None:
        self._design = design
        self._rules = rules
        _, *self._other_metrics = metrics_of(design.experiment).values()
        self.clock = Clock(design.cell, DAY if design.schedule is None else design.schedule.length)
        self.table = None if design.schedule is None else PeriodTable(design)
        self.disorder = Disorder(design.count)
        self.dates: list[tuple[int, float]] = []
        self._changes = 0
        # For each batch, the numbers and own times of the events that end a cell, until those
        # cells have been through the rules. None is waiting when the engine is saved.
        self._cell_ends: list[tuple[range, Floats]] = []
        # That time for the cell in which the decision fell.
        self._deciding_time: float | None = None

    @property
    def decided_time(self) -> float | None:
        """The stream's time at the decision, which trails the latest event by a few others."""
        rule = self._rules.decider
        if rule is None:
            return None
        if rule.decided_at is not None:
            return rule.decided_at
        return dict(self.dates).get(rule.fired_at or 0)

    @property
    def decision_date(self) -> float | None:
        """The time to show for the decision. In an ordered log, no event behind it is later."""
        stream_time, own_time = self.decided_time, self._deciding_time
        if stream_time is None or own_time is None:
            return own_time if stream_time is None else stream_time
        # One event that is dated far beyond the stream does not date a decision.
        return own_time if stream_time < own_time < stream_time + YEAR else stream_time

    def add(self, seen: int, events: ValidEvents, times: Floats, weights: Floats) -> bool:
        """Take the events after number `seen`, and return whether they closed a period.

        An event without a propensity was drawn by the `weights`.
        """
        self._note_cell_ends(seen, times)
        closed: list[Period] = []
        any_closed = False
        for begin in range(0, len(times), _CHUNK):
            end = begin + _CHUNK
            part, own_times = events.between(begin, end), times[begin:end]
            before = seen + begin
            reached = self.clock.advance(before, own_times)
            self.disorder.note(before, part, own_times, reached, self.clock.start)
            if self.table is None and self._rules.daily_sums is None:
                continue
            pulled = part.arms.astype(np.intp, copy=False)
            shares = propensities_of(self._design, part, weights)
            rescaled = self._design.rescale(part.rewards)
            pairs = zip(self._other_metrics, part.others, strict=True)
            others = [metric.rescale(values) for metric, values in pairs]
            if self._rules.daily_sums is not None:
                self._rules.daily_sums.add_events(pulled, [rescaled, *others], shares, own_times)
            if self.table is not None:
                closed += self.table.add(
                    before, pulled, rescaled, shares, own_times, reached, others
                )
            if closed and (len(closed) >= _PERIODS_AT_ONCE or end >= len(times)):
                self._rules.close(closed)
                closed, any_closed = [], True
        return any_closed

    def close(self, until: float, seen: int) -> None:
        """Close the periods that end by `until`, now that `seen` events have come."""
        if self.table is not None:
            self._rules.close(self.table.close(until, seen))

    def date_findings(self, events: int) -> None:
        """Date new changepoints and a new decision, once the rules have had this many `events`."""
        tracker, rule = self._rules.tracker, self._rules.decider
        fired_at = None if rule is None else rule.fired_at
        if rule is not None and rule.decided_at is None and (fired_at or 0) > events:
            fired_at = None  # It is dated when the cell that it falls in has ended.
        changed = self._changes != tracker.changes
        self._changes = tracker.changes
        if self._cell_ends:
            self._date_deciding_cell(events)
        if self.clock.now > NEVER:
            if changed or (fired_at and fired_at not in dict(self.dates)):
                self._refresh_dates(fired_at)
            self.disorder.settle(events, fired_at, self.decided_time)
        self.clock.forget(events - tracker.reach(self._design.cell))

    def _note_cell_ends(self, seen: int, times: Floats) -> None:
        cell = self._design.cell
        first = cell - seen % cell
        if first <= len(times) and self._deciding_time is None:
            numbers = range(seen + first, seen + len(times) + 1, cell)
            self._cell_ends.append((numbers, times[first - 1 :: cell].copy()))

    def _date_deciding_cell(self, events: int) -> None:
        """Keep the time of the cell in which a rule decided, and forget those up to `events`."""
        rule = self._rules.decider
        if rule is not None and rule.decided_at is None:
            end = rule.known_at(self._design.cell)
            for numbers, times in self._cell_ends:
                if end in numbers:
                    self._deciding_time = float(times[numbers.index(end)])
        self._cell_ends = [(ends, times) for ends, times in self._cell_ends if ends[-1] > events]

    def _refresh_dates(self, fired_at: int | None) -> None:
        """Keep dates for the decision and the listed changepoints, and for nothing else."""
        known = dict(self.dates)
        wanted = [fired_at] if fired_at else []
        for event, detected_at, _ in self._rules.tracker.findings().changepoints:
            wanted += event - 1, detected_at
        found = {e: known[e] if e in known else self.clock.time_at(e) for e in wanted}
        self.dates = [(event, time) for event, time in found.items() if time is not None]


class Disorder(Stateful):
    """Sums the events that came behind the stream's time. How far behind is an event's *lag*.

    Rewards, y, are in the user's units. Up to the decision, `lagging` holds each arm's Σ lag,
    Σ lag·y, Σ lag², Σ lag²·y and Σ lag²·y². After it, `missed` holds the tallies of the events
    that belong before it.
    """

    saved = stored(lagging="lagging", missed="missed", pending="_pending")

    def __init__(self, arms: int) -> None:
        self.lagging: Floats = np.zeros((_LAG_ROWS, arms))
        self.missed: Floats = np.zeros((TALLY_ROWS, arms))
        self._pending: Floats = np.zeros((len(_PENDING_ROWS), 0))

    def note(
        self, seen: int, events: ValidEvents, times: Floats, reached: Floats, start: float
    ) -> None:
        """Take the events after number `seen`, with the stream's time after each and its `start`.

        Those that lag are kept pending until it is known what had been decided when they came.
        """
        rows = np.flatnonzero(times < reached)
        if not len(rows):
            return
        new = np.empty((len(_PENDING_ROWS), len(rows)))
        new[_NUMBER] = seen + 1 + rows
        new[_ARM] = events.arms[rows]
        new[_REWARD] = events.rewards[rows]
        new[_TIME] = times[rows]
        new[_LAG] = np.maximum(reached[rows] - np.maximum(times[rows], start), 0)
        self._pending = np.hstack([self._pending, new])

    def settle(self, events: int, decided_at: int | None, decided_time: float | None) -> None:
        """Sum the pending events up to number `events`, given the decision's event and time."""
        count = int(np.searchsorted(self._pending[_NUMBER], events, side="right"))
        if not count:
            return
        due, self._pending = np.hsplit(self._pending, [count])
        arms, rewards, lags = due[_ARM].astype(np.intp), due[_REWARD], due[_LAG]
        early = due[_NUMBER] <= (events if decided_at is None else decided_at)
        missed = ~early & (due[_TIME] < (-np.inf if decided_time is None else decided_time))
        powers = (lags, lags * rewards, lags**2, lags**2 * rewards, (lags * rewards) ** 2)
        for sums, values in zip(self.lagging, powers, strict=True):
            np.add.at(sums, arms[early], values[early])
        for sums, values in zip(self.missed, (np.ones(count), rewards, rewards**2), strict=True):
            np.add.at(sums, arms[missed], values[missed])
