"""Ramps, pauses and dropped arms."""

import numpy as np
import pytest

from helpers import MONDAY, codes, coins, experiment, fed
from pslb_stream import ConfigError, Engine, EventError

DAY = 86_400
CALENDAR = {"events_per_day": 20_000, "calendar": {"cycle": "1w"}, "regimes": {"max_gap": 0.1}}
KINDS = {
    "calendar": CALENDAR,
    "betting": {"regimes": {"max_length": 5000, "max_gap": 0.1}},
    "observed": {"target": "observed", "min_events": 100_000},
    "adaptive": {"target": "observed", "min_events": 100_000, "sampler": "adaptive"},
}


def run_days(engine, days, rates, share=1.0):
    """`rates` gives the arms' means for a day of the week."""
    for day in days:
        random = np.random.default_rng(day)
        for times in np.array_split(
            MONDAY + DAY * (day + np.sort(random.random(int(20_000 * share)))), 4
        ):
            weights, arms = np.array(list(engine.allocation.values())), engine.next_arms(len(times))
            rewards = random.random(len(arms)) < np.array(rates(day % 7))[arms]
            engine.observe_many(
                arms,
                rewards,
                weights[arms] if engine.experiment.sampler == "adaptive" else None,
                times,
            )
    return engine


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate", [0.0, 0.37])
def test_the_others_keep_their_evidence_when_an_arm_is_dropped(kind, rate):
    def rates(_):
        return 0.3, 0.34, rate

    engine = run_days(Engine(experiment(arms=list("abc"), **KINDS[kind]), 1), range(2), rates)
    before = engine.status()
    engine.drop_arm("c")
    assert (engine.allocation["c"], sum(engine.allocation.values())) == (0, pytest.approx(1))
    assert [arm.mean for arm in engine.status().arms] == [arm.mean for arm in before.arms]
    restored = Engine.restore(engine.save())
    status = run_days(engine, range(2, 16), rates).status()
    assert status == run_days(restored, range(2, 16), rates).status()
    assert status.recommendation.action == "ship"
    assert status.recommendation.arm == "b"
    assert status.dropped == ("c",)
    assert status.arms[2].mean == before.arms[2].mean
    assert status.comparisons[1] == before.comparisons[1]
    assert (status.events, set(codes(status)) - {"rule_off"}) == (320_000, set())
    assert status.arms[1].lower < 0.34 < status.arms[1].upper
    with pytest.raises(EventError, match="has been dropped"):
        engine.observe("c", 1, time=MONDAY)


@pytest.mark.parametrize(
    ("keys", "arm", "reason"),
    [
        ({"arms": ["a", "b"]}, "b", "only one arm"),
        ({}, "a", "the control"),
        ({"target": "observed"}, "c", "it has won"),
        ({"arms": {"a": [1, 0], "b": [0, 1], "c": [1, 1]}}, "b", "share features"),
        ({"rules": "naive", "regimes": {"max_length": 10**6}}, "b", "need every arm"),
    ],
)
def test_a_drop_that_would_void_the_evidence_is_refused(keys, arm, reason):
    configured = experiment(**{"arms": list("abc")} | keys)
    engine = fed(configured, *coins([0.1, 0.2, 0.9][: len(configured.arms)], 5000))
    saved = engine.save()
    with pytest.raises(ConfigError, match=reason):
        engine.drop_arm(arm)
    assert engine.save() == saved


def weekends_favour_b(day):
    return (0.3, 0.38) if day > 4 else (0.36, 0.3)


@pytest.mark.parametrize("told", [True, False])
def test_a_ramp_that_falls_on_weekends_does_not_favour_them(told):
    engine = Engine(experiment(**CALENDAR | {"epsilon": 0.005}), 0)
    for week in range(40):
        for days, share in ((range(5), 0.1), (range(5, 7), 1.0)):
            if told:
                engine.set_exposure(share, MONDAY + DAY * (7 * week + days[0]))
            run_days(engine, [7 * week + day for day in days], weekends_favour_b, share)
        engine = Engine.restore(engine.save())
    verdict = engine.status().verdicts.long_run
    assert (verdict.arm == "b" or verdict.safe_arm == "b") != told


def test_a_pause_leaves_out_its_periods_without_a_warning():
    def rates(_):
        return 0.3, 0.34

    engine = run_days(Engine(experiment(**CALENDAR), 0), range(3), rates)
    engine.set_exposure(0, MONDAY + 2.9 * DAY)
    engine.set_exposure(1, MONDAY + 6 * DAY)
    status = run_days(engine, range(6, 22), rates).status()
    states = [period.state for period in status.calendar.periods[:10]]
    assert states == ["counted"] * 2 + ["paused"] * 4 + ["counted", "spare", "spare", "counted"]
    assert (status.decision.arm, codes(status)) == ("b", [])
