"""Warnings for regimes that contradict what the experiment declares.

They are diagnostics, not guarantees: each needs about five standard errors of evidence.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..design import Design
from ..findings import BOUNDS as BOUNDS
from ..findings import BREACHES as BREACHES
from ..paper.psebai import Psebai
from ..paper.two_part import TwoPart
from ..rule_set import RuleSet
from ..rules.base import TOO_MANY, Rule
from ..rules.betting import Betting
from ..rules.learned import Learned
from ..spec.declarations import MAX_REGIMES
from ..stats.cells import COUNT
from ..stats.extremes import ERRORS, LEAST_EVENTS, means_and_errors
from ..status import Notice
from ..support.arrays import Floats
from ..tracking.base import TrackedRegimes
from ..tracking.breaches import exceeds_count, least_length, solid_regimes
from ..tracking.contrast import chi_square_level

_MISFIT_CHANCE = 1e-7


def contradictions(design: Design, stretches: Mapping[str, Floats]) -> list[Notice]:
    """The first warning of each kind, from tallies under names such as "in regime 1"."""
    notices: dict[str, Notice] = {}
    for where, tallies in stretches.items():
        for notice in _check_regime(design, where, tallies):
            notices.setdefault(notice.code, notice)
    return list(notices.values())


def regimes_found(design: Design, rule_set: RuleSet, findings: TrackedRegimes) -> dict[str, Floats]:
    """With the suspect spells that the tracker had no room for."""
    found = {f"in regime {regime}": sums for regime, sums in enumerate(findings.tallies)}
    if rule_set.segments is not None and len(found) > MAX_REGIMES:
        suspects = rule_set.breaches.suspects(rule_set.segments.open_segment(design.cell))
        for sums, start in zip(*suspects, strict=True):
            found[f"in the spell from event {int(start) + 1:,}"] = sums
    return found


def seconder(design: Design, rule_set: RuleSet) -> Betting | None:
    """The betting rule, if it has since named the learned rule's arm, on bounds that stand."""
    rule, betting = rule_set.first_fired("long-run"), rule_set.betting
    if not (isinstance(rule, Learned) and betting and betting.winner == rule.winner):
        return None
    regimes = regimes_found(design, rule_set, rule_set.finest_tracker.findings())
    refuted = any(notice.code in BOUNDS for notice in contradictions(design, regimes))
    return None if refuted else betting


def breaches(design: Design, rule_set: RuleSet) -> Iterator[Notice]:
    """Of the declared length and number of regimes. Short ones can pass for many, so come first."""
    rules = rule_set.rules
    if rule_set.segments is not None:
        short, too_many = rule_set.breaches.along_with(rule_set.segments.open_segment(design.cell))
    else:
        findings = rule_set.tracker.findings()
        lengths = np.diff([event for event, *_ in findings.changepoints])
        short = min(lengths[lengths < least_length(design)].tolist(), default=None)
        too_many = exceeds_count(design, findings)
    if short and any(isinstance(rule, Learned | TwoPart) for rule in rules):
        yield Notice(
            "short_regime",
            f"A regime lasted about {short:,} events, less than regimes.min_length. The "
            "learned and psebai rules rest on that length: lower it or "
            + _remedy(design, rule_set),
        )
    # The paper's tracker can misplace a change near its threshold, and take the blend for news.
    trusted = (r for r in rules if rule_set.segments is None or not isinstance(r, Psebai))
    if too_many or any(rule.off == TOO_MANY for rule in trusted):
        yield Notice(
            "too_many_regimes",
            f"There seem to be more regimes than the {design.experiment.regimes.max_count} of "
            "regimes.max_count, though a blend of two close ones can pass for a third. The learned "
            "and psebai rules rest on that number: correct it or " + _remedy(design, rule_set),
        )


def detection_doubts(
    design: Design, findings: TrackedRegimes, every: list[Rule]
) -> Iterator[Notice]:
    """Doubts about the rules that must tell the regimes apart."""
    rules = [rule for rule in every if isinstance(rule, TwoPart)]
    limit, solid = design.experiment.regimes.max_count, solid_regimes(design, findings)
    # Until psebai answers, nothing rests on it. The per-regime rule is what the user waits for.
    relied_on = [rule for rule in rules if rule.has_answered or rule.target == "per-regime"]
    for rule in relied_on[-1:]:
        needed, (low, high) = rule.tracker.constants.separation, design.mean_range
        merged = (
            rule.has_answered
            and rule.tracker.off is None
            and solid > len(rule.tracker.findings().sizes)
        )
        if merged or (limit != 1 and needed > high - low):
            yield Notice(
                "regimes_too_close",
                f"The {rule.name} rule can tell regimes apart only if some arm's mean differs by "
                f"{needed:.2g} between them, so it may be treating several as one. A larger "
                "regimes.min_length lowers that. The betting rule needs no such gap.",
            )
    if design.experiment.paper.constants == "published" and any(r.has_answered for r in rules):
        yield Notice(
            "unproved_threshold",
            "The paper's rules answered with the change threshold of its published runs, which is "
            "lower than the one that its proof covers.",
        )


def _remedy(design: Design, rule_set: RuleSet) -> str:
    if seconder(design, rule_set):
        return "leave it out next time. The betting rule does not, and has named the same arm."
    remedy = "leave it out, and replay the events."
    rule, betting = rule_set.decider, rule_set.betting
    if not isinstance(rule, Learned) or betting is None or betting.off:
        return remedy
    if betting.winner is None:
        return f"{remedy} Or wait for the betting rule, which does not, to name the same arm."
    if betting.winner != rule.winner:
        return f"{remedy} The betting rule has named another arm, so waiting will not help."
    return f"{remedy} The data also contradict the betting rule's max_gap or mean_range."


def _check_regime(design: Design, where: str, tallies: Floats) -> Iterator[Notice]:
    arms = np.flatnonzero((tallies[COUNT] >= LEAST_EVENTS) & ~design.dropped)
    if not len(arms):
        return
    values, error = means_and_errors(design, tallies[:, arms])
    names, declared = [design.names[arm] for arm in arms], design.experiment.regimes

    if declared.mean_range is not None:
        low, high = design.mean_range
        outside = np.maximum(low - values, values - high) - ERRORS * error
        if outside.max() > 0:
            arm = int(outside.argmax())
            yield Notice(
                "mean_out_of_range",
                f"{names[arm]} averages {design.sign * values[arm]:.4g} {where}, "
                f"outside regimes.mean_range {list(declared.mean_range)}. The long-run guarantee "
                "rests on that range: widen it and replay the events.",
            )
    if declared.max_gap is not None:
        gaps = values[:, None] - values
        excess = gaps - declared.max_gap - ERRORS * np.hypot(error[:, None], error)
        if excess.max() > 0:
            ahead, behind = np.unravel_index(excess.argmax(), excess.shape)
            yield Notice(
                "gap_exceeded",
                f"{names[ahead]} and {names[behind]} are {gaps[ahead, behind]:.4g} apart "
                f"{where}, above regimes.max_gap {declared.max_gap:g}. The long-run guarantee "
                "rests on that bound: raise it and replay the events.",
            )
    if design.mixing is not None:
        features, scaled = design.features[arms] / error[:, None], values / error
        fit, _, rank, _ = np.linalg.lstsq(features, scaled, rcond=None)
        misfit = (scaled - features @ fit) ** 2
        spare = len(arms) - int(rank)
        if spare and misfit.sum() > chi_square_level(spare, _MISFIT_CHANCE):
            yield Notice(
                "features_misfit",
                f"The rewards {where} are not a linear function of the features; "
                f"{names[int(misfit.argmax())]} fits worst. Every verdict rests on that: add a "
                "feature (a constant 1 is often missing), or list the arms by name.",
            )
