"""What the engine does with totals."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC
from functools import reduce
from typing import Any

import numpy as np

from .design import Design
from .errors import EventError
from .guardrails import Guardrails
from .rule_set import RuleSet
from .stats.cells import Scorer
from .stats.clock import NEVER
from .stats.slices import Slice
from .stats.total_ids import TotalIds
from .stats.total_validation import Total, TotalValidator
from .support.arrays import Floats
from .support.config import DAY
from .support.saving import Stateful
from .support.times import LIMIT, iso
from .timekeeper import Timekeeper

MOST_OPEN = 2000
# Periods by which a total may be ahead of the rest, and still be believed at once.
_NEAR = 3
_LONGEST_LEAP = 366 * DAY


class TotalsAggregator(Stateful):
    """A slice of the stream is scored as one cell once it seems to be all there: under a calendar
    when its period closes, and otherwise when every arm has moved on, or it came in one call.

    Open slices go by their periods' numbers, or else by their times. `scorers` has one for each
    metric.
    """

    saved = ("taken", "events", "_start", "_reached", "_receipts")

    def __init__(
        self, design: Design, scorers: list[Scorer], rules: RuleSet, timekeeper: Timekeeper,
        guardrails: Guardrails,
    ) -> None:  # fmt: skip
        self._design, self._scorers, self._check = design, scorers, TotalValidator(design)
        self._rules, self._timekeeper, self._guardrails = rules, timekeeper, guardrails
        self.taken, self.events, self._start = False, 0, -NEVER
        self._reached: Floats = np.full(design.count, NEVER)
        self._receipts = TotalIds()
        self._open: dict[float, Slice] = {}

    @property
    def incomplete(self) -> list[Slice]:
        return [piece for piece in self._pieces() if not piece.whole]

    @property
    def open_periods(self) -> list[int]:
        """The numbers of the calendar's periods whose totals have not been scored."""
        return [int(number) for number in self._open]

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"open": [[n, self._open[n].dump()] for n in sorted(self._open)]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for number, saved in state["open"]:
            self._slice(number).load(saved)

    def add(self, rows: Iterable[Any]) -> int:
        totals = self._receipts.new(list(self._read(rows)))
        if not totals:
            return 0
        totals.sort(key=lambda total: total.time or 0)
        reached = self._reached_with(totals)
        self._receipts.add(totals)
        self._rules.take_totals()
        self.taken, self.events = True, self.events + sum(total.count for total in totals)
        times = [total.time for total in totals if total.time is not None]
        self._reached, self._start = reached, min([self._start, *times])
        table, schedule = self._timekeeper.table, self._design.schedule
        alone, now = not self._open, float(reached[self._design.used].min())
        for total in totals:
            time = NEVER if total.time is None else total.time
            self._slice(schedule.number(time) if schedule else time).add(total)
            if table is not None:
                table.add_total(total)
            self._note_if_late(total, time)
        now = min(now, self._believed())
        if self._start < -NEVER:
            clock, last = self._timekeeper.clock, float(reached.max())
            clock.set(self._start, max(now, clock.now, self._start), last, self.events)
        if table is None or schedule is None:
            self._score_in_order(np.inf if alone and not self.incomplete else now)
        elif now > NEVER:
            oldest = -np.inf if table.oldest is None else table.oldest
            lacking = (n for n, piece in self._open.items() if n >= oldest and not piece.whole)
            self.close(
                min([now - schedule.lateness, *(schedule.start(int(n)) for n in lacking)]), False
            )
        return len(totals)

    def close(self, until: float, forced: bool = True) -> None:
        """Score the periods that end by `until`. Without a calendar, score whatever waits."""
        table, schedule = self._timekeeper.table, self._design.schedule
        if table is None or schedule is None:
            pieces, self._open = self._pieces(), {}
            for piece in pieces:
                self._score(piece, piece.last)
            return
        for number in sorted(
            n for n in self._open if table.oldest is not None and n < table.oldest
        ):
            if forced or self._open[number].whole:  # Late ones count in the means all the same.
                self._score(self._open.pop(number), self._timekeeper.clock.now)
        late = self._scorers[0].events - table.covered
        closed = [
            period._replace(closed_at=period.covered + late) for period in table.close(until, 0)
        ]
        self._rules.close(closed)
        first = closed[0].number if closed else table.oldest
        for number in sorted(
            n for n in self._open if table.oldest and first and first <= n < table.oldest
        ):
            self._score(self._open.pop(number), schedule.start(int(number) + 1))

    def peek(self) -> list[Scorer]:
        """The scorers as they would be with the open slices that are whole."""
        scorers = list(map(copy.copy, self._scorers))
        for piece in self._pieces():
            if piece.events and piece.whole:
                for scorer, part in zip(scorers, piece.parts, strict=True):
                    scorer.score_sums(part.sums, part.shrink)
        return scorers

    def _pieces(self) -> list[Slice]:
        """Without a calendar, the arms' times need not agree, so all that is open is one."""
        pieces = [piece for _, piece in sorted(self._open.items())]
        return pieces if self._design.schedule or not pieces else [reduce(Slice.joined, pieces)]

    def _believed(self) -> float:
        """The latest time, unless its period lies far from all others, as a wrong date would."""
        if self._timekeeper.table is None:
            return np.inf
        oldest, numbers = self._timekeeper.table.oldest, sorted(self._open)
        before = max([*numbers[-2:-1], -np.inf if oldest is None else oldest - 1])
        believed = numbers if numbers[-1] - before <= _NEAR else numbers[:-1]
        return self._open[believed[-1]].last if believed else NEVER

    def _note_if_late(self, total: Total, time: float) -> None:
        """One for a closed period, or from before the decision, was not among its evidence."""
        table, schedule, decided = (
            self._timekeeper.table,
            self._design.schedule,
            self._timekeeper.decided_time,
        )
        closed = (
            table and schedule and table.oldest is not None and time < schedule.start(table.oldest)
        )
        if closed or (not schedule and decided is not None and NEVER < time <= decided):
            design, (count, first, second) = self._design, total.tallies[0]
            squares = (
                design.low * (design.low * count + 2 * design.span * first)
                + design.span**2 * second
            )
            self._timekeeper.disorder.missed[:, total.arm] += count, total.sum, squares

    def _read(self, rows: Iterable[Any]) -> Iterator[Total]:
        if isinstance(rows, str | bytes | dict) or not isinstance(rows, Iterable):
            raise EventError("malformed", "Pass totals as a list of mappings.")
        listed = list(rows)
        for position, row in enumerate(listed):
            try:
                yield self._check.one(row)
            except EventError as error:
                where = f"Total {position} of the batch{_named(row)}: " * (len(listed) > 1)
                raise EventError(error.cause, f"{where}{error}") from None

    def _reached_with(self, totals: Sequence[Total]) -> Floats:
        """Each arm's latest time with these totals, which are refused if they run too far ahead."""
        reached, schedule = self._reached.copy(), self._design.schedule
        latest = float(reached.max())
        times = [(total.arm, total.time) for total in totals if total.time is not None]
        for arm, time in times:
            if schedule and latest > NEVER and time > latest + _LONGEST_LEAP + schedule.length:
                raise EventError(
                    "bad_time", "A total is dated over a year after the others. Check its time."
                )
            reached[arm], latest = max(reached[arm], time), max(latest, time)
        now, length = reached[self._design.used].min(), schedule.length if schedule else 0
        ahead = {(time // length if length else time) for _, time in times if time > now}
        if ahead and len(ahead) + len(self._open) > MOST_OPEN:
            behind = self._design.names[np.where(self._design.used, reached, np.inf).argmin()]
            raise EventError(
                "bad_time",
                f"The totals of over {MOST_OPEN:,} times would be waiting for {behind}. Send its "
                "totals first, with a count of 0 where it had no events.",
            )
        return reached

    def _score_in_order(self, before: float) -> None:
        gathered = None
        for time in sorted(time for time in self._open if time < before):
            piece = self._open.pop(time)
            gathered = piece if gathered is None else gathered.joined(piece)
            if gathered.whole:
                self._score(gathered, gathered.last)
                gathered = None
        if gathered is not None:
            self._open[gathered.last] = gathered

    def _slice(self, number: float) -> Slice:
        if number not in self._open:
            self._open[number] = Slice(self._check.designs)
        return self._open[number]

    def _score(self, piece: Slice, time: float) -> None:
        if not piece.events:
            return
        before = self._rules.decider
        pairs = zip(self._scorers, piece.parts, strict=True)
        cells, *others = (scorer.score_sums(part.sums, part.shrink) for scorer, part in pairs)
        self._rules.update(cells)
        decider = self._rules.decider
        if others:
            self._guardrails.update([other.running for other in others], cells.shrink, decider)
        if decider is not before and time > NEVER:
            self._timekeeper.dates.append((cells.start + cells.size, time))


def _named(row: Any) -> str:
    if not isinstance(row, Mapping) or not isinstance(time := row.get("time"), float):
        return ""
    return f", at {iso(time, UTC)}" if abs(time) < LIMIT else ""
