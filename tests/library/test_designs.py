"""Optimal designs, the adaptive sampler and logged propensities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from helpers import codes, coins, experiment, fed, stream, world
from pslb_stream import Engine, EventError
from pslb_stream.design.optimal import g_optimal, hat_matrix, span_coordinates, xy_optimal
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.trials import run_trial


@given(st.integers(2, 40), st.integers(1, 8), st.integers(0, 3), st.integers(0, 10**6))
def test_g_optimal_meets_its_optimality_condition(arms, rank, dependent, seed):
    random = np.random.default_rng(seed)
    features = random.normal(size=(arms, rank)) @ random.normal(size=(rank, rank + dependent))
    features = np.vstack([features, features[:2], 0 * features[:1]])  # Duplicates and a null arm.
    features *= 10.0 ** random.integers(-6, 6, features.shape[1])
    weights = g_optimal(span_coordinates(features))
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    plain = features / np.abs(features).max(axis=0)
    inverse = np.linalg.pinv(plain.T @ (weights[:, None] * plain), rcond=1e-12)
    assert max(x @ inverse @ x for x in plain) == pytest.approx(min(arms, rank), rel=1e-4)


def test_the_papers_design_never_pulls_the_third_arm_yet_estimates_it():
    paper = builtin("paper")
    status = fed(paper.experiment, *stream(paper, 20_000)).status()
    assert [arm.allocation for arm in status.arms] == pytest.approx([0.5, 0.5, 0])
    assert status.arms[2].events == 0
    assert min(abs(status.arms[2].mean - paper.means[:, 2])) < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_xy_comes_close_to_a_general_solver(seed):
    arms = span_coordinates(np.random.default_rng(seed).normal(size=(7, 3)) + 1)

    def distances(weights):
        hat = hat_matrix(arms, weights)
        return (np.diag(hat)[:, None] + np.diag(hat) - 2 * hat).ravel()

    best = minimize(
        lambda v: v[-1],
        [*np.full(7, 1 / 7), 50],
        bounds=[(1e-6, None)] * 8,
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda v: v[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda v: v[-1] - distances(v[:-1])},
        ],
    )
    assert distances(xy_optimal(arms)).max() == pytest.approx(best.fun, rel=0.02)


@pytest.mark.parametrize("sampler", ["g-optimal", "xy", "adaptive"])
def test_identical_arms_are_all_best(sampler):
    keys = {"arms": {"a": [2, 2], "b": [2, 2]}, "sampler": sampler}
    assert run_trial(world([(1, [0.4, 0.4])], **keys), 0)[0].correct


def test_adaptive_moves_traffic_to_the_contenders_and_keeps_a_floor():
    scenario = world([(1, [0.5, 0.5, 0.2, 0.2])], sampler="adaptive", epsilon=0.001)
    status = run_trial(scenario, 0, 100_000)[1]
    shares = [arm.allocation for arm in status.arms]
    assert min(shares[:2]) > 0.4
    assert 0.05 <= min(shares[2:]) < 0.06
    assert [arm.mean for arm in status.arms] == pytest.approx([0.5, 0.5, 0.2, 0.2], abs=0.02)
    assert codes(status) == ["rule_off"]
    assert {rule.name: rule.state for rule in status.rules} == {
        "betting": "running",
        "naive": "off",
    }


def test_adaptive_refuses_draws_that_outlived_their_weights():
    engine = Engine(experiment(sampler="adaptive"), 0)
    arms = engine.next_arms(5000)
    with pytest.raises(EventError, match="propensity"):
        engine.observe_many(arms, np.zeros(5000))
    assert engine.events == 0


def test_adaptive_single_events_need_no_propensity_and_a_shared_seed_is_harmless():
    engine = Engine(experiment(arms=list("abc"), sampler="adaptive"), 0)
    random = np.random.default_rng(0)
    for _ in range(10_000):
        arm = engine.next_arm()
        engine.observe(arm, random.random() < {"a": 0.1, "b": 0.6, "c": 0.6}[arm])
    assert engine.allocation["a"] < 0.1
    assert codes(engine.status()) == []


def test_logged_propensities_undo_a_ramp_that_fools_pooled_means():
    before, after = coins([0.11, 0.10], 200_000, 1, [0.9, 0.1]), coins([0.21, 0.20], 200_000, 2)
    arms, rewards = np.concatenate([before, after], axis=1)
    arms = arms.astype(int)
    logged = np.append(np.array([0.9, 0.1])[before[0]], np.full(200_000, 0.5))
    assert rewards[arms == 1].mean() > rewards[arms == 0].mean() + 0.02
    declared = fed(experiment(epsilon=0.002, min_propensity=0.1), arms, rewards, logged).status()
    assert (declared.leader, declared.verdicts.observed.arm, codes(declared)) == ("a", "a", [])
    undeclared = fed(experiment(epsilon=0.002), arms, rewards, logged).status()
    assert undeclared.verdicts.observed.caveats == ("low_propensity",)
