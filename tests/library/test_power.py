"""The power that `pslb plan` reports is that of the engine's own planned rule."""

from dataclasses import dataclass
from statistics import NormalDist, fmean

import numpy as np
import pytest

from helpers import MONDAY
from pslb_stream import Engine, Experiment
from pslb_stream.design import Design
from pslb_stream.simulation.power import PlannedTest, UsualValues
from pslb_stream.simulation.sizing import DurationSearch
from pslb_stream.simulation.traffic import Traffic
from pslb_stream.support.config import DAY

RUNS = 400
CONVERSION = UsualValues(0.03)
REFUNDS = UsualValues(0.01, sign=-1)
STEADY = Traffic((8000.0,))


def planned(duration, traffic=STEADY, **keys):
    keys = {"arms": ["control", "new"], "duration": duration} | keys
    return PlannedTest(Experiment.from_dict(keys), traffic)


@dataclass
class EngineRuns:
    shipped: float
    mean_days: float


def through_the_engine(test, traffic, rates, refunds=None, runs=RUNS):
    """Feed daily totals to real engines, and count how often and when they ship the last arm."""
    experiment, days = test.experiment, round(test.days[-1])
    random, shipped, waits = np.random.default_rng(1), 0, []
    for _ in range(runs):
        engine = Engine(experiment, 0)
        for day, users in enumerate(traffic.by_period(days, 1)):
            counts = random.multinomial(round(users), Design.of(experiment).weights)
            totals = [
                {"time": MONDAY + day * DAY, "arm": arm, "count": n, "sum": random.binomial(n, p)}
                for arm, n, p in zip(experiment.names, counts.tolist(), rates, strict=True)
            ]
            for total, rate in zip(totals, refunds or (), strict=False):
                refunded = random.binomial(total["count"], rate)
                total["metrics"] = {"refunds": {"sum": refunded, "squares": refunded}}
            engine.observe_totals(totals)
            if day + 1 in test.days:
                engine.complete_until(MONDAY + (day + 1) * DAY)
                if engine.decision:
                    break
        shipped += engine.decision is not None and engine.decision.arm == experiment.names[-1]
        waits.append(day + 1)
    return EngineRuns(shipped / runs, fmean(waits))


def within_chance(expected):
    """Three standard errors of a share of the engine's runs."""
    return pytest.approx(expected, abs=3 * (expected * (1 - expected) / RUNS) ** 0.5)


def test_the_smallest_lift_is_shipped_by_the_engine_four_times_in_five():
    busy_weekends = Traffic((6000.0,) * 5 + (13_000.0,) * 2)
    test = planned("4w", busy_weekends)
    gain = test.smallest_gain(CONVERSION)
    real = through_the_engine(test, busy_weekends, [0.03, 0.03 + gain])
    assert real.shipped == within_chance(0.8)
    mean_days = test.stopping_chances(CONVERSION, gain) @ test.days
    assert real.mean_days == pytest.approx(mean_days, abs=0.8)


def test_three_uneven_arms_with_a_lower_goal_agree_with_the_engine():
    test = planned("2w", arms=["control", "b", "c"], sampler=[6, 3, 1], goal="min")
    real = through_the_engine(test, STEADY, [0.03, 0.03, 0.025])
    assert real.shipped == within_chance(test.power(UsualValues(0.03, sign=-1), gain=0.005))


def test_a_guardrail_with_the_passable_tolerance_lets_four_winners_in_five_through():
    tolerance = planned("2w").passable_tolerance(REFUNDS)
    test = planned("2w", metrics={"refunds": {"goal": "min", "tolerance": tolerance}})
    real = through_the_engine(test, STEADY, [0.03, 0.06], refunds=[0.01, 0.01])
    assert real.shipped == within_chance(0.8)


def test_the_smallest_harm_stops_four_clear_winners_in_five():
    test = planned("3w", metrics={"refunds": {"goal": "min"}})
    harm = test.smallest_harm(REFUNDS, look=0)
    real = through_the_engine(test, STEADY, [0.03, 0.06], refunds=[0.01, 0.01 + harm])
    assert real.shipped == within_chance(0.2)
    assert harm > test.smallest_harm(REFUNDS)
    assert test.veto_chance(REFUNDS, harm=0) == pytest.approx(0.025, abs=0.003)


def test_a_plan_has_a_little_less_power_than_a_z_test_at_its_end():
    revenue, test = UsualValues(100.0, deviation=20.0), planned("4w")
    error = 20 * (4 / 224_000) ** 0.5
    z_test = NormalDist().cdf(0.2 / error - 1.96)
    assert 0.9 * z_test < test.power(revenue, gain=0.2) < z_test
    assert 0.02 < test.false_win() <= 0.025


def test_the_needed_duration_is_the_first_whole_week_with_enough_power():
    search = DurationSearch({"arms": ["control", "new"], "duration": "10d"}, STEADY)
    needed = search.for_gain(CONVERSION, gain=0.0021)
    assert needed.experiment.duration == "5w"
    assert search.test("4w").power(CONVERSION, 0.0021) < 0.8 <= needed.power(CONVERSION, 0.0021)
    assert search.for_gain(CONVERSION, gain=0.0001) is None


def test_a_declared_calendar_is_searched_in_its_own_cycles():
    keys = {"arms": ["a", "b"], "duration": "2d", "calendar": {"period": "1h", "cycle": "1d"}}
    search = DurationSearch(keys, Traffic((80_000.0,)))
    assert search.for_gain(CONVERSION, gain=0.0021).experiment.duration == "3d"
    assert search.longest == "41d"


def test_min_events_puts_the_first_answer_off():
    chances = planned("4w", min_events=150_000).stopping_chances(CONVERSION, gain=0.01)
    assert (chances[0], chances.argmax()) == (0, 1)


def test_days_without_users_add_nothing():
    weekdays_only = planned("2w", Traffic((11_200.0,) * 5 + (0.0,) * 2))
    assert weekdays_only.users == [112_000]
    assert weekdays_only.power(CONVERSION, 0.003) == pytest.approx(
        planned("2w").power(CONVERSION, 0.003), abs=0.02
    )
