"""Plain words on where the calendar rule stands, and how long it may take."""

import math

from ..design import Design
from ..rules.calendar import CalendarRule
from ..stats.periods import PeriodTable
from ..support.config import DAY
from ..support.times import spoken_days
from .notes import NO_EVENTS, VerdictNote

_HOPELESS_DAYS = 3650
_LISTED_SLOTS = 7


def calendar_days_left(design: Design, rule: CalendarRule) -> float | None:
    """Forecast the days to the end of the deciding cycle. None if the evidence has no pace."""
    schedule = design.schedule
    assert schedule is not None
    needed = rule.periods_needed(rule.leader)
    if needed is None or not rule.covered_so_far:
        return None
    needed = max(needed, rule.periods + 1, rule.periods * design.min_events / rule.covered_so_far)
    left = math.ceil(needed / schedule.slots) * schedule.slots - rule.periods
    return left * schedule.length / DAY


def calendar_note(
    design: Design, table: PeriodTable, rule: CalendarRule, events: int, apart: bool
) -> VerdictNote:
    """Explain why the long-run question is still open. `apart` says the observed one is not."""
    if not events:
        return NO_EVENTS
    schedule, cycles = table.schedule, table.rounds.completed
    cycle = schedule.unit if schedule.slots == 1 else schedule.cycle_unit
    if not cycles:
        text = f"Nothing can be said of the long run before one whole {cycle} is in."
        if schedule.slots > 1:
            text += f" It still lacks: {_lacking_slots(table)}."
        return VerdictNote(text)
    seen = f"{cycles:,} whole {cycle}s are in" if cycles > 1 else f"1 whole {cycle} is in"
    if rule.covered_so_far < design.min_events:
        return VerdictNote(f"{seen}. min_events asks for {design.min_events:,} events first.")

    unit = schedule.unit
    if apart:
        text = f"{seen}: too little to rule out a rarer kind of {unit} in which another arm wins."
    else:
        per_arm = rule.covered_so_far / max(rule.periods, 1) / int(design.used.sum())
        text = (
            f"{seen}, with about {per_arm:,.0f} events per arm and {unit}. That is too little to "
            "tell the arms apart from chance."
        )
    if design.experiment.regimes.max_gap is None:
        return VerdictNote(
            f"{text} Without regimes.max_gap, the most that one arm can trail another in any "
            f"{unit}, a decision can take years. Declare it, or go by the safe gap once there is "
            "one."
        )
    if design.experiment.baseline is None and design.experiment.regimes.mean_range is None:
        text += " Declaring baseline, the control's usual mean, can bring a decision sooner."
    days = calendar_days_left(design, rule)
    if days is None or days > _HOPELESS_DAYS:
        return VerdictNote(f"{text} At this pace no end is in sight.")
    forecast = f"At this pace, expect very roughly {spoken_days(days)} more."
    return VerdictNote(f"{text} {forecast}", has_forecast=True)


def _lacking_slots(table: PeriodTable) -> str:
    names = [table.schedule.slot_name(slot) for slot in table.rounds.waiting]
    listing = ", ".join(names[:_LISTED_SLOTS])
    if len(names) > _LISTED_SLOTS:
        listing += f" and {len(names) - _LISTED_SLOTS} more"
    return listing
