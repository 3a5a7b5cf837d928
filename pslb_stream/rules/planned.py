"""The rule of a test that has a duration: a few looks, of which the last always answers."""

import copy
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ..design import Design
from ..one_look.candidate import Strictness
from ..one_look.gaps import LEAST_FREEDOM
from ..one_look.judge import judge
from ..one_look.judgement import Judgement
from ..one_look.sample import Periods, Sample
from ..one_look.spending import look_levels
from ..spec.declarations import Needs
from ..spec.moments import ROWS
from ..stats.backlog import ValidEvents, propensities_of
from ..stats.closed_period import Period
from ..stats.open_period import OpenPeriod
from ..stats.period_history import PeriodHistory, PeriodSums
from ..support.arrays import Floats
from ..support.saving import stored
from .base import Rule

# Trial runs, and periods that a pause has cut short, have events too, and need room.
_SPARE_PERIODS = 200
# If all the periods so far have under this part of the next one's traffic, they held only trial
# runs. After an empty period they may have somewhat more.
_TRIAL_RUNS, _TRIAL_RUNS_BEFORE_SILENCE = 0.01, 0.05
# With fewer events, a silence may be the wait before the real start, and brings no look.
_REAL_START = 100
# When a stream ends, its last period is over if its events reach into its last quarter. Bare dates
# and totals cannot show that, and need half of the traffic that their slot had before.
_LAST_QUARTER, _HALF = 0.75, 0.5


class Look(NamedTuple):
    """What one look found, and the main metric's table of sums that it had."""

    judgement: Judgement
    sums: Floats


class PlannedRule(Rule):
    """Looks at the end of each stage from the second, and fires at the first look that is settled.

    Its answer is approximate, as a conclusion's is. docs/guarantees.md has the argument.

    Attributes:
        done: How many of the plan's steps are over.
        covered: The events behind the decision.
    """

    name = "planned"
    target = "planned"
    undercut_by = frozenset()

    saved = Rule.saved | stored(
        done="done",
        covered="covered",
        decided_at="decided_at",
        history="_history",
        looked_after="_looked_after",
        looked_at_events="_looked_at_events",
        sums="_sums",
    )

    def __init__(self, design: Design) -> None:
        super().__init__()
        assert design.plan is not None
        self._design = design
        self._plan = design.plan
        self._metrics = [each.metric for each in design.of_each_metric()]
        self._cycle = 1
        self.done = self.covered = 0
        self._history = PeriodHistory(design, self._plan.steps + _SPARE_PERIODS)
        # The steps that were over, and the events that were in, at each look so far.
        self._looked_after: list[int] = []
        self._looked_at_events: list[int] = []
        self._judgement: Judgement | None = None
        self._sums: Floats = np.zeros((ROWS, design.count))

    @staticmethod
    def of(design: Design) -> "PlannedRule | None":
        """Return the rule for the experiment's duration, or None if it has none."""
        if design.plan is None:
            return None
        return PlannedByTime(design) if design.plan.events is None else PlannedByEvents(design)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"judgement": self._judgement}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._judgement = msgspec.convert(state["judgement"], Judgement | None)

    @property
    def decided_events(self) -> int | None:
        return None if self.fired_at is None else self.covered

    @property
    def answer(self) -> Look | None:
        """The look at which it fired."""
        return None if self._judgement is None else Look(self._judgement, self._sums)

    @property
    def next_look(self) -> int:
        """After how many steps it will next look."""
        taken = max(self._looked_after, default=0)
        return next((look for look in self._plan.looks if look > taken), self._plan.steps)

    def end_of_step(self, step: int) -> float | None:
        """Return when a step will end if there is no further pause, where that is known."""
        return None

    def finish(self, seen: int, unfinished: Sequence[PeriodSums]) -> None:
        """Learn that no events will follow the first `seen`, with these periods still open."""

    def done_if_ended(self, unfinished: Sequence[PeriodSums]) -> int:
        """Return how many steps would be over if no more events came to these open periods."""
        return self.done

    def look_now(self, unfinished: Sequence[PeriodSums]) -> Look:
        """Return the answer if the test were ended early, with these periods still open.

        That is one more look, which may take only the risk that is due by now.
        """
        history = copy.copy(self._history)
        history.add(unfinished)
        # Some risk is due even in the first step.
        done = min(self.done_if_ended(unfinished), self._plan.steps) or 0.5
        return self._look(history, done, last=True)

    def _look_if_due(self, seen: int) -> None:
        """Take a look if one is due, when `seen` events have come."""
        self._progress = self.done / self._plan.steps
        if self.done < self.next_look:
            return
        self.done = min(self.done, self._plan.steps)
        last = self.done == self._plan.steps
        look = self._look(self._history, self.done, last)
        events = self._history.events
        self._looked_after.append(self.done)
        self._looked_at_events.append(events)
        # After an outage, too few periods may be left to show whether they differ.
        is_thin = self._cycle > LEAST_FREEDOM and not look.judgement.by_periods
        if last or (look.judgement.settled and events >= self._design.min_events and not is_thin):
            self._judgement, self._sums = look
            self.covered = events
            self.decided_at = self.end_of_step(self.done)
            arm = look.judgement.arm
            self._fire(max(seen, 1), None if arm is None else self._design.names.index(arm))
            self._history.clear()

    def _look(self, history: PeriodHistory, done: float, last: bool) -> Look:
        design = self._design
        samples = [
            Sample.of_periods(metric, Periods.of(history, position, self._cycle))
            for position, metric in enumerate(self._metrics)
        ]
        parts = [steps / self._plan.steps for steps in (*self._looked_after, done)]
        events = [*self._looked_at_events, history.events]
        if len(parts) > 1 and parts[-1] <= parts[-2]:  # An end just after a look repeats that look.
            del parts[-2], events[-2]
        comparisons = 1 if design.control is None else int((design.weights > 0).sum()) - 1
        level = look_levels(parts, events, design.experiment.delta, max(comparisons, 1))[-1]
        return Look(judge(design, samples, Strictness(level, early=not last)), samples[0].sums)


class PlannedByTime(PlannedRule):
    """A duration in the calendar's periods.

    The period of the first events is the first, even if they began late in it. A pause stops the
    clock, and the events that came around it count all the same.
    """

    needs = Needs(calendar=True)
    saved = PlannedRule.saved | stored(first="_first", latest="_latest", pauses="_pauses")

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        assert design.schedule is not None
        self._schedule = design.schedule
        self._cycle = design.schedule.slots
        # The numbers of the plan's first period, and of the last that has closed.
        self._first: int | None = None
        self._latest = 0
        self._pauses = 0.0  # In periods, since the first.

    def take_periods(self, periods: Sequence[Period]) -> None:
        for period in periods:
            if self.active:
                self._take(period.for_history, period.paused, period.closed_at)

    def finish(self, seen: int, unfinished: Sequence[PeriodSums]) -> None:
        """Take the last look if the plan lacks only a period that is all but over, or ones that
        are always empty. A shop that closes on Sundays has had its week by Saturday night."""
        if not self.active:
            return
        next_open = self._not_yet_taken(unfinished)[:1]
        last, done = next(iter(next_open), None), self.done_if_ended(next_open)
        if last is not None and done == self.done:
            return
        reached = self._latest if last is None else last.number
        left = range(reached + 1, reached + 1 + self._plan.steps - done)
        if not done or len(left) >= self._cycle or not all(map(self._is_always_empty, left)):
            return
        if last is not None:
            self._take(last, 0.0, seen, looks=False)
        if self.active:
            self._latest += len(left)
            self._count_steps()
            self._look_if_due(seen)

    def done_if_ended(self, unfinished: Sequence[PeriodSums]) -> int:
        over = list(takewhile(self._is_all_but_over, self._not_yet_taken(unfinished)))
        if not self.active or not over:
            return self.done
        counted = over[0].number - 1 if self._first is None else self._latest
        return self.done + over[-1].number - counted

    def end_of_step(self, step: int) -> float | None:
        if self._first is None:
            return None
        return self._schedule.start(self._latest + 1 + min(step, self._plan.steps) - self.done)

    def _take(self, period: PeriodSums, paused: float, seen: int, looks: bool = True) -> None:
        """Count a period with so many seconds of pause, and take a look if one is due."""
        if self._begins_the_plan(period):
            self._first, self._pauses = period.number, 0.0
            # A pause before its first events is only a late start.
            paused = min(paused, self._schedule.start(period.number + 1) - period.sums.first)
        self._pauses += paused / self._schedule.length
        self._latest = period.number
        self._count_steps()
        if (overrun := self.done - self._plan.steps) > 0:  # A silence took the plan's last periods.
            self._latest -= overrun
        else:
            self._history.add([period])
        if looks and (period.traffic or self._history.events >= _REAL_START):
            self._look_if_due(seen)

    def _not_yet_taken(self, unfinished: Sequence[PeriodSums]) -> list[PeriodSums]:
        return [p for p in unfinished if self._first is None or p.number > self._latest]

    def _count_steps(self) -> None:
        if self._first is not None:
            self.done = max(self._latest + 1 - self._first - round(self._pauses), 0)

    def _begins_the_plan(self, period: PeriodSums) -> bool:
        """Return whether a period is the first with events, or all before it were trial runs."""
        if not period.traffic or self._looked_after:
            return False
        if self._first is None:
            return True
        follows_silence = period.number > self._history.numbers[-1] + 1
        share = _TRIAL_RUNS_BEFORE_SILENCE if follows_silence else _TRIAL_RUNS
        return bool(self._history.traffic.sum() < share * period.traffic)

    def _is_all_but_over(self, period: PeriodSums) -> bool:
        start, sums = self._schedule.start(period.number), period.sums
        if sums.first < sums.last:
            return sums.last >= start + _LAST_QUARTER * self._schedule.length
        alike = self._history.traffic[(self._history.numbers - period.number) % self._cycle == 0]
        return not len(alike) or bool(period.traffic >= _HALF * alike[-1])

    def _is_always_empty(self, number: int) -> bool:
        """Return whether this period's slot has had no events, though a whole cycle has passed."""
        slots = (self._history.numbers % self._cycle).tolist()
        has_come_round = len(set(slots)) < len(slots)
        return has_come_round and number % self._cycle not in slots


class PlannedByEvents(PlannedRule):
    """A duration in events, whose blocks take the place of periods.

    It gets the events before the cells do, since those would miss the plan's exact counts. `seen`
    counts the events that it has had.
    """

    saved = PlannedRule.saved | stored(seen="seen", block="_block")

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.seen = 0
        self._block = self._new_block()

    def known_at(self, cell: int) -> int:
        """Its decision is dated by the end of the cell that it falls in."""
        fired_at = self.fired_at or 0
        return fired_at + -fired_at % cell

    def look_now(self, unfinished: Sequence[PeriodSums]) -> Look:
        return super().look_now([PeriodSums(self.done + 1, self._block.events, False, self._block)])

    def take_events(self, events: ValidEvents, weights: Floats) -> None:
        """Take the events after those `seen`. Any without a propensity was drawn by `weights`."""
        while self.active and len(events):
            size = self._plan.events_by(self.done + 1) - self.seen
            part, events = events.between(0, size), events.between(size, len(events))
            arms = part.arms.astype(np.intp, copy=False)
            propensities = propensities_of(self._design, part, weights)
            columns = part.rewards, *part.others
            for sums, metric, values in zip(
                self._sums_by_metric, self._metrics, columns, strict=True
            ):
                sums.add(arms, metric.rescale(values), propensities, first=0.0)
            self._advance(len(part))

    def take_sums(self, by_metric: Sequence[OpenPeriod]) -> None:
        """Take totals. They cannot be cut, so a block may run on into the next."""
        if self.active:
            for sums, added in zip(self._sums_by_metric, by_metric, strict=True):
                sums.absorb(added)
            self._advance(by_metric[0].events)

    @property
    def _sums_by_metric(self) -> list[OpenPeriod]:
        return [self._block, *self._block.others]

    def _advance(self, events: int) -> None:
        """Count more events, and close the block if they have filled it."""
        assert self._plan.events is not None
        self.seen += events
        done = self.seen * self._plan.steps // self._plan.events
        if done > self.done:
            self._history.add([PeriodSums(done, self._block.events, True, self._block)])
            self._block, self.done = self._new_block(), done
            self._look_if_due(self.seen)

    def _new_block(self) -> OpenPeriod:
        return OpenPeriod(self._design, len(self._metrics) - 1)
