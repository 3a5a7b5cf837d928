import numpy as np
import pytest

from helpers import MONDAY, codes, coins, experiment, fed, stream, world
from pslb_stream import Engine
from pslb_stream.simulation.catalog import builtin

LINE = {"a": [1, 0], "b": [0, 1], "c": [0.5, 0.5]}


@pytest.mark.parametrize(
    ("code", "keys", "rates", "shares"),
    [
        ("gap_exceeded", {"regimes": {"max_gap": 0.02}}, [0.05, 0.09], None),
        ("mean_out_of_range", {"regimes": {"mean_range": [0, 0.07]}}, [0.05, 0.09], None),
        (
            "mean_out_of_range",
            {"goal": "min", "regimes": {"mean_range": [0.07, 1]}},
            [0.05, 0.09],
            None,
        ),
        ("sample_ratio_mismatch", {}, [0.05, 0.05], [0.515, 0.485]),
        ("sample_ratio_mismatch", {"arms": LINE}, [0.2, 0.4, 0.3], None),
        ("features_misfit", {"arms": LINE, "sampler": [1, 1, 1]}, [0.2, 0.4, 0.35], None),
    ],
)
def test_a_contradicted_declaration_warns_and_marks_the_verdict(code, keys, rates, shares):
    status = fed(experiment(**keys), *coins(rates, 100_000, 0, shares)).status()
    assert codes(status) == [code]
    assert status.verdicts.long_run.caveats == (code,)


@pytest.mark.parametrize(
    ("keys", "rates", "shares"),
    [
        ({"regimes": {"max_gap": 0.04, "mean_range": [0.05, 0.09]}}, [0.05, 0.09], None),
        ({"sampler": {"b": 1, "a": 9}}, [0.05, 0.05], [0.9, 0.1]),
        ({"arms": LINE, "sampler": [1, 1, 1]}, [0.2, 0.4, 0.3], None),
    ],
)
def test_declarations_that_are_just_true_do_not(keys, rates, shares):
    for seed in range(10):
        assert codes(fed(experiment(**keys), *coins(rates, 100_000, seed, shares)).status()) == []


def test_a_mismatch_that_cancels_out_is_remembered():
    engine = fed(experiment(), *coins([0.1, 0.1], 20_000, 0, [0.7, 0.3]))
    engine.observe_many(*coins([0.1, 0.1], 20_000, 1, [0.3, 0.7]))
    assert codes(engine.status()) == ["sample_ratio_mismatch"]


def test_more_regimes_than_declared():
    three = world([(1 / 3, [m, m]) for m in (0.1, 0.5, 0.9)], (20_000,), declare={"max_count": 2})
    assert codes(fed(three.experiment, *stream(three, 300_000)).status()) == ["too_many_regimes"]


@pytest.mark.parametrize(("gap", "warnings"), [(0.2, []), (0.3, ["gap_exceeded"])])
def test_a_gap_is_checked_although_the_tracker_has_no_room_for_its_regime(gap, warnings):
    engine = Engine(experiment(regimes={"max_gap": 0.2}), 0)
    for number in range(40):
        engine.observe_many(*coins([0.1 + 0.02 * (17 * number % 40)] * 2, 60_000, number))
    assert (len(engine.status().regimes), codes(engine.status())) == (33, [])
    engine.observe_many(*coins([0.6, 0.6 - gap], 15_000, 40))
    assert codes(engine.status()) == warnings
    for number in range(41, 45):
        engine.observe_many(*coins([0.1 + 0.8 * (number % 2)] * 2, 15_000, number))
    assert codes(Engine.restore(engine.save()).status()) == warnings


def test_propensities_off_the_design_switch_the_papers_rules_off():
    paper = builtin("paper")
    arms, rewards = stream(paper, 5000)
    status = fed(paper.experiment, arms, rewards, [0.6] * 5000).status()
    assert [rule.name for rule in status.rules if rule.state == "off"] == ["psebai", "naive"]
    assert "rule_off" not in codes(fed(paper.experiment, arms, rewards, [0.49999] * 5000).status())


@pytest.mark.parametrize(("length", "gap"), [(200, 0.8), (30_000, 0.1)])
def test_per_regime_answers_are_doubted_when_the_regimes_cannot_be_told_apart(length, gap):
    regimes = [(0.5, [0.5 + gap / 2, 0.5 - gap / 2]), (0.5, [0.5 - gap / 2, 0.5 + gap / 2])]
    declared = {"min_length": length, "max_count": 2, "max_gap": gap / 2}
    scenario = world(regimes, (length,), epsilon=0.1, target="per-regime", declare=declared)
    status = fed(scenario.experiment, *stream(scenario, 600_000)).status()
    assert {"regimes_too_close", "unproved_threshold"} <= set(status.verdicts.per_regime.caveats)
    assert "unproved_threshold" not in status.verdicts.long_run.caveats
    assert "gap_exceeded" in codes(status)


def test_a_winner_that_falls_behind_is_flagged_and_the_decision_stands():
    engine = fed(experiment(target="observed"), *coins([0.2, 0.6], 50_000))
    decision = engine.decision
    assert (decision.arm, codes(engine.status())) == ("b", [])
    engine.observe_many(*coins([0.9, 0.2], 50_000))
    assert (engine.decision, codes(engine.status())) == (decision, ["winner_behind"])


def over_days(means, shares, per_day, **regimes):
    """The status after a day of each pair of `means`, with b's share of the traffic on it."""
    day, random = np.repeat(np.arange(len(means)), per_day), np.random.default_rng(0)
    share = np.broadcast_to(shares, len(means))[day]
    arms = (random.random(len(day)) < share).astype(int)
    rewards = 1.0 * (random.random(len(day)) < np.array(means)[day, arms])
    keys = {"calendar": {"period": "1d", "cycle": "1w"}, "events_per_day": per_day}
    declared = experiment(regimes=regimes, min_propensity=0.05, control="a", **keys)
    times = MONDAY + np.arange(len(day)) * 86_400 / per_day
    return fed(declared, arms, rewards, np.where(arms, share, 1 - share), times).status()


@pytest.mark.parametrize(
    ("code", "regimes"),
    [("gap_exceeded", {"max_gap": 0.04}), ("mean_out_of_range", {"mean_range": [0.21, 0.27]})],
)
def test_a_slot_that_is_too_quiet_for_the_tracker_is_still_checked(code, regimes):
    status = over_days(([[0.22, 0.26]] * 6 + [[0.33, 0.17]]) * 80, 0.5, 100, **regimes)
    assert "every Sunday" in next(w.message for w in status.warnings if w.code == code)
    assert code in status.verdicts.long_run.caveats
    assert status.comparisons[0].long_run_lower is None


def test_a_split_that_moves_with_the_level_breaks_no_max_gap():
    means, shares = [[0.1, 0.11]] * 14 + [[0.6, 0.61]] * 14, [0.05] * 14 + [0.5] * 14
    assert "gap_exceeded" not in codes(over_days(means, shares, 5000, max_gap=0.02))
