"""What the engine does with its events' times."""

from typing import Any

import numpy as np

from .design import Design
from .rule_set import RuleSet
from .rules.calendar import CalendarRule
from .stats.clock import NEVER, Clock
from .stats.closed_period import Period
from .stats.disorder import Disorder
from .stats.periods import PeriodTable
from .support.arrays import Floats, Ints
from .support.config import DAY
from .support.saving import Stateful

# Events that stay in the processor's cache, and periods that make a call of the rule worth while.
_CHUNK, _PERIODS_AT_ONCE = 131_072, 64


class Timekeeper(Stateful):
    """Feeds the clock and, under a calendar, the period table and its rule. It gets each event
    before the cells do, and afterwards dates what they found.

    `dates` holds (event, time) for the latest changepoints and for the decision.
    """

    saved = ("clock", "dates", "disorder", "_changes")

    def __init__(self, design: Design, rules: RuleSet) -> None:
        self._design, self._rules = design, rules
        self.clock = Clock(design.cell, DAY if design.schedule is None else design.schedule.length)
        self.table = None if design.schedule is None else PeriodTable(design)
        self.disorder = Disorder(design.count)
        self.dates: list[tuple[int, float]] = []
        self._changes = 0

    @property
    def decided_time(self) -> float | None:
        rule = self._rules.decider
        if isinstance(rule, CalendarRule):
            return rule.decided_at
        return None if rule is None else dict(self.dates).get(rule.fired_at or 0)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"table": self.table and self.table.dump()}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if self.table is not None:
            self.table.load(state["table"])

    def add(
        self, seen: int, arms: Ints, rewards: Floats, logged: Floats | None, times: Floats,
        weights: Floats,
    ) -> None:  # fmt: skip
        """The events after number `seen`. Where `logged` is None or NaN, `weights` apply."""
        design, closed = self._design, list[Period]()
        for begin in range(0, len(arms), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            reached = self.clock.advance(seen + begin, times[part])
            timed = arms[part], rewards[part], times[part], reached
            self.disorder.note(seen + begin, *timed, self.clock.start)
            if self.table is None:
                continue
            pulled, shares = arms[part].astype(np.intp, copy=False), None
            if logged is not None:
                shares = np.where(np.isnan(logged[part]), weights[pulled], logged[part])
            elif design.adaptive or design.dropped.any():
                shares = weights[pulled]
            columns = pulled, design.rescale(rewards[part]), shares, times[part], reached
            closed += self.table.add(seen + begin, *columns)
            if len(closed) >= _PERIODS_AT_ONCE or part.stop >= len(arms):
                self._rules.close(closed)
                closed = []

    def close(self, until: float, seen: int) -> None:
        if self.table is not None:
            self._rules.close(self.table.close(until, seen))

    def date_findings(self, events: int) -> None:
        """Call once the cells up to `events` have been through the rules and trackers."""
        tracker, rule = self._rules.tracker, self._rules.decider
        changes, self._changes = self._changes, tracker.changes
        if self.clock.now > NEVER:
            dates = dict(self.dates)
            decided = [rule.fired_at] if rule and rule.fired_at else []
            if changes != tracker.changes or not dates.keys() >= set(decided):
                points = tracker.findings().changepoints
                wanted = [*decided, *(e for at, seen, _ in points for e in (at - 1, seen))]
                found = {e: dates[e] if e in dates else self.clock.time_at(e) for e in wanted}
                self.dates = [(event, time) for event, time in found.items() if time is not None]
            self.disorder.settle(events, rule.fired_at if rule else None, self.decided_time)
        self.clock.forget(events - tracker.reach(self._design.cell))
