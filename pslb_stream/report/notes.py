"""The verdicts' notes: why a question is still open, and what would close it sooner."""

import math
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..paper.per_regime import OPEN, RARE, PerRegime
from ..rule_set import RuleSet
from ..rules.base import Rule
from ..rules.betting import Betting
from ..rules.calendar import CalendarRule
from ..rules.learned import Learned, learning_needs, learning_window
from ..spec.moments import COUNT
from ..stats.cells import Scorer
from ..stats.periods import PeriodTable
from ..support.arrays import Floats
from ..support.config import DAY
from ..support.times import spoken_days

# A longer wait is not forecast: nobody runs a test for so long, and the pace will not last.
LONGEST_FORECAST_DAYS = 180
_NO_END = "At this pace no end is in sight."
_SET_A_DURATION = " For an answer by a date, set a duration."
NO_END_IN_SIGHT = _NO_END + _SET_A_DURATION
_LISTED_SLOTS = 7


class VerdictNote(NamedTuple):
    """A verdict's note, and whether it tells how long the wait may be."""

    text: str
    has_forecast: bool = False


NO_EVENTS = VerdictNote("There are no users yet.")
TOTALS_NEED_CALENDAR = VerdictNote(
    "Totals give a long-run decision only under a [calendar], with a time for each."
)


NEEDS_TRAFFIC = VerdictNote(
    "The plan gives the answer. For a proved claim on the long run beside it, declare "
    "events_per_day, the users of your busiest day."
)


def observed_note(design: Design, scorer: Scorer, arm: int | None, progress: float) -> VerdictNote:
    """Explain the observed verdict, which names `arm` or is still open."""
    events = scorer.events
    if arm is not None:
        return VerdictNote(
            "This holds for the users so far. It promises nothing about other conditions."
        )
    if not events:
        return NO_EVENTS
    unseen = np.flatnonzero(design.used & (scorer.sums[COUNT] == 0))
    if len(unseen):
        return VerdictNote(f"{design.names[unseen[0]]} has no users yet.")
    if events < design.min_events:
        return VerdictNote(f"min_events asks for {design.min_events:,} users first.")
    text = f"{events:,} users are too few to tell the arms apart."
    least = float(design.floors[design.used].min()) * scorer.shrink
    if least < 0.1 / design.count:
        text += f" Propensities as low as {least:.2g} make each user worth much less."
    if progress <= 0:
        return VerdictNote(text)
    forecast = f"At the present gaps it would take very roughly {_round(events / progress)}."
    return VerdictNote(f"{text} {forecast}", has_forecast=True)


def decided_note(rule: Rule, confirming: Rule | None) -> VerdictNote:
    """Say which rule gave the long-run verdict, and which has since confirmed it, if one had to."""
    if rule.needs.calendar:
        text = f"The {rule.name} rule decided on the first {rule.decided_events:,} users."
    else:
        text = f"The {rule.name} rule decided after {rule.fired_at:,} users."
    if confirming is not None:
        text += f" It stands on the {confirming.name} rule, from user {confirming.fired_at:,}."
    return VerdictNote(text)


def long_run_note(design: Design, rule_set: RuleSet, events: int, values: Floats) -> VerdictNote:
    """Explain why the rules that count in events have no long-run verdict yet."""
    if design.max_length is None:
        return VerdictNote(
            "A long-run decision needs the users' times (calendar), or else how long conditions "
            "can stay the same (regimes.max_length)." + _duration_advice(design)
        )
    if not any(rule.active for rule in rule_set.rules if rule.target == "long-run"):
        return VerdictNote(
            "Every long-run rule is off. The betting rule allows any sampler, ramp or drop."
        )
    if not events:
        return NO_EVENTS
    text = (
        f"The users so far span {events / design.max_length:,.1f} times the longest that "
        "conditions can stay the same: too few to rule out a rarer kind of day on which "
        "another arm wins."
    )
    regimes, learned = design.experiment.regimes, rule_set.get(Learned)
    if learned is not None and learned.active:
        if learned.regimes.complete:
            return VerdictNote(
                "Every declared kind of day has been seen. It is not yet clear how they balance."
            )
        text += (
            f" Declared kinds of day told apart so far: {len(learned.regimes.boxes)} of "
            f"{regimes.max_count}. It goes faster once all are, which never happens if there are "
            "fewer, or if they are too close or too brief for their noise."
        )
    # Only the learned rule and the paper's can use these keys, so whoever gave them expects it.
    expects_learning = design.min_length or regimes.max_count
    if expects_learning and design.experiment.rules == "default" and not learning_window(design):
        text += f" {learning_needs(design)}"
    betting = rule_set.get(Betting)
    if betting and regimes.max_gap is None and (advice := _max_gap_advice(design, betting, values)):
        return VerdictNote(f"{text} {advice}", has_forecast=True)
    return VerdictNote(text)


def _max_gap_advice(design: Design, betting: Betting, values: Floats) -> str | None:
    """Suggest a `max_gap` if that would halve the wait, which is about proportional to it."""
    values = values[~design.dropped]
    second, best = np.sort(values)[-2:]
    example = float(f"{4 * (np.ptp(values) + design.epsilon):.1g}")
    now = betting.events_needed(best - second, np.inf)
    declared = betting.events_needed(best - second, example)
    if declared > now / 2:
        return None
    return (
        f"Expect roughly {_round(now)} users. If no two arms can ever be more than {example:g} "
        f"apart, declaring that would make it roughly {_round(declared)} (regimes.max_gap)."
    )


def per_regime_note(design: Design, rule: PerRegime) -> VerdictNote:
    """List the answer for each regime."""
    if rule.off:
        return VerdictNote(f"The rule is off: {rule.off}.")
    words = dict(enumerate(design.names))
    words |= {OPEN: "open", RARE: f"rarer than {design.experiment.regimes.rare_share:.0%}"}
    answers = (f"Kind {regime}: {words[answer]}" for regime, answer in enumerate(rule.answers))
    return VerdictNote("; ".join(answers) + ".")


def _round(events: float) -> str:
    """Write a number of events to two significant digits."""
    return f"{float(f'{events:.2g}'):,.0f}"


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
        return VerdictNote(f"{seen}. min_events asks for {design.min_events:,} users first.")

    unit = schedule.unit
    if apart:
        text = f"{seen}: too little to rule out a rarer kind of {unit} in which another arm wins."
    else:
        per_arm = rule.covered_so_far / max(rule.periods, 1) / int(design.used.sum())
        text = (
            f"{seen}, with about {per_arm:,.0f} users per arm and {unit}. That is too little to "
            "tell the arms apart from chance."
        )
    if design.experiment.regimes.max_gap is None:
        return VerdictNote(
            f"{text} To decide sooner, declare the most that one arm can trail another in any "
            f"{unit} (regimes.max_gap)."
        )
    if design.experiment.baseline is None and design.experiment.regimes.mean_range is None:
        text += " Declaring baseline, the control's usual mean, can bring a decision sooner."
    days = calendar_days_left(design, rule)
    if days is None or days > LONGEST_FORECAST_DAYS:
        return VerdictNote(f"{text} {_NO_END}{_duration_advice(design)}", has_forecast=True)
    forecast = f"At this pace, expect very roughly {spoken_days(days)} more."
    return VerdictNote(f"{text} {forecast}", has_forecast=True)


def _duration_advice(design: Design) -> str:
    return _SET_A_DURATION if design.plan is None else ""


def _lacking_slots(table: PeriodTable) -> str:
    names = [table.schedule.slot_name(slot) for slot in table.rounds.waiting]
    listing = ", ".join(names[:_LISTED_SLOTS])
    if len(names) > _LISTED_SLOTS:
        listing += f" and {len(names) - _LISTED_SLOTS} more"
    return listing
