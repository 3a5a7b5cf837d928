"""The calendar rule: the bound under its proof, small versions of its study, and its warnings."""

from statistics import median

import numpy as np
import pytest
from scipy.stats import binom

from helpers import MONDAY, calendar_world, codes, coins, experiment, fed, timed_stream
from pslb_stream import ConfigError, Engine
from pslb_stream.design import Design
from pslb_stream.rules.calendar_stakes import CalendarStakes, PeriodTerms
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.ordinary import run_ordinary, run_t_test
from pslb_stream.simulation.planning import quick_trial
from pslb_stream.simulation.timeline import Timeline
from pslb_stream.simulation.trials import outcome

DAY = 86_400
RARE = [{"share": 0.9, "means": [0.3, 0.34]}, {"share": 0.1, "means": [0.861, 0.3]}]
LASTING = [{"share": 0.8, "means": [0.3, 0.36]}, {"share": 0.2, "means": [0.6405, 0.3]}]


def wrong(run, runs):
    return sum(run(seed).correct is False for seed in range(runs))


@pytest.mark.parametrize("events", [5, 400, 3000])
@pytest.mark.parametrize("means", [(0.0, 0.1), (0.01, 0.012), (0.45, 0.55), (0.03, 0.02)])
@pytest.mark.parametrize("forecast", [0, 0.1, 1, 5])
def test_no_stake_gains_more_than_the_true_gap_allows(events, means, forecast):
    """Exactly, for rewards of 0 or 1 that are predicted at 0, however wrong the forecast."""
    epsilon, full = 0.005, 1000
    configured = experiment(epsilon=epsilon, baseline=0.02, events_per_day=full, calendar={})
    stakes, scale = CalendarStakes(Design.of(configured)), max(events, full)
    hits = [
        np.arange(*binom.interval(1 - 1e-9, events, mean / 2) + np.array([0, 2])) for mean in means
    ]
    a, b = (values.ravel() for values in np.meshgrid(*hits))
    chances = binom.pmf(a, events, means[0] / 2) * binom.pmf(
        b, events - a, means[1] / (2 - means[0])
    )
    a, b, chances = (values[chances > 1e-10] for values in (a, b, chances))
    weight, ones, gap = events / scale, np.ones(len(a)), means[0] - means[1]
    nulls = np.zeros(stakes.sizes.shape[:-1], bool)
    nulls[0, 1, ::4] = True
    tables = (
        2 * (a - b) / events,
        4 * (a + b) / scale**2,
        forecast * 2 * events * sum(means) / scale**2 * ones,
    )
    terms = PeriodTerms(
        weight * ones,
        *(np.multiply.outer(v, np.ones((2, 2))) for v in tables),
        2 / scale * ones,
    )
    factors = stakes.factors(nulls, terms).swapaxes(1, 2)
    covered = stakes.gaps[::4] >= -gap
    most = 1 + stakes.sizes[0, 1, ::4] * weight * (gap + epsilon)
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    assert factors.min() >= 0.02 - 1e-12
    assert covered.any()
    assert (np.tensordot(chances, factors, 1) <= most + 1e-9)[covered].all()


def test_a_rare_worst_day_fools_the_baselines_and_not_the_rule():
    trap = calendar_world(RARE, 0.561)
    assert not trap.is_good("b", trap.long_run_shares)
    assert wrong(lambda seed: quick_trial(trap, seed), 120) <= 6
    assert wrong(lambda seed: run_ordinary(trap, seed, 10**8), 60) > 30
    assert wrong(lambda seed: run_t_test(trap, seed), 60) > 15


def test_persistence_is_safe_only_if_it_is_declared():
    trap = calendar_world(LASTING, 0.3405, lengths=["7d"])
    assert wrong(lambda seed: quick_trial(trap, seed), 40) > 8
    declared = trap.revised(regimes={"max_length": "1w"})
    assert wrong(lambda seed: quick_trial(declared, seed), 15) == 0


def test_the_long_run_mean_is_per_event_up_to_the_full_weight():
    regimes = [
        {"share": 0.8, "means": [0.3, 0.4], "traffic": 1 / 3},
        {"share": 0.2, "means": [0.65, 0.4]},
    ]
    per_event = calendar_world(regimes, 0.25, events_per_day=3000)
    assert {quick_trial(per_event, seed).arm for seed in range(8)} == {"a"}
    capped = per_event.revised(calendar={"full_weight": 1000})
    status = fed(capped.experiment, *timed_stream(capped, 400_000)).status()
    assert (status.decision.arm, status.leader) == ("b", "a")
    assert "above_full_weight" in status.verdicts.long_run.caveats
    assert status.verdicts.long_run.safe_arm == "b"


@pytest.mark.parametrize(("name", "most"), [("shop", 16), ("weekly", 21), ("small-shop", 42)])
def test_the_shops_decide_in_weeks(name, most):
    trials = [quick_trial(builtin(name), seed) for seed in range(60)]
    assert all(trial.correct for trial in trials)
    assert median(trial.days for trial in trials) <= most
    assert name == "shop" or {trial.days % 7 for trial in trials} == {0}


def test_period_sums_agree_with_single_events():
    scenario = calendar_world([{"share": 1, "means": [0.3, 0.32]}], 0.15)
    by_event, by_sums = (
        np.mean([run(scenario, s).days for s in range(30)]) for run in (outcome, quick_trial)
    )
    assert by_sums == pytest.approx(by_event, rel=0.1)


def day_by_day(scenario, days, seed=0):
    engine, size = Engine(scenario.experiment), int(scenario.almanac.usual)
    arms, rewards, _, times = timed_stream(scenario, days * size, seed)
    for begin in range(0, days * size, size):
        part = slice(begin, begin + size)
        engine.observe_many(arms[part], rewards[part], times=times[part])
        yield engine.status()


def test_without_max_gap_the_safe_gap_grows_and_stays_above_the_gaps_seen():
    statuses = list(day_by_day(builtin("shop").revised(regimes={"max_gap": None}), 45))
    gaps = [status.verdicts.long_run.safe_gap for status in statuses]
    shown = [gap for gap in gaps if gap]
    assert (gaps[0], statuses[-1].decision, shown) == (None, None, sorted(shown))
    assert 0.008 < shown[0] < shown[-1] / 3
    assert f"unless some day can put it more than {shown[-1]:g} behind" in statuses[-1].summary


def test_the_decision_is_the_moment_when_the_safe_gap_reaches_max_gap():
    statuses = list(day_by_day(builtin("shop"), 45))
    reached = [(status.verdicts.long_run.safe_gap or 0) >= 0.02 for status in statuses]
    assert [status.decision is not None for status in statuses] == reached
    day = reached.index(True)
    assert statuses[-1].decision.events == 50_000 * day
    assert statuses[-1].decision.time[:10] == str(np.datetime64("2024-01-01") + day)
    assert statuses[-1].verdicts.long_run.safe_gap > 0.02


def test_the_days_left_are_right_to_within_a_half_in_a_steady_world():
    scenario, ratios = calendar_world([{"share": 1, "means": [0.3, 0.32]}], 0.4), []
    for seed in range(7):
        statuses = list(day_by_day(scenario, 70, seed))
        day = [status.decision is None for status in statuses].index(False)
        ratios.append(statuses[15].days_left / (day - 15))
        assert statuses[day].days_left is None
    assert 1 / 1.5 < median(ratios) < 1.5


def test_min_events_and_the_other_rules_go_with_a_calendar():
    scenario = calendar_world([{"share": 1, "means": [0.3, 0.5]}], 0.25, min_events="30d")
    assert outcome(scenario, 0).days == 30
    both = scenario.revised(
        rules=["betting", "calendar"], min_events=0, regimes={"max_length": "1d"}
    )
    assert outcome(both, 0).rule == "calendar"
    assert outcome(both.revised(rules="betting"), 0).rule == "betting"


def test_hundreds_of_arms_get_a_thinner_grid():
    configured = experiment(arms=[str(i) for i in range(200)], events_per_day=9000, calendar={})
    engine = fed(configured, *coins([0.1] * 200, 27_000), None, MONDAY + 9.6 * np.arange(27_000))
    assert (engine.status().calendar.cycles, len(engine.save()) < 12 << 20) == (2, True)


def with_gaps(gaps, **keys):
    """The status after days of 4,000 events, in which b leads by these gaps."""
    random, size = np.random.default_rng(0), 4000 * len(gaps)
    arms = random.integers(2, size=size)
    rewards = random.random(size) < 0.3 + arms * np.repeat(gaps, 4000)
    configured = experiment(**{"events_per_day": 4000, "calendar": {}} | keys)
    return fed(configured, arms, rewards, None, MONDAY + np.arange(size) * DAY / 4000).status()


def test_a_fading_effect_is_warned_of():
    status = with_gaps(0.15 * 0.5 ** (np.arange(22) / 7), calendar={"cycle": "1w"})
    assert codes(status) == list(status.verdicts.long_run.caveats) == ["gap_trend"]
    assert "in favour of a since Mon 1 Jan" in status.warnings[0].message
    assert not status.verdicts.observed.approximate


def test_lasting_conditions_are_warned_of_unless_they_are_declared():
    gaps = np.repeat(np.random.default_rng(1).normal(0.05, 0.05, 20), 4)
    assert codes(with_gaps(gaps)) == ["serial_correlation"]
    assert codes(with_gaps(gaps, regimes={"max_length": "4d"})) == []
    assert codes(with_gaps(np.random.default_rng(1).permutation(gaps))) == []


def test_a_weekly_pattern_is_no_fault_once_the_cycle_is_declared():
    gaps = np.tile([0.1, 0.1, 0.1, 0.1, 0, 0, 0], 10)
    assert codes(with_gaps(gaps)) == ["serial_correlation"]
    assert codes(with_gaps(gaps, calendar={"cycle": "1w"})) == []


def test_a_world_has_its_traffic_by_slot_and_regime():
    small = Timeline(builtin("small-shop"), 0)
    assert (
        np.diff([small.after_periods(day) for day in range(8)]).tolist() == [4200] * 5 + [7000] * 2
    )
    assert small.times(35_000, 35_001).tolist() == [MONDAY + 7 * DAY]
    assert builtin("small-shop").shares == pytest.approx([0.6, 0.4])
    data = builtin("weekly").experiment.to_dict() | {"calendar": {"period": "12h", "cycle": "1d"}}
    world = {"regimes": RARE, "traffic": [0.2, 1], "start": "2026-03-04T12:00"}
    halves = Timeline(type(builtin("flat")).from_dict(data | {"simulation": world}), 0)
    assert [halves.after_periods(n) for n in (1, 2)] == [25_000, 30_000]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"slots": ["Mon"]}, {"calendar": {"cycle": "1w"}}, "for Tuesday: the shares"),
        ({"slots": ["Mondy"]}, {"calendar": {"cycle": "1w"}}, "Did you mean 'Monday'"),
        ({"slots": ["Mon"]}, {}, "Declare calendar.cycle"),
        ({"traffic": -1}, {}, "must not be negative"),
        ({}, {"lengths": [3000]}, "whole periods"),
    ],
)
def test_an_impossible_calendar_world_is_explained(change, keys, message):
    with pytest.raises(ConfigError, match=message):
        calendar_world([{"share": 1, "means": [0.1, 0.2]} | change], 0.1, **keys)
