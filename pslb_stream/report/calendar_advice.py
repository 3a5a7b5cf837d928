"""Plain words on where the calendar rule stands, and how long it may take."""

import math

from ..design import Design
from ..rules.calendar import CalendarRule
from ..stats.periods import PeriodTable
from ..support.config import DAY
from ..support.times import spoken_days

_HOPELESS_DAYS = 3650


def calendar_days_left(design: Design, rule: CalendarRule) -> float | None:
    """At the pace of the evidence so far, up to the end of a cycle. None if there is no pace."""
    schedule = design.schedule
    assert schedule is not None
    needed = rule.periods_needed(int(rule.weighted[1:].argmax()))
    if needed is None or not rule.covered_so_far:
        return None
    needed = max(needed, rule.periods + 1, rule.periods * design.min_events / rule.covered_so_far)
    left = math.ceil(needed / schedule.slots) * schedule.slots - rule.periods
    return left * schedule.length / DAY


def calendar_note(
    design: Design, table: PeriodTable, rule: CalendarRule, events: int, apart: bool
) -> str:
    """Why the long-run question is still open. `apart` says that the observed one is not."""
    schedule, cycles = design.schedule, table.rounds.completed
    assert schedule is not None
    if not events:
        return "There are no events yet."
    unit = schedule.unit if schedule.slots == 1 else schedule.cycle_unit
    if not cycles:
        missing = [schedule.slot_name(slot) for slot in table.rounds.waiting]
        listing = ", ".join(missing[:7]) + (f" and {len(missing) - 7} more" * (len(missing) > 7))
        lacking = f" It still lacks: {listing}." if schedule.slots > 1 else ""
        return f"Nothing can be said of the long run before one whole {unit} is in.{lacking}"
    seen = f"{cycles:,} whole {unit}{'s are' if cycles > 1 else ' is'} in"
    if rule.covered_so_far < design.min_events:
        return f"{seen}. min_events asks for {design.min_events:,} events first."
    per_arm = rule.covered_so_far / max(rule.periods, 1) / int(design.used.sum())
    note = (
        f"{seen}: too little to rule out a rarer kind of {schedule.unit} in which another arm wins."
        if apart
        else f"{seen}, with about {per_arm:,.0f} events per arm and {schedule.unit}. That is too "
        "little to tell the arms apart from chance."
    )
    if design.experiment.regimes.max_gap is None:
        return (
            f"{note} Without regimes.max_gap, the most that one arm can trail another in any "
            f"{schedule.unit}, a decision can take years. Declare it, or go by the safe gap once "
            "there is one."
        )
    if design.experiment.baseline is None and design.experiment.regimes.mean_range is None:
        note += " Declaring baseline, the control's usual mean, can bring a decision sooner."
    days = calendar_days_left(design, rule)
    if days is None or days > _HOPELESS_DAYS:
        return f"{note} At this pace no end is in sight."
    return f"{note} At this pace, expect very roughly {spoken_days(days)} more."
