"""The warnings that an engine can give from its own sums."""

from collections.abc import Iterator

from ..design import Design
from ..diagnostics.contradictions import breaches, contradictions, detection_doubts, regimes_found
from ..diagnostics.engine_holds import mismatch, rewards_stopped
from ..paper.psebai import Psebai
from ..rule_set import RuleSet
from ..rules.base import TOO_MANY, Rule
from ..rules.learned import Learned
from ..stats.cells import COUNT, Scorer
from ..status import Notice
from ..timekeeper import Timekeeper
from ..totals_aggregator import TotalsAggregator
from .calendar_checks import CalendarChecks
from .stretches import evened, stretches
from .tails import heavy_tail
from .totals_wording import waiting


def engine_warnings(
    design: Design,
    rule_set: RuleSet,
    timekeeper: Timekeeper,
    totals: TotalsAggregator,
    scorer: Scorer,
    checks: CalendarChecks | None,
) -> Iterator[Notice]:
    """`scorer` includes the events of the unfinished cell."""
    arm = rule_set.sample_ratio.suspect(scorer.events, scorer.sums, scorer.shrink)
    if arm is not None:
        yield mismatch(design, arm, scorer.sums)
    if stopped := rule_set.vetting.stopped():
        yield rewards_stopped(stopped[1], None if stopped[0] is None else design.names[stopped[0]])
    if rule_set.segments is not None and rule_set.segments.correlation.evident:
        yield Notice(
            "correlated_events",
            "Neighbouring events are correlated, so a mean wanders about "
            f"{rule_set.segments.correlation.inflation:.0f} times as much in variance as it "
            "otherwise would. Changepoints allow for that. The verdicts need only that each "
            "event's arm was drawn at random.",
        )
    if scorer.shrink < 1:
        yield Notice(
            "low_propensity",
            "Some propensities are below what the sampler promises, so the rules use the "
            "smallest one seen. Declare min_propensity to make the guarantee exact.",
        )
    breached = list(breaches(design, rule_set))
    off = [_why_off(rule, bool(breached)) for rule in rule_set.rules if rule.off]
    if off:
        sound = (r for r in rule_set.rules if not (r.off or (breached and isinstance(r, Learned))))
        running = ", ".join(rule.name for rule in sound) or "none"
        yield Notice("rule_off", f"{' '.join(off)} Rules still in force: {running}.")
    finest = rule_set.finest_tracker.findings()
    regimes = regimes_found(design, rule_set, finest)
    if totals.taken:
        yield from waiting(design, totals)
        regimes = {"over all the events": evened(scorer.sums[None])[0]}
    if timekeeper.table is not None:
        regimes |= stretches(design, timekeeper.table)
    yield from contradictions(design, regimes)
    yield from heavy_tail(design, scorer.sums)
    yield from breached
    yield from detection_doubts(design, finest, rule_set.rules)
    yield from checks.notices if checks else ()
    yield from _watch_winner(design, rule_set, scorer)


def _why_off(rule: Rule, breached: bool) -> str:
    lost = isinstance(rule, Psebai) and rule.off == TOO_MANY and not breached
    reason = "its own tracker could not match a spell to a regime" if lost else rule.off
    return f"The {rule.name} rule is off: {reason}."


def _watch_winner(design: Design, rule_set: RuleSet, scorer: Scorer) -> Iterator[Notice]:
    rule = rule_set.decider
    since = scorer.sums - rule_set.decided_sums
    events = int(since[COUNT].sum())
    if rule is None or rule.winner is None or events == scorer.events:
        return
    # A long-run winner is expected to lose some regimes, so wait for more than one.
    longest, schedule = design.max_length or 0, design.schedule
    cycle = 0 if schedule is None else schedule.slots * schedule.full_weight
    if events <= (max(longest, cycle) if rule.target == "long-run" else 0):
        return
    rival = rule_set.observed.overtaker(rule.winner, events, since, scorer.shrink)
    if rival is not None:
        yield Notice(
            "winner_behind",
            f"In the {events:,} events since the decision, {design.names[rival]} has been more "
            f"than epsilon ahead of {design.names[rule.winner]}. A few unusual regimes can do "
            "that. If it lasts, start a new experiment.",
        )
