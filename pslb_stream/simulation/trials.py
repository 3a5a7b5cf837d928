"""Running a scenario to its decision, and judging the decision against the truth."""

from collections.abc import Callable, Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from ..engine import Engine
from ..source import Batch, run
from ..spec.experiment import control_of
from ..status import Status
from .scenario import Scenario
from .simulator import Simulator
from .timeline import Timeline

DEFAULT_LIMIT = 200_000_000


class Trial(msgspec.Struct, frozen=True):
    """How one run ended: which `rule` named which `arm` after how many `events`, and was it right.

    If it reached its limit undecided, `arm`, `rule` and `correct` are None. `segments` counts the
    spells that had begun, or under a calendar the periods, and `days` is then how long they took.

    A plan with a control has the `action` "ship" or "keep". It is wrong only if it ships an arm
    that is no better than the control. If it keeps the control beside a better arm, it `missed`.
    """

    seed: int
    arm: str | None
    events: int
    rule: str | None
    correct: bool | None
    segments: int
    days: float | None = None
    action: str | None = None
    missed: bool = False


def run_trial(
    scenario: Scenario,
    seed: int,
    limit: int = DEFAULT_LIMIT,
    on_batch: Callable[[Engine, Batch], object] | None = None,
) -> tuple[Trial, Status]:
    """Run an engine to its decision or to `limit` events, and return the trial and its status."""
    trial, engine = _run(scenario, seed, limit, on_batch)
    return trial, engine.status()


def outcome(scenario: Scenario, seed: int, limit: int = DEFAULT_LIMIT) -> Trial:
    """Return what `run_trial` does, without the cost of a status."""
    trial, _ = _run(scenario, seed, limit, None)
    return trial


def _run(
    scenario: Scenario, seed: int, limit: int, on_batch: Callable[[Engine, Batch], object] | None
) -> tuple[Trial, Engine]:
    engine = Engine(scenario.experiment, seed)
    simulator = Simulator(scenario, engine, seed, limit)
    watch = None if on_batch is None else lambda batch: on_batch(engine, batch)
    run(simulator, engine, until_decided=True, on_batch=watch)
    return _judge(scenario, engine, simulator.world.timeline, seed), engine


def run_together(scenarios: Sequence[Scenario], seed: int) -> list[Trial]:
    """Return each scenario's trial from one stream. They must share a world and fixed weights."""
    engines = undecided = [Engine(scenario.experiment, seed) for scenario in scenarios]
    simulator = Simulator(scenarios[0], Engine(scenarios[0].experiment, seed), seed, DEFAULT_LIMIT)
    for batch in simulator.batches():
        for engine in undecided:
            engine.observe_many(batch.arms, batch.rewards, times=batch.times)
        undecided = [engine for engine in undecided if not (engine.decision or engine.held)]
        if not undecided:
            break
    pairs = zip(scenarios, engines, strict=True)
    return [_judge(*pair, simulator.world.timeline, seed) for pair in pairs]


def _judge(scenario: Scenario, engine: Engine, timeline: Timeline, seed: int) -> Trial:
    decision = engine.decision
    if decision is None:  # Or held.
        return judged(scenario, timeline, seed, engine.events)
    trial = judged(scenario, timeline, seed, decision.events, decision.rule, decision.arm)
    if decision.target == "per-regime":  # That target names an arm for each regime instead.
        return replace(trial, correct=_regimes_correct(scenario, engine.status()))
    return trial


def judged(
    scenario: Scenario,
    timeline: Timeline,
    seed: int,
    events: int,
    rule: str | None = None,
    arm: str | None = None,
) -> Trial:
    """Return the trial of a run that ended after `events`, with any arm that `rule` named."""
    trial = Trial(
        seed, arm, events, rule, None, timeline.pieces_begun(events), timeline.days(events)
    )
    if arm is None:
        return trial
    control = control_of(scenario.experiment)
    if rule != "planned" or control is None:
        return replace(trial, correct=_is_correct(scenario, timeline, arm, events))
    better = scenario.better_than(control)
    if arm == control:
        return replace(trial, correct=True, action="keep", missed=bool(better))
    return replace(trial, correct=arm in better, action="ship")


def _is_correct(scenario: Scenario, timeline: Timeline, arm: str, events: int) -> bool:
    """Judge an arm by the question that the experiment asks."""
    if scenario.experiment.target == "observed":
        return scenario.is_good(arm, timeline.occupancy(0, events, 1)[0] / events)
    return scenario.is_good(arm, scenario.long_run_shares)


def _regimes_correct(scenario: Scenario, status: Status) -> bool:
    """Return whether each named arm is ε-best in its regime, and each frequent regime has one."""
    answered = set()
    for regime in status.regimes:
        if regime.winner is not None:
            means = np.array([mean or 0.0 for mean in regime.means.values()])
            true = int(np.abs(scenario.means - means).max(axis=1).argmin())
            if not scenario.is_good(regime.winner, np.eye(len(scenario.shares))[true]):
                return False
            answered.add(true)
    frequent = np.flatnonzero(scenario.shares > scenario.experiment.regimes.rare_share)
    return answered >= set(frequent.tolist())
