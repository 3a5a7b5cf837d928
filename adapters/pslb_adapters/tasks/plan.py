"""How long an experiment without a duration will take, for a range of leads and declarations."""

from typing import Any

import msgspec

from pslb_stream import ConfigError, Experiment
from pslb_stream.design import Design
from pslb_stream.rule_set import risk_shares
from pslb_stream.simulation.hardness import hardness
from pslb_stream.simulation.planning import (
    alternatives,
    default_baseline,
    forecast,
    steady_world,
)
from pslb_stream.simulation.scenario import Scenario, simulated
from pslb_stream.spec.experiment import daily_traffic, epsilon_of, revised
from pslb_stream.support.config import in_units, require

from .parallel import Track
from .plan_inputs import PlanInputs
from .power import log_summary

_LEADS_IN_EPSILONS = (0, 1, 2, 5, 10)

# A plan and its rows are the objects that `--json` prints.
Json = dict[str, Any]


def make_plan(
    inputs: PlanInputs, gaps: list[float | str], trials: int, seed: int, track: Track
) -> Json:
    """Forecast the wait for each lead in `gaps`, and for one lead with each declaration changed.

    The inputs have the usual traffic, while the file's `events_per_day` is that of the busiest day.
    A file's `[simulation]` table gets a forecast of its own, and has no part in the others.
    """
    data, noise_sd = inputs.keys, inputs.deviation
    per_day = None if inputs.traffic is None else inputs.traffic.per_day
    busiest = data.get("events_per_day", 0)
    if per_day is not None and isinstance(busiest, int | float):
        data = data | {"events_per_day": max(busiest, per_day)}
    experiment, notes = _plannable(simulated(Experiment.from_dict(data)))
    known = (
        Scenario.from_dict(data).revised(target=experiment.target) if "simulation" in data else None
    )
    per_day = per_day or _declared_traffic(experiment, notes)
    baseline = default_baseline(experiment, inputs.scenario)
    if experiment.baseline is None and inputs.scenario is None:
        notes.append(f"The baseline of {baseline:g} is a guess. Pass yours as --baseline.")
    if noise_sd is None and experiment.reward_range != (0, 1):
        notes.append("Values are taken to vary as much as their range allows (--noise-sd).")
    if data.get("metrics"):
        notes.append("Guardrails are left out, and a tight one can make the wait longer.")
    leads = [in_units(gap, baseline, "--gaps") for gap in gaps]
    require(all(lead >= 0 for lead in leads), "A gap must be a number from 0 up.")
    leads = leads or [
        float(f"{multiple * epsilon_of(experiment):.6g}") for multiple in _LEADS_IN_EPSILONS
    ]
    refusals: list[str] = []

    def estimate(scenario: Scenario) -> Json:
        return msgspec.structs.asdict(forecast(scenario, trials, seed, per_day))

    def steady(configured: Experiment, gap: float) -> Scenario | None:
        """Return a world with this lead in every regime, unless the declarations rule it out."""
        try:
            return steady_world(configured, baseline, gap, noise_sd, per_day)
        except ConfigError as error:
            refusals.append(str(error))
            return None

    def with_observed_target(world: Scenario) -> Json:
        quick = None if experiment.target == "observed" else world.revised(target="observed")
        return estimate(world) | {"observed": quick and estimate(quick)}

    worlds = {gap: world for gap in leads if (world := steady(experiment, gap))}
    require(bool(worlds), "".join(refusals[:1]))
    notes += [f"Left out: {refusal}" for refusal in refusals if gaps]
    rows = [
        {"gap": gap} | with_observed_target(world)
        for gap, world in track(list(worlds.items()), "Gaps")
    ]
    middle = rows[len(rows) // 2]
    others = list(alternatives(experiment, baseline, middle["gap"]))
    changes = [
        {"change": change} | estimate(world)
        for change, other in track(others, "Declarations")
        if (world := steady(other, middle["gap"]))
    ]
    changes.sort(key=_wait)
    shorter = changes and _wait(changes[0]) < _wait(middle)
    return {
        "experiment": experiment.name,
        "metric": experiment.metric,
        "target": experiment.target,
        "baseline": baseline,
        "events_per_day": per_day,
        "trials": trials,
        "gaps": rows,
        "alternatives_gap": middle["gap"],
        "alternatives": changes,
        "best_change": changes[0]["change"] if shorter else None,
        "known_instance": known
        and with_observed_target(known) | msgspec.structs.asdict(hardness(known)),
        "log": log_summary(inputs),
        "notes": notes,
    }


def _declared_traffic(experiment: Experiment, notes: list[str]) -> float | None:
    """Return the users on a day as far as the file tells, and add a note that asks for better."""
    busiest = daily_traffic(experiment)
    flag = "--events-per-day with your usual traffic"
    if busiest is None:
        notes.append(f"Pass {flag} to see days.")
    else:
        notes.append(f"Every day is taken to be as busy as the busiest. If it is not, pass {flag}.")
    return busiest


def _wait(row: Json) -> float:
    return float(row["median_events"] or "inf")


def _plannable(experiment: Experiment) -> tuple[Experiment, list[str]]:
    """Return the experiment with a target that can be forecast, and notes on what that means."""
    notes = [
        "These are simulated estimates, with the same lead on every kind of day. Leads that "
        "swing take longer."
    ]
    if experiment.target == "per-regime":
        notes.append(
            "They are for the long-run question. `pslb simulate` times the per-regime one."
        )
        experiment = revised(experiment, target="long-run")
    rules = set(risk_shares(Design.of(experiment)))
    if experiment.target == "long-run" and not rules:
        notes.append(
            "They are for the observed question: a long-run decision needs a [calendar] or "
            "regimes.max_length."
        )
        experiment = revised(experiment, target="observed")
    if experiment.target == "long-run" and not {"calendar", "betting", "learned"} & rules:
        notes.append(
            "They are for the betting rule, which your rules leave out. The paper's rules take "
            "far longer."
        )
    if experiment.target == "long-run" and "learned" in rules:
        notes.append("With the several kinds of day that you declare, it may be quicker.")
    if experiment.sampler == "adaptive":
        notes.append("They keep the adaptive sampler at its starting split, so it may be quicker.")
    return experiment, notes
