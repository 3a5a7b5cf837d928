"""The work behind `pslb plan`."""

from typing import Any

import msgspec

from pslb_stream import Experiment
from pslb_stream.design import Design
from pslb_stream.experiment import revised
from pslb_stream.simulation.hardness import hardness
from pslb_stream.simulation.planning import (
    alternatives,
    check_baseline,
    default_baseline,
    forecast,
    steady_world,
)
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.status import QUESTIONS
from pslb_stream.tables import require

from .terminal import print_table, progress_bars, say

_GAPS = (0, 1, 2, 5, 10)  # In epsilons.

Row = dict[str, Any]


def make_plan(
    data: dict[str, Any], gaps: list[float] | None, baseline: float | None, noise_sd: float | None,
    trials: int, seed: int,
) -> Row:  # fmt: skip
    experiment, notes = _plannable(Experiment.from_dict(data))
    known = (
        Scenario.from_dict(data).revised(target=experiment.target) if "simulation" in data else None
    )
    if baseline is None:
        baseline = default_baseline(experiment, known)
    noise_sd = known.world.noise_sd if known and noise_sd is None else noise_sd
    gaps = gaps or [float(f"{multiple * experiment.epsilon:.6g}") for multiple in _GAPS]
    check_baseline(experiment, baseline, gaps)

    def estimate(scenario: Scenario) -> Row:
        result, day = forecast(scenario, trials, seed), experiment.events_per_day
        days = result.median_events / day if day and result.median_events else None
        return msgspec.structs.asdict(result) | {"median_days": days}

    with progress_bars() as bars:
        worlds = {
            gap: world
            for gap in gaps
            if (world := steady_world(experiment, baseline, gap, noise_sd))
        }
        require(
            bool(worlds),
            "None of these gaps fits the declared ranges. Try other --gaps or --baseline.",
        )
        rows = [
            {"gap": gap} | estimate(world)
            for gap, world in bars.track(worlds.items(), description="Gaps")
        ]
        middle = rows[len(rows) // 2]
        changes = [
            {"change": change} | estimate(world)
            for change, other in bars.track(
                list(alternatives(experiment, baseline, middle["gap"])), description="Declarations"
            )
            if (world := steady_world(other, baseline, middle["gap"], noise_sd))
        ]
        changes.sort(key=_wait)
        instance = known and estimate(known) | msgspec.structs.asdict(hardness(known))
    return {
        "experiment": experiment.name,
        "target": experiment.target,
        "baseline": baseline,
        "events_per_day": experiment.events_per_day,
        "trials": trials,
        "gaps": rows,
        "alternatives_gap": middle["gap"],
        "alternatives": changes,
        "best_change": changes[0]["change"]
        if changes and _wait(changes[0]) < _wait(middle)
        else None,
        "known_instance": instance,
        "notes": notes,
    }


def _wait(row: Row) -> float:
    return float(row["median_events"] or "inf")


def _plannable(experiment: Experiment) -> tuple[Experiment, list[str]]:
    notes = [
        "These are simulated estimates, with the same lead in every regime. Leads that swing "
        "take longer."
    ]
    if experiment.target == "per-regime":
        notes.append(
            "They are for the long-run question. `pslb simulate` times the per-regime one."
        )
        experiment = revised(experiment, target="long-run")
    if experiment.target == "long-run" and Design.of(experiment).max_length is None:
        notes.append(
            "They are for the observed question: a long-run decision needs regimes.max_length."
        )
        experiment = revised(experiment, target="observed")
    if (
        experiment.target == "long-run"
        and experiment.rules != "default"
        and "betting" not in experiment.rules
    ):
        notes.append(
            "They are for the betting rule, which your rules leave out. The paper's rules take "
            "far longer."
        )
    if experiment.sampler == "adaptive":
        notes.append("They keep the adaptive sampler at its starting split, so it may be quicker.")
    if experiment.events_per_day is None:
        notes.append("Pass --events-per-day to see days.")
    return experiment, notes


def _cells(row: Row, per_day: float | None) -> list[str]:
    def show(events: int | None, unit: float, digits: int) -> str:
        return (
            f"over {row['limit'] / unit:,.0f}" if events is None else f"{events / unit:,.{digits}f}"
        )

    units = [(1.0, 0)] + ([(per_day, 1)] if per_day else [])
    return [show(row[key], *unit) for key in ("median_events", "slow_events") for unit in units]


def print_plan(plan: Row) -> None:
    day = plan["events_per_day"]
    headings = (
        ["median events", "days", "9 runs in 10", "days"]
        if day
        else ["median events", "9 runs in 10"]
    )
    say(f"Time to decide which arm is best {QUESTIONS[plan['target']]}", "bold")
    say(
        f"The other arms average {plan['baseline']:g} (--baseline). {plan['trials']} runs for "
        "each row."
    )
    print_table(
        ["lead of the best arm", *headings],
        ([f"{row['gap']:g}", *_cells(row, day)] for row in plan["gaps"]),
    )
    say()
    say(f"With a lead of {plan['alternatives_gap']:g} and one declaration changed", "bold")
    print_table(
        ["change", *headings], ([row["change"], *_cells(row, day)] for row in plan["alternatives"])
    )
    if plan["best_change"]:
        say(
            f"{plan['best_change']} would shorten it most. Declare it only if it is true of your "
            "case."
        )
    if instance := plan["known_instance"]:
        say()
        say("In the world of the [simulation] table", "bold")
        print_table(["", *headings], [["pslb", *_cells(instance, day)]])
        say(
            f"The paper's lower bound for a long-run decision is {instance['lower_bound']:,.0f} "
            f"events: {instance['noise_bound']:,.0f} for the noise (taken as Gaussian), and "
            f"{instance['segments']:.1f} segments. Its hardness terms, up to constants: "
            f"{instance['vector_term']:,.0f} events to learn the means, "
            f"{instance['distribution_term']:,.0f} to learn the shares, and "
            f"{instance['residual_term']:,.0f} for the rest."
        )
    say()
    say(" ".join(plan["notes"]), "dim")
