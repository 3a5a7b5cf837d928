"""Lift intervals, stops and gates, in worlds built to break them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np

from helpers import coins, experiment
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Engine
from pslb_stream.design import Design
from pslb_stream.rules.control_comparison import ControlComparison
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.spec.metrics import metrics_of
from pslb_stream.stats.cells import Scorer

from ..report import table
from .calendar import traps
from .runs import rate

RUNS, EVENTS, CELL = 1000, 2**16, 256
STEPS = np.arange(EVENTS) / EVENTS
EVEN, RAMP = np.full(EVENTS, 0.5), np.minimum(0.05 + 0.9 * STEPS, 0.5)
SWINGS = np.where(np.arange(EVENTS) // 3000 % 2, [[0.05], [0.12]], [[0.3], [0.22]])
FADING = np.array([0.3 - 0.25 * STEPS, (0.3 - 0.25 * STEPS) * (1.4 - 0.8 * STEPS)])
RARE = np.array([[0.01], [0.012]]) + 0 * STEPS
# The arms' chances of a reward, the second arm's share, and whether rewards are skewed amounts.
WORLDS = {
    "rates and lift swing": (SWINGS, EVEN, False),
    "rates and lift fade, under a ramp from 5%": (FADING, RAMP, False),
    "rare orders of skewed size": (RARE, EVEN, True),
}


def cells_of(design, arms, rewards, logged=None) -> tuple[ControlComparison, np.ndarray]:
    """Return the comparison and the sums at every cell's end, to look without a status."""
    runs = Scorer(design).score(arms, design.rescale(rewards), logged, design.weights, CELL)
    return ControlComparison(design, 0), np.concatenate([cells.running for cells in runs])


def misses(world: str, intervals: str, seed: int) -> bool:
    """Return whether an interval for the difference or the lift misses the truth at any look."""
    (chances, shares, skewed), random = WORLDS[world], np.random.default_rng(seed)
    arms = (random.random(EVENTS) < shares).astype(int)
    rewards = 1.0 * (random.random(EVENTS) < chances[arms, np.arange(EVENTS)])
    rewards *= random.beta(0.7, 6, EVENTS) if skewed else 1
    truth = (chances * (0.7 / 6.7 if skewed else 1)).cumsum(axis=1) / np.arange(1, EVENTS + 1)
    declared = experiment(epsilon=0.002, min_propensity=shares.min(), intervals=intervals)
    comparison, running = cells_of(
        Design.of(declared), arms, rewards, np.where(arms, shares, 1 - shares)
    )
    for cell in np.unique(np.geomspace(1, len(running), 40).astype(int)):
        bounds, (control, arm) = (
            comparison.bounds(running[cell - 1], 1.0),
            truth[:, cell * CELL - 1],
        )
        for estimates, value in (
            (bounds.difference, arm - control),
            (bounds.lift, arm / control - 1),
        ):
            if estimates.lower[1] > value or estimates.upper[1] < value:
                return True
    return False


def gated(rates: tuple[float, float], guard: tuple[float, float], seed: int) -> str:
    """Return the gate's answer at the first cell that can have one, on errors and a guardrail."""
    metrics = {"slow": {"tolerance": 0.01}}
    declared = experiment(goal="min", epsilon=0.004, target="observed", metrics=metrics)
    arms, errors = coins(rates, 4 * EVENTS, seed)
    slow = 1.0 * (np.random.default_rng([seed, 1]).random(len(arms)) < np.array(guard)[arms])
    main, sums = cells_of(Design.of(declared), arms, errors)
    other, others = cells_of(
        Design.of(declared).for_metric(metrics_of(declared)["slow"]), arms, slow
    )
    within = main.within(sums, 1.0, 0.004)[:, 1]
    failed = (main.behind(sums, 1.0, 0)[:, 1] & ~within) | other.behind(others, 1.0, 0.01)[:, 1]
    answered = failed | (within & other.within(others, 1.0, 0.01)[:, 1])
    if not answered.any():
        return "open"
    engine, end = Engine(declared), CELL * (int(answered.argmax()) + 1)
    engine.observe_many(arms[:end], errors[:end], metrics={"slow": slow[:end]})
    return engine.status().gates[0].result


def dead_variant(seed: int) -> int:
    """Return the events that it takes to stop an arm that never converts."""
    engine, (arms, rewards) = Engine(experiment(epsilon=0.001)), coins([0.029, 0], 20_000, seed)
    while engine.status().recommendation.action != "stop" and engine.events < len(arms):
        engine.observe_many(*(column[engine.events :][:500] for column in (arms, rewards)))
    return engine.events


def watched(scenario: Scenario, seed: int, limit: int) -> Counter[str]:
    """Count whether a stop ever came, and whether the long-run interval ever missed the truth."""
    engine, found = Engine(scenario.experiment, seed), Counter[str]()
    truth = np.diff(scenario.long_run_shares @ scenario.means)[0]
    for batch in Simulator(scenario, engine, seed, limit).batches():
        engine.observe_many(batch.arms, batch.rewards, times=batch.times)
        found["stop"] |= engine.status().recommendation.action == "stop"
    (main,) = engine.status().comparisons  # It only narrows, so the last look misses if any did.
    shown = main.long_run_lower is not None
    found["missed"] = shown and not main.long_run_lower <= truth <= main.long_run_upper
    return found


def _many(job: Callable[[int], object]) -> list:
    return list(in_parallel([partial(job, seed) for seed in range(RUNS)]))


def coverage() -> None:
    """Print how often the exact and the asymptotic intervals miss."""
    rows = [
        [
            name,
            *(
                rate(sum(_many(partial(misses, name, kind))), RUNS)
                for kind in ("exact", "asymptotic")
            ),
        ]
        for name in WORLDS
    ]
    table("Lifts and gates", ["an interval ever misses", "exact", "asymptotic"], rows)


def gates() -> None:
    """Print the gate's answers for builds at and near its limits."""
    cases = {
        "identical builds": ((0.02, 0.02), (0.05, 0.05)),
        "worse by 1.005 ε": ((0.02, 0.02402), (0.05, 0.05)),
        "past a guardrail by 0.5%": ((0.02, 0.02), (0.05, 0.06005)),
        "exactly at a guardrail's tolerance": ((0.02, 0.01), (0.05, 0.06)),
    }
    rows = []
    for name, case in cases.items():
        results = Counter(_many(partial(gated, *case)))
        rows.append([name, *(results[key] for key in ("pass", "fail", "open"))])
    table(
        "The gate's first answer (1,000 runs)", ["candidate", "pass", "fail", "inconclusive"], rows
    )


def stops() -> None:
    """Print how soon a dead arm is stopped, and how often stops come in other worlds."""
    events = _many(dead_variant)
    print(
        f"The dead variant stops after a median {median(events):,.0f}, at most {max(events):,}.\n"
    )
    rows = []
    for name, scenario, limit in (
        ("`shop`, for 14 days", builtin("shop"), 700_000),
        ("a rare worst day, for 30 days", traps()["a rare worst day"], 60_000),
    ):
        found = sum(_many(partial(watched, scenario, limit=limit)), Counter[str]())
        rows.append([name, rate(found["stop"], RUNS), rate(found["missed"], RUNS)])
    table("Stops", ["world", "a stop", "the long-run interval misses"], rows)
