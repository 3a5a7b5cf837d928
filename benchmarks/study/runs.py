"""Many seeded runs on all cores."""

from collections.abc import Callable
from functools import partial

from scipy.stats import binomtest

from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream.simulation.ordinary import run_ordinary
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import DEFAULT_LIMIT, Trial, outcome


def ours(scenario: Scenario, seed: int) -> Trial:
    """Run pslb's engine once."""
    return outcome(scenario, seed)


def ordinary(scenario: Scenario, seed: int) -> Trial:
    """Run an ordinary sequential test once, for comparison."""
    return run_ordinary(scenario, seed, DEFAULT_LIMIT)


def repeat(method: Callable[[Scenario, int], Trial], scenario: Scenario, count: int) -> list[Trial]:
    """Run a method with each of the first `count` seeds."""
    return list(in_parallel([partial(method, scenario, seed) for seed in range(count)]))


def rate(count: int, runs: int) -> str:
    """Write a share of the runs, with its 95% Clopper-Pearson interval."""
    low, high = binomtest(count, runs).proportion_ci()
    return f"{count / runs:.1%} ({low:.1%} to {high:.1%})"


def error_rate(trials: list[Trial]) -> str:
    """Write the share of wrong runs. One that never decided counts as wrong."""
    return rate(sum(not trial.correct for trial in trials), len(trials))
