"""Simulated runs in the terminal."""

from statistics import fmean, median
from typing import Any

from pslb_stream import Experiment, Status
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import Trial
from pslb_stream.spec.experiment import control_of, epsilon_of
from pslb_stream.status import QUESTIONS
from pslb_stream.support.times import spoken_days

from .console import print_json, print_table, say
from .status import print_status

_MOST_ROWS = 20


def print_trials(
    scenario: Scenario, trials: list[Trial], status: Status | None, as_json: bool, verbose: bool
) -> None:
    """Print how the runs ended, after the `status` of a single run."""
    experiment = scenario.experiment
    summary = _summary(experiment, trials)
    if as_json:
        print_json(summary | {"status": status})
        return
    if status is not None:
        print_status(status, verbose)
        say()
    control = control_of(experiment)
    if experiment.duration is None or control is None:
        _print_decisions(experiment, trials, summary)
        return
    better = scenario.better_than(control)
    if better:
        say(f"In this world, better than {control}: {', '.join(better)}.", "bold")
    else:
        say(f"In this world, no arm is better than {control}.", "bold")
    if len(trials) == 1:
        say(f"This run {_what_it_did(trials[0])} after {_wait(trials[0])}: {_verdict(trials[0])}.")
        return
    if verbose:
        rows = ([str(t.seed), _what_it_did(t), _verdict(t), _wait(t)] for t in trials[:_MOST_ROWS])
        print_table(["seed", "answer", "verdict", "after"], rows, words=3)
        say()
    _print_answers(trials, summary)


def _summary(experiment: Experiment, trials: list[Trial]) -> dict[str, Any]:
    """Return what `--json` prints, apart from the status."""
    decided = [trial for trial in trials if trial.rule is not None]
    events = [trial.events for trial in decided]
    days = [trial.days for trial in decided if trial.days is not None]
    return {
        "experiment": experiment.name,
        "target": experiment.target,
        "epsilon": epsilon_of(experiment),
        "duration": experiment.duration,
        "trials": trials,
        "mean_events": fmean(events) if events else None,
        "median_events": median(events) if events else None,
        "mean_days": fmean(days) if days else None,
        "median_days": median(days) if days else None,
        "shipped": sum(trial.action == "ship" for trial in trials),
        "kept": sum(trial.action == "keep" for trial in trials),
        "missed": sum(trial.missed for trial in trials),
        "wrong": sum(trial.correct is False for trial in trials),
        "undecided": len(trials) - len(decided),
    }


# A plan that ships an arm or keeps the control.


def _print_answers(trials: list[Trial], summary: dict[str, Any]) -> None:
    """Print how often each answer came and after how long, and then the totals."""
    by_answer: dict[tuple[str, str], list[Trial]] = {}
    for trial in trials:
        by_answer.setdefault((_what_it_did(trial), _verdict(trial)), []).append(trial)
    rows = [
        [*answer, f"{len(runs):,}", f"{len(runs) / len(trials):.1%}", _wait(*runs)]
        for answer, runs in sorted(by_answer.items(), key=lambda item: -len(item[1]))
    ]
    print_table(["answer", "verdict", "runs", "share", "mean time"], rows[:_MOST_ROWS], words=2)
    totals = f"{len(trials):,} runs: {summary['shipped']:,} shipped, {summary['kept']:,} kept"
    if summary["undecided"]:
        totals += f", {summary['undecided']:,} held or given up"
    totals += f". {summary['wrong']:,} wrong, and {summary['missed']:,} missed a real gain."
    if answered := [trial for trial in trials if trial.rule is not None]:
        totals += f" Mean time to an answer: {_wait(*answered)}."
    say(totals, "bold")


def _what_it_did(trial: Trial) -> str:
    if trial.action is None:
        return "gave no answer"
    return f"{'shipped' if trial.action == 'ship' else 'kept'} {trial.arm}"


def _verdict(trial: Trial) -> str:
    if trial.correct is None:
        return "held, or past --max-events"
    if trial.missed:
        return "missed a real gain"
    return "right" if trial.correct else "WRONG"


def _wait(*trials: Trial) -> str:
    """Return how long these runs took on average, in days if they have a calendar."""
    if days := [trial.days for trial in trials if trial.days is not None]:
        return spoken_days(fmean(days))
    return f"{fmean(trial.events for trial in trials):,.0f} users"


# A decision that names the best arm.


def _print_decisions(experiment: Experiment, trials: list[Trial], summary: dict[str, Any]) -> None:
    question = QUESTIONS[experiment.target]
    say(f"Which arm is within {epsilon_of(experiment):g} of the best {question}?", "bold")
    headings = ["seed", "arm", "rule", "correct", "users"]
    if trials[0].days is not None:
        headings.append("time")
    print_table(headings, map(_cells, trials[:_MOST_ROWS]), words=4)
    if len(trials) > 1:
        totals = (
            f"{len(trials):,} runs: {summary['wrong']} wrong, {summary['undecided']} undecided."
        )
        if summary["mean_events"] is not None:
            totals += f" Users to a decision: mean {summary['mean_events']:,.0f},"
            totals += f" median {summary['median_events']:,.0f}."
        if summary["median_days"] is not None:
            totals += f" Median time: {spoken_days(summary['median_days'])}."
        say(totals, "bold")


def _cells(trial: Trial) -> list[str]:
    arm = trial.arm or ("by regime" if trial.rule else "undecided")
    correct = {True: "yes", False: "NO", None: "-"}[trial.correct]
    cells = [str(trial.seed), arm, trial.rule or "-", correct, f"{trial.events:,}"]
    if trial.days is not None:
        cells.append(spoken_days(trial.days))
    return cells
