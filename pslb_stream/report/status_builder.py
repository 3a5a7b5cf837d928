"""Turning the engine's sums into a `Status`."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from ..design import Design
from ..diagnostics.engine_holds import engine_holds
from ..diagnostics.engine_warnings import check_capping, engine_warnings
from ..diagnostics.regime_checks import confirming_rule
from ..diagnostics.rejections import Rejections
from ..findings import BOUNDS, BREACHES, Finding
from ..paper.per_regime import RARE, PerRegime
from ..rule_set import RuleSet
from ..rules.base import ALMOST
from ..rules.calendar import CalendarRule
from ..rules.data_quality import Silence, no_rewards
from ..spec.experiment import Experiment
from ..spec.moments import COUNT, TOTAL, WEIGHT, Moments
from ..stats.accumulator import CAPPED, CUT_OFF
from ..stats.cells import Scorer, estimate
from ..stats.clock import NEVER
from ..status import (
    Arm,
    Changepoint,
    Comparison,
    Decision,
    PlanStatus,
    Regime,
    RuleStatus,
    Status,
    has_answer,
)
from ..support.arrays import Floats, rounded
from ..support.config import DAY
from ..support.times import iso
from ..timekeeper import Timekeeper
from ..totals_aggregator import TotalsAggregator
from .assessment import assess, decision_stamp, with_conclusion_held, with_warnings, without_proofs
from .comparisons import MetricReading, compare, harm_of, read_gates, read_metric
from .conclusion import conclude
from .dropped import Dropped
from .last_look import LookReader
from .means import arm_means, read_calendar
from .notes import calendar_days_left
from .verdicts import VerdictReader

# The half-width of an arm's interval where it has no range, in standard errors.
_ERRORS = 3.0


def read_decision(design: Design, rule_set: RuleSet, timekeeper: Timekeeper) -> Decision | None:
    """Return the decision that the rules have reached, whether or not it is held."""
    rule = rule_set.decider
    if rule is None:
        return None
    time = timekeeper.decision_date
    return Decision(
        arm=None if rule.winner is None else design.names[rule.winner],
        target=rule.target,
        rule=rule.name,
        events=rule.decided_events or 0,
        time=None if time is None else decision_stamp(time, design.zone),
    )


class StatusBuilder:
    """One look at an engine.

    `scorer` has the events of the unfinished cell too, and `allocation` is the sampler's.
    """

    def __init__(
        self,
        design: Design,
        rule_set: RuleSet,
        timekeeper: Timekeeper,
        totals: TotalsAggregator,
        scorer: Scorer,
        allocation: Floats,
    ) -> None:
        self._design = design
        self._rule_set = rule_set
        self._timekeeper = timekeeper
        self._scorer = scorer
        self._looks = LookReader(design, rule_set, totals.unfinished_periods())
        self._allocation = allocation
        self._tracked = rule_set.tracker.findings()
        self._values = estimate(design, scorer.sums)
        self._known = design.known(scorer.sums[WEIGHT])
        self._warnings = list(engine_warnings(design, rule_set, timekeeper, totals, scorer))
        self._codes = {finding.code for finding in self._warnings}

    def status(
        self,
        experiment: Experiment,
        metrics: Sequence[MetricReading],
        guardrails_passed: bool,
        dropped: Dropped,
        final: bool,
    ) -> Status:
        """Return the status, with the engine's own findings applied as any source's are.

        `experiment` has the warnings that are accepted now, which the design's may not. A `final`
        status has a conclusion.
        """
        design, rule_set = self._design, self._rule_set
        confirming = confirming_rule(design, rule_set) if self._codes & BREACHES else None
        reader = VerdictReader(design, rule_set, self._timekeeper.table, self._scorer, confirming)
        status = dropped.shown_in(self._figures(reader, metrics, guardrails_passed))
        status = replace(status, gates=tuple(read_gates(status, design, rule_set)))
        status = with_warnings(status, self._warnings, reader.undercut_by())
        if metrics[0].design.metric.has_left_range:
            status = _without_proofs(status, metrics[0])
        status = _with_plan(status, self._looks.plan(status, final))
        faults: list[Finding] = []
        if (look := self._looks.look(metrics, final)) is not None:
            timing = self._looks.timing(status, look.judgement)
            conclusion = conclude(status, look.judgement, timing)
            status = replace(status, conclusion=conclusion, leads_with="conclusion")
            faults = list(self._looks.faults(look))
        findings = [*check_capping(status, experiment), *self._holds(status)]
        is_proved = status.decision is not None or any(g.result == "fail" for g in status.gates)
        if is_proved and status.plan is None:
            status = with_conclusion_held(status, faults, experiment.accept_warnings)
        else:
            findings += faults
        return assess(status, experiment, Rejections(), findings)

    def _figures(
        self, reader: VerdictReader, metrics: Sequence[MetricReading], guardrails_passed: bool
    ) -> Status:
        """Return the status without its gates, findings and sentences."""
        design, experiment = self._design, self._design.experiment
        clock, table = self._timekeeper.clock, self._timekeeper.table
        leader = self._leader()
        decision = read_decision(design, self._rule_set, self._timekeeper)
        verdicts = reader.verdicts(self._values, leader, self._tracked.current)
        progress = verdicts.on(experiment.target).progress
        calendar, slots = (None, ()) if table is None else read_calendar(design, table)
        return Status(
            experiment=experiment.name,
            events=self._scorer.events,
            target=experiment.target,
            goal=experiment.goal,
            epsilon=design.epsilon,
            delta=experiment.delta,
            leader=self._name(leader),
            decision=decision,
            progress=1.0 if decision else progress,
            verdicts=verdicts,
            rules=tuple(self._rules(verdicts.observed.progress)),
            arms=tuple(self._arms(metrics[0].cuts)),
            regimes=tuple(self._regimes()),
            current_regime=self._tracked.current,
            changepoints=tuple(self._changepoints()),
            changepoint_count=self._tracked.changes,
            start=self._stamp(clock.start),
            time=self._stamp(clock.latest),
            days_left=None if decision else self._days_left(progress),
            calendar=calendar,
            slots=slots,
            control=self._name(design.control),
            harm=harm_of(design),
            metrics=tuple(map(read_metric, metrics)),
            comparisons=tuple(self._comparisons(metrics)),
            guardrails_passed=guardrails_passed,
        )

    def _holds(self, status: Status) -> Iterator[Finding]:
        """Yield the engine's holds. Until there is a decision, the unfinished cell counts too."""
        answered = has_answer(status)
        yield from engine_holds(self._design, self._rule_set, self._timekeeper, answered)
        if status.decision is not None:
            return
        for finding in self._warnings:
            is_mismatch = finding.code == "sample_ratio_mismatch"
            if is_mismatch and not self._rule_set.data_quality.nearly_fair:
                yield Finding(finding.code, finding.message, "hold")
        if answered and not self._scorer.sums[TOTAL].any():
            yield no_rewards(Silence(), "the worst value")

    def _comparisons(self, metrics: Sequence[MetricReading]) -> Iterator[Comparison]:
        # The long-run interval rests on the declared bounds, and can exclude a truth beyond them.
        main, *others = metrics
        is_bounded = main.design.metric.bounded and not self._codes & BOUNDS
        gaps = self._rule_set.long_run_gaps if is_bounded else None
        yield from compare(main, self._scorer.shrink, gaps.bounds() if gaps else None)
        for other in others:
            yield from compare(other, self._scorer.shrink, None)

    def _leader(self) -> int | None:
        if not (self._scorer.events and self._known.any()):
            return None
        return int(np.where(self._known, self._values, -np.inf).argmax())

    def _changepoints(self) -> Iterator[Changepoint]:
        dates = dict(self._timekeeper.dates)
        for event, detected_at, regime in self._tracked.changepoints:
            time, detected_time = dates.get(event - 1), dates.get(detected_at)
            yield Changepoint(
                event, detected_at, regime, self._stamp(time), self._stamp(detected_time)
            )

    def _days_left(self, progress: float) -> float | None:
        """Forecast the wait for a decision, at the pace of the evidence and the events so far."""
        plan, planned, schedule = self._design.plan, self._rule_set.planned, self._design.schedule
        if plan is not None and planned is not None:
            if plan.events is None and schedule is not None:
                return max(plan.steps - planned.done, 0) * schedule.length / DAY
            return self._days_for(max(plan.events or 0, self._scorer.events) - self._scorer.events)
        calendar = self._rule_set.get(CalendarRule)
        if calendar is not None and self._design.experiment.target == calendar.target:
            return calendar_days_left(self._design, calendar)
        return self._days_for(self._scorer.events * (1 / progress - 1)) if progress else None

    def _days_for(self, events: float) -> float | None:
        """Return how long so many more events will take, if they have times."""
        clock = self._timekeeper.clock
        if clock.now <= clock.start:
            return None
        return float(f"{events * (clock.now - clock.start) / clock.events / DAY:.2g}")

    def _rules(self, observed_progress: float) -> Iterator[RuleStatus]:
        for rule in self._rule_set.rules:
            state = "running" if rule.active else "off" if rule.fired_at is None else "fired"
            progress = rule.progress
            if rule.active and rule is self._rule_set.observed:  # It is worked out only for a look.
                progress = observed_progress
            yield RuleStatus(rule.name, rule.target, state, progress)

    def _arms(self, cuts: Floats) -> Iterator[Arm]:
        design = self._design
        lower, upper = self._intervals()
        for arm, name in enumerate(design.names):
            has_data = self._scorer.events and self._known[arm]
            mean = rounded(design.sign * self._values[arm]) if has_data else None
            low, high = sorted(rounded(design.sign * end[arm]) for end in (lower, upper))
            count, capped = int(self._scorer.sums[COUNT, arm]), int(cuts[CAPPED, arm])
            uncapped = rounded((mean or 0) + cuts[CUT_OFF, arm] / count) if capped else None
            yield Arm(name, count, mean, low, high, float(self._allocation[arm]), capped, uncapped)

    def _intervals(self) -> tuple[Floats, Floats]:
        """Return bounds on each arm's value that hold its estimate and lie inside the range."""
        design, scorer = self._design, self._scorer
        lowest, highest = design.low, design.low + design.span
        if not scorer.events:
            return np.full(design.count, lowest), np.full(design.count, highest)
        lower, upper = self._rule_set.observed.intervals(scorer.events, scorer.sums, scorer.shrink)
        lower = np.minimum(lower, self._values).clip(lowest, highest)
        upper = np.maximum(upper, self._values).clip(lowest, highest)
        return np.where(self._known, lower, lowest), np.where(self._known, upper, highest)

    def _regimes(self) -> Iterator[Regime]:
        design, tracked, rule = self._design, self._tracked, self._rule_set.get(PerRegime)
        seen = arm_means(design, tracked.tallies[:, TOTAL], tracked.tallies[:, COUNT])
        for regime, arms in enumerate(seen):
            share = float(tracked.sizes[regime] / max(tracked.sizes.sum(), 1))
            if rule is None:
                yield Regime(regime, share, arms.best, arms.means)
            else:
                winner, rare = self._name(rule.winner_in(regime)), rule.answers[regime] == RARE
                yield Regime(regime, share, arms.best, arms.means, winner, rare)
        # A regime that never appeared is listed once it is shown to be rare.
        for regime, answer in enumerate(rule.answers if rule else ()):
            if answer == RARE and regime >= len(tracked.sizes):
                yield Regime(regime, 0.0, None, dict.fromkeys(design.names), rare=True)

    def _name(self, arm: int | None) -> str | None:
        return None if arm is None else self._design.names[arm]

    def _stamp(self, time: float | None) -> str | None:
        return None if time is None or time == NEVER else iso(time, self._design.zone)


def _with_plan(status: Status, plan: PlanStatus | None) -> Status:
    """Return the status with its plan, by which its progress then goes."""
    if plan is None:
        return status
    progress = 1.0 if status.decision else min(round(plan.done / plan.length, 6), ALMOST)
    passed = status.decision is not None and status.decision.arm != status.control
    return replace(status, plan=plan, progress=progress, guardrails_passed=passed)


def _without_proofs(status: Status, main: MetricReading) -> Status:
    """Take out all that rests on the range, which the rewards have left.

    Each arm's interval is then approximate, and about as wide as a proved one would be.
    """
    errors = np.sqrt(main.design.metric.variances(Moments(main.sums)))
    arms = (
        replace(arm, lower=rounded(arm.mean - radius), upper=rounded(arm.mean + radius))
        if arm.mean is not None and arm.name not in status.dropped
        else arm
        for arm, radius in zip(status.arms, (_ERRORS * errors).tolist(), strict=True)
    )
    warnings = tuple(notice for notice in status.warnings if notice.code != "winner_behind")
    return without_proofs(replace(status, arms=tuple(arms), warnings=warnings))
