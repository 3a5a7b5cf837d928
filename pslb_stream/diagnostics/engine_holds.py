"""What the engine itself can see to be wrong with its events, badly enough to hold an answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..design import Design
from ..findings import Finding
from ..rule_set import RuleSet
from ..rules.base import Rule
from ..rules.data_quality import lopsided, no_rewards
from ..spec.moments import COUNT, SPREAD
from ..stats.cells import estimate
from ..support.arrays import Floats
from ..timekeeper import Timekeeper
from .regime_checks import check_breaches, confirming_rule
from .standing import Standing

# An interval's half-width, in standard errors.
_RADIUS = 3.0
# A trend in the rewards also ties lateness to them, so an estimate must clear twice the noise.
_DOUBT = 2.0**2


def engine_holds(
    design: Design, rule_set: RuleSet, timekeeper: Timekeeper, answered: bool
) -> Iterator[Finding]:
    """Yield the faults in the events behind the decision, or in all whole cells until there is one.

    A run without rewards is a fault only once the engine has `answered` some question.
    """
    quality, rule = rule_set.data_quality, rule_set.decider
    if rule and rule.held_by_breach and (breaches := list(check_breaches(design, rule_set))):
        # The decision now rests on the confirming rule's events, or on nothing.
        if confirming := confirming_rule(design, rule_set):
            rule = confirming
        else:
            yield from (replace(breach, effect="hold") for breach in breaches)
    if not quality.sums[COUNT].any():
        return
    # Late rewards come first, since they would explain the others.
    if late := _late_rewards(design, rule_set, timekeeper):
        yield late
    if mismatch := split_hold(design, rule_set, rule):
        yield mismatch
    if answered and quality.silence.prevails:
        worst = design.sign * design.low + 0.0
        yield no_rewards(quality.silence, f"{worst:g}, the worst value")


def _late_rewards(design: Design, rule_set: RuleSet, timekeeper: Timekeeper) -> Finding | None:
    """Return a hold if the events that are, or were, still on their way could change the answer."""
    disorder = timekeeper.disorder
    if not (disorder.lagging.any() or disorder.missed.any()):
        return None
    standing = _standing_at_decision(design, rule_set)
    cases = [standing.restored(disorder.missed)]
    rule = rule_set.decider
    by_period = rule_set.sample_ratio.by_period if rule is None else rule.needs.calendar
    elapsed = (timekeeper.decided_time or timekeeper.clock.now) - timekeeper.clock.start
    if elapsed > 0 and not by_period:  # A period waits for its events, so none is under way.
        cases.append(_under_way(standing, disorder.lagging, elapsed))

    for moves, variances in cases:
        if (rival := standing.threat(moves, variances)) is None:
            continue
        effect = standing.contrast(rival, moves)
        if rule_set.takes_totals:
            return Finding(
                "late_rewards",
                "Totals came after their time had been judged, and they differ from the rest: "
                f"with more like them, {effect}. Have all senders go through the times together, "
                "or raise calendar.lateness.",
            )
        return Finding(
            "late_rewards",
            "Users come out of order, and how late depends on their reward. With those still on "
            f"their way, {effect}. Send users in the order of their assignment, or have them put "
            "in order with service.lateness or --lateness.",
        )
    return None


def _standing_at_decision(design: Design, rule_set: RuleSet) -> Standing:
    sums, rule = rule_set.data_quality.sums, rule_set.decider
    values = estimate(design, sums)
    radii = _RADIUS * np.sqrt(design.arm_variance(sums[SPREAD])) / sums[COUNT].sum()
    leader = int(values.argmax()) if rule is None or rule.winner is None else rule.winner
    means = design.sign * values
    return Standing(design.experiment, design.metric, sums[COUNT], means, radii, leader)


def _under_way(standing: Standing, lagging: Floats, elapsed: float) -> tuple[Floats, Floats]:
    """Return how the events under way would move each mean, and the variance of that.

    By Little's law, those under way at any moment are their lags over the time gone by.
    """
    lags, lagged_total, square_lags, square_lagged_total, square_lagged_squares = lagging
    means = standing.means
    scale = elapsed * np.maximum(standing.counts, 1)
    spread = square_lagged_squares - means * (2 * square_lagged_total - means * square_lags)
    return (lagged_total - lags * means) / scale, _DOUBT * spread / scale**2


def mismatch_message(design: Design, arm: int, sums: Floats) -> str:
    """Word that this arm's count, in these sums, does not fit its probability."""
    if len(absent := np.flatnonzero(design.used & (sums[COUNT] == 0))):
        return (
            f"{design.names[absent[0]]} has no users, although its share starts at "
            f"{design.weights[absent[0]]:.1%}. Check that it is being served, and that the data "
            "name it as it is declared."
        )
    return (
        f"The number of users for {design.names[arm]} does not fit its probability: it has "
        f"{sums[COUNT, arm] / max(sums[COUNT].sum(), 1):.1%} of them, or had too many or too few "
        f"for a time, and its share starts at {design.weights[arm]:.1%}. Look for lost users, "
        "then declare the real split as the sampler or log each user's propensity."
    )


def split_hold(design: Design, rule_set: RuleSet, rule: Rule | None) -> Finding | None:
    """Return a hold for the split, if there is one. The decision, if any, rests on this `rule`."""
    message = (
        _before_the_decision(design, rule_set, rule)
        or _swinging(design, rule_set)
        or _after_the_decision(design, rule_set)
    )
    return None if message is None else Finding("sample_ratio_mismatch", message)


def _before_the_decision(design: Design, rule_set: RuleSet, rule: Rule | None) -> str | None:
    ratio, quality = rule_set.sample_ratio, rule_set.data_quality
    arm = ratio.flagged
    if rule is not None and ratio.flagged_at > (rule.decided_events or 0):
        arm = None
    if arm is None and rule is not None and not ratio.by_period:
        arm = lopsided(design, quality.sums)
    if arm is None or quality.nearly_fair:
        return None
    return mismatch_message(design, arm, quality.sums)


def _swinging(design: Design, rule_set: RuleSet) -> str | None:
    arm = rule_set.data_quality.swinging
    if arm is None:
        return None
    return (
        f"The share of {design.names[arm]} swings with the level of the rewards, which biases its "
        "mean. Keep the split constant, or log each user's propensity."
    )


def _after_the_decision(design: Design, rule_set: RuleSet) -> str | None:
    """A decision often comes before the counts can show a fault that was there from the start.

    So a later mismatch holds it too, unless it is only traffic that has moved to the winner.
    """
    ratio, rule = rule_set.sample_ratio, rule_set.decider
    if rule is None or ratio.flagged is None or ratio.late.found_at is None:
        return None
    if ratio.flagged_at <= (rule.decided_events or 0):
        return None
    by_periods = rule.needs.calendar and ratio.decided_sums.size
    decided_sums = ratio.decided_sums if by_periods else rule_set.decided_sums
    if rule.winner is not None and ratio.late.is_move_to(rule.winner, decided_sums):
        return None
    return (
        f"{mismatch_message(design, ratio.flagged, ratio.late.sums)} This showed only after the "
        "decision, but the data behind it may have the same fault."
    )
