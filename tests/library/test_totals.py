"""Totals in the engine: they decide as their events do, in any order and only once."""

from decimal import Decimal

import numpy as np
import pytest

from helpers import MONDAY, as_totals, codes, experiment, fed, timed_stream
from pslb_stream import Engine, EventError
from pslb_stream.simulation.catalog import builtin
from pslb_stream.stats import total_ids

DAY = 86_400
CALENDAR = {"events_per_day": 2000, "calendar": {"period": "1d"}, "regimes": {"max_gap": 0.2}}


def day(number, rates=(0.3, 0.4), count=1000, **keys):
    return [
        {
            "id": f"{number}{arm}",
            "time": MONDAY + DAY * number,
            "arm": arm,
            "count": count,
            "sum": rate * count,
            **keys,
        }
        for arm, rate in zip("ab", rates, strict=False)
    ]


@pytest.mark.parametrize("name", ["shop", "small-shop"])
@pytest.mark.parametrize("seed", range(3))
def test_totals_decide_as_their_events_do(name, seed):
    scenario = builtin(name)
    arms, rewards, _, times = timed_stream(
        scenario, 60 * int(scenario.experiment.events_per_day), seed
    )
    events = fed(scenario.experiment, arms, rewards, None, times)
    summed = Engine(scenario.experiment)
    totals = as_totals(scenario.experiment.names, arms, rewards, times, DAY / 3)
    summed.observe_totals(totals[::-1])
    assert summed.decision == events.decision is not None
    assert [arm.mean for arm in summed.status().arms] == pytest.approx(
        [a.mean for a in events.status().arms]
    )
    assert summed.status().slots == events.status().slots


@pytest.mark.parametrize(
    "keys", [CALENDAR, CALENDAR | {"target": "observed"}, {"target": "observed"}]
)
def test_batches_repeats_and_restarts_change_nothing(keys):
    totals = [total for number in range(30) for total in day(number, count=900 + number)]
    whole, single = Engine(experiment(**keys), 0), Engine(experiment(**keys), 0)
    assert whole.observe_totals(totals + totals) == len(totals)
    for total in totals:
        assert (single.observe_totals([total]), single.observe_totals(totals[:1])) == (1, 0)
        single.status()
        single = Engine.restore(single.save())
    assert (single.status(), single.events) == (whole.status(), whole.events)
    assert whole.decision.arm == "b"
    assert whole.decision.time is not None


@pytest.mark.parametrize("keys", [CALENDAR, {"target": "observed"}])
def test_one_arms_totals_wait_for_the_others(keys):
    engine, totals = Engine(experiment(**keys)), [t for number in range(30) for t in day(number)]
    engine.observe_totals(totals[::2])
    status = engine.status()
    assert (status.events, status.held, codes(status)) == (0, (), ["totals_waiting"])
    assert "Totals of b are missing" in status.warnings[0].message
    engine.observe_totals(totals[1::2])
    assert engine.decision.arm == "b"
    assert engine.status().events == 60_000
    assert codes(engine.status()) == []


def test_a_wrong_split_is_held():
    engine = Engine(experiment(target="observed"))
    engine.observe_totals([day(0, count=55_000)[0], day(0, count=45_000)[1]])
    assert (engine.decision, engine.held) == (None, ("sample_ratio_mismatch",))


def test_a_day_that_breaks_max_gap_is_warned_of():
    engine = Engine(experiment(**CALENDAR))
    engine.observe_totals([t for n in range(20) for t in day(n, (0.3, 0.9 if n == 3 else 0.4))])
    assert "on Thu 4 Jan 2024" in next(
        w.message for w in engine.status().warnings if w.code == "gap_exceeded"
    )


@pytest.mark.parametrize("step", [1, 97, 500])
def test_a_day_that_breaks_max_gap_is_never_forgotten(step):
    engine = Engine(experiment(**CALENDAR))
    days = [day(n, (0.3, 0.9 if n == 3 else 0.4)) for n in range(500)]
    for begin in range(0, 500, step):
        engine.observe_totals([total for totals in days[begin : begin + step] for total in totals])
    status = Engine.restore(engine.save()).status()
    assert "on Thu 4 Jan 2024" in status.warnings[0].message
    assert status.verdicts.long_run.caveats == ("gap_exceeded",)


@pytest.mark.parametrize("late", [0, 17])
def test_the_last_days_totals_count_as_a_day(late):
    engine = Engine(experiment(**CALENDAR))
    engine.observe_totals([t for n in range(5) for t in day(n, time=MONDAY + n * DAY + late)])
    engine.complete_until(MONDAY + 5 * DAY)
    assert engine.status().recommendation.headline.endswith("after 5 days")


def test_amounts_a_minimum_and_a_guardrail():
    random = np.random.default_rng(0)
    arms, costs = np.arange(20_000) % 2, random.uniform(10, 90, 20_000)
    keys = {
        "goal": "min",
        "reward_range": [5, 100],
        "epsilon": 2,
        "baseline": 50,
        "intervals": "asymptotic",
    }
    configured = experiment(**keys, metrics={"spend": {"tolerance": 5}})
    events, summed = fed(configured, arms, costs, None, None, {"spend": costs}), Engine(configured)
    for total in as_totals("ab", arms, costs, np.full(20_000, MONDAY), DAY):
        sums = {key: Decimal(total[key]) for key in ("sum", "squares")}
        summed.observe_totals([total | {"metrics": {"spend": sums}}])
    for ours, theirs in zip(summed.status().comparisons, events.status().comparisons, strict=True):
        assert (ours.lower, ours.lift_upper) == pytest.approx((theirs.lower, theirs.lift_upper))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"arm": "z"}, "unknown_arm"),
        ({"count": 2.5}, "bad_count"),
        ({"count": -1}, "bad_count"),
        ({"sum": 1200}, "reward_out_of_range"),
        ({"sum": float("nan")}, "bad_reward"),
        ({"sum": None}, "missing_reward"),
        ({"squares": 10}, "bad_reward"),
        ({"squares": 900}, "reward_out_of_range"),
        ({"time": None}, "bad_time"),
        ({"time": MONDAY + 900 * DAY}, "bad_time"),
        ({"sums": 1}, "malformed"),
        ({"id": "0a"}, "conflicting_id"),
    ],
)
def test_a_bad_total_changes_nothing(change, cause):
    engine = Engine(experiment(**CALENDAR))
    engine.observe_totals(day(0))
    before = engine.save()
    with pytest.raises(EventError) as refusal:
        engine.observe_totals([day(1)[0], day(1)[1] | change])
    assert (refusal.value.cause, engine.save()) == (cause, before)


def test_events_and_totals_do_not_mix():
    summed, single = Engine(experiment()), fed(experiment(), ["a"], [1])
    summed.observe_totals(day(0))
    for attempt in (
        lambda: summed.observe("a", 1),
        lambda: summed.observe_many([0], [1]),
        lambda: single.observe_totals(day(0)),
    ):
        with pytest.raises(EventError, match="cannot take both"):
            attempt()


def test_a_forgotten_id_is_never_counted_again(monkeypatch):
    monkeypatch.setattr(total_ids, "MOST_RECEIPTS", 10)
    engine = Engine(experiment(**CALENDAR))
    engine.observe_totals([total for number in range(20) for total in day(number)])
    with pytest.raises(EventError, match="may be a repeat"):
        Engine.restore(engine.save()).observe_totals(day(2))


def test_a_slow_tail_is_pointed_out():
    random = np.random.default_rng(0)
    arms = random.integers(0, 2, 20_000)
    usual = random.normal(100 - 30 * arms, 10)
    configured = experiment(goal="min", reward_range=[0, 1000], epsilon=2)
    spiked = np.where(random.random(20_000) < 0.02 * arms, 900, usual)
    assert [codes(fed(configured, arms, values).status()) for values in (usual, spiked)] == [
        [],
        ["heavy_tail"],
    ]


def test_totals_that_come_singly_are_not_paired_across_segments():
    engine = Engine(experiment(target="observed", epsilon=0.002))
    for arm, count, total in (
        ("a", 10_000, 200),
        ("b", 10_050, 603),
        ("a", 10_050, 700),
        ("b", 10_000, 150),
    ):
        engine.observe_totals([{"arm": arm, "count": count, "sum": total}])
        assert engine.decision is None
    assert engine.status().verdicts.observed.arm == "a"


def test_a_second_sender_that_comes_late_holds_the_decision():
    engine = Engine(experiment(**CALENDAR))
    engine.observe_totals([total for number in range(20) for total in day(number)])
    assert engine.decision.arm == "b"
    engine.observe_totals([t for number in range(20) for t in day(number, (0.5, 0.3), id=None)])
    assert (engine.held, engine.status().events) == (("late_rewards",), 80_000)


@pytest.mark.parametrize("fault", ["one arm is late", "a wrong date"])
def test_one_stray_day_does_no_lasting_harm(fault):
    engine, missing = Engine(experiment(**CALENDAR)), day(2)[0]
    for number in range(20):
        totals = day(120 if number == 2 and fault == "a wrong date" else number)
        engine.observe_totals([total for total in totals if total != missing])
    if fault == "one arm is late":
        assert "a are missing for Wed 3 Jan 2024" in engine.status().warnings[0].message
        engine.observe_totals([missing])
    assert (engine.decision.arm, engine.status().events) == ("b", 40_000)


@pytest.mark.parametrize(
    "time", ["2026-03-02", "2026-03-02 00:00:00", np.datetime64("2026-03-02T00:00")]
)
def test_a_midnight_with_no_offset_is_that_date(time):
    engine = Engine(experiment(**CALENDAR | {"calendar": {"timezone": "America/Los_Angeles"}}))
    engine.observe_totals(day(0, time=time))
    assert engine.status().calendar.periods[0].start == "2026-03-02T00:00:00-08:00"
