"""What a status says of fixed looks: how far the plan has come, and the conclusion."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from ..design import Design
from ..diagnostics.engine_holds import mismatch_message
from ..findings import Finding
from ..one_look.candidate import Strictness
from ..one_look.judge import judge
from ..one_look.judgement import Judgement
from ..one_look.sample import Periods, Sample
from ..rule_set import RuleSet
from ..rules.data_quality import Silence, lopsided, no_rewards, worth_epsilon
from ..rules.planned import Look, PlannedRule
from ..spec.moments import COUNT, TOTAL, WEIGHT
from ..stats.daily_sums import DAYS_IN_A_WEEK
from ..stats.period_history import PeriodSums
from ..status import PlanStatus, Status
from ..support.config import DAY
from ..support.times import WEEKDAYS, iso, spoken_days
from .comparisons import MetricReading
from .conclusion import Timing
from .phrases import elapsed, users

# One arm's rewards may not have stopped for over this part of its events.
_LONG_STOPPAGE = 0.02


@dataclass(frozen=True)
class LookReader:
    """Reads the plan and the last look of one engine. `unfinished` are its open periods."""

    design: Design
    rule_set: RuleSet
    unfinished: Sequence[PeriodSums]

    def plan(self, status: Status, final: bool) -> PlanStatus | None:
        """Return how far any plan has come. A `final` one has had all its users."""
        plan, rule, schedule = self.design.plan, self.rule_set.planned, self.design.schedule
        duration = self.design.experiment.duration
        if plan is None or rule is None or duration is None:
            return None
        state = "running"
        if not rule.active:
            state = "complete" if rule.done == plan.steps else "decided early"
        if plan.events is not None:
            done = min(status.events if rule.active else rule.covered, plan.events)
            next_look = plan.events_by(rule.next_look) if rule.active else None
            return PlanStatus(
                duration=duration,
                state=state,
                unit="user",
                done=done,
                length=plan.events,
                next_look=next_look,
                epsilon=self.design.experiment.epsilon,
            )
        assert schedule is not None
        done = rule.done_if_ended(self.unfinished) if final else rule.done
        return PlanStatus(
            duration=duration,
            state=state,
            unit=schedule.unit,
            done=min(done, plan.steps),
            length=plan.steps,
            next_look=rule.next_look if rule.active else None,
            next_look_time=self._due(status, rule, rule.next_look) if rule.active else None,
            end_time=self._due(status, rule, plan.steps if rule.active else rule.done),
            epsilon=self.design.experiment.epsilon,
        )

    def look(self, metrics: Sequence[MetricReading], final: bool) -> Look | None:
        """Return the look at which the plan answered, or if the test is `final` one taken now."""
        rule, design = self.rule_set.planned, self.design
        if rule is not None:
            return rule.answer or (rule.look_now(self.unfinished) if final else None)
        if not final:
            return None
        assert self.rule_set.history is not None
        history = copy.copy(self.rule_set.history)
        history.add(self.unfinished)
        cycle = DAYS_IN_A_WEEK if design.schedule is None else design.schedule.slots
        samples = [
            Sample.of(reading.design.metric, reading.sums, Periods.of(history, position, cycle))
            for position, reading in enumerate(metrics)
        ]
        return Look(judge(design, samples, Strictness(design.experiment.delta)), metrics[0].sums)

    def faults(self, look: Look) -> Iterator[Finding]:
        """Yield what is wrong with the data of this look, which may be more than the rules saw."""
        design, sums = self.design, look.sums
        events = sums[COUNT].sum()
        if not look.judgement.comparisons:
            return
        arm = lopsided(design, sums)
        if arm is not None and worth_epsilon(design, abs(sums[WEIGHT, arm] - events), events):
            yield Finding("sample_ratio_mismatch", mismatch_message(design, arm, sums), "hold")
        if not sums[TOTAL].any():
            yield no_rewards(Silence(), "the worst value")
        elif stoppage := self.rule_set.data_quality.stoppage_of_one_arm(_LONG_STOPPAGE):
            yield Finding("no_rewards", stoppage.message)

    def timing(self, status: Status, judgement: Judgement) -> Timing:
        """Return the words for when the data of a judgement were gathered."""
        plan, schedule, rule = status.plan, self.design.schedule, self.rule_set.planned
        decided = None if rule is None or rule.active else status.decision
        time = decided.time if decided else status.time
        if rule is not None and not rule.needs.calendar:
            return Timing(f"after {users(rule.covered or status.events)}", time)
        if schedule is None and status.time is None:
            return Timing(elapsed(status), time)
        if schedule is None:
            missing = tuple(WEEKDAYS[day] for day in judgement.missing_slots)
            return Timing(elapsed(status), time, "day", "week", missing)
        span = elapsed(status)
        if decided and plan:
            span = f"after {spoken_days(plan.done * schedule.length / DAY)}"
        missing = tuple(map(schedule.slot_name, judgement.missing_slots))
        if schedule.slots == 1:
            return Timing(span, time, schedule.unit)
        return Timing(span, time, schedule.unit, schedule.cycle_unit, missing)

    def _due(self, status: Status, rule: PlannedRule, step: int) -> str | None:
        """Return when a step ends. Until a period has closed, the first events' is the first."""
        schedule, end = self.design.schedule, rule.end_of_step(step)
        assert schedule is not None
        if end is None and status.start is not None:
            began = datetime.fromisoformat(status.start).timestamp()
            end = schedule.start(schedule.number(began) + step)
        return None if end is None else iso(math.ceil(end), self.design.zone)
