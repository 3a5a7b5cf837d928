"""When a split of the traffic that is not as promised holds the answer."""

from ..design import Design
from ..findings import Finding
from ..rule_set import RuleSet
from ..rules.base import Rule
from ..spec.moments import COUNT
from ..support.arrays import Floats


def mismatch_message(design: Design, arm: int, sums: Floats) -> str:
    """Word that this arm's count, in these sums, does not fit its probability."""
    return (
        f"The number of events for {design.names[arm]} does not fit its probability: it has "
        f"{sums[COUNT, arm] / max(sums[COUNT].sum(), 1):.1%} of them, or had too many or too few "
        f"for a time, and its share starts at {design.weights[arm]:.1%}. Look for lost events, "
        "then declare the real split as the sampler or log each event's propensity."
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
        arm = quality.lopsided()
    if arm is None or quality.nearly_fair:
        return None
    return mismatch_message(design, arm, quality.sums)


def _swinging(design: Design, rule_set: RuleSet) -> str | None:
    arm = rule_set.data_quality.swinging
    if arm is None:
        return None
    return (
        f"The share of {design.names[arm]} swings with the level of the rewards, which biases its "
        "mean. Keep the split constant, or log each event's propensity."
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
        "decision, but the events behind it may have the same fault."
    )
