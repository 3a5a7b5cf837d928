"""The work behind `pslb simulate`."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np

from pslb_stream import Batch, Engine, Experiment, Status
from pslb_stream.design import Design
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import Trial, run_trial
from pslb_stream.status import QUESTIONS
from pslb_stream.tables import require

from ..parallel import in_parallel
from .terminal import print_json, print_status, print_table, progress_bars, say
from .watching import Watch

_MOST_ROWS = 20


def check_decidable(experiment: Experiment) -> None:
    require(
        Design.of(experiment).max_length is not None or experiment.target != "long-run",
        "A long-run decision needs regimes.max_length. Declare it, or pass --max-regime or "
        "--target observed.",
    )


def run_trials(
    scenario: Scenario, seeds: Sequence[int], limit: int, watch: Watch, log: Path | None
) -> tuple[list[Trial], Status]:
    """The first run happens here, where it can be watched and written. The rest use all cores."""
    with progress_bars() as bars, log.open("wb") if log else nullcontext() as file:
        task = bars.add_task("Simulating", total=len(seeds))

        def on_batch(engine: Engine, batch: Batch) -> None:
            watch.update(engine.events, engine.status)
            if not bars.disable:
                bars.update(task, completed=engine.status().progress)
            if file is not None:
                from ..log_writer import write_events

                arms, weights = np.asarray(batch.arms), Design.of(engine.experiment).weights
                logged = (
                    weights[arms] if batch.propensities is None else np.asarray(batch.propensities)
                )
                rewards, first = np.asarray(batch.rewards), batch.position == len(arms)
                write_events(file, engine.experiment.names, arms, rewards, logged, header=first)

        trial, status = run_trial(scenario, seeds[0], limit, on_batch)
        trials = [trial]
        for trial, _ in in_parallel(
            [partial(run_trial, scenario, seed, limit) for seed in seeds[1:]]
        ):
            trials.append(trial)
            bars.update(task, completed=len(trials))
    return trials, status


def print_trials(
    scenario: Scenario, trials: list[Trial], status: Status | None, as_json: bool
) -> None:
    experiment = scenario.experiment
    events = [trial.events for trial in trials if trial.rule is not None]
    wrong, undecided = sum(trial.correct is False for trial in trials), len(trials) - len(events)
    if as_json:
        print_json(
            {
                "experiment": experiment.name,
                "target": experiment.target,
                "epsilon": experiment.epsilon,
                "trials": trials,
                "mean_events": fmean(events) if events else None,
                "median_events": median(events) if events else None,
                "wrong": wrong,
                "undecided": undecided,
                "status": status,
            }
        )
        return
    if status is not None:
        print_status(status)
        say()
    say(
        f"Which arm is within {experiment.epsilon:g} of the best {QUESTIONS[experiment.target]}?",
        "bold",
    )
    verdicts = {True: "yes", False: "NO", None: "-"}
    print_table(
        ["seed", "arm", "rule", "correct", "events"],
        (
            [
                str(t.seed),
                t.arm or ("by regime" if t.rule else "undecided"),
                t.rule or "-",
                verdicts[t.correct],
                f"{t.events:,}",
            ]
            for t in trials[:_MOST_ROWS]
        ),
        words=4,
    )
    if len(trials) > 1:
        typical = (
            f" Events to a decision: mean {fmean(events):,.0f}, median {median(events):,.0f}."
            if events
            else ""
        )
        say(f"{len(trials):,} runs: {wrong} wrong, {undecided} undecided.{typical}", "bold")
