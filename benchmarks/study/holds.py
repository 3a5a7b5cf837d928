"""How often healthy streams are held, and how often broken ones get through."""

from collections import Counter
from functools import partial

import numpy as np

from broken import LATENCY, late_conversions, slow_canary
from helpers import coins, experiment
from pslb_adapters.ingest.settings import ServiceSettings
from pslb_adapters.kafka.checkpoints import new_ingestor
from pslb_adapters.runtime.definition import Definition
from pslb_adapters.runtime.ingestor import Ingestor
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Experiment
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.simulation.trials import DEFAULT_LIMIT
from pslb_stream.spec.metrics import metrics_of

from ..report import table
from .runs import rate

HEALTHY = {"shop": 250, "weekly": 150, "small-shop": 250, "flat": 250, "paper": 100}
BAD_ROWS, LATE_REWARDS, STRAGGLERS, RUNS = 0.003, 0.02, 0.01, 200


def ingestor_for(declared: Experiment) -> Ingestor:
    return new_ingestor(Definition(declared, ServiceSettings()))


def lose(ingestor: Ingestor, cause: str, arms: np.ndarray, rewards, counted=None) -> None:
    declared = ingestor.engine.experiment
    rejections, main = ingestor.counters.rejections, metrics_of(declared)[declared.metric]
    rejections.count(cause, len(arms))
    for (arm, reward), times in Counter(zip(arms.tolist(), rewards, strict=True)).items():
        rejections.lose(declared.names[arm], main, reward, counted, times)


def blemished(name: str, seed: int) -> Counter[str]:
    """Bad rows, rewards that miss their window, and events up to an hour out of order."""
    scenario, random = builtin(name), np.random.default_rng([seed, 12])
    ingestor, ever = ingestor_for(scenario.experiment), False
    for batch in Simulator(scenario, ingestor.engine, seed, DEFAULT_LIMIT).batches():
        arms, rewards, times, chance = (
            batch.arms,
            batch.rewards,
            batch.times,
            random.random(len(batch.arms)),
        )
        bad, late = chance < BAD_ROWS, (chance > 1 - LATE_REWARDS) & (rewards != 0)
        lose(ingestor, "bad_reward", arms[bad], [None] * bad.sum())
        lose(ingestor, "late_reward", arms[late], rewards[late].round(2).tolist(), 0.0)
        order = np.flatnonzero(~bad)
        if times is not None:
            delays = 3600 * np.maximum(
                random.random(len(order)) / STRAGGLERS - 1 / STRAGGLERS + 1, 0
            )
            order = order[np.argsort(times[order] + delays, kind="stable")]
        ingestor.engine.observe_many(
            arms[order], (rewards * ~late)[order], None, None if times is None else times[order]
        )
        ingestor.settle(0)
        held = bool(ingestor.status().held)
        ever |= held
        if ingestor.has_decided:
            return Counter(held=held, ever=ever)
    raise AssertionError("no decision")


def healthy() -> None:
    rows, total = [], Counter[str]()
    for name, runs in HEALTHY.items():
        tally = sum(
            in_parallel([partial(blemished, name, seed) for seed in range(runs)]), Counter()
        )
        rows.append([f"`{name}`", runs, tally["held"], tally["ever"]])
        total += tally
    runs = sum(HEALTHY.values())
    rows.append(["all", f"{runs:,}", rate(total["held"], runs), rate(total["ever"], runs)])
    table("Holds", ["healthy, with blemishes", "runs", "decision held", "held at any time"], rows)


def rejected_canary(seed: int) -> Ingestor:
    ingestor, (arms, rewards) = ingestor_for(experiment(**LATENCY)), slow_canary(20_000, seed)
    return in_parts(ingestor, arms, rewards, rewards > 2000, "reward_out_of_range")


def missed_window(seed: int) -> Ingestor:
    ingestor, (arms, rewards) = (
        ingestor_for(experiment(target="observed", epsilon=0.005)),
        coins([0.05, 0.08], 60_000, seed),
    )
    late = (arms * rewards > 0) & (np.random.default_rng([seed, 1]).random(len(arms)) < 0.7)
    return in_parts(ingestor, arms, rewards, late, "late_reward", 0.0)


def in_parts(ingestor: Ingestor, arms, rewards, lost, cause: str, counted=None) -> Ingestor:
    for part in np.array_split(np.arange(len(arms)), 100):
        gone = part[lost[part]]
        lose(ingestor, cause, arms[gone], rewards[gone].tolist(), counted)
        kept = part if counted is not None else part[~lost[part]]
        ingestor.engine.observe_many(arms[kept], (rewards * ~lost)[kept])
        ingestor.settle(0)
        if ingestor.has_decided:
            break
    return ingestor


def whole(declared: Experiment, *columns) -> Ingestor:
    ingestor = ingestor_for(declared)
    ingestor.engine.observe_many(*columns)
    ingestor.settle(0)
    return ingestor


def six_hours_late(seed: int) -> Ingestor:
    return whole(experiment(target="observed", epsilon=0.01), *late_conversions(seed=seed))


def lost_exposures(seed: int) -> Ingestor:
    arms, rewards = coins([0.1, 0.11], 150_000, seed)
    kept = np.random.default_rng([seed, 1]).random(len(arms)) > 0.25 * (1 - arms) * (1 - rewards)
    return whole(experiment(target="observed", epsilon=0.005), arms[kept], rewards[kept])


def broken_run(make, seed: int) -> Counter[str]:
    ingestor = make(seed)
    shipped = (decision := ingestor.status().decision) and decision.arm
    held = bool(ingestor.status().held)
    ingestor.engine.accept_warnings(ingestor.engine.held)
    unheld = ingestor.engine.decision and ingestor.engine.decision.arm
    return Counter(fooled=unheld == "a", held=held, wrong=shipped == "a")


def broken() -> None:
    cases = {
        "6% of a canary's requests are out of range": rejected_canary,
        "70% of the better arm's conversions miss the window": missed_window,
        "the better arm's conversions come six hours late": six_hours_late,
        "a quarter of the worse arm's zeros are lost": lost_exposures,
    }
    rows = []
    for name, make in cases.items():
        tally = sum(
            in_parallel([partial(broken_run, make, seed) for seed in range(RUNS)]), Counter()
        )
        rows.append([name, *(tally[key] for key in ("fooled", "held", "wrong"))])
    table(
        "Broken streams (200 runs)",
        ["broken", "the rules are fooled", "held", "wrong and not held"],
        rows,
    )
