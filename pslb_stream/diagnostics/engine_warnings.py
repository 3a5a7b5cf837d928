"""The findings short of a hold that an engine can make from its own sums and its status."""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..findings import Effect, Finding
from ..rule_set import RuleSet
from ..spec.experiment import Experiment
from ..spec.moments import COUNT, SQUARE, TOTAL
from ..stats.cells import Scorer
from ..stats.clock import NEVER
from ..status import Status
from ..support.arrays import Floats
from ..support.times import iso, spoken
from ..timekeeper import Timekeeper
from ..totals_aggregator import TotalsAggregator
from .calendar_checks import check_calendar
from .contradictions import calendar_parts, check_parts, evened, regime_parts
from .engine_holds import mismatch_message
from .regime_checks import check_breaches, check_detection
from .standing import Standing

# An arm's tail is judged once it has this many events.
_TAIL_EVENTS = 200
# How many times as widely the leader's values must spread for a heavy tail.
_TAIL_WIDER = 2.0
# A usual worst case lies this many standard deviations above the mean.
_TAIL_DEVIATIONS = 3.0
_LISTED = 4


def engine_warnings(
    design: Design,
    rule_set: RuleSet,
    timekeeper: Timekeeper,
    totals: TotalsAggregator,
    scorer: Scorer,
) -> Iterator[Finding]:
    """Yield them in the order that a status shows. `scorer` has the unfinished cell too."""
    breaches = list(check_breaches(design, rule_set))
    finest = rule_set.finest_tracker.findings()
    if totals.taken:
        parts = {"over all the users": evened(scorer.sums)}
    else:
        parts = regime_parts(design, rule_set, finest)
    if timekeeper.table is not None:
        parts |= calendar_parts(design, timekeeper.table)

    yield from _check_events(design, rule_set, scorer)
    yield from _rules_off(rule_set, breached=bool(breaches))
    if totals.taken:
        yield from _totals_waiting(design, totals)
    yield from check_parts(design, parts)
    yield from _heavy_tail(design, scorer.sums)
    yield from breaches
    yield from check_detection(design, rule_set, finest)
    if timekeeper.table is not None:
        yield from check_calendar(design, rule_set, timekeeper.table, timekeeper.clock)
    yield from _winner_behind(design, rule_set, scorer)


def _check_events(design: Design, rule_set: RuleSet, scorer: Scorer) -> Iterator[Finding]:
    """Check how the events were drawn, and that their rewards still come."""
    arm = rule_set.sample_ratio.suspect(scorer.events, scorer.sums, scorer.shrink)
    if arm is not None:
        yield Finding("sample_ratio_mismatch", mismatch_message(design, arm, scorer.sums), "caveat")
    if stoppage := rule_set.data_quality.stoppage():
        yield stoppage
    tracker = rule_set.spell_tracker
    if tracker is not None and tracker.correlation.evident:
        yield Finding(
            "correlated_events",
            "Neighbouring users are correlated, so a mean wanders about "
            f"{tracker.correlation.inflation:.0f} times as much in variance as it otherwise "
            "would. Changepoints allow for that. The verdicts need only that each user's arm was "
            "drawn at random.",
        )
    if scorer.shrink < 1:
        yield Finding(
            "low_propensity",
            "Some propensities are below what the sampler promises, so the rules use the "
            "smallest one seen. Declare min_propensity to make the guarantee exact.",
        )


def _rules_off(rule_set: RuleSet, breached: bool) -> Iterator[Finding]:
    reasons, in_force = [], []
    for rule in rule_set.rules:
        if rule.saw_too_many_regimes and rule.miscounts_regimes and not breached:
            reason = "its own tracker could not tell what kind of day it was"
            reasons.append(f"The {rule.name} rule is off: {reason}.")
        elif rule.saw_too_many_regimes:
            reason = "more kinds of day appeared than regimes.max_count allows"
            reasons.append(f"The {rule.name} rule is off: {reason}.")
        elif rule.off:
            reasons.append(f"The {rule.name} rule is off: {rule.off}.")
        elif not (breached and rule.held_by_breach):
            in_force.append(rule.name)
    if reasons:
        listing = ", ".join(in_force) or "none"
        yield Finding("rule_off", f"{' '.join(reasons)} Rules still in force: {listing}.")


def _totals_waiting(design: Design, totals: TotalsAggregator) -> Iterator[Finding]:
    slices = totals.incomplete
    if not slices:
        return
    first = slices[0]
    counts_for_share = first.counts * design.inverse(design.weights)
    lacking = design.names[int(np.where(design.used, counts_for_share, np.inf).argmin())]
    when = "" if first.last == NEVER else f" for {spoken(iso(first.last, design.zone))}"
    yield Finding(
        "totals_waiting",
        f"Totals of {lacking} are missing{when}, so {sum(each.events for each in slices):,} "
        "users are not counted yet, and no decision can come. Send every arm's totals for each "
        "time, with a count of 0 where it had no users.",
    )


def _heavy_tail(design: Design, sums: Floats) -> Iterator[Finding]:
    """Warn of an arm whose mean cost is the lowest, though its worst cases are not."""
    if design.metric.goal != "min":
        return
    arms = np.flatnonzero((sums[COUNT] >= _TAIL_EVENTS) & design.used)
    if len(arms) < 2:
        return
    first, second = (sums[row, arms] / sums[COUNT, arms] for row in (TOTAL, SQUARE))
    if np.allclose(first, second, rtol=1e-9):  # Only the two ends of the range occur.
        return
    means = -(design.low + design.span * first)
    spreads = design.span * np.sqrt(np.maximum(second - first**2, 0))
    worst = means + _TAIL_DEVIATIONS * spreads
    leader, rival = int(means.argmin()), int(worst.argmin())
    if spreads[leader] > _TAIL_WIDER * spreads[rival] and worst[leader] > 1.1 * abs(worst[rival]):
        limit = float(f"{(worst[rival] + worst[leader]) / 2:.1g}")
        yield Finding(
            "heavy_tail",
            f"{design.names[arms[leader]]} has the lowest mean {design.metric.name}, but its "
            f"values spread far more widely than {design.names[arms[rival]]}'s: a standard "
            f"deviation of {spreads[leader]:.3g} against {spreads[rival]:.3g}. So its tail is "
            "probably worse. If the worst cases matter, count those above a threshold, as with "
            f"--threshold {limit:g}.",
        )


def _winner_behind(design: Design, rule_set: RuleSet, scorer: Scorer) -> Iterator[Finding]:
    rule = rule_set.decider
    if rule is None or rule.winner is None:
        return
    since = scorer.sums - rule_set.decided_sums
    events = int(since[COUNT].sum())
    patience = 0.0
    rivals = ~design.dropped
    if design.plan is not None and rule_set.planned is not None:
        patience = rule_set.planned.covered * design.plan.stage / rule_set.planned.done
        if design.control is not None:  # Any other arm may have been passed over for a good reason.
            rivals = np.arange(design.count) == design.control
    elif (
        rule.target == "long-run"
    ):  # Its winner is expected to lose some regimes, so wait for more.
        schedule = design.schedule
        cycle = 0 if schedule is None else schedule.slots * schedule.full_weight
        patience = max(design.max_length or 0, cycle)
    # Until the decision's cell has ended, no sums are kept, and all the events seem to follow it.
    if events <= patience or events == scorer.events:
        return
    rival = rule_set.observed.overtaker(rule.winner, events, since, scorer.shrink, rivals)
    if rival is not None:
        advice = "A few unusual days can do that. If it lasts, start a new experiment."
        if design.plan is not None:
            advice = "Its gain has not lasted. Start a new experiment."
        yield Finding(
            "winner_behind",
            f"Among the {events:,} users since the decision, {design.names[rival]} has been more "
            f"than {design.epsilon:g} ahead of {design.names[rule.winner]}. {advice}",
        )


def check_capping(status: Status, experiment: Experiment) -> list[Finding]:
    """Return `capped` if any value was: a caveat if that could change the answer, else a note."""
    sentences = []
    effect: Effect = "note"
    capped = sorted((arm for arm in status.arms if arm.capped), key=lambda arm: -arm.capped)
    if capped and (standing := Standing.of(status, experiment)):
        counts = [f"{a.capped:,} of {a.name}'s ({a.capped / a.events:.2%})" for a in capped]
        if len(counts) > _LISTED:
            counts[_LISTED:] = ["..."]
        sentences.append(
            f"Rewards were capped to {list(experiment.reward_range)}: {', '.join(counts)}. "
            "The answers are about capped rewards."
        )
        moves = np.array(
            [(a.uncapped_mean or 0) - (a.mean or 0) if a.capped else 0 for a in status.arms]
        )
        if (rival := standing.threat(moves, 0.0)) is not None:
            effect = "caveat"
            sentences.append(
                f"Uncapped, {standing.contrast(rival, moves)}: widen reward_range if that matters."
            )
    if others := [f"{m.capped:,} of {m.name}" for m in status.metrics[1:] if m.capped]:
        sentences.append(
            f"Values of other metrics were capped to their ranges: {', '.join(others)}."
        )
    return [Finding("capped", " ".join(sentences), effect)] if sentences else []
