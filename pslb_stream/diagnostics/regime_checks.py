"""Checks for the rules that tell regimes apart: on how many there are, how long and how close."""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..findings import BOUNDS, Finding
from ..rule_set import RuleSet
from ..rules.betting import Betting
from ..tracking.base import TrackedRegimes
from ..tracking.breaches import exceeds_count, least_length, solid_regimes
from .contradictions import check_parts, regime_parts


def check_breaches(design: Design, rule_set: RuleSet) -> Iterator[Finding]:
    """Check `min_length` and then `max_count`. Short regimes can pass for many, so come first."""
    spell_tracker = rule_set.spell_tracker
    if spell_tracker is not None:
        short, too_many = rule_set.breaches.along_with(spell_tracker.open_spell(design.cell))
    else:
        tracked = rule_set.tracker.findings()
        lengths = np.diff([event for event, *_ in tracked.changepoints])
        short = min(lengths[lengths < least_length(design)].tolist(), default=None)
        too_many = exceeds_count(design, tracked)

    if short and any("short_regime" in rule.undercut_by for rule in rule_set.rules):
        yield Finding(
            "short_regime",
            f"Conditions stayed the same for only about {short:,} users, less than "
            "regimes.min_length. The learned and psebai rules rest on that length: lower it or "
            + _remedy(design, rule_set),
        )
    trusted = (r for r in rule_set.rules if spell_tracker is None or not r.miscounts_regimes)
    if too_many or any(rule.saw_too_many_regimes for rule in trusted):
        yield Finding(
            "too_many_regimes",
            f"There seem to be more kinds of day than the {design.experiment.regimes.max_count} "
            "of regimes.max_count, though a blend of two close ones can pass for a third. The "
            "learned and psebai rules rest on that number: correct it or "
            + _remedy(design, rule_set),
        )


def confirming_rule(design: Design, rule_set: RuleSet) -> Betting | None:
    """Return the betting rule if it has confirmed a long-run verdict that a breach would hold.

    It must have named the same arm, and its own declarations must stand.
    """
    rule, betting = rule_set.first_fired("long-run"), rule_set.get(Betting)
    if not (rule and rule.held_by_breach and betting and betting.winner == rule.winner):
        return None
    regimes = regime_parts(design, rule_set, rule_set.finest_tracker.findings())
    refuted = any(finding.code in BOUNDS for finding in check_parts(design, regimes))
    return None if refuted else betting


def check_detection(design: Design, rule_set: RuleSet, finest: TrackedRegimes) -> Iterator[Finding]:
    """Check that the paper's tracker can see what the `finest` tracker does, where that matters."""
    rules = rule_set.tracked_rules
    # Until psebai answers, nothing rests on it. The per-regime rule is what the user waits for.
    relied_on = [rule for rule in rules if rule.has_answered or rule.target == "per-regime"]
    if relied_on:
        rule = relied_on[-1]
        needed = rule.tracker.constants.separation
        low, high = design.mean_range
        impossible = design.experiment.regimes.max_count != 1 and needed > high - low
        merged = (
            rule.has_answered
            and rule.tracker.off is None
            and solid_regimes(design, finest) > len(rule.tracker.findings().sizes)
        )
        if merged or impossible:
            yield Finding(
                "regimes_too_close",
                f"The {rule.name} rule can tell kinds of day apart only if some arm's mean "
                f"differs by {needed:.2g} between them, so it may be treating several as one. A "
                "larger regimes.min_length lowers that. The betting rule needs no such gap.",
            )
    if design.experiment.paper.constants == "published" and any(r.has_answered for r in rules):
        yield Finding(
            "unproved_threshold",
            "The paper's rules answered with the change threshold of its published runs, which is "
            "lower than the one that its proof covers.",
        )


def _remedy(design: Design, rule_set: RuleSet) -> str:
    """Finish the sentence "Correct the key or ...", and say whether waiting can help."""
    if confirming_rule(design, rule_set):
        return "leave it out next time. The betting rule does not, and has named the same arm."
    remedy = "leave it out, and replay the data."
    rule, betting = rule_set.decider, rule_set.get(Betting)
    if rule is None or not rule.held_by_breach or betting is None or betting.off:
        return remedy
    if betting.winner is None:
        return f"{remedy} Or wait for the betting rule, which does not, to name the same arm."
    if betting.winner != rule.winner:
        return f"{remedy} The betting rule has named another arm, so waiting will not help."
    return f"{remedy} The data also contradict the betting rule's max_gap or mean_range."
