"""Small versions of the studies in benchmarks/study, and the bounds under the proofs."""

import numpy as np
import pytest
from scipy.stats import binom

from helpers import coins, experiment, fed, world
from pslb_stream import Engine, run
from pslb_stream.design import Design
from pslb_stream.rule_set import risk_shares
from pslb_stream.rules.boundary import Boundary
from pslb_stream.rules.stakes import LEAST_FACTOR, Pairs, chain_count, distinct, stakes_for
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.ordinary import run_ordinary
from pslb_stream.simulation.planning import quick_trial
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.simulation.trials import run_trial

# b leads in 85% of the segments, and trails by just over epsilon in the long run.
TRAP = [(0.85, [0.45, 0.4894]), (0.15, [0.75, 0.39])]


def wrong(trials):
    return sum(trial.correct is False for trial in trials)


def test_betting_resists_a_trap_that_fools_the_ordinary_test():
    trap = world(TRAP, (4000,), declare={"max_gap": 0.36})
    assert not trap.is_good("b", trap.shares)
    assert wrong(quick_trial(trap, seed) for seed in range(300)) <= 0.05 * 300
    assert wrong(run_ordinary(trap, seed, 10**8) for seed in range(100)) > 50


def test_the_trap_works_once_the_regime_length_is_badly_understated():
    trap = world(TRAP, (400_000,), declare={"max_gap": 0.36, "max_length": 4000})
    assert wrong(quick_trial(trap, seed) for seed in range(40)) > 20


def test_observed_keeps_its_error_rate_at_the_edge():
    edge = world([(1, [0.5, 0.4799])], target="observed", delta=0.2)
    assert wrong(quick_trial(edge, seed) for seed in range(300)) <= 0.2 * 300


@pytest.mark.parametrize("sampler", ["g-optimal", "adaptive"])
def test_intervals_cover_the_moving_average_at_every_look(sampler):
    scenario = world([(0.5, [0.1, 0.5, 0.9]), (0.5, [0.9, 0.2, 0.1])], (700,), sampler=sampler)

    def ever_missed(seed):
        engine = Engine(scenario.experiment, seed)
        simulator, misses = Simulator(scenario, engine, seed, 15_000), []

        def look(_):
            truth = simulator.world.timeline.occupancy(0, engine.events, 1)[0] @ scenario.means
            bounds = zip(engine.status().arms, truth / engine.events, strict=True)
            misses.extend(not arm.lower <= mean <= arm.upper for arm, mean in bounds)

        run(simulator, engine, on_batch=look)
        assert max(arm.upper - arm.lower for arm in engine.status().arms) < 0.15
        return any(misses)

    assert sum(map(ever_missed, range(40))) <= 2


def test_the_boundary_is_rarely_crossed_by_skewed_noise_and_its_two_forms_agree():
    boundary = Boundary(step=1, focus=0.1, risk=0.1)
    terms = 0.02 - (np.random.default_rng(0).random((400, 4000)) < 0.02)
    totals, spreads = terms.cumsum(axis=1), (terms**2).cumsum(axis=1)
    assert 0 < boundary.crossed(totals, spreads).any(axis=1).mean() <= 0.1
    spreads = np.array([0, 1, 100, 1e6])
    radius = boundary.radius(spreads)
    assert boundary.crossed(radius * (1 + 1e-9), spreads).all()
    assert not boundary.crossed(radius * 0.999, spreads).any()


@pytest.mark.parametrize("block", [16, 256, 4096])
@pytest.mark.parametrize("deficit", [0.05, 0.5, 1.0])
def test_no_stake_gains_on_average_under_the_null(block, deficit):
    """Exactly, for a block in which arm a pays nothing and b pays `deficit`, predicted at 0."""
    epsilon = 0.02
    design = Design.of(experiment(regimes={"max_length": 100, "max_gap": deficit}))
    stakes, lifts = stakes_for(distinct(Pairs.of(design), epsilon)[0], block, epsilon)
    hits = np.arange(block + 1)[:, None]
    factors = np.maximum(1 + stakes * (-2 * hits / block + epsilon - lifts), LEAST_FACTOR)
    means = (binom.pmf(hits, block, deficit / 2) * factors).sum(axis=0)
    assert (means <= 1 + stakes[0] * (epsilon - deficit) + 1e-12).all()


@pytest.mark.parametrize(("longest", "block"), [(1, 5), (10, 3), (10, 9), (11, 5), (12, 5)])
def test_blocks_of_one_chain_never_share_a_segment(longest, block):
    between = (chain_count(longest, block) - 1) * block
    assert between + 2 > longest >= between + 2 - block


def test_features_bound_how_far_a_close_pair_can_differ():
    assert Pairs.of(Design.of(builtin("paper").experiment)).deficit[0, 2] == pytest.approx(
        0.459, abs=1e-3
    )


def test_the_rules_share_delta():
    shares = risk_shares(Design.of(builtin("paper").experiment))
    ours, theirs = 0.0245, 0.0005
    assert shares == pytest.approx(
        {"betting": ours, "learned": ours, "psebai": theirs, "naive": theirs}
    )
    assert sum(risk_shares(Design.of(builtin("shop").experiment)).values()) == pytest.approx(0.05)


def test_block_sums_agree_with_single_events():
    scenario = world([(0.7, [0.3, 0.4]), (0.3, [0.5, 0.45])], declare={"max_gap": 0.15})
    by_event = np.mean([run_trial(scenario, seed)[0].events for seed in range(40)])
    assert np.mean([quick_trial(scenario, seed).events for seed in range(40)]) == pytest.approx(
        by_event, rel=0.1
    )


def test_minimising_picks_the_lowest_mean_in_the_users_units():
    latency = world(
        [(1, [230, 200, 260])], noise_sd=20, reward_range=[100, 400], goal="min", epsilon=5
    )
    trial, status = run_trial(latency, 0)
    assert (trial.arm, status.leader, status.regimes[0].best) == ("b", "b", "b")
    assert all(
        arm.lower < mean < arm.upper for arm, mean in zip(status.arms, [230, 200, 260], strict=True)
    )


@pytest.mark.parametrize("target", ["long-run", "observed"])
def test_no_data_is_never_a_success(target):
    configured = experiment(epsilon=5, target=target, regimes={"max_length": 10})
    empty = Engine(configured).status()
    assert (empty.decision, empty.leader, empty.verdicts.observed.arm, empty.arms[0].mean) == (
        None,
    ) * 4
    one_arm = fed(configured, ["a"] * 5000, [1] * 5000).status()
    assert (one_arm.decision, one_arm.verdicts.observed.arm, one_arm.arms[1].mean) == (None,) * 3


def test_without_a_regime_length_only_the_observed_question_is_answered():
    status = fed(experiment(), *coins([0.2, 0.6], 5000)).status()
    assert (status.decision, status.verdicts.observed.arm) == (None, "b")
    assert "regimes.max_length" in status.verdicts.long_run.note


def test_the_status_shows_what_max_gap_would_save():
    status = fed(
        experiment(epsilon=0.002, regimes={"max_length": 50_000}), *coins([0.05, 0.056], 200_000)
    ).status()
    assert "declaring that would make it roughly" in status.verdicts.long_run.note
    assert status.verdicts.long_run.note.endswith("(regimes.max_gap).")
    assert 0 < status.progress < 0.1


def test_per_regime_names_each_regimes_arm():
    trial, status = run_trial(builtin("example-2").revised(target="per-regime"), 0)
    assert (trial.correct, status.decision.arm) == (True, None)
    assert sorted(regime.winner for regime in status.regimes) == ["x1", "x2", "x3"]
    assert status.verdicts.per_regime.arm == status.regimes[status.current_regime].winner


def test_per_regime_flags_a_regime_that_never_comes():
    declared = {"min_length": 3000, "max_count": 3, "rare_share": 0.3}
    scenario = world(
        [(0.5, [0.1, 0.9]), (0.5, [0.9, 0.1])],
        (3000,),
        target="per-regime",
        declare=declared,
        paper={"detect_every": 2},
    )
    trial, status = run_trial(scenario, 0)
    assert trial.correct
    assert [(regime.rare, regime.winner is None) for regime in status.regimes] == [
        (False, False)
    ] * 2 + [(True, True)]
