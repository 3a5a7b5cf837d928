"""Which runs the paper's experiments need, and how their results compare with the published."""

import csv
import math
from collections.abc import Sequence
from importlib import resources
from statistics import fmean, stdev
from typing import Any

import numpy as np

from pslb_stream.design import Design
from pslb_stream.paper.naive import Naive
from pslb_stream.simulation.by_sums import run_by_sums
from pslb_stream.simulation.catalog import builtin, paper_epsilon
from pslb_stream.simulation.hardness import hardness
from pslb_stream.simulation.oracles import run_oracle
from pslb_stream.simulation.planning import quick_trial
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import Trial, outcome, run_together
from pslb_stream.spec.experiment import epsilon_of

Row = dict[str, Any]

PUBLISHED_TRIALS = 20
# A result matches if it is within this share of the published one, or for PSεBAI⁺ within noise.
TOLERANCE = 0.10
NAIVE_TOLERANCE = 0.03
# The paper numbers its values of epsilon by k. A quick study runs these.
_QUICK = (7, 9, 12)


def published(quick: bool = False) -> list[Row]:
    """Return the paper's results, with a row for each setting that it ran, or a `quick` few."""
    lines = resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return [
        {key: float(value) if value else None for key, value in row.items()}
        for row in rows
        if not quick or float(row["k"]) in _QUICK
    ]


def _scenario(row: Row) -> Scenario:
    """Return the paper's instance with the settings of one published row."""
    paper = builtin("paper")
    design = Design.of(paper.experiment)
    lengths = {
        key: round(getattr(design, key) * row["length_factor"])
        for key in ("min_length", "max_length")
    }
    return paper.revised(
        epsilon=paper_epsilon(int(row["k"])),
        regimes=lengths,
        paper={"detect_every": int(row["gamma"])},
    )


def run_methods(rows: list[Row], seed: int) -> list[dict[str, Trial]]:
    """Run one trial of every method for each row. They all meet the same segments."""
    scenarios = [_scenario(row) for row in rows]
    papers = run_together([scenario.revised(rules="paper") for scenario in scenarios], seed)
    return [
        {"psebai": paper} | _other_methods(row, scenario, seed)
        for row, scenario, paper in zip(rows, scenarios, papers, strict=True)
    ]


def _other_methods(row: Row, scenario: Scenario, seed: int) -> dict[str, Trial]:
    if row["naive_events"] is None:
        return {"default": quick_trial(scenario, seed)}
    naive = Naive(Design.of(scenario.experiment), scenario.experiment.delta)
    return {
        "default": outcome(scenario, seed),
        "naive": run_by_sums(scenario, naive, seed, min(scenario.event_lengths), 10**11),
        "debai": run_oracle(scenario, seed, by_length=False),
        "debai_beta": run_oracle(scenario, seed, by_length=True),
    }


def compare(sources: list[Row], results: Sequence[list[dict[str, Trial]]]) -> list[Row]:
    """Return a row for each published one, from what `run_methods` gave for each seed."""
    return [_compare(source, trials) for source, *trials in zip(sources, *results, strict=True)]


def _compare(source: Row, results: Sequence[dict[str, Trial]]) -> Row:
    """Return our means beside one published row's, and whether they match."""
    scenario = _scenario(source)
    epsilon = epsilon_of(scenario.experiment)
    bound = hardness(scenario)
    second, best = np.sort(scenario.shares @ scenario.means)[-2:]
    row: Row = {
        "length_factor": source["length_factor"],
        "gamma": int(source["gamma"]),
        "k": int(source["k"]),
        "epsilon": epsilon,
        "inverse_gap_squared": float(1 / (best - second + epsilon) ** 2),
        "published_events": source["events"],
        "published_segments": source["segments"],
        "published_naive_events": source["naive_events"],
        "lower_bound_events": bound.lower_bound,
        "lower_bound_segments": bound.segments,
    }
    for method in results[0]:
        row[f"{method}_events"] = fmean(result[method].events for result in results)
        row[f"{method}_segments"] = fmean(result[method].segments for result in results)
    spread = stdev(result["psebai"].events for result in results)
    error = math.sqrt(spread**2 / len(results) + source["events_sd"] ** 2 / PUBLISHED_TRIALS)
    row["matches"] = abs(row["psebai_events"] - source["events"]) <= max(
        TOLERANCE * source["events"], 3 * error
    )
    if source["naive_events"] is not None:
        row["naive_matches"] = (
            abs(row["naive_events"] / source["naive_events"] - 1) <= NAIVE_TOLERANCE
        )
    row["not_correct"] = sum(not trial.correct for result in results for trial in result.values())
    return row
