"""Simulated runs in the terminal."""

from statistics import fmean, median

from pslb_stream import Status
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import Trial
from pslb_stream.spec.experiment import epsilon_of
from pslb_stream.status import QUESTIONS
from pslb_stream.support.times import spoken_days

from .console import print_json, print_table, say
from .status import print_status

_MOST_ROWS = 20


def print_trials(
    scenario: Scenario, trials: list[Trial], status: Status | None, as_json: bool
) -> None:
    """Print how the runs ended, after the `status` of a single run."""
    experiment = scenario.experiment
    decided = [trial for trial in trials if trial.rule is not None]
    events = [trial.events for trial in decided]
    days = [trial.days for trial in decided if trial.days is not None]
    wrong = sum(trial.correct is False for trial in trials)
    undecided = len(trials) - len(decided)
    if as_json:
        print_json(
            {
                "experiment": experiment.name,
                "target": experiment.target,
                "epsilon": epsilon_of(experiment),
                "trials": trials,
                "mean_events": fmean(events) if events else None,
                "median_events": median(events) if events else None,
                "median_days": median(days) if days else None,
                "wrong": wrong,
                "undecided": undecided,
                "status": status,
            }
        )
        return
    if status is not None:
        print_status(status)
        say()
    question = QUESTIONS[experiment.target]
    say(f"Which arm is within {epsilon_of(experiment):g} of the best {question}?", "bold")
    headings = ["seed", "arm", "rule", "correct", "events"]
    if trials[0].days is not None:
        headings.append("time")
    print_table(headings, map(_cells, trials[:_MOST_ROWS]), words=4)
    if len(trials) > 1:
        summary = f"{len(trials):,} runs: {wrong} wrong, {undecided} undecided."
        if events:
            summary += f" Events to a decision: mean {fmean(events):,.0f},"
            summary += f" median {median(events):,.0f}."
        if days:
            summary += f" Median time: {spoken_days(median(days))}."
        say(summary, "bold")


def _cells(trial: Trial) -> list[str]:
    arm = trial.arm or ("by regime" if trial.rule else "undecided")
    correct = {True: "yes", False: "NO", None: "-"}[trial.correct]
    cells = [str(trial.seed), arm, trial.rule or "-", correct, f"{trial.events:,}"]
    if trial.days is not None:
        cells.append(spoken_days(trial.days))
    return cells
