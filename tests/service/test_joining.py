"""Exposures and outcomes as separate messages, under a clock that the test sets."""

import random

import pytest

from helpers import MONDAY, codes
from rig import Rig


def sums(status):
    return [(arm.events, round(arm.events * (arm.mean or 0), 6)) for arm in status.arms]


@pytest.mark.parametrize("seed", range(5))
def test_any_order_and_any_repeats_give_one_result(seed):
    rig = Rig(service={"combine": "sum", "lateness": "1h"}, reward_range=[0, 9])
    chance, messages, truth = random.Random(seed), [], [[0, 0], [0, 0]]
    for unit in range(300):
        arm, time = chance.randrange(2), MONDAY + unit
        truth[arm][0] += 1
        for delay in (0, 30):
            messages.append({"unit": unit, "arm": "ab"[arm], "time": time + delay})
        for delay in chance.sample([-20, 10, 40, 99], chance.randrange(4)):
            truth[arm][1] += 2 * (delay > 0)
            messages.append(
                {"unit": unit, "value": 2, "id": f"{unit}{delay}", "time": time + delay}
            )
        messages.append({"unit": f"stranger {unit}", "value": 5, "time": time})
    messages += chance.sample(messages, 200)
    chance.shuffle(messages)
    for message in messages:
        send = rig.live.ingest_exposures if "arm" in message else rig.live.ingest_outcomes
        send([message], MONDAY + 500)
    status = rig.status(MONDAY + 10**5)
    assert (sums(status), list(status.rejected)) == (list(map(tuple, truth)), ["before_exposure"])


def test_an_outcome_that_comes_first_survives_a_restart(tmp_path):
    rig = Rig(tmp_path)
    assert rig.live.ingest_outcomes([{"unit": "u", "value": 1}], 0)["accepted"] == 1
    rig.status(0)
    rig.running.store.close()
    rig = Rig(tmp_path)
    rig.live.ingest_exposures([{"unit": "u", "arm": "b"}, {"unit": "v", "arm": "a"}], 5)
    assert sums(rig.status(500)) == [(1, 0), (1, 1)]


def test_each_bad_message_is_named_and_the_others_count():
    rig = Rig()
    exposures = [{"unit": 1, "arm": "a"}, {"unit": 1, "arm": "b"}, {"unit": 2, "arm": "z"}]
    answer = rig.live.ingest_exposures([*exposures, {"arm": "a"}, {"unit": 3}, 7], 0)
    assert (answer["accepted"], [each["reason"] for each in answer["rejected"]]) == (
        1,
        ["several_arms", "unknown_arm", "missing_unit", "missing_arm", "malformed"],
    )
    outcomes = [{"unit": 1}, {"unit": 1, "value": 1, "metric": "x"}, {"unit": 1, "value": 1}]
    answer = rig.live.ingest_outcomes(outcomes, 500)
    assert [e["reason"] for e in answer["rejected"]] == [
        "missing_reward",
        "malformed",
        "late_reward",
    ]


def test_under_enrol_exposure_a_flag_counts_nobody():
    rig = Rig(service={"enrol": "exposure", "exposure": 0.5})
    arms = {unit: rig.live.assign(str(unit), 0, bulk=True).arm for unit in range(1000)}
    assert (rig.pending, rig.status(1000).events, codes(rig.status(1000))) == (0, 0, [])
    answer = rig.live.ingest_exposures([{"unit": u, "arm": arms[u]} for u in range(400)], 1000)
    assert (answer["accepted"], answer["ignored"]) == pytest.approx((200, 200), abs=30)
    treated = sum(arms[unit] == "b" for unit in range(400))
    assert sums(rig.status(2000)) == [(answer["accepted"] - treated, 0), (treated, 0)]


def test_enrolling_by_a_bulk_call_is_warned_of():
    rig = Rig()
    rig.live.assign("u", 0, bulk=True)
    assert codes(rig.status(0)) == ["bulk_enrolment"]


def test_a_backfill_closes_no_window_before_its_outcomes_have_come():
    rig, now = Rig(), MONDAY + 10**6
    for day in range(5):
        units = range(100 * day, 100 * day + 100)
        exposures = [{"unit": u, "arm": "ab"[u % 2], "time": MONDAY + 900 * u} for u in units]
        rig.live.ingest_exposures(exposures, now := now + 1)
        rig.status(now)
    outcomes = [{"unit": u, "value": 1, "time": MONDAY + 900 * u + 50} for u in range(1, 500, 2)]
    assert rig.live.ingest_outcomes(outcomes, now + 1)["accepted"] == 250
    assert sums(rig.status(now + 60)) == [(250, 0), (250, 250)]


@pytest.mark.parametrize(("skewed", "held"), [((0, 0.6), ("lost_rewards",)), ((0.1, 0.1), ())])
def test_outcomes_dated_just_before_their_exposures_hold_if_they_are_one_arms(skewed, held):
    rig, chance = Rig(target="observed"), random.Random(0)
    exposures = [{"unit": unit, "arm": "ab"[unit % 2], "time": MONDAY} for unit in range(8000)]
    outcomes = [
        {
            "unit": unit,
            "value": 1,
            "time": MONDAY + (-0.5 if chance.random() < skewed[unit % 2] else 1),
        }
        for unit in range(8000)
        if chance.random() < (0.3, 0.4)[unit % 2]
    ]
    rig.live.ingest_exposures(exposures, MONDAY + 2)
    rig.live.ingest_outcomes(outcomes, MONDAY + 2)
    status = rig.status(MONDAY + 500)
    assert (status.held, status.decision and status.decision.arm) == (held, None if held else "b")
    assert status.rejected == {"before_exposure": sum(o["time"] < MONDAY for o in outcomes)}


def test_an_exposure_from_a_wrong_clock_holds_up_nothing():
    rig = Rig()
    for unit, time in enumerate((MONDAY + 80_000, MONDAY)):
        rig.live.ingest_exposures([{"unit": unit, "arm": "a", "time": time}], MONDAY)
    assert rig.status(MONDAY + 200).events == 2


def brisk():
    """Its windows are so short that a busy sender overruns them."""
    metrics = {"revenue": {"reward_range": [0, 200]}, "refunded": {"goal": "min"}}
    return Rig(service={"attribution_window": "2s"}, metrics=metrics)


def order(unit, time):
    values = {None: 1, "revenue": 60, "refunded": 1}
    return [{"unit": unit, "metric": m, "value": v, "time": time} for m, v in values.items()]


def means(status):
    return {metric.name: list(metric.means.values()) for metric in status.metrics}


@pytest.mark.parametrize("delay", [1, 3, 4.9, 60])
def test_a_delayed_exposure_takes_every_outcome_that_waits_for_it(delay):
    rig = brisk()
    rig.live.ingest_outcomes(order("u", MONDAY) + order("v", MONDAY), MONDAY + delay)
    exposures = [{"unit": u, "arm": arm, "time": MONDAY} for u, arm in ("ua", "vb")]
    rig.live.ingest_exposures(exposures, MONDAY + delay)
    status = rig.status(MONDAY + 500)
    assert (status.rejected, sums(status)) == ({}, [(1, 1), (1, 1)])
    assert (means(status)["revenue"], means(status)["refunded"]) == ([60, 60], [1, 1])


def test_a_delayed_exposure_adds_up_every_order_that_waits_for_it():
    rig = Rig(service={"attribution_window": "2s", "combine": "sum"}, reward_range=[0, 9])
    orders = [{"unit": "u", "value": 2, "id": key, "time": MONDAY + 1} for key in "pqr"]
    rig.live.ingest_outcomes(orders, MONDAY + 3)
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": MONDAY}], MONDAY + 3)
    status = rig.status(MONDAY + 500)
    assert (status.rejected, sums(status)[0]) == ({}, (1, 6))


@pytest.mark.parametrize(("first_at", "lost"), [(1, {}), (2.5, {"late_reward": 3})])
@pytest.mark.parametrize("streamed", [False, True])
def test_no_outcome_closes_a_window_on_the_rest_of_its_batch(streamed, first_at, lost):
    rig, now = brisk(), MONDAY + 4
    exposures = [{"unit": "u", "arm": "a", "time": MONDAY}]
    exposures += [{"unit": "v", "arm": "b", "time": MONDAY + 1}]
    outcomes = order("u", MONDAY + first_at) + order("v", MONDAY + 2.9)
    if streamed:
        reader = rig.live.lifecycle.current.reader
        reports = [reader.exposure(each, now) for each in exposures]
        rig.live.deliver([], reports + [reader.outcome(o, now) for o in outcomes], [], now)
    else:
        rig.live.ingest_exposures(exposures, now)
        rig.live.ingest_outcomes(outcomes, now)
    status = rig.status(MONDAY + 500)
    assert (status.rejected, means(status)["revenue"]) == (lost, [0 if lost else 60, 60])


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize(
    ("combine", "fold"), [("first", lambda values: values[0]), ("sum", sum), ("max", max)]
)
def test_visits_in_any_order_count_as_the_first_one_would(combine, fold, ids):
    metrics = {"spend": {"reward_range": [0, 99]}}
    rig = Rig(service={"combine": combine, "lateness": "1h"}, reward_range=[0, 99], metrics=metrics)
    chance, messages, truth = random.Random(0), [], {None: [0, 0], "spend": [0, 0]}
    for unit in range(400):
        time, arm = MONDAY + unit, unit % 2
        messages += [{"unit": unit, "arm": "ab"[arm], "time": time + gap} for gap in (0, 70, 300)]
        for metric, totals in truth.items():
            delays = sorted(chance.sample([10, 80, 99, 120, 310, 500], chance.randrange(5)))
            values = [chance.randrange(1, 9) for _ in delays]
            totals[arm] += fold([v for v, d in zip(values, delays, strict=True) if d <= 100] or [0])
            for value, delay in zip(values, delays, strict=True):
                outcome = {"unit": unit, "metric": metric, "value": value, "time": time + delay}
                messages += [outcome | {"id": delay}] * 2 if ids else [outcome]
    chance.shuffle(messages)
    for message in messages:
        send = rig.live.ingest_exposures if "arm" in message else rig.live.ingest_outcomes
        send([message], MONDAY + 1000)
        rig.live.mature(MONDAY + 1000)
    found = means(rig.status(MONDAY + 10**5))
    for name, totals in zip(("reward", "spend"), truth.values(), strict=True):
        assert found[name] == pytest.approx([total / 200 for total in totals])


def visitors(rig, now, time=None):
    exposures = [{"unit": unit, "arm": "ab"[unit % 2], "time": time} for unit in range(8000)]
    rig.live.ingest_exposures(exposures, now)


def conversions(rig, now, units, time=None):
    rig.live.ingest_outcomes([{"unit": unit, "value": 1, "time": time} for unit in units], now)


# With the second group, b has 40% against a's 30%. Without it, b has 20%.
USUAL = [unit for unit in range(8000) if unit % 20 in (0, 2, 4, 1, 3)]
DECISIVE = [unit for unit in range(8000) if unit % 20 in (5, 7)]


@pytest.mark.parametrize("outcome_time", [None, MONDAY])
def test_outcomes_that_come_just_before_untimed_exposures_hold_too(outcome_time):
    rig = Rig(service={"attribution_window": "2s"}, target="observed")
    conversions(rig, MONDAY, DECISIVE, outcome_time)
    visitors(rig, MONDAY + 4)
    conversions(rig, MONDAY + 4, USUAL)
    status = rig.status(MONDAY + 500)
    assert (status.held, status.rejected) == (("lost_rewards",), {"before_exposure": 800})


def test_outcomes_from_just_before_hold_although_they_come_after_the_window():
    rig = Rig(target="observed")
    visitors(rig, MONDAY + 1, MONDAY)
    conversions(rig, MONDAY + 1, USUAL, MONDAY + 1)
    assert rig.status(MONDAY + 500).decision.arm == "a"
    conversions(rig, MONDAY + 500, DECISIVE, MONDAY - 1)
    status = rig.status(MONDAY + 600)
    assert (status.held, status.rejected) == (("lost_rewards",), {"before_exposure": 800})


@pytest.mark.parametrize(
    ("delays", "winner"), [((1001, 1001), "b"), ((1001, 1), "a"), ((1001, 950), "a")]
)
def test_first_visits_that_come_after_the_count_hold_what_they_reverse(delays, winner):
    rig, now = Rig(target="observed"), MONDAY + 2000
    visitors(rig, now, MONDAY + 1000)
    conversions(rig, now, USUAL, MONDAY + delays[0])
    conversions(rig, now, DECISIVE, MONDAY + delays[1])
    assert rig.status(now + 500).leader == winner
    visitors(rig, now + 500, MONDAY)
    status = rig.status(now + 600)
    assert status.held == ("lost_rewards",)
    assert sum(status.rejected.values()) == 2800


@pytest.mark.parametrize("key", ["p", None])
def test_a_late_outcome_is_lost_once_however_often_it_comes(key):
    rig, late = Rig(), [{"unit": "u", "value": 1, "id": key, "time": MONDAY + 101}]
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": MONDAY}], MONDAY + 101)
    for now in (101, 500, 600):
        (refusal,) = rig.live.ingest_outcomes(late, MONDAY + now)["rejected"]
        assert refusal["reason"] == "late_reward"
        assert rig.status(MONDAY + now + 90).rejected == {"late_reward": 1}


def test_a_retry_with_a_later_time_is_no_loss():
    rig = Rig(service={"combine": "sum", "lateness": "1h"})
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": MONDAY}], MONDAY)
    for time in (MONDAY + 99, MONDAY + 101):
        rig.live.ingest_outcomes([{"unit": "u", "value": 1, "id": "p", "time": time}], time)
    status = rig.status(MONDAY + 10**5)
    assert (status.rejected, sums(status)[0]) == ({}, (1, 1))


def test_an_end_just_after_a_backfill_keeps_what_its_outcomes_have_passed():
    rig, now = Rig(), MONDAY + 10**6
    exposures = [{"unit": u, "arm": "ab"[u % 2], "time": MONDAY + 900 * u} for u in range(500)]
    rig.live.ingest_exposures(exposures, now)
    outcomes = [{"unit": u, "value": 1, "time": MONDAY + 900 * u + 50} for u in range(1, 400, 2)]
    rig.live.ingest_outcomes(outcomes, now)
    rig.change(now + 1, state="ended")
    status = rig.status(now + 500)
    assert (sums(status), status.rejected) == ([(200, 0), (200, 200)], {"cut_short": 100})
    assert any(e.text.endswith("do not count: 100.") for e in rig.running.history_of("test", -1))


@pytest.mark.parametrize("arrival", [200, 9000])
@pytest.mark.parametrize(
    ("combine", "buyers", "would_be"),
    [("first", 40, 0), ("max", 40, 0), ("sum", 40, 0.61), ("first", 1200, 0.6), ("max", 1200, 0.6)],
)
def test_a_units_late_purchases_are_combined_like_the_others(combine, buyers, would_be, arrival):
    rig = Rig(service={"combine": combine, "lateness": "1h"}, target="observed")
    visitors(rig, MONDAY, MONDAY)
    conversions(rig, MONDAY + 1, USUAL + DECISIVE, MONDAY + 1)
    rig.status(MONDAY + arrival)
    returning = [unit for unit in range(0, 8000, 2) if unit % 20 > 4][:buyers]
    for visit in range(1200 // buyers + 1):
        conversions(rig, MONDAY + arrival, returning, MONDAY + 101 + visit)
    status = rig.status(MONDAY + 10**5)
    assert status.held == (("lost_rewards",) if would_be else ())
    assert not would_be or f"a would average {would_be} against b's 0.4" in status.summary


@pytest.mark.parametrize("arrival", [200, 9000])
def test_under_first_a_converted_units_purchase_after_its_window_is_no_loss(arrival):
    rig = Rig(service={"lateness": "1h"})
    rig.live.ingest_exposures([{"unit": 0, "arm": "a", "time": MONDAY}], MONDAY)
    conversions(rig, MONDAY + 1, [0], MONDAY + 1)
    rig.status(MONDAY + arrival)
    conversions(rig, MONDAY + arrival, [0], MONDAY + 150)
    assert rig.status(MONDAY + 10**5).rejected == {}


@pytest.mark.parametrize("delays", [(10, 20), (20, 10)])
@pytest.mark.parametrize(("most", "rejected"), [(1, {}), (9, {"repeated_reward": 1})])
def test_a_second_order_is_rejected_only_if_it_could_add_something(most, rejected, delays):
    rig = Rig(service={"lateness": "1h"}, reward_range=[0, most])
    rig.live.ingest_exposures([{"unit": 0, "arm": "a", "time": MONDAY}], MONDAY)
    orders = [{"unit": 0, "value": 1, "id": delay, "time": MONDAY + delay} for delay in delays]
    rig.live.ingest_outcomes(orders, MONDAY + 30)
    status = rig.status(MONDAY + 10**5)
    assert (status.rejected, sums(status)[0]) == (rejected, (1, 1))


def late_buyers(units):
    rig = Rig(target="observed")
    visitors(rig, MONDAY, MONDAY)
    conversions(rig, MONDAY + 1, USUAL, MONDAY + 1)
    conversions(rig, MONDAY + 101, units, MONDAY + 101)
    return rig.status(MONDAY + 10**5)


def test_late_purchases_are_not_spoken_of_as_a_share_of_the_events():
    status = late_buyers([unit for unit in range(8000) if unit % 20 in (10, 11)])
    (warning,) = (each for each in status.warnings if each.code == "many_rejections")
    assert status.decision.arm == "a"
    assert warning.message.startswith("800 rewards or rows were rejected, beside 8,000 users")
    assert "lengthen service.attribution_window" in warning.message


@pytest.mark.parametrize(("buyers", "explained"), [(300, True), (800, False)])
def test_a_hold_says_why_if_the_leader_would_stay_ahead(buyers, explained):
    status = late_buyers(DECISIVE[:buyers])
    assert status.held == ("lost_rewards",)
    assert ("which more than halves the lead" in status.summary) == explained
