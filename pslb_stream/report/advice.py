"""Plain words on why a question is still open, and what would close it sooner."""

import numpy as np

from ..design import Design
from ..paper.per_regime import OPEN, RARE, PerRegime
from ..rules.base import Rule
from ..rules.betting import Betting
from ..rules.calendar import CalendarRule
from ..rules.learned import Learned, learning_needs, learning_window
from ..stats.cells import COUNT
from ..support.arrays import Floats


def observed_note(
    design: Design, events: int, sums: Floats, shrink: float, arm: int | None, progress: float
) -> str:
    if arm is not None:
        return "This holds for the events so far. It promises nothing about other conditions."
    if not events:
        return "There are no events yet."
    unseen = np.flatnonzero(design.used & (sums[COUNT] == 0))
    if len(unseen):
        return f"{design.names[unseen[0]]} has no events yet."
    if events < design.min_events:
        return f"min_events asks for {design.min_events:,} events first."
    note = f"{events:,} events are too few to tell the arms apart to within epsilon."
    least = float(design.floors[design.used].min()) * shrink
    if least < 0.1 / design.count:
        note += f" Propensities as low as {least:.2g} make each event worth much less."
    if progress > 0:
        note += f" At the present gaps it would take very roughly {_round(events / progress)}."
    return note


def long_run_note(
    design: Design,
    rules: list[Rule],
    fired: Rule | None,
    betting: Betting | None,
    events: int,
    values: Floats,
) -> str:
    if isinstance(fired, CalendarRule):
        return f"The calendar rule decided on the first {fired.covered:,} events."
    if fired is not None:
        return f"The {fired.name} rule decided at event {fired.fired_at:,}."
    if design.max_length is None:
        return (
            "A long-run decision needs to know how long one regime can last: without that, all of "
            "these events could come from a single unusual spell. Declare a [calendar] if the "
            "events have times, or else regimes.max_length."
        )
    if not any(rule.active for rule in rules):
        return "Every long-run rule is off. The betting rule allows any sampler, ramp or drop."
    if not events:
        return "There are no events yet."
    note = (
        f"The events so far span {events / design.max_length:,.1f} times the longest regime, too "
        "few to rule out a rarer regime in which another arm wins."
    )
    for census in (rule.census for rule in rules if isinstance(rule, Learned) and rule.active):
        if census.complete:
            return "Every declared regime has been seen. It is not yet clear how they balance."
        note += (
            f" Declared regimes told apart so far: {len(census.boxes)} of "
            f"{design.experiment.regimes.max_count}. It goes faster once all are, which never "
            "happens if there are fewer, or if they are too close or too brief for their noise."
        )
    note += _why_not_learning(design)
    if betting is not None and design.experiment.regimes.max_gap is None:
        note += _max_gap_advice(design, betting, values)
    return note


def _why_not_learning(design: Design) -> str:
    """For those who declared what only the learned rule and the paper's can use."""
    declared = design.min_length, design.experiment.regimes.max_count
    if design.experiment.rules != "default" or not any(declared) or learning_window(design):
        return ""
    return f" {learning_needs(design)}"


def _max_gap_advice(design: Design, betting: Betting, values: Floats) -> str:
    """The wait is about proportional to the largest gap that a regime could hide."""
    epsilon = design.experiment.epsilon
    values = values[~design.dropped]
    second, best = np.sort(values)[-2:]
    example = float(f"{4 * (np.ptp(values) + epsilon):.1g}")
    now, declared = (betting.events_needed(best - second, bound) for bound in (np.inf, example))
    if declared > now / 2:
        return ""
    return (
        f" Expect roughly {_round(now)} events. If no two arms can ever be more than {example:g} "
        f"apart, declaring that as regimes.max_gap would make it roughly {_round(declared)}."
    )


def per_regime_note(design: Design, rule: PerRegime) -> str:
    if rule.off:
        return f"The rule is off: {rule.off}."
    rare = f"rarer than {design.experiment.regimes.rare_share:.0%}"
    answers = [
        "open" if answer == OPEN else rare if answer == RARE else design.names[answer]
        for answer in rule.answers
    ]
    return "; ".join(f"Regime {i}: {answer}" for i, answer in enumerate(answers)) + "."


def _round(events: float) -> str:
    return f"{float(f'{events:.2g}'):,.0f}"
