"""Turning the engine's sums into a `Status`."""

from collections.abc import Callable, Collection, Iterator

import numpy as np
from msgspec.structs import asdict, replace

from ..design import Design
from ..diagnostics.contradictions import BOUNDS, BREACHES, seconder
from ..diagnostics.engine_holds import engine_holds, no_rewards
from ..paper.per_regime import RARE, PerRegime
from ..paper.two_part import TwoPart
from ..rule_set import RuleSet
from ..rules.calendar import CalendarRule
from ..rules.data_quality import Silence
from ..rules.learned import Learned
from ..stats.cells import COUNT, TOTAL, WEIGHT, Scorer, estimate
from ..stats.clock import NEVER
from ..status import (
    QUESTIONS,
    Arm,
    Changepoint,
    Comparison,
    Decision,
    LongRunVerdict,
    Notice,
    Regime,
    RuleStatus,
    Status,
    Verdict,
    Verdicts,
    has_answer,
    with_caveats,
)
from ..support.arrays import Floats
from ..support.config import DAY
from ..support.times import iso
from ..timekeeper import Timekeeper
from ..totals_aggregator import TotalsAggregator
from .advice import long_run_note, observed_note, per_regime_note
from .annotation import annotated
from .calendar_advice import calendar_days_left, calendar_note
from .calendar_checks import CalendarChecks
from .calendar_tables import read_calendar
from .capped import judge_capping
from .comparisons import Measured, compare, harm_of, read_metric
from .dropped import Dropped
from .gates import read_gates
from .means import best_and_means, best_arm, shown
from .totals_wording import NO_CALENDAR
from .warnings import engine_warnings
from .withholding import withheld

# The warnings that undercut any verdict, one about regimes, and one that rests on detecting them.
_SCORE_CAVEATS = {"sample_ratio_mismatch", "low_propensity", "features_misfit", "rewards_stopped"}
_REGIME_CAVEATS = _SCORE_CAVEATS | BOUNDS
_DETECTION_CAVEATS = _REGIME_CAVEATS | BREACHES | {"regimes_too_close", "unproved_threshold"}


def read_decision(design: Design, rule_set: RuleSet, timekeeper: Timekeeper) -> Decision | None:
    rule = rule_set.decider
    if rule is None or rule.fired_at is None:
        return None
    arm = None if rule.winner is None else design.names[rule.winner]
    events = rule.covered if isinstance(rule, CalendarRule) else rule.fired_at
    time = _stamp(design, timekeeper.decided_time)
    return Decision(arm, design.experiment.target, rule.name, events, time)


def _stamp(design: Design, time: float | None) -> str | None:
    return None if time is None or time == NEVER else iso(time, design.zone)


class StatusBuilder:
    """One look at an engine. `scorer` includes the events of the unfinished cell."""

    def __init__(
        self,
        design: Design,
        rule_set: RuleSet,
        timekeeper: Timekeeper,
        totals: TotalsAggregator,
        scorer: Scorer,
        allocation: Floats,
    ) -> None:
        self._design, self._rule_set, self._allocation = design, rule_set, allocation
        self._events, self._sums, self._shrink = scorer.events, scorer.sums, scorer.shrink
        self._totals = totals
        self._findings = rule_set.tracker.findings()
        self._values = estimate(design, self._sums)
        self._known = design.known(self._sums[WEIGHT])
        self._decision = read_decision(design, rule_set, timekeeper)
        self._timekeeper, table = timekeeper, timekeeper.table
        self._checks = (
            None
            if table is None
            else CalendarChecks(design, table, timekeeper.clock, rule_set.calendar, totals.taken)
        )
        self._warnings = tuple(
            engine_warnings(design, rule_set, timekeeper, totals, scorer, self._checks)
        )
        breached = any(notice.code in BREACHES for notice in self._warnings)
        self._seconder = seconder(design, rule_set) if breached else None
        self._per_regime = next((r for r in rule_set.rules if isinstance(r, PerRegime)), None)

    def status(
        self, metrics: list[Measured], cleared: bool, accepted: Collection[str], dropped: Dropped
    ) -> Status:
        """`cleared` says that the winner passed its guardrails. `accepted` codes hold nothing."""
        experiment, findings = self._design.experiment, self._findings
        warnings = self._warnings
        verdicts = self._verdicts([notice.code for notice in warnings])
        verdict = getattr(verdicts, experiment.target.replace("-", "_"))
        clock, table = self._timekeeper.clock, self._timekeeper.table
        calendar, slots = (None, ()) if table is None else read_calendar(self._design, table)
        status = Status(
            experiment=experiment.name,
            events=self._events,
            target=experiment.target,
            goal=experiment.goal,
            epsilon=experiment.epsilon,
            delta=experiment.delta,
            leader=self._leader(),
            decision=self._decision,
            progress=1.0 if self._decision else verdict.progress,
            verdicts=verdicts,
            rules=tuple(self._rules(verdicts.observed)),
            arms=tuple(self._arms(metrics[0].cuts)),
            regimes=tuple(self._regimes()),
            current_regime=findings.current,
            changepoints=tuple(self._changepoints()),
            changepoint_count=findings.changes,
            warnings=warnings,
            start=_stamp(self._design, clock.start),
            time=_stamp(self._design, clock.latest),
            days_left=self._days_left(verdict.progress),
            calendar=calendar,
            slots=slots,
            control=self._name(self._design.control),
            harm=harm_of(self._design),
            metrics=tuple(map(read_metric, metrics)),
            comparisons=tuple(self._comparisons(metrics)),
            guardrails_passed=cleared,
        )
        status = dropped.shown_in(status)
        status = replace(status, gates=tuple(read_gates(status, self._design, self._rule_set)))
        notes, doubts = judge_capping(status, experiment)
        status = annotated(status, warnings=notes, caveats=doubts)
        return withheld(status, self._holds(status), accepted)

    def _comparisons(self, metrics: list[Measured]) -> Iterator[Comparison]:
        # The long-run interval rests on these declarations, and can exclude a truth beyond them.
        refuted = any(n.code in BOUNDS for n in self._warnings)
        gaps = None if refuted else self._rule_set.long_run_gaps
        for metric in metrics:
            long_run = gaps.bounds() if gaps and metric.role == "main" else None
            yield from compare(metric, self._shrink, long_run)

    def _holds(self, status: Status) -> Iterator[Notice]:
        design, answered = self._design, has_answer(status)
        yield from engine_holds(design, self._rule_set, self._timekeeper, answered)
        if status.decision is None:  # The unfinished cell counts too.
            if not self._rule_set.vetting.nearly_fair:
                yield from (n for n in status.warnings if n.code == "sample_ratio_mismatch")
            if answered and not self._sums[TOTAL].any():
                yield no_rewards(Silence(), "the worst value")

    def _name(self, arm: int | None) -> str | None:
        return None if arm is None or arm < 0 else self._design.names[arm]

    def _leader(self) -> str | None:
        return best_arm(self._design, self._values, self._known) if self._events else None

    def _changepoints(self) -> Iterator[Changepoint]:
        dates = dict(self._timekeeper.dates)
        for event, seen, regime in self._findings.changepoints:
            times = (_stamp(self._design, dates.get(at)) for at in (event - 1, seen))
            yield Changepoint(event, seen, regime, *times)

    def _days_left(self, progress: float) -> float | None:
        clock, calendar = self._timekeeper.clock, self._rule_set.calendar
        if self._decision is not None:
            return None
        if calendar is not None and self._design.experiment.target == "long-run":
            return calendar_days_left(self._design, calendar)
        if not progress or clock.now <= clock.start:
            return None
        events_left = self._events * (1 / progress - 1)
        return float(f"{events_left * (clock.now - clock.start) / clock.events / DAY:.2g}")

    def _long_run(self, verdict: Callable[..., Verdict], apart: bool) -> LongRunVerdict:
        design, calendar, table = self._design, self._rule_set.calendar, self._timekeeper.table
        rules = [rule for rule in self._rule_set.rules if rule.target == "long-run"]
        fired, betting = self._rule_set.first_fired("long-run"), self._rule_set.betting
        if fired is None and calendar is not None and table is not None:
            note = calendar_note(design, table, calendar, self._events, apart)
        elif fired is None and self._totals.taken:
            note = NO_CALENDAR
        else:
            note = long_run_note(design, rules, fired, betting, self._events, self._values)
        if self._seconder is not None:
            note += f" It stands on the betting rule, from event {self._seconder.fired_at:,}."
        winner = None if fired is None else fired.winner
        progress = max((rule.progress for rule in rules), default=0.0)
        arm = self._name(winner) or self._leader()
        bettor = calendar or (betting if betting and not betting.off else None)
        gap = bettor.safe_gap(design.names.index(arm)) if bettor and arm else None
        plain = asdict(verdict("long-run", winner, progress, note))
        return LongRunVerdict(**plain, safe_gap=gap, safe_arm=arm if gap else None)

    def _verdicts(self, codes: list[str]) -> Verdicts:
        design, rule_set = self._design, self._rule_set

        def verdict(target: str, arm: int | None, progress: float, note: str) -> Verdict:
            question = f"Which arm is within epsilon of the best {QUESTIONS[target]}?"
            relevant = _SCORE_CAVEATS if target == "observed" else _REGIME_CAVEATS
            if target == "per-regime" or isinstance(rule_set.first_fired(target), TwoPart):
                relevant = _DETECTION_CAVEATS
            elif isinstance(rule_set.first_fired(target), Learned) and not self._seconder:
                relevant = relevant | BREACHES
            if target == "long-run" and self._checks is not None:
                relevant = relevant | self._checks.doubts
            plain = Verdict(self._name(arm), progress, question, note)
            return with_caveats(plain, (code for code in codes if code in relevant))

        arm, progress = rule_set.observed.verdict(self._events, self._sums, self._shrink)
        note = observed_note(design, self._events, self._sums, self._shrink, arm, progress)
        observed = verdict("observed", arm, progress, note)

        long_run = self._long_run(verdict, observed.arm is not None)
        rule, current = self._per_regime, self._findings.current
        if rule is None:
            return Verdicts(observed, long_run)
        arm = None if current is None else rule.answers[current]
        note = per_regime_note(design, rule)
        return Verdicts(observed, long_run, verdict("per-regime", arm, rule.progress, note))

    def _rules(self, observed: Verdict) -> Iterator[RuleStatus]:
        for rule in self._rule_set.rules:
            state = "running" if rule.active else "off" if rule.fired_at is None else "fired"
            live = rule is self._rule_set.observed and rule.active
            yield RuleStatus(
                rule.name, rule.target, state, observed.progress if live else rule.progress
            )

    def _arms(self, cuts: Floats) -> Iterator[Arm]:
        design = self._design
        lowest, highest = design.low, design.low + design.span
        lower, upper = np.full(design.count, lowest), np.full(design.count, highest)
        if self._events:
            lower, upper = self._rule_set.observed.intervals(self._events, self._sums, self._shrink)
            lower = np.where(
                self._known, np.clip(np.minimum(lower, self._values), lowest, highest), lowest
            )
            upper = np.where(
                self._known, np.clip(np.maximum(upper, self._values), lowest, highest), highest
            )
        for arm, name in enumerate(design.names):
            mean = (
                shown(self._design, self._values[arm])
                if self._events and self._known[arm]
                else None
            )
            low, high = sorted((shown(self._design, lower[arm]), shown(self._design, upper[arm])))
            count = int(self._sums[COUNT, arm])
            capped = int(cuts[0, arm])
            uncapped = float(f"{(mean or 0) + cuts[1, arm] / count:.12g}") if capped else None
            yield Arm(name, count, mean, low, high, float(self._allocation[arm]), capped, uncapped)

    def _regimes(self) -> Iterator[Regime]:
        design, findings = self._design, self._findings
        answers = self._per_regime.answers if self._per_regime else []
        # A regime that never appeared is listed once it is shown to be rare.
        unseen = [i for i, a in enumerate(answers) if a == RARE and i >= len(findings.sizes)]
        rows = best_and_means(design, findings.tallies[:, TOTAL], findings.tallies[:, COUNT])
        for regime, (best, means) in enumerate(rows):
            share = float(findings.sizes[regime] / max(findings.sizes.sum(), 1))
            answer = answers[regime] if answers else None
            yield Regime(regime, share, best, means, self._name(answer), answer == RARE)
        for regime in unseen:
            yield Regime(regime, 0.0, None, dict.fromkeys(design.names), rare=True)
