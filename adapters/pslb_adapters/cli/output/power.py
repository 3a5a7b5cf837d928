"""The power of a planned test in the terminal."""

import math
import re

import numpy as np

from pslb_stream.report.phrases import percent
from pslb_stream.spec.declarations import Length
from pslb_stream.support.times import WEEKDAYS, spoken_days

from ...tasks.power import Effect, GuardrailPower, LiftPower, LogSummary, Moment, Needed, PowerPlan
from .console import print_table, say

_UNIT_WORDS = {"w": "week", "d": "day", "h": "hour", "m": "minute"}
_YEAR_DAYS = 364
_MOST_LISTED = 4
# A new mean under this part of the difference is what rounding has left of 0.
_ROUNDING = 1e-4


def print_power(plan: PowerPlan) -> None:
    """Print the answer, what it rests on, the table of lifts, the guardrails and the notes."""
    say(_headline(plan), "bold")
    say(_setting(plan))
    if plan.looks:
        say(_schedule(plan))
    say()
    _print_lifts(plan)
    if plan.guardrails:
        say()
        say("Guardrails, which a winner must pass too", "bold")
        for guardrail in plan.guardrails:
            say(_guardrail(guardrail, plan))
    if plan.log is not None:
        say()
        print_log(plan.log, plan.metric)
    say()
    say(" ".join(plan.notes), "dim")


def print_log(log: LogSummary, metric: str) -> None:
    """Print what a log of past traffic showed."""
    found = f"From the log: {log.users:,} users, {_values(metric, log.baseline, log.noise_sd)}"
    if log.events_per_day is not None:
        found += f", {log.events_per_day:,.0f} users a day"
    say(f"{found}.")
    if log.weekly_pattern is not None:
        days = zip(WEEKDAYS, log.weekly_pattern, strict=True)
        pattern = ", ".join(f"{day[:3]} {users:,.0f}" for day, users in days)
        say(f"Users by weekday, over {log.whole_days:,} whole days: {pattern}.")
    say(" ".join(log.notes), "dim")


def wait_in_words(days: float) -> str:
    """Return a forecast wait. No forecast is worth much beyond a year."""
    return "over a year" if days > _YEAR_DAYS else spoken_days(days)


def _headline(plan: PowerPlan) -> str:
    power = f"{plan.wanted_power:.0%} power"
    word = _change_word(plan)
    if plan.duration is None:
        return f"How long a test must run to find each {word} ({power})"
    duration = _duration(plan.duration)
    if not plan.duration_given:
        lift = _stated(plan.lifts[0])
        key = f'duration = "{plan.duration}"'
        return f"To find a {word} of {lift} ({power}), run for {duration}: {key}."
    if plan.smallest_lift is None:
        return f"With {duration}, this test has too few users to find any {word} ({power})."
    smallest = _change(plan.smallest_lift, plan.baseline, plan.noise_sd)
    return f"With {duration}, the smallest {word} that will be found is {smallest}, at {power}."


def _change_word(plan: PowerPlan) -> str:
    return "difference" if any(row.lift is None for row in plan.lifts) else "lift"


def _setting(plan: PowerPlan) -> str:
    """Say what is measured, on how many users, and how they are split."""
    name = "The baseline" if plan.metric == "reward" else f"The baseline of {plan.metric}"
    spread = "" if plan.noise_sd is None else f" (standard deviation {_level(plan.noise_sd, 1)})"
    way = "higher" if plan.goal == "max" else "lower"
    shares = [share for share in plan.split.values() if share]
    if len(set(shares)) == 1:
        split = f"split evenly among {len(shares)} arms"
    elif len(shares) <= _MOST_LISTED:
        split = f"split {' : '.join(f'{100 * share:.3g}' for share in shares)}"
    else:
        split = f"split among {len(shares)} arms"
    users = []
    if plan.events_per_day is not None:
        users.append(f"{plan.events_per_day:,.0f} users a day")
    if plan.looks:
        users.append(f"{plan.looks[-1].users:,} {'in all' if users else 'users'}")
    return (
        f"{name} is {_level(plan.baseline, plan.noise_sd)}{spread}, and {way} is better. "
        f"{', '.join(users)}, {split}."
    )


def _schedule(plan: PowerPlan) -> str:
    """Say when the test looks at its data, and how often it ships an arm that is no better."""
    risk = f"If no arm is better, one still wins in about {_chance(plan.false_win or 0)} of tests."
    if len(plan.looks) == 1:
        return f"It answers at the end. {risk}"
    first = plan.looks[0]
    when = f"{first.users:,} users" if isinstance(plan.duration, int) else _after(first)
    return f"It looks {len(plan.looks)} times, first after {when}, and may stop early. {risk}"


def _print_lifts(plan: PowerPlan) -> None:
    headings = [_change_word(plan), "new mean" if plan.noise_sd else "new rate"]
    if plan.duration is not None:
        headings += ["chance to find it", "mean time to an answer"]
    headings.append(f"duration for {plan.wanted_power:.0%}")
    if not isinstance(plan.longest_tried, int):
        headings.append("users")
    print_table(headings, (_lift_cells(row, plan) for row in plan.lifts), words=0)


def _lift_cells(row: LiftPower, plan: PowerPlan) -> list[str]:
    cells = [_stated(row), _levels(row, plan.baseline, plan.noise_sd)[1]]
    if row.power is not None and row.mean_answer is not None:
        cells += [_chance(row.power), _after(row.mean_answer)]
    cells.append(_needed(row.needed, plan) if row.difference else "-")
    if not isinstance(plan.longest_tried, int):
        cells.append("-" if row.needed is None else f"{row.needed.users:,}")
    return cells


def _guardrail(guardrail: GuardrailPower, plan: PowerPlan) -> str:
    """Say in a few sentences what a guardrail will show."""
    if guardrail.missing is not None or guardrail.baseline is None:
        return f"{guardrail.name}: {guardrail.missing}"
    baseline, deviation = guardrail.baseline, guardrail.noise_sd
    way = "higher" if guardrail.goal == "max" else "lower"
    over = "" if guardrail.threshold is None else f" over {guardrail.threshold:g}:"
    subject = f"{_values(guardrail.name + over, baseline, deviation)}, {way} is better"
    wanted = f"{plan.wanted_power:.0%}"
    if guardrail.tolerance is not None:
        sentences = [f"{subject}, tolerance {_tolerance(guardrail.tolerance, guardrail)}."]
        if guardrail.pass_chance is not None:
            sentences.append(f"Unharmed, it passes in {_chance(guardrail.pass_chance)} of tests.")
        if guardrail.passable_tolerance is not None:
            passable = _tolerance(guardrail.passable_tolerance, guardrail)
            sentences.append(f"A tolerance of {passable} would pass in {wanted}.")
        if (guardrail.pass_chance or 0) < plan.wanted_power:
            sentences.append(f"To pass in {wanted}, yours needs {_needed(guardrail.needed, plan)}.")
        return " ".join(sentences)
    subject += ", no tolerance."
    if guardrail.false_veto is None:
        return f"{subject} Give a --duration or a --lift to see what harm it would catch."
    caught = "There are too few users to catch any harm for sure"
    if guardrail.smallest_harm is not None:
        harm = _change(guardrail.smallest_harm, baseline, deviation)
        caught = f"A harm of {harm} is caught in {wanted} of tests"
        if len(plan.looks) > 1 and (early := guardrail.smallest_harm_at_first_look):
            size = _stated(early) if early.lift is None else percent(early.lift)
            caught += f", or one of {size} if the test stops at its first look"
    veto = f"Unharmed, it still stops up to {_chance(guardrail.false_veto)} of winners."
    return f"{subject} {caught}. {veto}"


def _tolerance(tolerance: float, guardrail: GuardrailPower) -> str:
    """Write a tolerance in the units in which it is declared, and as a part of the baseline."""
    if guardrail.baseline is None or guardrail.baseline <= 0:
        return _level(tolerance, 1)
    part = percent(tolerance / guardrail.baseline).removeprefix("+")
    return f"{_level(tolerance, 1)} ({part} of its mean)"


def _values(name: str, mean: float, deviation: float | None) -> str:
    spread = "" if deviation is None else f" (standard deviation {_level(deviation, 1)})"
    return f"{name} {_level(mean, deviation)}{spread}"


def _change(effect: Effect, baseline: float, deviation: float | None) -> str:
    """Write an effect as in "+9.9% (3% → 3.3%)"."""
    before, after = _levels(effect, baseline, deviation)
    if effect.lift is None:
        return f"{_stated(effect)} ({before} → {after})"
    return f"{100 * effect.lift:+,.{1 if abs(effect.lift) >= 0.01 else 3}f}% ({before} → {after})"


def _levels(effect: Effect, baseline: float, deviation: float | None) -> tuple[str, str]:
    """Write the mean before and after a change, with the digits that show it."""
    after = baseline + effect.difference
    if abs(after) < _ROUNDING * abs(effect.difference):
        after = 0.0
    part = effect.difference / baseline if baseline else 0.0
    return _level(baseline, deviation, part), _level(after, deviation, part)


def _stated(effect: Effect) -> str:
    """Write a round lift as it would be typed, or the difference where there is no lift."""
    lift = effect.lift
    if lift is None:
        return f"{'-' if effect.difference < 0 else '+'}{_level(abs(effect.difference), 1)}"
    return f"{100 * lift:+,.4g}%" if abs(lift) < 10 else percent(lift)


def _level(mean: float, deviation: float | None, lift: float = 0.0) -> str:
    """Write a mean, as a percentage if it has no `deviation`, with the digits to show a `lift`."""
    digits = max(3, 2 - math.floor(math.log10(abs(lift) or 1)))
    value = 100 * mean if deviation is None else mean
    text = np.format_float_positional(value, digits, fractional=False, trim="-")
    if abs(value) >= 1000:
        text = f"{value:,.0f}"
    return f"{text}%" if deviation is None else text


def _chance(chance: float) -> str:
    if chance > 0.995:
        return "over 99%"
    return f"{chance:.0%}" if chance >= 0.095 else f"{100 * chance:.2g}%"


def _after(moment: Moment) -> str:
    return f"{moment.users:,} users" if moment.days is None else wait_in_words(moment.days)


def _needed(needed: Needed | None, plan: PowerPlan) -> str:
    if needed is None:
        return (
            "over a year"
            if plan.longest_tried == "52w"
            else f"over {_duration(plan.longest_tried)}"
        )
    if isinstance(needed.duration, int) and needed.days is not None:
        return f"{_duration(needed.duration)} ({wait_in_words(needed.days)})"
    return _duration(needed.duration)


def _duration(duration: Length) -> str:
    """Write a duration in words, as "2 weeks" for "2w"."""
    if isinstance(duration, int):
        return f"{duration:,} users"
    found = re.fullmatch(r"\s*([\d.]+)\s*([wdhm])\s*", duration.lower())
    if found is None:
        return duration
    return f"{found[1]} {_UNIT_WORDS[found[2]]}{'' if float(found[1]) == 1 else 's'}"
