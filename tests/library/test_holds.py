"""What the engine itself holds back, and what it lets through."""

import numpy as np
import pytest
from scipy.signal import lfilter

from broken import LATENCY, late_conversions, slow_canary
from helpers import MONDAY, codes, coins, experiment, fed
from pslb_stream import ConfigError, Engine, EventError
from pslb_stream.report.assessment import decision_seconds


def assert_held(engine, code):
    status = engine.status()
    assert (engine.decision, status.decision, status.held) == (None, None, (code,))
    assert (status.verdicts.observed.arm, status.verdicts.long_run.arm) == (None, None)
    assert status.summary == f"Held ({code}): {status.warnings[0].message}"


def test_capping_keeps_the_slow_requests_and_says_how_many():
    arms, rewards = slow_canary()
    engine = fed(experiment(**LATENCY, out_of_range="cap"), arms, rewards)
    status, own = engine.status(), rewards[arms == 0]
    assert (status.decision.arm, codes(status), status.arms[1].capped) == ("b", ["capped"], 0)
    assert status.arms[0].capped == (own > 2000).sum()
    assert status.arms[0].mean == pytest.approx(own.clip(0, 2000).mean())
    assert status.arms[0].uncapped_mean == pytest.approx(own.mean())
    assert "(lower is better)" in status.summary
    singly = Engine(engine.experiment, 0)
    for event in zip(arms, rewards, strict=True):
        singly.observe(*event)
    assert Engine.restore(singly.save()).status() == status


@pytest.mark.parametrize("reward", [float("nan"), float("inf"), "7"])
def test_only_numbers_are_capped(reward):
    with pytest.raises(EventError) as refusal:
        Engine(experiment(out_of_range="cap")).observe("a", reward)
    assert refusal.value.cause == "bad_reward"


def test_a_cap_that_changes_the_winner_makes_the_verdict_approximate():
    arms, rewards = coins([0.5, 0.3], 8000)
    rewards[np.flatnonzero(arms == 1)[::100]] = 80
    status = fed(experiment(out_of_range="cap", target="observed"), arms, rewards).status()
    assert (status.decision.arm, status.verdicts.observed.caveats) == ("a", ("capped",))
    assert "Uncapped, b would average" in status.warnings[0].message


def test_no_reward_at_all_is_held_for_good_unless_accepted():
    engine = fed(experiment(target="observed"), *coins([0, 0], 5000))
    assert_held(engine, "no_rewards")
    engine.observe_many(*coins([0.2, 0.5], 50_000, seed=1))
    engine = Engine.restore(engine.save())
    assert_held(engine, "no_rewards")
    engine.accept_warnings(["no_rewards"])
    status = Engine.restore(engine.save()).status()
    assert (status.held, status.decision.arm) == ((), "a")
    assert status.verdicts.observed.caveats == ("no_rewards",)


def test_no_errors_at_all_is_a_fair_tie():
    status = fed(experiment(target="observed", goal="min"), *coins([0, 0], 5000)).status()
    assert (status.decision.arm, status.warnings) == ("a", ())


def test_rewards_that_stop_are_warned_of_and_then_held():
    engine = fed(experiment(target="observed", epsilon=0.005), *coins([0.1, 0.1], 1024))
    engine.observe_many(*coins([0, 0], 512))
    assert (codes(engine.status()), engine.status().held) == (["rewards_stopped"], ())
    engine.observe_many(*coins([0, 0], 30_000))
    assert_held(engine, "no_rewards")


def test_rewards_that_stop_on_one_arm_cast_doubt_on_the_decision():
    engine = fed(experiment(target="observed", min_events=1000), *coins([0.3, 0.4], 512))
    engine.observe_many(*coins([0.3, 0], 4000, seed=1))
    status = engine.status()
    assert (status.verdicts.observed.caveats, "b's last" in status.warnings[0].message) == (
        ("rewards_stopped",),
        True,
    )


@pytest.mark.parametrize("seed", range(5))
def test_conversions_that_come_late_are_held_and_in_order_are_right(seed):
    arms, rewards, _, times = columns = late_conversions(seed=seed, hours=12)
    declared = experiment(target="observed", epsilon=0.01, min_events=25_000)
    assert "late_rewards" in fed(declared, *columns).status().held
    order = np.argsort(times)
    assert fed(declared, arms[order], rewards[order], None, times[order]).decision.arm == "b"


def test_disorder_that_has_nothing_to_do_with_rewards_is_harmless():
    arms, rewards = coins([0.1, 0.14], 20_000)
    times = 1.7e9 + np.arange(20_000) - np.random.default_rng(1).exponential(2000, 20_000)
    engine = fed(experiment(target="observed"), arms, rewards, None, times)
    assert (engine.decision.arm, engine.status().warnings) == ("b", ())


def test_lost_exposures_hold_a_decision():
    declared = experiment(target="observed", min_events=5000)
    assert_held(
        fed(declared, *coins([0.1, 0.2], 6000, shares=[0.56, 0.44])), "sample_ratio_mismatch"
    )


def with_shares(*stretches, rates=(0.1, 0.5), seed=0):
    """Arms and rewards for consecutive stretches, each of so many events at these shares."""
    parts = [
        coins(rates, events, [seed, number], shares)
        for number, (events, shares) in enumerate(stretches)
    ]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("share_of_winner", [0.47, 0.53])
def test_a_mismatch_that_shows_only_after_the_decision_holds_it(share_of_winner, seed):
    arms, rewards = with_shares((40_000, [1 - share_of_winner, share_of_winner]), seed=seed)
    engine = fed(experiment(target="observed"), arms[:512], rewards[:512])
    assert engine.decision.arm == "b"
    engine.observe_many(arms[512:], rewards[512:])
    assert_held(engine, "sample_ratio_mismatch")
    assert "only after the decision" in engine.status().summary


@pytest.mark.parametrize("fair_events", [1000, 100_000])
@pytest.mark.parametrize("share_of_winner", [0.7, 1.0])
def test_traffic_that_moves_to_the_winner_is_only_a_caveat(fair_events, share_of_winner):
    moved = 20_000, [1 - share_of_winner, share_of_winner]
    status = fed(experiment(target="observed"), *with_shares((fair_events, None), moved)).status()
    assert (status.decision.arm, status.held) == ("b", ())
    assert status.verdicts.observed.caveats == ("sample_ratio_mismatch",)


def test_traffic_that_moves_to_another_arm_holds_the_decision():
    columns = with_shares((6000, None), (9000, [0.7, 0.3]))
    assert_held(fed(experiment(target="observed"), *columns), "sample_ratio_mismatch")


def test_a_later_mismatch_too_slight_to_be_worth_epsilon_is_only_a_caveat():
    columns = with_shares((300_000, [0.51, 0.49]))
    status = fed(experiment(target="observed", epsilon=0.2), *columns).status()
    assert (status.decision.arm, codes(status)) == ("b", ["sample_ratio_mismatch"])


DAILY = {"calendar": {}, "events_per_day": 2000, "regimes": {"max_gap": 0.45}, "baseline": 0.1}


@pytest.mark.parametrize("keys", [{"target": "observed"}, {"check_every": 4096, **DAILY}])
@pytest.mark.parametrize(
    ("later_shares", "held"), [([0.6, 0.4], ("sample_ratio_mismatch",)), ([0.1, 0.9], ())]
)
def test_a_later_mismatch_is_judged_alike_in_any_batches(keys, later_shares, held):
    arms, rewards = with_shares((30_000, None), (12_000, later_shares))
    times = MONDAY + 43.2 * np.arange(len(arms))
    whole = fed(experiment(**keys), arms, rewards, None, times)
    engine = fed(experiment(**keys), arms[:30_000], rewards[:30_000], None, times[:30_000])
    assert engine.decision.arm == "b"
    for begin in range(30_000, len(arms), 300):
        part = slice(begin, begin + 300)
        engine.observe_many(arms[part], rewards[part], times=times[part])
        assert engine.held == engine.status().held
        if begin % 2100 == 0:
            engine = Engine.restore(engine.save())
    assert (whole.held, whole.status()) == (held, engine.status())


@pytest.mark.parametrize("seconds_apart", [0.37, 60, 3 * 86_400])
def test_a_log_cut_at_the_decisions_time_gives_the_same_decision(seconds_apart):
    declared = experiment(target="observed")
    arms, rewards = coins([0.2, 0.4], 3000)
    times = 1e9 + seconds_apart * np.arange(3000)
    decision = fed(declared, arms, rewards, None, times).decision
    kept = times <= decision_seconds(decision)
    assert decision.events <= kept.sum() < decision.events + 4
    singly = Engine(declared, 0)
    for number in np.flatnonzero(kept):
        singly.observe(arms[number], rewards[number], time=times[number])
        if number % 100 == 0:
            singly = Engine.restore(singly.save())
    assert singly.decision == decision


def test_a_mismatch_too_slight_to_be_worth_epsilon_is_only_a_warning():
    columns = coins([0.1, 0.2], 200_000, shares=[0.51, 0.49])
    wide, narrow = (
        experiment(target="observed", epsilon=e, min_events=190_000) for e in (0.2, 0.02)
    )
    assert (fed(wide, *columns).decision.arm, codes(fed(wide, *columns).status())) == (
        "b",
        ["sample_ratio_mismatch"],
    )
    assert_held(fed(narrow, *columns), "sample_ratio_mismatch")


def test_a_split_that_swings_with_the_rewards_is_held_unless_it_is_logged():
    random, high = np.random.default_rng(0), np.arange(60_000) // 256 % 2
    chances = 0.45 + 0.1 * high
    arms = (random.random(len(high)) < chances).astype(int)
    rewards = random.random(len(high)) < 0.1 + 0.4 * high - 0.025 * arms
    declared = experiment(target="observed", min_events=59_000, min_propensity=0.4, epsilon=0.01)
    assert_held(fed(declared, arms, rewards), "sample_ratio_mismatch")
    assert fed(declared, arms, rewards, np.where(arms, chances, 1 - chances)).decision.arm == "a"


def test_only_a_code_that_holds_can_be_accepted():
    with pytest.raises(ConfigError, match="lost_rewards"):
        experiment(accept_warnings=["lost_reward"])


@pytest.mark.parametrize("names", [["1", "0"], ["1", "2"], ["true", "false"], ["1.0", "0.0"]])
def test_numbers_that_could_be_names_or_positions_are_refused(names):
    engine = Engine(experiment(arms=names), 0)
    for column in (np.array([0, 1]), [0, 1], np.array([True, False])):
        with pytest.raises(EventError, match="a name or a position"):
            engine.observe_many(column, [0, 1])
    with pytest.raises(EventError, match="a name or a position"):
        engine.observe(1, 1)
    draws = engine.next_arms(50)
    with pytest.raises(EventError, match="a name or a position"):
        engine.observe_many(1 - draws, draws == 1)
    engine.observe_many(draws, draws == 1)
    engine.observe_many(draws.tolist(), draws == 1)
    for draw in draws:
        engine.observe(draw, draw == 1)
    assert [arm.mean for arm in engine.status().arms] == [0, 1]


@pytest.mark.parametrize("names", [["0", "1"], ["10", "20"]])
def test_numbers_with_one_reading_are_positions(names):
    assert fed(experiment(arms=names), np.array([0, 1]), [0, 1]).status().leader == names[1]


@pytest.mark.parametrize("coefficient", [0.5, 0.9])
def test_correlated_events_are_no_change_but_a_change_among_them_is(coefficient):
    random = np.random.default_rng(3)
    noise = lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], random.normal(size=130_000))
    rewards = (100 + 10 * noise + 15 * (np.arange(130_000) >= 100_000)).clip(0, 200)
    status = fed(
        experiment(reward_range=[0, 200]), random.integers(0, 2, 130_000), rewards
    ).status()
    assert [point.event for point in status.changepoints] == pytest.approx([100_000], abs=600)
    assert "correlated_events" in codes(status)
