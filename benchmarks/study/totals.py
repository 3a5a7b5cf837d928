"""Totals: whether they decide as their events do, and worlds built to fool the observed rule."""

from functools import partial

import numpy as np

from helpers import MONDAY, as_totals, experiment, timed_stream
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Engine
from pslb_stream.simulation.catalog import builtin

from ..report import table
from .runs import rate

DAY, RUNS, DAYS, EPSILON = 86_400, 1000, 60, 0.01


def agree(name: str, seed: int) -> bool:
    """Return whether a world's events and their daily totals come to the same decision."""
    scenario = builtin(name)
    configured, traffic = scenario.experiment, int(scenario.experiment.events_per_day)
    arms, rewards, _, times = timed_stream(scenario, 70 * traffic, seed)
    events, summed = Engine(configured), Engine(configured)
    events.observe_many(arms, rewards, None, times)
    summed.observe_totals(as_totals(configured.names, arms, rewards, times, DAY))
    for engine in (events, summed):
        engine.complete_until(times[-1] // DAY * DAY)
    return events.decision == summed.decision


def fooled(world: str, seed: int) -> tuple[bool, bool]:
    """Return whether b, just over epsilon behind, is ever named, and whether an interval misses."""
    random, wrong, missed = np.random.default_rng(seed), False, False
    engine = Engine(experiment(epsilon=EPSILON, target="observed", min_propensity=0.05))
    for day in range(DAYS):
        level = random.choice([0.05, 0.6]) if "level" in world else 0.3
        share = min(0.05 + day / 40, 0.5) if "ramp" in world else 0.5
        size = int(random.choice([200, 10**7]) if "size" in world else 2000)
        count = random.binomial(size, share)
        for arm, events, chance, mean in (
            ("a", size - count, 1 - share, level),
            ("b", count, share, level - 1.005 * EPSILON),
        ):
            total = {"arm": arm, "count": events, "sum": random.binomial(events, mean)}
            if "amounts" in world:  # Half of each reward is certain, and squares are not given.
                total["sum"] = (total["sum"] + events * mean) / 2
            engine.observe_totals([total | {"time": MONDAY + DAY * day, "propensity": chance}])
        status = engine.status()
        gap = status.comparisons[0]
        wrong |= status.verdicts.observed.arm == "b"
        missed |= gap.lower is not None and not gap.lower <= -1.005 * EPSILON <= gap.upper
    return wrong, missed


def totals() -> None:
    """Print both comparisons."""
    rows = [
        [f"`{name}`", sum(in_parallel([partial(agree, name, seed) for seed in range(100)]))]
        for name in ("shop", "weekly", "small-shop")
    ]
    table("The same decision on the same day (100 runs)", ["world", "runs"], rows)
    rows = []
    for world in (
        "days of two levels, 5% and 60%",
        "those levels, and days of two sizes, 200 and 10 million",
        "those levels, under a ramp from 5%",
        "amounts without squares",
    ):
        found = np.array(list(in_parallel([partial(fooled, world, s) for s in range(RUNS)])))
        rows.append([world, *(rate(int(count), RUNS) for count in found.sum(axis=0))])
    headings = ["world", "a wrong verdict, ever", "the interval misses, ever"]
    table("Daily totals at δ = 0.05 (1,000 runs)", headings, rows)
