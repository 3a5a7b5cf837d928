"""The policy and the drift detector, used as river uses its own."""

import numpy as np
import pytest
from river import bandit

from helpers import coins
from pslb_adapters.river import Policy, RegimeDetector
from pslb_stream import EventError

KEYS = {"arms": ["0", "1", "2"], "epsilon": 0.02, "target": "observed"}


@pytest.mark.parametrize("sampler", ["g-optimal", "adaptive"])
def test_the_policy_works_in_offline_evaluation(sampler):
    arms, rewards = coins([0.2, 0.4, 0.3], 60_000)
    history = [
        ([0, 1, 2], None, arm, reward)
        for arm, reward in zip(arms.tolist(), rewards.tolist(), strict=True)
    ]
    policy = Policy(KEYS | {"sampler": sampler}, seed=0)
    total, used = bandit.evaluate_offline(policy, history)
    assert policy.engine.decision.arm == "1"
    assert total.get() / used > 0.36


def test_a_clone_starts_afresh_and_every_arm_must_be_offered():
    policy = Policy(KEYS, seed=0)
    policy.update(policy.pull([0, 1, 2]), 1)
    assert (policy.engine.events, policy.clone().engine.events) == (1, 0)
    with pytest.raises(EventError, match="'2' is not"):
        policy.pull([0, 1])


def test_the_detector_reports_each_drift_once_and_recognises_a_return():
    detector, found = RegimeDetector(low=-10, high=10), []
    values = np.random.default_rng(0).normal(np.repeat([0, 1, 0], 3000))
    for position, value in enumerate(values):
        detector.update(value)
        if detector.drift_detected:
            found.append(position // 1000)
    assert (found, detector.regime) == ([3, 6], 0)
    with pytest.raises(EventError):
        detector.update(float("nan"))
