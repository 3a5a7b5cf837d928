"""The simulated worlds, the oracles and the paper's hardness terms."""

import math
import re

import numpy as np
import pytest

from helpers import world
from pslb_stream import ConfigError
from pslb_stream.simulation.catalog import CATALOG, builtin
from pslb_stream.simulation.hardness import hardness
from pslb_stream.simulation.oracles import run_oracle
from pslb_stream.simulation.timeline import Timeline
from pslb_stream.simulation.trials import run_together, run_trial


@pytest.mark.parametrize("name", CATALOG)
def test_every_scenario_reaches_the_right_decision(name):
    assert run_trial(builtin(name), 1)[0].correct


def test_experiments_that_share_a_stream_end_as_they_do_alone():
    scenarios = [
        builtin("paper").revised(epsilon=0.5, rules=rules) for rules in ("paper", "default")
    ]
    assert run_together(scenarios, 3) == [run_trial(scenario, 3)[0] for scenario in scenarios]


def test_the_papers_instance():
    paper = builtin("paper")
    values, cosine = paper.shares @ paper.means, math.cos(math.pi / 8)
    assert values == pytest.approx([cosine, 0, cosine**2])
    lengths = Timeline(paper, 0).pieces(0, 10**8)[1][:-1]
    assert set(lengths) == {30_000, 50_000}
    assert (lengths == 30_000).mean() == pytest.approx(0.8, abs=0.03)


def test_example_2_has_the_papers_gap():
    scenario = builtin("example-2", d=4, a=0.4, b=0.9, p=0.1)
    values = scenario.shares @ scenario.means
    assert values[0] - values[1:] == pytest.approx([(1 - 2 * 0.1) * 0.4 - 2 * 0.1 * 0.5] * 3)


def test_occupancy_counts_every_event_once():
    timeline = Timeline(world([(0.5, [0, 0]), (0.5, [1, 1])], (7, 30)), 0)
    regimes = np.repeat(*timeline.pieces(5, 1005)).reshape(50, 20)
    assert timeline.occupancy(5, 20, 50).tolist() == [[20 - n, n] for n in regimes.sum(axis=1)]


def test_the_lower_bound_for_two_arms_has_its_closed_form():
    scenario = world([(0.75, [0.5, 0.2]), (0.25, [0.3, 0.4])], (100,), 0.05, epsilon=0.05)
    bound = hardness(scenario)
    assert bound.noise_bound == pytest.approx(8 * 0.05**2 / 0.25**2 * math.log(1 / 0.12))
    assert bound.segments == pytest.approx(
        (0.75 * 0.35**2 + 0.25 * 0.05**2) / 0.25**2 * math.log(5)
    )
    assert bound.lower_bound == 201
    assert bound.distribution_term == pytest.approx(
        100 * (0.5 * 0.35 + 0.5 * 0.05) ** 2 / 0.25**2 * math.log(20)
    )


def test_the_lower_bound_optimises_the_allocation():
    """With two equal rivals, the best arm gets √2 times the traffic of each."""
    bound = hardness(world([(1, [0.6, 0.4, 0.4])], noise_sd=0.1, epsilon=0.05))
    expected = 2 * 0.1**2 * (1 + math.sqrt(2)) ** 2 / 0.25**2 * math.log(1 / 0.12)
    assert bound.noise_bound == pytest.approx(expected, rel=0.02)


def test_the_oracle_stops_when_its_radius_allows():
    paper = builtin("paper")
    trial = run_oracle(paper, 0, by_length=False)
    regimes = Timeline(paper, 0).pieces(0, trial.events)[0]
    gaps = paper.means[:, 0] - paper.means[:, 2]

    def margin(n):
        radius = math.sqrt(math.log(2 * 1.2020569 * 2 * n**3 / 0.05) / (2 * n))
        return gaps[regimes[:n]].mean() - radius * abs(gaps[0] - gaps[1]) + paper.experiment.epsilon

    assert trial.correct
    assert margin(trial.segments) >= 0 > margin(trial.segments - 1)
    assert run_oracle(paper, 0, by_length=True).correct


@pytest.mark.parametrize(
    ("regimes", "keys", "message"),
    [
        ([(0.5, [0.1, 0.2])], {}, "add up to 1"),
        ([(1, [0.1, 1.2])], {}, "inside reward_range"),
        ([(1, [0.1, float("nan")])], {}, "inside reward_range"),
        ([(1, [0.1, 0.2])], {"noise_sd": 0.1}, "inside reward_range"),
        ([(1, [0.1, 0.2])], {"arms": list("abc")}, "one mean for each"),
    ],
)
def test_an_impossible_world_is_explained(regimes, keys, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        world(regimes, **keys)
