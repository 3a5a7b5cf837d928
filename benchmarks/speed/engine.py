"""The engine beside river's UCB loop, and as arms and features grow."""

import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from river import bandit

from helpers import experiment, fed, stream
from pslb_stream import Engine
from pslb_stream.simulation.catalog import CATALOG, builtin
from pslb_stream.simulation.timeline import Timeline

from ..report import table
from .measure import in_turns, seconds

BATCH, LOOP = 4_000_000, 100_000


def _against_river(name: str) -> list[str]:
    # An epsilon this small keeps every rule at work to the end.
    scenario = builtin(name).revised(epsilon=1e-5, min_events=10**9)
    arms, rewards = stream(scenario, BATCH)
    stamps = Timeline(scenario, 0).times(0, BATCH)
    moments = [None] * LOOP if stamps is None else stamps[:LOOP].tolist()
    few, names = rewards[:LOOP].tolist(), list(scenario.experiment.names)

    def river_loop() -> None:
        policy = bandit.UCB(delta=1)
        for reward in few:
            policy.update(policy.pull(names), reward)

    def our_loop() -> None:
        engine = Engine(scenario.experiment, 0)
        for reward, moment in zip(few, moments, strict=True):
            engine.observe(engine.next_arm(), reward, None, moment)
        engine.status()

    works = (
        river_loop,
        our_loop,
        lambda: fed(scenario.experiment, arms, rewards, None, stamps).status(),
    )
    times = in_turns(*(partial(seconds, work) for work in works))
    river, loop, batch = LOOP / times[0], LOOP / times[1], BATCH / times[2]
    return [
        f"`{name}`",
        f"{river:,.0f}",
        f"{loop:,.0f}",
        f"{loop / river:.1f}",
        f"{batch:,.0f}",
        f"{batch / river:.0f}",
    ]


def against_river() -> None:
    headings = [
        "scenario",
        "river's UCB loop",
        "`next_arm` and `observe`",
        "times river",
        "`observe_many`",
        "times river",
    ]
    table(
        "Engine, in events per second",
        headings,
        map(_against_river, CATALOG),
    )
    commands = [sys.executable, "-c", "pass"], [Path(sys.executable).with_name("pslb"), "--help"]
    runs = (partial(seconds, partial(subprocess.check_output, command)) for command in commands)
    bare, ours = in_turns(*runs, rounds=11)
    table(
        "Start-up, in seconds",
        ["", "Python alone", "`pslb --help`"],
        [["median of 11", f"{bare:.2f}", f"{ours:.2f}"]],
    )


def growth() -> None:
    rows, random, events = [], np.random.default_rng(0), 2_000_000
    for count, features in (
        (3, 0),
        (10, 0),
        (30, 0),
        (100, 0),
        (300, 0),
        (100, 2),
        (100, 10),
        (100, 50),
    ):
        arms = (
            {str(i): random.normal(size=features) for i in range(count)}
            if features
            else [str(i) for i in range(count)]
        )
        configured = experiment(arms=arms, epsilon=1e-5, regimes={"max_length": 50_000})
        setup = seconds(partial(Engine, configured))
        columns = Engine(configured, 0).next_arms(events), (random.random(events) < 0.1) * 1.0
        (time,) = in_turns(partial(seconds, partial(fed, configured, *columns)), rounds=3)
        tracemalloc.start()
        engine = fed(configured, *columns)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        sizes = (f"{size / 2**20:.2f}" for size in (held, peak, len(engine.save())))
        rows.append(
            [count, features or "none", f"{setup * 1000:.0f}", f"{time / events * 1e9:.0f}", *sizes]
        )
    headings = [
        "arms",
        "features",
        "set-up ms",
        "ns per event",
        "MB held",
        "MB at peak",
        "MB saved",
    ]
    table("Growth with arms and features (default rules, 2 million events)", headings, rows)


def several_metrics() -> None:
    rows, random, events = [], np.random.default_rng(0), 4_000_000
    arms, others = random.integers(0, 2, events), [f"m{i}" for i in range(4)]
    kinds = {
        "rates": 1.0 * (random.random((5, events)) < 0.1),
        "amounts": random.random((5, events)),
    }
    for kind, logged in (
        ("rates", None),
        ("amounts", None),
        ("amounts", 0.4 + 0.1 * random.random(events)),
    ):
        first, *rest = kinds[kind]
        keys = {"regimes": {"max_length": 50_000}, "epsilon": 1e-5, "min_propensity": 0.4}
        five = experiment(**keys, metrics={name: {"tolerance": 1e-5} for name in others})
        times = in_turns(
            partial(seconds, partial(fed, experiment(**keys), arms, first, logged)),
            partial(
                seconds,
                partial(fed, five, arms, first, logged, None, dict(zip(others, rest, strict=True))),
            ),
            rounds=3,
        )
        name = kind if logged is None else f"{kind}, with varying propensities"
        rows.append(
            [name, *(f"{t / events * 1e9:.0f}" for t in times), f"{times[1] / times[0]:.1f}"]
        )
    table("Several metrics, in ns per event", ["rewards", "one", "five", "times one"], rows)
