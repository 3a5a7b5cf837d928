"""Worlds built to fool the learned rule and the betting rule's safe gap. In each, b trails a by
just over epsilon."""

from collections import Counter
from functools import partial
from statistics import median

import numpy as np

from helpers import codes, world
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Batch, Engine, run
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.simulation.timeline import Timeline
from pslb_stream.simulation.trials import DEFAULT_LIMIT, Trial, judged, run_trial

from ..report import table
from .runs import ours, rate, repeat

SHORT, EPSILON, RUNS = 4096, 0.05, 1000


def trap(
    regimes: list[tuple[float, float, float]], lengths: tuple[int, ...], **declare: int
) -> Scenario:
    """Return a world from each regime's share, a's mean and b's lead.

    The last lead is set to make b trail.
    """
    *known, (last, mean, _) = regimes
    lead = (-1.005 * EPSILON - sum(share * lead for share, _, lead in known)) / last
    means = [(share, [mean, mean + lead]) for share, mean, lead in (*known, (last, mean, lead))]
    declared = {"min_length": min(lengths), "max_count": len(regimes)} | declare
    return world(means, lengths, noise_sd=0.02, epsilon=EPSILON, declare=declared)


def traps() -> dict[str, Scenario]:
    even, rare = (
        [(0.5, 0.3, 0.1), (0.5, 0.7, 0)],
        [(0.45, 0.3, 0.02), (0.45, 0.6, 0.02), (0.1, 0.9, 0)],
    )
    return {
        "a declared regime that is rare and extreme": trap(rare, (SHORT, 6000)),
        "two regimes too close to tell apart": trap(
            [(0.4, 0.3, 0.05), (0.4, 0.301, 0.05), (0.2, 0.8, 0)], (SHORT,)
        ),
        "spells all at `min_length`, of two windows": trap(even, (SHORT,), max_length=SHORT + 1),
        "spells all at `min_length`, across the windows": trap(even, (SHORT + 300,)),
        "spells all at `max_length`": trap(even, (3 * SHORT,), min_length=SHORT),
        "a worst regime that is the usual one": trap([(0.1, 0.3, 0.4), (0.9, 0.7, 0)], (SHORT,)),
        "one regime more than declared": trap(rare, (SHORT, 6000), max_count=2),
    }


def straddling(scenario: Scenario, seed: int) -> Trial:
    """Run a stream that begins in the middle of a spell, so its first window may hold a change."""
    engine, skip = Engine(scenario.experiment, seed), SHORT - SHORT // 4
    simulator = Simulator(scenario, Engine(scenario.experiment, seed), seed, DEFAULT_LIMIT)
    for batch in simulator.batches():
        arms, rewards = np.asarray(batch.arms), np.asarray(batch.rewards)
        engine.observe_many(arms[skip:], rewards[skip:])
        skip = max(skip - len(arms), 0)
        if engine.held:
            break
        if decision := engine.decision:
            world = simulator.world.timeline
            return judged(scenario, world, seed, decision.events, decision.rule, decision.arm)
    return judged(scenario, simulator.world.timeline, seed, engine.events)


def warned_later(scenario: Scenario, seed: int) -> bool:
    """Return whether the warning stands a spell after the last regime has first appeared."""
    engine, timeline = Engine(scenario.experiment, seed), Timeline(scenario, seed)
    timeline.reach(2_000_000)
    firsts = [int(np.argmax(timeline.regimes == regime)) for regime in range(len(scenario.shares))]
    run(Simulator(scenario, engine, seed, int(timeline.edges[max(firsts) + 2])), engine)
    return "too_many_regimes" in codes(engine.status())


def under_attack() -> None:
    """Print how often the traps fool the learned rule."""
    worlds = traps()
    cases = [(name, ours, scenario) for name, scenario in worlds.items()]
    cases.insert(4, ("a first window that straddles a change", straddling, cases[2][2]))
    rows = []
    for name, method, scenario in cases:
        assert [scenario.is_good(arm, scenario.shares) for arm in "ab"] == [True, False], name
        trials = repeat(method, scenario, RUNS)
        learned = Counter(trial.rule for trial in trials)["learned"] / RUNS
        wrong, held = (sum(t.correct is mark for t in trials) for mark in (False, None))
        events = f"{median(trial.events for trial in trials):,.0f}"
        rows.append([name, rate(wrong, RUNS), held, f"{learned:.0%}", events])
    headings = ["world", "wrong", "held", "decided by the learned rule", "median events"]
    table("Traps for the learned rule at δ = 0.05 (1,000 runs)", headings, rows)
    extra = worlds["one regime more than declared"]
    warned = sum(in_parallel([partial(warned_later, extra, seed) for seed in range(200)]))
    print(f"Warned a spell after the extra regime came: {rate(warned, 200)} of 200 runs.\n")


def wrong_safe_gap(scenario: Scenario, worst: float, seed: int) -> bool:
    """Return whether b was ever called safe up to its `worst` gap, which is false."""
    claims = []

    def look(engine: Engine, _: Batch) -> None:
        verdict = engine.status().verdicts.long_run
        claims.append(verdict.safe_arm == "b" and (verdict.safe_gap or 0) >= worst)

    run_trial(scenario, seed, 250_000, look)
    return any(claims)


def safe_gaps() -> None:
    """Print how often the betting rule's safe gap is wrong."""
    worlds = {
        "a rare extreme regime": ([(0.95, [0.4, 0.41]), (0.05, [0.8, 0.208])], 0.592),
        "even swings": ([(0.5, [0.3, 0.5]), (0.5, [0.6202, 0.38])], 0.2402),
    }
    rows = []
    for name, (regimes, worst) in worlds.items():
        jobs = [partial(wrong_safe_gap, world(regimes), worst, seed) for seed in range(RUNS)]
        rows.append([name, rate(sum(in_parallel(jobs)), RUNS)])
    table("The betting rule's safe gap (1,000 runs)", ["world", "a wrong claim at any look"], rows)
