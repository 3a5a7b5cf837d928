"""What the engine itself can see to be wrong with its events, badly enough to hold an answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..design import Design
from ..findings import Finding
from ..rule_set import RuleSet
from ..spec.moments import COUNT, SPREAD
from ..stats.cells import estimate
from ..support.arrays import Floats
from ..timekeeper import Timekeeper
from .regime_checks import check_breaches, confirming_rule
from .silence import no_rewards as no_rewards
from .silence import rewards_stopped as rewards_stopped
from .split_checks import split_hold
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
            "Events come out of order, and how late depends on their reward. With those still on "
            f"their way, {effect}. Send events in the order of their assignment, or have them put "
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
