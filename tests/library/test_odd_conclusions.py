"""Whatever the experiment and the data, a conclusion agrees with its own figures."""

import random

import numpy as np
import pytest

from day_worlds import DAY
from helpers import MONDAY
from pslb_stream import Engine, Experiment
from pslb_stream.report.metric_table import metric_rows
from pslb_stream.report.planned import gate_reason

# Each kind of metric has its range, and draws values that its arm's index moves by `effect`.
KINDS = {
    "rare": ([0, 1], lambda draw, effect: 1.0 * (draw.random(len(effect)) < 0.01 + effect / 20)),
    "common": ([0, 1], lambda draw, effect: 1.0 * (draw.random(len(effect)) < 0.9 + effect)),
    "constant": ([0, 10], lambda draw, effect: 3 + np.sign(effect)),
    "revenue": (
        [0, 1e6],
        lambda draw, effect: draw.lognormal(effect) * (draw.random(len(effect)) < 0.1),
    ),
    "profit": ([-100, 100], lambda draw, effect: draw.normal(effect)),
    "debt": ([-100, 0], lambda draw, effect: draw.normal(effect - 50)),
}


def odd_engine(seed):
    """Return a finished engine with a random design, and random data."""
    chance, draw = random.Random(seed), np.random.default_rng(seed)
    arms = chance.choice([["control", "b"], ["control", "b", "c"], ["red", "green", "blue"]])
    (own_range, values), (other_range, others) = map(KINDS.get, chance.choices(list(KINDS), k=2))
    events, days = chance.choice([3, 12, 200, 6000]), chance.choice([0.1, 3, 9, 30])
    keys = {"arms": arms, "goal": chance.choice(["max", "min"]), "reward_range": own_range}
    keys["sampler"] = [chance.choice([1, 1, 9]) for _ in arms]
    keys["metrics"] = {"other": {"reward_range": other_range}}
    if "control" in arms:
        keys["metrics"]["other"]["tolerance"] = chance.choice([None, "no-harm", 0.1])
    keys |= chance.choice(
        [
            {"epsilon": 0.01},
            {"epsilon": 0.01, "calendar": {"cycle": "1w"}, "events_per_day": events / days},
            {"duration": chance.choice(["2d", "5d", "10d", "4w"])},
            {"duration": chance.choice([2, 150, 5000]), "epsilon": 0.01},
        ]
    )
    if "duration" in keys and chance.random() < 0.5:
        del keys["reward_range"], keys["metrics"]["other"]["reward_range"]
    engine = Engine(Experiment.from_dict(keys), seed)
    drawn, age = engine.next_arms(events), np.sort(draw.random(events))
    effects = drawn * (chance.choice([0, 0.2, -0.2]) + chance.choice([0, 0, 0.5, -0.5]) * age)
    metrics = {"other": others(draw, chance.choice([0, -0.2]) * drawn)}
    engine.observe_many(
        drawn, values(draw, effects), times=MONDAY + age * days * DAY, metrics=metrics
    )
    engine.finish()
    return engine


@pytest.mark.parametrize("seed", range(200))
def test_it_is_consistent(seed):
    engine = odd_engine(seed)
    status = engine.status()
    conclusion = status.conclusion
    assert Engine.restore(engine.save()).status() == status
    assert (conclusion.action == "fix") == bool(status.held)
    for each in conclusion.comparisons:
        assert each.lower <= each.difference <= each.upper
        assert 0 <= each.p_value <= 1
        if each.lift_lower is not None:
            assert each.lift_lower <= each.lift <= each.lift_upper
            assert (each.lift_lower > 0, each.lift_upper < 0) == (each.lower > 0, each.upper < 0)
        assert not 0 < abs(each.difference) < 1e-12
    if conclusion.action == "ship" and (status.control or conclusion.shown):
        main, other = (each for each in conclusion.comparisons if each.arm == conclusion.arm)
        assert (main.standing(status.goal), other.limit in (None, "within")) == ("better", True)
    words = [conclusion.headline, conclusion.reason, status.summary, str(metric_rows(status))]
    words += [gate_reason(status, gate) for gate in status.gates]
    assert not {"None", "nan", "inf"} & set(" ".join(words).replace("%", " ").split())
