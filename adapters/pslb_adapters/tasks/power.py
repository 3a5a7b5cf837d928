"""What a test with a duration will find, and the duration that each lift needs.

The structs here are the objects that `pslb plan --json` prints. docs/planning.md has their fields.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from pslb_stream import Experiment
from pslb_stream.design import Design
from pslb_stream.simulation.power import WANTED_POWER, PlannedTest, UsualValues
from pslb_stream.simulation.sizing import DurationSearch
from pslb_stream.simulation.traffic import Traffic
from pslb_stream.spec.declarations import UNBOUNDED, Length
from pslb_stream.spec.duration import possible_slip
from pslb_stream.spec.experiment import control_of, daily_traffic
from pslb_stream.spec.metrics import Metric, metrics_of
from pslb_stream.support.arrays import Floats
from pslb_stream.support.config import MAX_MAGNITUDE, in_units

from ..errors import InputError
from ..formats.flags import amount
from ..ingest.settings import ServiceSettings
from .plan_inputs import PlanInputs, scenario_baseline

# Without a duration, the table's lifts are those around what a test of this length finds.
_STAND_IN = "4w"
_ROUND_LIFTS = (
    *(digit / 10**power for power in (5, 4, 3, 2) for digit in (1, 2, 3, 5)),
    *(0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0, 3.0, 5.0, 10.0),
)
_ROWS_BELOW, _ROWS_ABOVE = 2, 3
_MOST_LIFTS = 20
_ROUND_DIGITS = (1, 2, 3, 5)
# An amount whose mean is under this part of its standard deviation has no lifts in percent.
_NEAR_ZERO = 0.02
# With fewer conversions in an arm, a normal approximation is rough.
_FEW_CONVERSIONS = 30


class Effect(msgspec.Struct, frozen=True):
    """A `difference` from the baseline in the metric's units, and as a part of it, the `lift`.

    There is no lift from a baseline that is near 0 or below it.
    """

    difference: float
    lift: float | None


class Moment(msgspec.Struct, frozen=True):
    """A point in a test, after so many `users`, and so many `days` if the traffic is known."""

    users: int
    days: float | None


class Needed(Moment, frozen=True):
    """The end of the shortest test that will do, and the `duration` to declare for it."""

    duration: Length


class LiftPower(Effect, frozen=True):
    """One lift's `power`, the mean time to an answer, and what it takes to find it.

    The first two are None without a duration, and `needed` if even the longest is too short.
    """

    power: float | None
    mean_answer: Moment | None
    needed: Needed | None


class GuardrailPower(msgspec.Struct, frozen=True, kw_only=True):
    """What a guardrail can show. `missing` asks for what it would take to say that."""

    name: str
    goal: str
    threshold: float | None
    tolerance: float | None
    baseline: float | None = None
    noise_sd: float | None = None
    missing: str | None = None
    pass_chance: float | None = None
    passable_tolerance: float | None = None
    needed: Needed | None = None
    smallest_harm: Effect | None = None
    smallest_harm_at_first_look: Effect | None = None
    false_veto: float | None = None


class LogSummary(msgspec.Struct, frozen=True):
    """What a log of past traffic showed."""

    users: int
    baseline: float
    noise_sd: float | None
    events_per_day: float | None
    weekly_pattern: tuple[float, ...] | None
    whole_days: int
    notes: list[str]


class PowerPlan(msgspec.Struct, frozen=True, kw_only=True):
    """All that `pslb plan` says of a test with a duration, or of the durations that lifts need."""

    experiment: str
    metric: str
    goal: str
    baseline: float
    noise_sd: float | None
    events_per_day: float | None
    split: dict[str, float]
    delta: float
    wanted_power: float
    duration: Length | None
    duration_given: bool
    longest_tried: Length
    looks: list[Moment]
    smallest_lift: Effect | None
    false_win: float | None
    lifts: list[LiftPower]
    guardrails: list[GuardrailPower]
    log: LogSummary | None
    notes: list[str]


def plan_power(
    inputs: PlanInputs, lifts: Sequence[str], gaps: Sequence[float | str], seed: int
) -> PowerPlan:
    """Work out a plan's power. Without a duration, it is the plan that the first lift needs."""
    duration = inputs.keys.get("duration")
    keys = {"duration": _STAND_IN} | inputs.keys
    if inputs.scenario is not None:
        keys.setdefault("baseline", scenario_baseline(inputs.scenario))
    _require_figures(keys, inputs)
    _require_guardrail_baselines(keys)
    experiment = Experiment.from_dict(keys)
    main, *others = metrics_of(experiment).values()
    notes = _assumptions(experiment, inputs)
    traffic = _traffic(experiment, inputs, notes)
    usual = _usual_values(main, inputs, notes)

    search = DurationSearch(keys, traffic, seed)
    gains = _stated_gains(lifts, gaps, usual)
    test = None if duration is None else search.test(duration)
    if test is None and gains:
        test = search.for_gain(usual, gains[0])
    smallest = None if test is None else test.smallest_gain(usual)
    if slip := possible_slip(duration):
        _refuse_if_hopeless(usual, smallest, slip)
        notes.insert(0, slip)
    if not _has_lifts(usual):
        notes.append("The baseline is near 0 or below it, so changes are given as differences.")
    if not gains:
        middle = search.test(_STAND_IN).smallest_gain(usual) if test is None else smallest
        gains = _round_gains(usual, middle)
    if test is not None and usual.deviation is None:
        notes += _few_conversions(test, usual)
    guardrails = [
        _guardrail_power(metric, inputs, test, search, notes)
        for metric in others
        if metric.role == "guardrail"
    ]
    return PowerPlan(
        experiment=experiment.name,
        metric=experiment.metric,
        goal=experiment.goal,
        baseline=usual.mean,
        noise_sd=usual.deviation,
        events_per_day=_per_day(test, traffic),
        split=dict(zip(experiment.names, Design.of(experiment).weights.tolist(), strict=True)),
        delta=experiment.delta,
        wanted_power=WANTED_POWER,
        duration=None if test is None else test.experiment.duration,
        duration_given=duration is not None,
        longest_tried=search.longest,
        looks=[] if test is None else _looks(test),
        smallest_lift=_effect(usual, smallest),
        false_win=None if test is None else round(test.false_win(), 4),
        lifts=[_lift_power(usual, gain, test, search) for gain in gains],
        guardrails=guardrails,
        log=log_summary(inputs),
        notes=notes,
    )


def log_summary(inputs: PlanInputs) -> LogSummary | None:
    """Return what the log of past traffic showed, if there is one."""
    past = inputs.past
    if past is None:
        return None
    per_day = None
    if past.traffic is not None:
        per_day = float(np.mean(past.traffic.opening or past.traffic.repeating))
    deviation = None if past.main.rate else past.main.deviation
    days = len(past.whole_days)
    return LogSummary(
        past.users, past.main.mean, deviation, per_day, past.weekly_pattern, days, past.notes
    )


# What the figures rest on.


def _require_guardrail_baselines(keys: Mapping[str, Any]) -> None:
    """Ask for a guardrail's baseline, by its flag, if its tolerance is a percentage of that."""
    tables = keys.get("metrics")
    for name, table in tables.items() if isinstance(tables, dict) else ():
        if (
            isinstance(table, dict)
            and "%" in str(table.get("tolerance"))
            and "baseline" not in table
        ):
            raise InputError(
                f"The tolerance of {name} is a part of its usual mean. {_ask_for_baseline(name)}"
            )


def _require_figures(keys: Mapping[str, Any], inputs: PlanInputs) -> None:
    """Ask at once for the baseline and the traffic, as far as they are unknown."""
    calendar = keys.get("calendar")
    is_declared = "events_per_day" in keys or (
        isinstance(calendar, dict) and "full_weight" in calendar
    )
    missing = {}
    if "baseline" not in keys:
        missing["the control's usual mean"] = "--baseline (such as 3%)"
    if not (inputs.traffic or is_declared or isinstance(keys["duration"], int)):
        missing["how many users enter the test each day"] = "--events-per-day (such as 8000)"
    if missing:
        if inputs.past is None:
            otherwise = "Or give a log of past traffic with --log FILE."
        else:
            otherwise = "The log has no dates (--time), or no whole day, to tell that from."
        raise InputError(
            f"A plan needs to know {' and '.join(missing)}. Pass {' and '.join(missing.values())}. "
            f"{otherwise}"
        )


def _traffic(experiment: Experiment, inputs: PlanInputs, notes: list[str]) -> Traffic | None:
    """Return the users that enter the test, and add a note on anything that the file adds."""
    traffic = inputs.traffic
    if traffic is None and (busiest := daily_traffic(experiment)) is not None:
        traffic = Traffic((busiest,))
        notes.append(
            "Every day is taken to have the file's events_per_day. If most have fewer users, pass "
            "--events-per-day or --log."
        )
    share = ServiceSettings.of_file(inputs.keys).exposure
    if traffic is not None and share < 1:
        notes.append(f"Only {100 * share:g}% of the traffic enters (service.exposure).")
        traffic = traffic.times(share)
    return traffic


def _assumptions(experiment: Experiment, inputs: PlanInputs) -> list[str]:
    notes = ["The lift is taken to be steady. One that swings or fades is found less often."]
    if inputs.scenario is not None:
        notes.append("`pslb simulate` with the same flags runs the scenario's own lifts.")
    if len(experiment.arms) > 2:
        notes.append("The lift is in the variant with the least traffic, and the rest have none.")
        if control_of(experiment) is None:
            notes.append("No arm is the control, so the figures are rough (--control).")
    if experiment.sampler == "adaptive":
        notes.append("The adaptive sampler is kept at its starting split.")
    return notes


def _usual_values(main: Metric, inputs: PlanInputs, notes: list[str]) -> UsualValues:
    """Return the main metric's mean and spread, or ask for what is lacking."""
    assert main.baseline is not None
    is_amount = inputs.past is not None and not inputs.past.main.rate
    usual = _values_of(main, inputs.deviation, is_amount, "--noise-sd", notes)
    if usual is None and is_amount:
        raise InputError(
            f"The totals do not show how {main.name} varies from user to user. Name a column of "
            "its summed squares with --squares, or pass its standard deviation as --noise-sd."
        )
    if usual is None:
        raise InputError(
            f"A baseline of {main.baseline:g} is not a rate between 0 and 1. For a rate, write it "
            "with a sign, as in --baseline 3%. For an amount, also pass the standard deviation of "
            "one user's value as --noise-sd."
        )
    if problem := _problem_with(usual, main.name, "--noise-sd"):
        raise InputError(problem)
    return usual


def _values_of(
    metric: Metric, deviation: float | None, is_amount: bool, flag: str, notes: list[str]
) -> UsualValues | None:
    """Return a metric's mean and spread, or None if it is an amount whose spread is unknown."""
    mean, (low, high) = metric.baseline or 0.0, metric.reward_range
    if deviation is None and (low, high) not in ((0, 1), UNBOUNDED) and low <= mean <= high:
        deviation = math.sqrt((mean - low) * (high - mean))
        notes.append(f"{metric.name} is taken to vary as much as its range allows ({flag}).")
    if deviation is None and (is_amount or not 0 <= mean <= 1):
        return None
    return UsualValues(mean, deviation, metric.sign)


def _problem_with(usual: UsualValues, name: str, flag: str) -> str | None:
    """Say why no power follows from these figures, if none does."""
    if usual.deviation is None and not usual.mean:
        return f"The usual mean of {name} is 0, and a lift is a part of that mean."
    if usual.deviation is None and usual.mean == 1:
        return f"Every user has the same {name}, 100%, so it has no spread to plan with."
    if usual.deviation is not None and not 1 / MAX_MAGNITUDE < usual.deviation < MAX_MAGNITUDE:
        return f"The standard deviation of {name} must be a positive number ({flag})."
    return None


def _refuse_if_hopeless(usual: UsualValues, smallest: float | None, slip: str) -> None:
    """Refuse a duration that may be a slip, if no change that a test could expect would be found.

    That is a doubling of a rate, or a whole standard deviation of an amount.
    """
    if smallest is None or smallest > (usual.deviation or usual.mean):
        raise InputError(f"This test is too short to find any likely lift. {slip}")


def _few_conversions(test: PlannedTest, usual: UsualValues) -> list[str]:
    design = Design.of(test.experiment)
    smallest_arm = test.users[-1] * design.weights[design.used].min()
    if smallest_arm * min(usual.mean, 1 - usual.mean) >= _FEW_CONVERSIONS:
        return []
    return [f"An arm can expect under {_FEW_CONVERSIONS} conversions, so the figures are rough."]


# The lifts.


def _stated_gains(
    lifts: Sequence[str], gaps: Sequence[float | str], usual: UsualValues
) -> list[float]:
    """Return `--lift` and `--gaps` as gains in the metric's units, in their order."""
    gains = []
    for lift in (each.strip() for text in lifts for each in text.split(",")):
        if "%" not in lift:
            raise InputError(
                f"--lift is a part of the baseline, such as 5%, and {lift!r:.40} has no % sign. "
                "For a difference in the metric's own units, use --gaps."
            )
        if not usual.mean:
            raise InputError("--lift is a part of the baseline, which is 0. Use --gaps.")
        if lift.startswith("-") and usual.sign > 0:
            raise InputError(f"--lift {lift:.40} is a loss. If lower is better, pass --goal min.")
        gains.append(in_units(amount(lift.lstrip("+-"), "--lift"), usual.mean, "--lift"))
    gains += [in_units(gap, usual.mean, "--gaps") for gap in gaps]
    if len(gains) > _MOST_LIFTS:
        raise InputError(f"Give at most {_MOST_LIFTS} lifts.")
    for gain in gains:
        if not 0 <= gain <= usual.room(1) and not _has_lifts(usual):
            raise InputError(f"Give a difference from 0 to {usual.room(1):g}, and not {gain:g}.")
        if not 0 <= gain <= usual.room(1):
            raise InputError(
                f"A lift of {gain / abs(usual.mean):.0%} is not possible from a baseline of "
                f"{usual.mean:g}. Give one from 0 to {usual.room(1) / abs(usual.mean):,.0%}."
            )
    return list(dict.fromkeys(gains))


def _has_lifts(usual: UsualValues) -> bool:
    """Return whether a change can sensibly be given as a part of the mean."""
    return usual.deviation is None or usual.mean > _NEAR_ZERO * usual.deviation


def _lift(usual: UsualValues, difference: float) -> float | None:
    return _tidy(difference / usual.mean) if _has_lifts(usual) else None


def _round_gains(usual: UsualValues, smallest: float | None) -> list[float]:
    """Return the gains of some round lifts on both sides of the smallest that will be found."""
    if _has_lifts(usual):
        gains = [lift * usual.mean for lift in _ROUND_LIFTS]
    else:
        middle = math.floor(math.log10(smallest or usual.deviation or 1))
        powers = range(middle - 1, middle + 2)
        gains = [digit * 10.0**power for power in powers for digit in _ROUND_DIGITS]
    gains = [gain for gain in gains if gain <= usual.room(1)]
    place = int(np.searchsorted(gains, smallest or math.inf))
    return gains[max(place - _ROWS_BELOW, 0) : place + _ROWS_ABOVE]


def _lift_power(
    usual: UsualValues, gain: float, test: PlannedTest | None, search: DurationSearch
) -> LiftPower:
    difference = _tidy(usual.sign * gain)
    return LiftPower(
        difference=difference,
        lift=_lift(usual, difference),
        power=None if test is None else round(test.power(usual, gain), 4),
        mean_answer=None if test is None else _moment(test, test.stopping_chances(usual, gain)),
        needed=_needed(search.for_gain(usual, gain)),
    )


# The guardrails.


def _guardrail_power(
    metric: Metric,
    inputs: PlanInputs,
    test: PlannedTest | None,
    search: DurationSearch,
    notes: list[str],
) -> GuardrailPower:
    name, tolerance = metric.name, metric.tolerance or None
    known = GuardrailPower(
        name=name,
        goal=metric.goal,
        threshold=metric.threshold,
        tolerance=tolerance,
        baseline=metric.baseline,
    )
    if metric.baseline is None:
        return replace(known, missing=f"Its usual mean is not known. {_ask_for_baseline(name)}")
    is_amount = inputs.past is not None and not inputs.past.others[name].rate
    usual = _values_of(metric, inputs.deviations.get(name), is_amount, "--guardrail-sd", notes)
    if usual is None:
        missing = f"Its standard deviation is not known. Pass --guardrail-sd {name}=SD."
        return replace(known, missing=missing)
    if problem := _problem_with(usual, name, "--guardrail-sd"):
        return replace(known, missing=problem)
    known = replace(known, noise_sd=usual.deviation)
    if tolerance is not None:
        passable = None if test is None else test.passable_tolerance(usual)
        return replace(
            known,
            pass_chance=None if test is None else round(test.pass_chance(usual, tolerance), 4),
            passable_tolerance=None if passable is None else _tidy(passable),
            needed=_needed(search.for_tolerance(usual, tolerance)),
        )
    if test is None:
        return known
    return replace(
        known,
        smallest_harm=_effect(usual, test.smallest_harm(usual), direction=-1),
        smallest_harm_at_first_look=_effect(
            usual, test.smallest_harm(usual, test.first_stop), direction=-1
        ),
        false_veto=round(test.veto_chance(usual, harm=0.0), 4),
    )


def _ask_for_baseline(name: str) -> str:
    return f"Pass --guardrail-baseline {name}=MEAN, or a log that has it with --log FILE."


# From the library's figures to those that are shown.


def _effect(usual: UsualValues, size: float | None, direction: int = 1) -> Effect | None:
    """Return a gain, or with a `direction` of -1 a harm, with the sign of the metric's change."""
    if size is None:
        return None
    difference = direction * usual.sign * size
    return Effect(_tidy(difference), _lift(usual, difference))


def _moment(test: PlannedTest, chances: Floats) -> Moment:
    """Return the mean of the test's looks, with these chances."""
    days = None if test.days is None else _tidy(float(chances @ test.days))
    return Moment(round(float(chances @ test.users)), days)


def _looks(test: PlannedTest) -> list[Moment]:
    """Return the looks at which the test may answer."""
    return [_moment(test, only_this) for only_this in np.eye(len(test.users))[test.first_stop :]]


def _needed(test: PlannedTest | None) -> Needed | None:
    if test is None:
        return None
    assert test.experiment.duration is not None
    days = None if test.days is None else _tidy(test.days[-1])
    return Needed(round(test.users[-1]), days, test.experiment.duration)


def _per_day(test: PlannedTest | None, traffic: Traffic | None) -> float | None:
    """Return the users on an average day of the test."""
    if test is not None and test.days is not None:
        return _tidy(test.users[-1] / test.days[-1])
    return None if traffic is None else _tidy(traffic.per_day)


def _tidy(value: float) -> float:
    """Round away the digits that say nothing."""
    return float(f"{value:.6g}") + 0.0
