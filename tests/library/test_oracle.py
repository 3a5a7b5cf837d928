"""The engine against a plain transcription of the paper."""

import numpy as np
import pytest

from helpers import codes, fed, stream, world
from paper_oracle import Oracle
from pslb_stream import Engine
from pslb_stream.design import Design
from pslb_stream.paper.scale import PaperConstants
from pslb_stream.simulation.catalog import builtin

X = np.array([[1, 0], [0, 1], [0.6, 0.3]])
THETAS = np.array([[0.9, 0.9], [0.9, -0.9], [-0.9, 0.0]])


def scenario(regimes=2, declared=2, lengths=(3000, 4100), gamma=2, constants="published", **keys):
    return world(
        [(1 / regimes, X @ theta) for theta in THETAS[:regimes]],
        lengths,
        noise_sd=1 / 3,
        arms=dict(zip("abc", X, strict=True)),
        reward_range=[-2, 2],
        rules="paper",
        declare={"min_length": min(lengths), "max_count": declared, "mean_range": [-1, 1]},
        paper={"max_noise": 1, "detect_every": gamma, "constants": constants},
        **keys,
    )


def both(case, events, seed):
    """The oracle, and an engine that has seen the same events to the end of their cell."""
    configured, design = case.experiment, Design.of(case.experiment)
    arms, rewards = stream(case, events, seed)
    oracle = Oracle(
        X,
        design.weights,
        configured.regimes.max_count,
        design.min_length,
        design.max_length,
        configured.epsilon,
        configured.delta,
        configured.paper.detect_every,
        configured.paper.constants == "published",
        design.cell,
    ).run(arms, rewards)
    end = -(-oracle.t // design.cell) * design.cell
    return oracle, fed(configured, arms[:end], rewards[:end]).status(), (arms, rewards)


def alarms(status):
    return [(point.detected_at, point.regime) for point in status.changepoints]


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (0, {"epsilon": 2.1, "check_every": 1}),
        (1, {"epsilon": 2.1}),
        (2, {"epsilon": 1.3}),
        (3, {"epsilon": 2.1, "check_every": 7, "gamma": 3, "lengths": (4000, 4700)}),
        (4, {"epsilon": 1.5, "sampler": [0.4, 0.4, 0.2]}),
        (5, {"epsilon": 3.0, "regimes": 3, "declared": 3}),
    ],
)
def test_same_changepoints_regimes_arm_and_stopping_time(seed, keys):
    oracle, status, _ = both(scenario(**keys), 600_000, seed)
    rule, arm, events = oracle.result
    assert (rule, len(oracle.alarms) > 2) == ("psebai", True)
    assert (status.decision.rule, status.decision.arm, status.decision.events) == (
        rule,
        "abc"[arm],
        events,
    )
    assert alarms(status) == oracle.alarms


def test_same_shares_and_means_after_reversions():
    oracle, status, _ = both(scenario(epsilon=0.01), 256 * 150, 6)
    assert len(oracle.alarms) > 2
    assert [regime.share for regime in status.regimes] == pytest.approx(oracle.T / oracle.T.sum())
    for regime, theta in zip(status.regimes, oracle.sums / oracle.T[:, None], strict=True):
        assert list(regime.means.values()) == pytest.approx(X @ theta, abs=0.04)


def test_theory_constants_detect_the_same_changes():
    case = scenario(epsilon=1.0, constants="theory", lengths=(24_000,))
    oracle, status, _ = both(case, 256 * 560, 1)
    assert alarms(status) == oracle.alarms != []


def test_theory_constants_stop_at_the_same_time():
    case = scenario(epsilon=1.9, constants="theory", lengths=(12,), regimes=1, declared=1)
    oracle, status, _ = both(case, 100_000, 1)
    assert (status.decision.rule, status.decision.events) == oracle.result[::2]


def test_regime_beyond_the_declared_count_leaves_the_naive_rule_running():
    case = scenario(regimes=3, epsilon=3.9)
    oracle, status, _ = both(case, 700_000, 0)
    assert oracle.too_many
    assert (status.decision.rule, status.decision.events) == ("naive", oracle.result[2])
    assert alarms(status) == oracle.alarms
    assert {"too_many_regimes", "rule_off"} <= set(codes(status))


def test_constants_on_the_papers_instance():
    paper = builtin("paper")
    published = PaperConstants(Design.of(paper.experiment), 0.05)
    theory = PaperConstants(
        Design.of(paper.revised(paper={"constants": "theory"}).experiment), 0.05
    )
    assert (published.window, published.alignment, theory.alignment) == (1666, 1666, 833)
    assert (published.threshold, theory.threshold) == pytest.approx((0.3878, 1.67), abs=0.005)


def test_psebai_retires_at_its_horizon():
    case = scenario(epsilon=1.5)
    engine = Engine(case.experiment, 0)
    engine._rule_set.tracker.constants.horizon = 10_000  # The real one is beyond any test's reach.
    engine.observe_many(*stream(case, 200_000))
    assert [rule.state for rule in engine.status().rules] == ["off", "running"]
    assert engine.decision is None


def test_the_papers_rules_do_not_depend_on_the_reward_units():
    case = scenario(epsilon=1.3)
    arms, rewards = stream(case, 600_000, 1)
    scaled = case.revised(
        epsilon=130,
        reward_range=[-200, 200],
        goal="min",
        regimes={"mean_range": [-100, 100]},
        paper={"max_noise": 100},
    )
    decision = fed(case.experiment, arms, rewards).decision
    assert decision is not None
    assert fed(scaled.experiment, arms, -100 * rewards).decision == decision
