"""The rule of a test that has a duration: a few looks, of which the last always answers."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ..design import Design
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
from ..support.arrays import Floats, first
from ..support.saving import stored
from .base import Rule

# Trial runs, and periods that a pause has cut short, have events too, and need room.
_SPARE_PERIODS = 200
# Under this part of the busiest period's traffic, a first period holds only trial runs. If an
# empty period follows it, it may have somewhat more.
_TRIAL_RUNS, _LONE_TRIAL_RUNS = 0.01, 0.05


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

    def finish(self, seen: int) -> None:
        """Learn that no events will follow the first `seen`."""

    def look_now(self, unfinished: Sequence[PeriodSums]) -> Look:
        """Return the answer if the test were ended early, with these periods still open.

        That is one more look, which may take only the risk that is due by now.
        """
        history = copy.copy(self._history)
        history.add(unfinished)
        return self._look(history, max(self.done, 0.5), last=True)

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
        if last or (look.judgement.settled and events >= self._design.min_events):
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
        if len(parts) > 1 and parts[-1] <= parts[-2]:  # No more risk is due, so it is that look.
            del parts[-2], events[-2]
        comparisons = 1 if design.control is None else int((design.weights > 0).sum()) - 1
        level = look_levels(parts, events, design.experiment.delta, max(comparisons, 1))[-1]
        return Look(judge(design, samples, level, last), samples[0].sums)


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
            if not self.active:
                return
            self._history.add([period.for_history])
            self._latest = period.number
            if self._first is not None:
                self._pauses += period.paused / self._schedule.length
            if period.events and not self._looked_after:
                self._find_start()
            self._count_steps()
            # A silence may be the wait before the real start, so it does not run the plan out.
            if period.events or self._is_always_empty(period.number):
                self._look_if_due(period.closed_at)

    def finish(self, seen: int) -> None:
        """A shop that closes on Sundays has had its whole week by Saturday night."""
        if not self.active or self._first is None:
            return
        left = range(self._latest + 1, self._latest + 1 + self.next_look - self.done)
        if len(left) < self._cycle and all(map(self._is_always_empty, left)):
            self._latest += len(left)
            self._count_steps()
            self._look_if_due(seen)

    def end_of_step(self, step: int) -> float | None:
        if self._first is None:
            return None
        return self._schedule.start(self._latest + 1 + min(step, self._plan.steps) - self.done)

    def _count_steps(self) -> None:
        if self._first is not None:
            self.done = max(self._latest + 1 - self._first - round(self._pauses), 0)

    def _find_start(self) -> None:
        """Start the clock with the first period that had more than trial runs."""
        numbers, traffic = self._history.numbers, self._history.traffic
        is_lone = np.append(np.diff(numbers) > 1, False)
        least = np.where(is_lone, _LONE_TRIAL_RUNS, _TRIAL_RUNS) * traffic.max()
        start = int(numbers[first(traffic >= least) or 0])
        if self._first is None or start > self._first:
            self._first, self._pauses = start, 0.0

    def _is_always_empty(self, number: int) -> bool:
        """Return whether this period's slot has had no events, while another has had them twice."""
        slots = (self._history.numbers % self._cycle).tolist()
        return number % self._cycle not in slots and len(set(slots)) < len(slots)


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
