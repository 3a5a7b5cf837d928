"""A metric's transform, share of delta and estimator, whichever role it has."""

import numpy as np
import pytest

from helpers import experiment, fed
from pslb_stream import Engine
from pslb_stream.spec.metrics import metrics_of
from pslb_stream.spec.moments import Moments

KINDS = {
    "plain": {"reward_range": [-50, 500]},
    "minimised": {"reward_range": [0, 500], "goal": "min"},
    "capped": {"reward_range": [5, 40], "out_of_range": "cap"},
    "share": {"threshold": 30},
}
every_kind = pytest.mark.parametrize("keys", KINDS.values(), ids=KINDS)


def amounts(count):
    random = np.random.default_rng(0)
    return random.integers(2, size=count), random.exponential(20, count)


def test_the_guardrails_share_half_of_delta():
    tables = {"first": {"tolerance": 0.1}, "second": {"tolerance": 0.2}, "shown": {}}
    metrics = metrics_of(experiment(delta=0.08, metrics=tables)).values()
    assert [metric.role for metric in metrics] == ["main", "guardrail", "guardrail", "shown"]
    assert [metric.delta for metric in metrics] == [0.08, 0.02, 0.02, 0.08]
    assert [metric.tolerance for metric in metrics] == [0.02, 0.1, 0.2, None]


@every_kind
def test_the_estimator_is_the_textbooks_under_an_even_split(keys):
    metric = metrics_of(experiment(**keys))["reward"]
    _, reported = amounts(1000)
    counted = metric.transform(reported)
    assert counted.tolist() == list(map(metric.transform_one, reported))
    rescaled = metric.rescale(counted)
    count, total, squares = 1000, rescaled.sum(), rescaled @ rescaled
    moments = Moments(np.array([[count, total, squares, 2 * count, 2 * total, 4 * count, 0, 0]]).T)
    assert metric.sign * metric.means(moments) == pytest.approx([counted.mean()])
    assert metric.variances(moments) == pytest.approx([counted.var(ddof=1) / count])


@every_kind
def test_the_same_values_count_alike_as_the_main_metric_and_as_another(keys):
    arms, values = amounts(5000)
    configured = experiment(**keys, metrics={"copy": keys})
    engine = fed(configured, arms[:4700], values[:4700], None, None, {"copy": values[:4700]})
    for arm, value in zip(arms[4700:], values[4700:], strict=True):
        engine.observe(arm, value, metrics={"copy": value})
    main, other = Engine.restore(engine.save()).status().metrics
    assert other.means == main.means
    assert other.capped == main.capped
    assert (main.capped > 0) == ("out_of_range" in keys)
