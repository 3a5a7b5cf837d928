"""Checks that no part of the stream contradicts `max_gap`, `mean_range` or the arms' features.

The parts are the tracker's regimes and, since a tracker can miss them and totals have none, the
calendar's slots and periods. These are diagnostics, not guarantees: each needs about five standard
errors of evidence.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..design import Design
from ..findings import Finding
from ..rule_set import RuleSet
from ..spec.declarations import MAX_REGIMES
from ..spec.moments import COUNT, TALLY_ROWS, Moments
from ..stats.extremes import ERRORS, LEAST_EVENTS, excesses, means_and_errors, steady
from ..stats.periods import NUMBER, PeriodTable
from ..support.arrays import Flags, Floats
from ..support.distributions import chi_square_level
from ..support.times import spoken
from ..tracking.base import TrackedRegimes

_MISFIT_CHANCE = 1e-7


def check_parts(design: Design, parts: Mapping[str, Floats]) -> list[Finding]:
    """Return the first finding of each code, from tallies under names such as "every Monday"."""
    findings: dict[str, Finding] = {}
    for where, tallies in parts.items():
        for finding in _check_part(design, where, tallies):
            findings.setdefault(finding.code, finding)
    return list(findings.values())


def regime_parts(design: Design, rule_set: RuleSet, tracked: TrackedRegimes) -> dict[str, Floats]:
    """Return the tallies of each regime, and of suspect spells that the tracker had no room for."""
    parts = {f"on kind of day {kind}": tallies for kind, tallies in enumerate(tracked.tallies)}
    if rule_set.spell_tracker is not None and len(parts) > MAX_REGIMES:
        suspects = rule_set.breaches.suspects(rule_set.spell_tracker.open_spell(design.cell))
        for tallies, start in zip(*suspects, strict=True):
            parts[f"in the stretch from user {int(start) + 1:,}"] = tallies
    return parts


def calendar_parts(design: Design, table: PeriodTable) -> dict[str, Floats]:
    """Return the tallies of the slots and closed periods that are suspect."""
    schedule, parts = table.schedule, {}
    slots = evened(table.by_slot)
    for slot in np.flatnonzero(_suspect(design, slots)).tolist():
        named = schedule.slots > 1
        where = f"every {schedule.slot_name(slot)}" if named else "over all the users"
        parts[where] = slots[slot]
    periods = np.concatenate([table.extremes.sums, table.recent])
    numbers = np.concatenate([table.extremes.numbers, table.labels[:, NUMBER]])
    for row in np.flatnonzero(_suspect(design, periods) & steady(periods)).tolist():
        parts[f"on {spoken(schedule.stamp(int(numbers[row])))}"] = periods[row, :TALLY_ROWS]
    return parts


def evened(sums: Floats) -> Floats:
    """Return tallies with the means that a constant split would have given, and as much noise as
    the weights leave."""
    moments = Moments(sums)
    each = Design.inverse(moments.count)
    variance = moments.squares * each - (moments.total * each) ** 2
    mean = moments.weighted_total * Design.inverse(moments.weight)
    worth = moments.weight**2 * Design.inverse(moments.weight_squares)
    return np.stack([worth, worth * mean, worth * (variance + mean**2)], axis=-2)


def _suspect(design: Design, tallies: Floats) -> Flags:
    """Return which rows are worth a closer look. With features, any row can misfit them."""
    return np.asarray((excesses(design, tallies) > 0).any(axis=1) | (design.mixing is not None))


def _check_part(design: Design, where: str, tallies: Floats) -> Iterator[Finding]:
    arms = np.flatnonzero((tallies[COUNT] >= LEAST_EVENTS) & ~design.dropped)
    if not len(arms):
        return
    values, error = means_and_errors(design, tallies[:, arms])
    names = [design.names[arm] for arm in arms]
    declared = design.experiment.regimes

    if declared.mean_range is not None:
        low, high = design.mean_range
        outside = np.maximum(low - values, values - high) - ERRORS * error
        if outside.max() > 0:
            arm = int(outside.argmax())
            yield Finding(
                "mean_out_of_range",
                f"{names[arm]} averages {design.sign * values[arm]:.4g} {where}, "
                f"outside regimes.mean_range {list(declared.mean_range)}. The long-run guarantee "
                "rests on that range: widen it and replay the data.",
            )
    if declared.max_gap is not None:
        gaps = values[:, None] - values
        excess = gaps - declared.max_gap - ERRORS * np.hypot(error[:, None], error)
        if excess.max() > 0:
            ahead, behind = np.unravel_index(excess.argmax(), excess.shape)
            yield Finding(
                "gap_exceeded",
                f"{names[ahead]} and {names[behind]} are {gaps[ahead, behind]:.4g} apart "
                f"{where}, above regimes.max_gap {declared.max_gap:g}. The long-run guarantee "
                "rests on that bound: raise it and replay the data.",
            )
    if design.mixing is not None:
        features, scaled = design.features[arms] / error[:, None], values / error
        fit, _, rank, _ = np.linalg.lstsq(features, scaled, rcond=None)
        misfit = (scaled - features @ fit) ** 2
        freedom = len(arms) - int(rank)
        if freedom and misfit.sum() > chi_square_level(freedom, _MISFIT_CHANCE):
            yield Finding(
                "features_misfit",
                f"The rewards {where} are not a linear function of the features; "
                f"{names[int(misfit.argmax())]} fits worst. Every verdict rests on that: add a "
                "feature (a constant 1 is often missing), or list the arms by name.",
            )
