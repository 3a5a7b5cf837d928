"""What the engine does with totals: gather them by time, and score each slice once it is whole."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC
from functools import reduce
from typing import Any

import numpy as np

from .errors import EventError
from .guardrails import Guardrails
from .rule_set import RuleSet
from .rules.planned import PlannedByEvents
from .stats.accumulator import MetricAccumulator
from .stats.cells import Scorer
from .stats.clock import NEVER
from .stats.period_history import PeriodSums
from .stats.periods import PeriodTable
from .stats.slices import Slice
from .stats.total_ids import TotalIds
from .stats.total_validation import Total, TotalValidator
from .support.arrays import Floats
from .support.config import YEAR
from .support.saving import Stateful, stored
from .support.times import LIMIT, iso
from .timekeeper import Timekeeper

MOST_OPEN = 2000
# The periods by which a total may be ahead of the rest, and still be believed at once.
_NEAR = 3


class TotalsAggregator(Stateful):
    """Scores a slice of the stream as one cell, once all its totals seem to be there.

    Under a calendar a slice is a period, and is scored when that closes. Otherwise it is a time,
    and is scored when every arm has moved on, or at once if it came whole in one call.

    `taken` says whether there have been any totals, and `events` counts the events in them.
    """

    saved = stored(
        taken="taken", events="events", start="_start", reached="_reached", receipts="_ids"
    )

    def __init__(
        self,
        metrics: Sequence[MetricAccumulator],
        rules: RuleSet,
        timekeeper: Timekeeper,
        guardrails: Guardrails,
    ) -> None:
        self._designs = [metric.design for metric in metrics]
        self._scorers = [metric.scorer for metric in metrics]
        self._transforms = [metric.transform for metric in metrics]
        self._design = metrics[0].design
        self._validator = TotalValidator(self._design)
        self._rules = rules
        self._timekeeper = timekeeper
        self._guardrails = guardrails
        self.taken = False
        self.events = 0
        self._start = -NEVER  # The earliest time of any total.
        self._reached: Floats = np.full(self._design.count, NEVER)  # Each arm's latest time.
        self._ids = TotalIds()
        self._open: dict[float, Slice] = {}  # By the period's number, or else by the time.

    @property
    def incomplete(self) -> list[Slice]:
        """The open slices for which some arm's total seems to be missing."""
        return [piece for piece in self._open_slices() if not piece.whole]

    @property
    def open_periods(self) -> list[int]:
        """The numbers of the calendar's periods whose totals have not been scored."""
        return [int(number) for number in self._open]

    def unfinished_periods(self) -> list[PeriodSums]:
        """Return the calendar's open periods, less any for which some arm's total is missing."""
        table = self._timekeeper.table
        waiting = {number for number, piece in self._open.items() if not piece.whole}
        return [] if table is None else [p for p in table.unfinished if p.number not in waiting]

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"open": [[n, self._open[n].dump()] for n in sorted(self._open)]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for key, saved in state["open"]:
            self._slice(key).load(saved)

    def add(self, rows: Iterable[Any]) -> int:
        """Add all of these totals or none, and return how many were new."""
        totals = self._ids.new(list(self._validated(rows)))
        if not totals:
            return 0
        totals.sort(key=lambda total: total.time or 0)
        self._reached = self._reached_with(totals)  # This is the last step that can refuse them.
        self._ids.add(totals)
        self._rules.take_totals()
        self.taken = True
        nothing_waited = not self._open
        for total in totals:
            self._file(total)
        now = self._advance_clock()
        table = self._timekeeper.table
        if table is None:
            is_ready = (nothing_waited or self._reaches_a_look()) and not self.incomplete
            self._score_in_order(np.inf if is_ready else now)
        elif now > NEVER:
            self._close_periods(table, self._closable_until(table, now), forced=False)
        return len(totals)

    def close(self, until: float) -> None:
        """Score the periods that end by `until`. Without a calendar, score whatever waits."""
        if self._timekeeper.table is not None:
            self._close_periods(self._timekeeper.table, until, forced=True)
            return
        for piece in self._open_slices():
            self._score(piece, piece.last)
        self._open = {}

    def peek(self) -> list[Scorer]:
        """Return a copy of each metric's scorer that has had the open slices that are whole."""
        scorers = list(map(copy.copy, self._scorers))
        for piece in self._open_slices():
            if piece.events and piece.whole:
                for scorer, part in zip(scorers, piece.parts, strict=True):
                    scorer.score_sums(part.sums, part.shrink)
        return scorers

    def _reaches_a_look(self) -> bool:
        """Return whether a duration in events is due to look, with the totals that are waiting."""
        rule, plan = self._rules.get(PlannedByEvents), self._design.plan
        if rule is None or plan is None or not rule.active:
            return False
        return self.events >= plan.events_by(rule.next_look)

    def _validated(self, rows: Iterable[Any]) -> Iterator[Total]:
        if isinstance(rows, str | bytes | dict) or not isinstance(rows, Iterable):
            raise EventError("malformed", "Pass totals as a list of mappings.")
        listed = list(rows)
        for position, row in enumerate(listed):
            try:
                yield self._validator.one(row)
            except EventError as error:
                if len(listed) == 1:
                    raise
                message = f"Total {position} of the batch{_at_its_time(row)}: {error}"
                raise EventError(error.cause, message) from None

    def _reached_with(self, totals: Sequence[Total]) -> Floats:
        """Return each arm's latest time with these totals, or refuse them as too far ahead."""
        design, schedule = self._design, self._design.schedule
        reached = self._reached.copy()
        latest = float(reached.max())
        times = [(total.arm, total.time) for total in totals if total.time is not None]
        for arm, time in times:
            if schedule and latest > NEVER and time > latest + YEAR + schedule.length:
                raise EventError(
                    "bad_time", "A total is dated over a year after the others. Check its time."
                )
            reached[arm] = max(reached[arm], time)
            latest = max(latest, time)
        now = reached[design.used].min()
        ahead = {time // schedule.length if schedule else time for _, time in times if time > now}
        if ahead and len(ahead) + len(self._open) > MOST_OPEN:
            behind = design.names[np.where(design.used, reached, np.inf).argmin()]
            raise EventError(
                "bad_time",
                f"The totals of over {MOST_OPEN:,} times would be waiting for {behind}. Send its "
                "totals first, with a count of 0 where it had no events.",
            )
        return reached

    def _file(self, total: Total) -> None:
        """Add a total to its slice, and under a calendar to its period too."""
        table = self._timekeeper.table
        self.events += total.count
        for transform, has_left in zip(self._transforms, total.leave_range, strict=True):
            transform.has_left_range |= has_left
        time = NEVER
        if total.time is not None:
            time = total.time
            self._start = min(self._start, time)
        if table is None:
            self._slice(time).add(total)
            if self._rules.daily_sums is not None:
                self._rules.daily_sums.add_total(total)
            decided = self._timekeeper.decided_time
            too_late = decided is not None and NEVER < time <= decided
        else:
            self._slice(table.schedule.number(time)).add(total)
            table.add_total(total)
            too_late = table.oldest is not None and time < table.schedule.start(table.oldest)
        if too_late:
            self._note_missed(total)

    def _note_missed(self, total: Total) -> None:
        """Record a total that came too late to be among the evidence of its period or decision."""
        low, span = self._design.low, self._design.span
        count, rescaled_sum, rescaled_squares = total.tallies[0]
        squares = low * (low * count + 2 * span * rescaled_sum) + span**2 * rescaled_squares
        self._timekeeper.disorder.missed[:, total.arm] += count, total.sum, squares

    def _advance_clock(self) -> float:
        """Move the stream's time to what every arm has reached, and return that time."""
        now = min(float(self._reached[self._design.used].min()), self._latest_believed())
        if self._start < -NEVER:
            clock, last = self._timekeeper.clock, float(self._reached.max())
            clock.set(self._start, max(now, clock.now, self._start), last, self.events)
        return now

    def _latest_believed(self) -> float:
        """Return the latest time, unless its period lies far from the rest, as a wrong date's."""
        table = self._timekeeper.table
        if table is None:
            return np.inf
        *earlier, newest = sorted(self._open)
        last_closed = -np.inf if table.oldest is None else table.oldest - 1
        if newest - max([*earlier, last_closed]) <= _NEAR:
            return self._open[newest].last
        return self._open[earlier[-1]].last if earlier else NEVER

    def _closable_until(self, table: PeriodTable, now: float) -> float:
        """Return how far periods may close: not within the lateness, nor past a missing total."""
        oldest = -np.inf if table.oldest is None else table.oldest
        lacking = [n for n, piece in self._open.items() if n >= oldest and not piece.whole]
        starts = [table.schedule.start(int(number)) for number in lacking]
        return min([now - table.schedule.lateness, *starts])

    def _close_periods(self, table: PeriodTable, until: float, forced: bool) -> None:
        """Close the periods that end by `until`, and score their slices.

        Late totals, for periods that had closed already, count in the means all the same. They
        wait for the other arms' unless this is `forced`.
        """
        for number in self._slices_of_closed(table):
            if forced or self._open[number].whole:
                self._score(self._open.pop(number), self._timekeeper.clock.now)
        late = self._scorers[0].events - table.covered
        closed = [
            period._replace(closed_at=period.covered + late) for period in table.close(until, 0)
        ]
        self._rules.close(closed)
        for number in self._slices_of_closed(table):
            if closed and number >= closed[0].number:
                self._score(self._open.pop(number), table.schedule.start(int(number) + 1))

    def _slices_of_closed(self, table: PeriodTable) -> list[float]:
        """Return the numbers of the open slices whose periods have closed, in order."""
        return [] if table.oldest is None else sorted(n for n in self._open if n < table.oldest)

    def _score_in_order(self, before: float) -> None:
        """Score the slices before this time, joining each to the next until it is whole."""
        gathered = None
        for time in sorted(time for time in self._open if time < before):
            piece = self._open.pop(time)
            gathered = piece if gathered is None else gathered.joined(piece)
            if gathered.whole:
                self._score(gathered, gathered.last)
                gathered = None
        if gathered is not None:
            self._open[gathered.last] = gathered

    def _score(self, piece: Slice, time: float) -> None:
        """Pass a slice to the rules as one cell. A decision that it brings gets this `time`."""
        if not piece.events:
            return
        decider_before = self._rules.decider
        if (by_events := self._rules.get(PlannedByEvents)) is not None:
            by_events.take_sums(piece.parts)
        pairs = zip(self._scorers, piece.parts, strict=True)
        cells, *others = (scorer.score_sums(part.sums, part.shrink) for scorer, part in pairs)
        self._rules.update(cells)
        decider = self._rules.decider
        self._guardrails.update([other.running for other in others], cells.shrink, decider)
        if decider is not decider_before and time > NEVER:
            self._timekeeper.dates.append((cells.start + cells.size, time))

    def _open_slices(self) -> list[Slice]:
        """Return them in order. Without a calendar the arms' times need not agree, so as one."""
        pieces = [piece for _, piece in sorted(self._open.items())]
        return pieces if self._design.schedule or not pieces else [reduce(Slice.joined, pieces)]

    def _slice(self, key: float) -> Slice:
        if key not in self._open:
            self._open[key] = Slice(self._designs)
        return self._open[key]


def _at_its_time(row: Any) -> str:
    """Return words that help to find a bad row by its time, if it has a plain one."""
    if not isinstance(row, Mapping) or not isinstance(time := row.get("time"), float):
        return ""
    return f", at {iso(time, UTC)}" if abs(time) < LIMIT else ""
