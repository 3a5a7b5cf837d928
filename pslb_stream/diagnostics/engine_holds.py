"""What the engine itself can see to be wrong with its events, badly enough to hold an answer."""

import math
from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..rule_set import RuleSet
from ..rules.calendar import CalendarRule
from ..rules.data_quality import Silence
from ..rules.learned import Learned
from ..stats.cells import COUNT, SPREAD, estimate
from ..status import Notice
from ..support.arrays import Floats
from ..timekeeper import Timekeeper
from .contradictions import breaches, seconder
from .standing import Standing

# An interval's half-width, in standard errors.
_RADIUS = 3.0
# A trend in the rewards also ties lateness to them, so an estimate must clear twice the noise.
_DOUBT = 2.0**2


def mismatch(design: Design, arm: int, sums: Floats) -> Notice:
    return Notice(
        "sample_ratio_mismatch",
        f"The number of events for {design.names[arm]} does not fit its probability: it has "
        f"{sums[COUNT, arm] / max(sums[COUNT].sum(), 1):.1%} of them, or had too many or too few "
        f"for a time, and its share starts at {design.weights[arm]:.1%}. Look for lost events, "
        "then declare the real split as the sampler or log each event's propensity.",
    )


def no_rewards(silence: Silence, kind: str) -> Notice:
    """`kind` says what an event without a reward counts as."""
    extent = (
        "Every reward"
        if not silence.signals
        else f"For {silence.longest:,.0f} events in a row, every reward"
    )
    return Notice(
        "no_rewards",
        f"{extent} is {kind}, so the arms look alike whatever they do. Check that rewards are "
        "being reported.",
    )


def rewards_stopped(silence: Silence, arm: str | None = None) -> Notice:
    whose = "the" if arm is None else f"{arm}'s"
    effect = "the arms look more alike than they are" if arm is None else "it look worse"
    return Notice(
        "rewards_stopped",
        f"No reward has come for {whose} last {silence.run:,.0f} events, far longer than usual. "
        f"If they are being lost, that makes {effect}. Check that rewards are being reported.",
    )


def engine_holds(
    design: Design, rule_set: RuleSet, timekeeper: Timekeeper, answered: bool
) -> Iterator[Notice]:
    """Faults in the events up to the decision, or in all whole cells until there is one.

    A run without rewards is a fault only once it has `answered` a question.
    """
    vetting, ratio, rule = rule_set.vetting, rule_set.sample_ratio, rule_set.decider
    if isinstance(rule, Learned) and (breached := list(breaches(design, rule_set))):
        # The decision now rests on the betting rule's events, or on nothing.
        second = seconder(design, rule_set)
        rule = second or rule
        yield from () if second else breached
    if not vetting.sums[COUNT].any():
        return
    yield from _late_rewards(design, rule_set, timekeeper)  # It would explain the others.
    behind = math.inf if rule is None or rule.fired_at is None else rule.fired_at
    behind = rule.covered if isinstance(rule, CalendarRule) else behind
    arm = ratio.flagged if ratio.flagged_at <= behind else None
    if arm is None and rule is not None and not ratio.by_period:
        arm = vetting.lopsided()
    if arm is not None and not vetting.nearly_fair:
        yield mismatch(design, arm, vetting.sums)
    elif vetting.swinging is not None:
        yield Notice(
            "sample_ratio_mismatch",
            f"The share of {design.names[vetting.swinging]} swings with the level of the rewards, "
            "which biases its mean. Keep the split constant, or log each event's propensity.",
        )
    if answered and vetting.silence.prevails:
        yield no_rewards(vetting.silence, f"{design.sign * design.low + 0.0:g}, the worst value")


def _late_rewards(design: Design, rule_set: RuleSet, timekeeper: Timekeeper) -> Iterator[Notice]:
    disorder, sums, rule = timekeeper.disorder, rule_set.vetting.sums, rule_set.decider
    if not (disorder.lagging.any() or disorder.missed.any()):
        return
    values, events = estimate(design, sums), sums[COUNT].sum()
    radii = _RADIUS * np.sqrt(design.arm_variance(sums[SPREAD])) / events
    leader = int(values.argmax()) if rule is None or rule.winner is None else rule.winner
    standing = Standing(
        design.experiment, design.metric, sums[COUNT], design.sign * values, radii, leader
    )
    estimates = [standing.restored(disorder.missed)]
    elapsed = (timekeeper.decided_time or timekeeper.clock.now) - timekeeper.clock.start
    by_period = isinstance(rule, CalendarRule) or (rule is None and rule_set.sample_ratio.by_period)
    if elapsed > 0 and not by_period:
        # By Little's law, the events under way at any moment are their lags over the time gone by.
        (lag, total, *squares), means = disorder.lagging, standing.means
        scale = elapsed * np.maximum(sums[COUNT], 1)
        spread = squares[2] - means * (2 * squares[1] - means * squares[0])
        estimates.append(((total - lag * means) / scale, _DOUBT * spread / scale**2))
    for moves, variances in estimates:
        if (rival := standing.threat(moves, variances)) is not None:
            if rule_set.summed:
                yield Notice(
                    "late_rewards",
                    "Totals came after their time had been judged, and they differ from the rest: "
                    f"with more like them, {standing.contrast(rival, moves)}. Have all senders go "
                    "through the times together, or raise calendar.lateness.",
                )
                return
            yield Notice(
                "late_rewards",
                "Events come out of order, and how late depends on their reward. With those still "
                f"on their way, {standing.contrast(rival, moves)}. Send events in the order of "
                "their assignment, or have them put in order with service.lateness or --lateness.",
            )
            return
