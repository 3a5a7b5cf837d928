"""Reading an experiment, and the errors that name a bad key."""

import re

import numpy as np
import pytest

from helpers import experiment
from pslb_stream import ConfigError, Engine, Experiment


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epsilom": 1}, "Unknown key 'epsilom'. Did you mean 'epsilon'?"),
        ({"max_gap": 1}, "Move it under [regimes]"),
        ({"regimes": {"maxlength": 1}}, "'regimes.maxlength'. Did you mean 'max_length'?"),
        ({"regimes": 3}, "regimes: Expected `object`"),
        ({"arms": ["a"]}, "arms: give 2 to 500 arms"),
        ({"arms": [str(i) for i in range(501)]}, "not 501"),
        ({"arms": ["a", "a"]}, "'a' is listed twice"),
        ({"arms": ["a", " "]}, "arms: a name must be text"),
        ({"arms": "ab"}, "arms: Expected"),
        ({"arms": {"a": [1], "b": [1, 2]}}, "as many features"),
        ({"arms": {"a": [0], "b": [0]}}, "every feature is zero"),
        ({"arms": {"a": [float("nan")], "b": [1]}}, "finite"),
        ({"arms": {"a": [1] * 201, "b": [2] * 201}}, "at most 200 features"),
        ({"epsilon": 0}, "epsilon must be a positive number"),
        ({"epsilon": float("nan")}, "epsilon must be a positive number"),
        ({"epsilon": "0.1"}, "epsilon: Expected `float | null`"),
        ({"epsilon": object()}, "not a valid value"),
        ({"delta": 1}, "delta must lie between 0 and 1"),
        ({"reward_range": [1, 0]}, "reward_range must be [low, high]"),
        ({"reward_range": [0, float("inf")]}, "reward_range must be [low, high]"),
        ({"goal": "maximum"}, "Did you mean 'max'?"),
        ({"target": "long_run"}, "Did you mean 'long-run'?"),
        ({"name": "a/b"}, "part of a URL"),
        ({"sampler": [1]}, "one weight for each"),
        ({"sampler": {"a": 1, "c": 1}}, "one weight for each"),
        ({"sampler": [1, 0]}, "each weight must be a positive number"),
        ({"rules": []}, "rules: list one or more"),
        ({"rules": ["betting"]}, "The betting rule needs regimes.max_length"),
        (
            {"rules": "paper", "regimes": {"max_length": 9}},
            "regimes.min_length and regimes.max_count",
        ),
        ({"target": "per-regime"}, "The per-regime target needs"),
        ({"regimes": {"max_length": "soon"}}, "is not a duration"),
        ({"regimes": {"max_length": 0}}, "regimes.max_length must be a number of users"),
        ({"regimes": {"max_length": 5, "min_length": 6}}, "min_length is above"),
        ({"regimes": {"max_length": "1h", "min_length": "1d"}}, "min_length is above"),
        ({"regimes": {"mean_range": [0, 2]}}, "inside reward_range"),
        ({"min_propensity": 0.6}, "min_propensity must lie"),
    ],
)
def test_an_impossible_value_names_its_key(keys, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        experiment(**keys)


def test_a_missing_key_is_named():
    with pytest.raises(ConfigError, match="'epsilon' is missing"):
        Experiment.from_dict({"arms": ["a", "b"]})


def test_round_trip_with_numpy_values():
    configured = experiment(arms={"a": np.ones(2), "b": (0, 1)}, epsilon=np.float32(0.5))
    assert Experiment.from_dict(configured.to_dict()) == configured


def test_a_duration_needs_the_traffic():
    with pytest.raises(ConfigError, match="events_per_day"):
        Engine(experiment(regimes={"max_length": "1d"}))
    with pytest.raises(ConfigError, match="quietest"):
        Engine(experiment(regimes={"min_length": "1d"}, events_per_day=4000))
    engine = Engine(experiment(target="observed", min_events="12h", events_per_day=4000))
    engine.observe_many(["a", "b"] * 1500, [0, 1] * 1500)
    assert engine.decision.events == 2048
