"""Changepoints, and regimes that return."""

import numpy as np
import pytest

from helpers import coins, experiment, fed, stream, world
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.timeline import Timeline
from pslb_stream.tracking.contrast import ceiling, contrast


def true_changes(scenario, events, seed):
    regimes, lengths = Timeline(scenario, seed).pieces(0, events)
    return lengths.cumsum()[:-1][np.diff(regimes) != 0]


@pytest.mark.parametrize("tracker", ["default", "page-hinkley"])
def test_a_sale_day_is_found_once_and_recognised(tracker):
    shop = builtin("shop").revised(calendar=None, regimes={"tracker": tracker})
    status = fed(shop.experiment, *stream(shop, 1_000_000, 2)).status()
    changes = true_changes(shop, 999_999, 2)
    assert len(status.changepoints) == len(changes) > 4
    for point, change in zip(status.changepoints, changes, strict=True):
        assert abs(point.event - change) < 5000
        assert 0 < point.detected_at - change < 15_000
    assert sorted(regime.best for regime in status.regimes) == ["control", "variant"]
    assert sum(regime.share for regime in status.regimes) == pytest.approx(1)


def test_a_huge_change_inside_a_cell_is_reported_once():
    scenario = world([(0.5, [10, 20]), (0.5, [80, 60])], (5003,), 0.1, reward_range=[0, 100])
    status = fed(scenario.experiment, *stream(scenario, 200_000)).status()
    assert status.changepoint_count == len(true_changes(scenario, 198_000, 0))
    assert len(status.regimes) == 2


@pytest.mark.parametrize("kind", ["rare", "skewed", "constant", "narrow", "many arms", "ramp"])
def test_steady_rewards_raise_no_alarm(kind):
    random, events, count = np.random.default_rng(1), 1_000_000, 80 if kind == "many arms" else 2
    arms = random.integers(count, size=events)
    if kind == "ramp":
        arms[: events // 2] = random.random(events // 2) < 0.1
    rewards = {
        "rare": random.random(events) < 0.0002,
        "skewed": (random.random(events) < 0.01) * np.minimum(random.lognormal(-5, 1.5, events), 1),
        "constant": np.full(events, 0.3),
        "narrow": random.normal(0.7, 1e-7, events),
        "many arms": random.random(events) < 0.01,
        "ramp": random.random(events) < 0.1 + 0.5 * arms,
    }[kind]
    status = fed(experiment(arms=[str(i) for i in range(count)]), arms, rewards).status()
    assert (status.changepoints, len(status.regimes)) == ((), 1)


def test_history_is_bounded_and_the_count_is_not():
    arms, rewards = coins([0.5, 0.5], 300 * 4096)
    status = fed(experiment(), arms, rewards * (np.arange(len(arms)) // 4096 % 2)).status()
    assert status.changepoint_count == 299
    assert len(status.changepoints) == 200
    assert len(status.regimes) == 2


def test_the_quick_ceiling_never_hides_a_change():
    random = np.random.default_rng(0)
    counts = random.integers(0, 200, (2, 3, 5000)).astype(float)
    totals = random.binomial(counts.astype(int), random.random((2, 3, 5000)) ** 4) * 0.5
    one, other = np.stack([counts, totals, totals * 0.5], axis=1)
    assert (contrast(one, other) <= ceiling(one, one + other) + 1e-6).all()
