"""Lifts, other metrics, the recommendation and the gate."""

import numpy as np
import pytest

from helpers import MONDAY, codes, coins, experiment, fed
from pslb_stream import ConfigError, Engine, EventError

GUARDED = {"target": "observed", "metrics": {"refunded": {"tolerance": 0.01}}}


def flips(arms, rates, seed=1):
    return 1.0 * (np.random.default_rng(seed).random(len(arms)) < np.array(rates)[arms])


def guarded(rates, refunds, events, **keys):
    arms, rewards = coins(rates, events)
    return fed(
        experiment(**GUARDED | keys), arms, rewards, None, None, {"refunded": flips(arms, refunds)}
    )


def advice(engine):
    recommendation = engine.status().recommendation
    return recommendation.action, recommendation.arm


@pytest.mark.parametrize(
    ("arms", "control"),
    [
        (["new", "Control Group"], "Control Group"),
        (["canary", "stable"], "stable"),
        (["B", "A"], "A"),
        (["1", "0"], "0"),
        (["red", "blue"], None),
        (["control-1", "control-2", "new"], None),
    ],
)
def test_the_usual_control(arms, control):
    status = Engine(experiment(arms=arms)).status()
    assert (status.control, len(status.comparisons)) == (control, bool(control))


@pytest.mark.parametrize(("goal", "sign"), [("max", 1), ("min", 1), ("max", -1)])
def test_a_lift_is_the_difference_over_the_size_of_the_controls_mean(goal, sign):
    arms, hits = coins([0.2, 0.3], 40_000)
    rewards, bounds = sign * (5 + 20 * hits), sorted([0, 30 * sign])
    status = fed(experiment(goal=goal, reward_range=bounds), arms, rewards).status()
    (c,), means = status.comparisons, [rewards[arms == arm].mean() for arm in (0, 1)]
    assert (c.difference, c.lift) == pytest.approx(np.diff(means)[0] / np.array([1, abs(means[0])]))
    assert c.lower < 2 * sign < c.upper < c.lower + 1
    assert c.lift_lower < 2 * sign / 9 < c.lift_upper < c.lift_lower + 0.12
    assert status.gates[0].result == ("pass" if (goal == "max") == (sign > 0) else "fail")


def test_a_lift_is_open_while_the_controls_mean_may_be_zero():
    (rare,) = fed(experiment(), *coins([0.001, 0.05], 3000)).status().comparisons
    assert (rare.lift_upper, rare.lift_lower > 1) == (None, True)
    arms, hits = coins([0.5, 0.7], 3000)
    (signed,) = fed(experiment(reward_range=[-1, 1]), arms, 2 * hits - 1).status().comparisons
    assert (signed.lift_lower, signed.lift_upper, signed.lower > 0) == (None, None, True)


def test_exact_intervals_follow_a_drifting_lift_through_a_ramp():
    steps, missed = np.arange(20_000) / 20_000, 0
    chances, shares = np.array([0.4 - 0.3 * steps, 0.6 - 0.55 * steps]), 0.1 + 0.4 * steps
    for seed in range(20):
        random, engine = np.random.default_rng(seed), Engine(experiment(min_propensity=0.1))
        arms = (random.random(len(steps)) < shares).astype(int)
        columns = (
            arms,
            random.random(len(arms)) < np.choose(arms, chances),
            np.where(arms, shares, 1 - shares),
        )
        for end in range(2000, 20_001, 2000):
            engine.observe_many(*(column[end - 2000 : end] for column in columns))
            (c,), (control, arm) = engine.status().comparisons, chances[:, :end].mean(axis=1)
            missed += not (
                c.lower < arm - control < c.upper
                and c.lift_lower < arm / control - 1 < c.lift_upper
            )
    assert (missed, c.lift_upper - c.lift_lower < 0.3) == (0, True)


def test_asymptotic_intervals_need_no_range_but_enough_rewards():
    declared = experiment(metrics={"revenue": {"intervals": "asymptotic"}})
    arms, hits = coins([0.02, 0.04], 30_000)
    revenue = hits * np.random.default_rng(2).lognormal(9, 0.5, len(hits))
    early, late = (
        fed(declared, arms[:n], hits[:n], None, None, {"revenue": revenue[:n]})
        .status()
        .comparisons[1]
        for n in (600, 30_000)
    )
    assert (early.lower, early.approximate, late.approximate) == (None, False, True)
    assert 0 < late.lift_lower < 1 < late.lift_upper < 1.6


def test_there_is_no_long_run_interval_once_max_gap_is_refuted():
    times, random = MONDAY + np.arange(300_000) * 0.864, np.random.default_rng(0)
    arms = random.integers(0, 2, len(times))
    rewards = random.random(len(times)) < 0.5 - 0.15 * arms
    keys = {"events_per_day": 100_000, "regimes": {"max_gap": 0.1}, "baseline": 0.5}
    declared = experiment(**keys, calendar={"period": "1h", "cycle": "1d"})
    status = fed(declared, arms, rewards, None, times).status()
    (comparison,) = status.comparisons
    assert (comparison.long_run_lower, comparison.long_run_upper) == (None, None)
    assert ("gap_exceeded" in codes(status), status.gates[0].result) == (True, "fail")


def test_a_long_run_interval_holds_the_truth_and_gates_by_whole_cycles():
    """b is level by night, and far behind by day."""
    times, random = MONDAY + np.arange(300_000) * 0.864, np.random.default_rng(0)
    arms, by_day = random.integers(0, 2, len(times)), times % 86_400 >= 43_200
    rewards = random.random(len(times)) < 0.5 - 0.08 * arms * by_day
    keys = {"events_per_day": 100_000, "regimes": {"max_gap": 0.1}, "baseline": 0.5}
    engine = fed(
        experiment(**keys, calendar={"period": "1h", "cycle": "1d"}),
        arms[:50_000],
        rewards[:50_000],
        None,
        times[:50_000],
    )
    status = engine.status()
    assert (status.comparisons[0].limit, status.gates[0].result) == ("within", "open")
    assert (status.comparisons[0].long_run_lower, status.comparisons[0].long_run_upper) == (
        -0.1,
        0.1,
    )
    engine.observe_many(arms[50_000:], rewards[50_000:], times=times[50_000:])
    status = Engine.restore(engine.save()).status()
    assert (
        -0.07
        < status.comparisons[0].long_run_lower
        < -0.04
        < status.comparisons[0].long_run_upper
        < 0
    )
    assert (status.gates[0].result, advice(engine)) == ("fail", ("keep", "a"))


@pytest.mark.parametrize(
    "keys", [{}, {"harm": 0.009}, {"target": "observed"}, {"regimes": {"max_gap": 0.009}}]
)
def test_a_dead_variant_is_stopped_within_6000_events(keys):
    engines = (
        fed(experiment(epsilon=0.001, **keys), *coins([0.029, 0], 6000, seed)) for seed in range(10)
    )
    assert {advice(engine) for engine in engines} == {("stop", "b")}


def test_an_arm_that_is_behind_by_less_than_the_harm_is_not_stopped():
    assert advice(fed(experiment(), *coins([0.3, 0.16], 100_000))) == ("wait", None)
    assert advice(fed(experiment(harm=0.1), *coins([0.3, 0.16], 100_000))) == ("stop", "b")
    assert advice(fed(experiment(goal="min"), *coins([0.2, 0.29], 100_000))) == ("wait", None)
    assert advice(fed(experiment(goal="min"), *coins([0.2, 0.32], 100_000))) == ("stop", "b")


@pytest.mark.parametrize(
    ("rates", "refunds", "events", "expected", "gate", "words"),
    [
        ([0.2, 0.3], [0.02, 0.02], 40_000, ("ship", "b"), "pass", "shown to be better"),
        ([0.2, 0.3], [0.02, 0.02], 3000, ("wait", None), "open", "not yet shown to be within 1 pp"),
        ([0.2, 0.3], [0.02, 0.05], 40_000, ("stop", "b"), "fail", "guardrail of 1 pp"),
        ([0.3, 0.2], [0.02, 0.02], 40_000, ("keep", "a"), "fail", "ahead of a"),
        ([0.2, 0.205], [0.02, 0.02], 40_000, ("ship", "b"), "pass", "may be no better"),
        ([0, 0], [0, 0], 40_000, ("fix", None), "open", "Check that rewards"),
    ],
)
def test_the_recommendation(rates, refunds, events, expected, gate, words):
    engine = guarded(rates, refunds, events)
    status = engine.status()
    assert (advice(engine), status.gates[0].result) == (expected, gate)
    assert words in status.recommendation.reason


def test_the_headline():
    arms = np.arange(42_000) % 2
    rewards = np.arange(42_000) // 2 % 100 < np.where(arms, 36, 30)
    declared = experiment(
        arms=["control", "one-click"], metric="conversion", target="observed", min_events=41_900
    )
    headline = (
        fed(declared, arms, rewards, None, MONDAY + 43.2 * np.arange(42_000))
        .status()
        .recommendation.headline
    )
    assert headline.startswith("Ship one-click: conversion 30.0% → 36.0%, +20% (+1")
    assert headline.endswith("%), after 21 days")


def test_a_decision_comes_before_the_stop_of_another_arm():
    status = fed(
        experiment(arms=list("abc"), target="observed"), *coins([0.2, 0.3, 0], 9000)
    ).status()
    assert (status.recommendation.arm, "Also stop c" in status.recommendation.reason) == ("b", True)


def test_a_winner_stays_shipped_until_it_is_past_a_guardrail():
    engine, actions, gates = guarded([0.2, 0.3], [0.02, 0.02], 30_000), [], set()
    for seed in range(12):
        arms, rewards = coins([0.2, 0.3], 3000, seed)
        engine.observe_many(
            arms, rewards, metrics={"refunded": flips(arms, [0.02, 0.07], seed + 50)}
        )
        engine = Engine.restore(engine.save())
        actions.append(advice(engine)[0])
        gates.add((actions[-1], engine.status().gates[0].result))
    assert (actions[0], actions[-1], actions) == ("ship", "stop", sorted(actions))
    assert ("ship", "open") in gates


@pytest.mark.parametrize(("early", "late"), [([0.5, 0.7], [0.5, 0.4]), ([0.7, 0.5], [0.4, 0.5])])
def test_a_decision_that_all_the_events_now_contradict_is_not_recommended(early, late):
    engine = fed(experiment(target="observed"), *coins(early, 1024))
    assert advice(engine)[1] == engine.decision.arm
    engine.observe_many(*coins(late, 20_000, seed=1))
    assert advice(engine) == ("wait", None)
    assert "start a new experiment" in engine.status().recommendation.reason


def test_a_threshold_counts_the_values_above_it():
    declared = experiment(metric="latency", threshold=300, metrics={"size": {"threshold": -1}})
    status = fed(
        declared, ["a", "a", "b", "b"], [300, 9e9, 5, -1], None, None, {"size": [-1, 0, 0, 0]}
    ).status()
    assert [metric.means for metric in status.metrics] == [{"a": 0.5, "b": 0}, {"a": 0.5, "b": 1}]
    assert (status.goal, status.leader) == ("min", "b")


def test_other_metrics_do_not_depend_on_batches_or_saving():
    metrics = GUARDED["metrics"] | {"spent": {"reward_range": [0, 9], "out_of_range": "cap"}}
    declared = experiment(target="observed", metrics=metrics, min_propensity=0.2)
    arms, rewards = coins([0.2, 0.3], 30_000)
    shares = np.where(np.arange(len(arms)) == 9000, 0.05, 0.5)
    others = {
        "refunded": flips(arms, [0.002, 0.002]),
        "spent": np.random.default_rng(1).exponential(3, len(arms)),
    }
    whole, engine = fed(declared, arms, rewards, shares, None, others), Engine(declared, 0)
    for part in np.split(np.arange(len(arms)), [1, 300, 700, 5000, 5100, 20_000]):
        columns = {name: values[part] for name, values in others.items()}
        if len(part) > 1000:
            engine.observe_many(arms[part], rewards[part], shares[part], metrics=columns)
            columns["spent"][:] = 0
        for row in part if len(part) <= 1000 else ():
            engine.observe(
                arms[row], rewards[row], shares[row], metrics={n: v[row] for n, v in others.items()}
            )
        engine = Engine.restore(engine.save())
    assert (engine.status(), engine.save()) == (whole.status(), whole.save())
    assert whole.status().metrics[2].capped == (others["spent"] > 9).sum()


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        (None, "missing_reward"),
        ({"refunded": 2}, "reward_out_of_range"),
        ({"refund": 0}, "malformed"),
    ],
)
def test_a_bad_metric_changes_nothing(metrics, cause):
    engine = Engine(experiment(**GUARDED), 0)
    before, columns = engine.save(), metrics and {name: [v] for name, v in metrics.items()}
    for call in (
        lambda: engine.observe("a", 1, metrics=metrics),
        lambda: engine.observe_many(["a"], [1], metrics=columns),
    ):
        with pytest.raises(EventError, match="refund") as refusal:
            call()
        assert (refusal.value.cause, engine.save()) == (cause, before)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"control": "c"}, "not an arm"),
        ({"arms": ["x", "y"], **GUARDED}, "Name it with control"),
        ({"metrics": {"x": {"tolerence": 1}}}, "metrics.x.tolerence.*'tolerance'"),
        ({"metrics": {"x": {"tolerance": "5%"}}}, "baseline"),
        ({"metrics": {"x": {"tolerance": 0}}}, "metrics.x.tolerance must be a positive"),
        ({"metrics": {"reward": {}}}, "main metric"),
        ({"threshold": 300, "epsilon": 5}, "epsilon is a share"),
    ],
)
def test_bad_declarations(keys, message):
    with pytest.raises(ConfigError, match=message):
        experiment(**keys)
