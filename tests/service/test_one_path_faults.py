"""What the service once did differently from a log, or from itself over another transport."""

import csv
import io

import pytest

from helpers import MONDAY, as_events, codes, coins
from pslb import analyze
from pslb_adapters.errors import Conflict
from pslb_adapters.runtime.export import export
from pslb_stream import ConfigError, Engine, Experiment
from rig import Rig

HOUR, DAY = 3600, 86_400
DAILY = {"events_per_day": 500, "calendar": {"cycle": "1w"}, "regimes": {"max_gap": 0.3}}


def sums(status):
    return [(arm.events, round(arm.events * (arm.mean or 0), 6)) for arm in status.arms]


def exposures(units, time):
    return [{"unit": unit, "arm": "ab"[unit % 2], "time": time} for unit in units]


def steady_events(start, end, every=180):
    """One event every few minutes, in which b converts twice as often as a."""
    return [
        {"arm": "ab"[n % 2], "reward": int(n // 2 % 10 < 3 + 3 * (n % 2)), "time": time}
        for n, time in enumerate(range(start, end, every))
    ]


@pytest.mark.parametrize("restarted", [False, True])
def test_events_that_come_again_with_their_rewards_taken_back_hold_the_answer(restarted, tmp_path):
    rig = Rig(tmp_path, target="observed")
    events = as_events(*coins([0.1, 0.2], 4000), first_id=0)
    rig.live.ingest(events, 0)
    assert rig.status(0).recommendation.action == "ship"
    if restarted:
        rig.running.store.close()
        rig = Rig(tmp_path, target="observed")

    corrected = [e | {"reward": 0} for e in events if e["arm"] == "b" and e["reward"]]
    first, again = (rig.live.ingest(corrected, 1) for _ in range(2))

    assert {refusal["reason"] for refusal in first["rejected"]} == {"conflicting_id"}
    assert again["duplicates"] == len(corrected)
    status = rig.status(1)
    assert (status.held, status.rejected) == (("lost_rewards",), {"conflicting_id": len(corrected)})


def test_a_corrected_guardrail_is_a_conflict_too():
    rig = Rig(metrics={"error": {"tolerance": 0.01}})
    event = {"arm": "b", "reward": 1, "id": "one"}
    rig.live.ingest([event | {"error": 0}, event | {"error": False}, event | {"error": 1}], 0)
    assert rig.status(0).rejected == {"conflicting_id": 1}


def test_an_arm_is_known_in_any_letter_case():
    rig = Rig()
    events = [{"arm": arm, "reward": 1} for arm in ("B", " b ", "(not set)", "")]
    answer = rig.live.ingest(events, 0)
    assert [each["reason"] for each in answer["rejected"]] == ["placeholder_arm", "missing_arm"]
    rig.live.ingest_exposures([{"unit": 1, "arm": "A"}], 0)
    assert sums(rig.status(500)) == [(1, 0), (2, 2)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("policy", "events"), [("first", [0, 1]), ("exclude", [0, 0])])
def test_a_unit_in_two_arms_follows_the_policy_in_either_order(policy, events, order):
    rig = Rig(service={"several_arms": policy, "lateness": "1h"})
    both = [{"unit": 1, "arm": "b", "time": MONDAY}, {"unit": 1, "arm": "a", "time": MONDAY + 9}]
    for exposure in both[::order] * 2:
        rig.live.ingest_exposures([exposure], MONDAY + 10)
    status = rig.status(MONDAY + DAY)
    assert ([arm.events for arm in status.arms], status.rejected) == (events, {"several_arms": 1})


def test_a_few_units_in_two_arms_hold_nothing_while_all_still_wait():
    rig = Rig()
    rig.live.ingest_exposures([{"unit": unit, "arm": "a"} for unit in range(5000)], 0)
    rig.live.ingest_exposures([{"unit": unit, "arm": "b"} for unit in range(50)], 1)
    assert rig.status(2).held == ()


def test_a_pause_applies_by_the_time_of_an_exposure_and_not_of_its_arrival():
    rig = Rig()
    rig.change(MONDAY + 10, state="paused")
    assert (
        rig.live.ingest_exposures(exposures(range(1000), MONDAY), MONDAY + 11)["accepted"] == 1000
    )
    rig.change(MONDAY + 20, state="running")
    during = rig.live.ingest_exposures(exposures(range(1000, 1300), MONDAY + 15), MONDAY + 21)
    assert (during["ignored"], rig.status(MONDAY + 500).events) == (300, 1000)


def test_an_event_from_before_a_drop_keeps_the_split_of_its_time():
    rig = Rig(arms=list("abc"))
    rig.change(MONDAY + 10, drop=["c"])
    events = as_events(*coins([0.3, 0.3, 0.3], 6000), names="abc")
    assert rig.live.ingest([e | {"time": MONDAY} for e in events], MONDAY + 11)["accepted"] == 6000
    (refusal,) = rig.live.ingest([{"arm": "c", "reward": 1}], MONDAY + 12)["rejected"]
    assert (refusal["reason"], codes(rig.status(MONDAY + 12))) == ("arm_dropped", [])


def test_an_end_applies_the_events_that_wait_and_its_result_is_final():
    rig = Rig(target="observed", service={"lateness": "1h"})
    events = [event | {"time": MONDAY} for event in as_events(*coins([0.1, 0.3], 3000))]
    rig.live.ingest(events, MONDAY)
    assert rig.status(MONDAY).events == 0
    rig.change(MONDAY + 1, state="ended")
    final = rig.status(MONDAY + 1)
    assert (final.events, final.recommendation.action) == (3000, "ship")

    rig.live.ingest_exposures([*exposures(range(9), MONDAY), {"arm": "z"}], MONDAY + 2)
    rig.live.ingest_outcomes([{"unit": 1, "value": "many"}, {}], MONDAY + 2)
    assert rig.status(MONDAY + DAY) == final


def test_an_end_counts_a_closed_window_that_waits_behind_an_open_one():
    rig, now = Rig(), MONDAY + 1000
    rig.live.ingest_exposures([{"unit": "open", "arm": "a", "time": now - 1}], now)
    rig.live.ingest_exposures(exposures(range(10), MONDAY), now)
    rig.change(now + 10, state="ended")
    assert (rig.status(now + 10).events, rig.status(now + 10).rejected) == (10, {"cut_short": 1})


def test_an_end_closes_the_last_whole_period_as_a_replay_does():
    rig, end = Rig(**DAILY), MONDAY + 14 * DAY
    rig.live.ingest(steady_events(MONDAY, end), end)
    assert rig.status(end).calendar.cycles == 1
    rig.change(end + 5 * DAY, state="ended")
    assert rig.status(end + 5 * DAY).calendar.cycles == 2


def test_no_window_closes_while_its_outcome_may_be_waiting_in_kafka():
    rig = Rig()
    rig.running.read_up_to = MONDAY
    arm = rig.live.assign("user", MONDAY).arm
    assert rig.status(MONDAY + HOUR).events == 0

    outcome = rig.live.lifecycle.current.reader.outcome(
        {"unit": "user", "value": 1}, 2e9, MONDAY + 5
    )
    rig.live.deliver([], [outcome], [], MONDAY + HOUR)
    rig.running.read_up_to = MONDAY + HOUR + 60
    status = rig.status(MONDAY + HOUR + 60)
    assert (sums(status)["ab".index(arm)], status.rejected) == ((1, 1), {})


@pytest.mark.parametrize("restarted", [False, True])
def test_an_assignment_made_while_the_clock_was_fast_holds_up_nothing(restarted, tmp_path):
    rig = Rig(tmp_path)
    hasty = rig.live.assign("hasty", MONDAY + DAY)
    if restarted:
        rig.status(MONDAY + DAY)
        rig.running.store.close()
        rig = Rig(tmp_path)
    for unit in range(10):
        rig.live.assign(str(unit), MONDAY)
    assert rig.reward(hasty, 1, MONDAY + 1) == "accepted"
    status = rig.status(MONDAY + 101)
    assert (status.events, sum(total for _, total in sums(status))) == (11, 1)


def test_a_pause_made_while_the_clock_was_fast_can_be_ended():
    rig = Rig()
    rig.change(MONDAY + DAY, state="paused")
    rig.change(MONDAY, state="running")
    assert (rig.status(MONDAY).state, rig.live.assign("user", MONDAY + 1).counted) == (
        "running",
        True,
    )


def test_a_backfill_can_date_its_ramp(tmp_path):
    ramp, end, now = MONDAY + 14 * DAY, MONDAY + 28 * DAY, MONDAY + 99 * DAY
    events = steady_events(MONDAY, ramp, every=1800) + steady_events(ramp, end)
    rig = Rig(tmp_path, service={"exposure": 0.1}, **DAILY)
    rig.change(now, exposure=1, time="2024-01-15")
    rig.live.ingest(events, now)
    status = rig.status(now)

    engine = Engine(Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.02} | DAILY))
    engine.set_exposure(0.1)
    engine.set_exposure(1, ramp)
    for event in events:
        engine.observe(event["arm"], event["reward"], time=event["time"])
    assert (status.verdicts, codes(status)) == (engine.status().verdicts, codes(engine.status()))
    assert "As of 2024-01-15T00:00:00+00:00" in rig.running.history_of("test", -1)[1].text

    export(tmp_path, None, None, out := io.BytesIO())
    rows = csv.DictReader(io.StringIO(out.getvalue().decode()))
    assert [row["pslb_steering"] for row in rows if row["pslb_steering"]] == [
        "start state=running exposure=0.1 2024-01-15T00:00:00+00:00 exposure=1.0 events=0"
    ]
    (log := tmp_path / "log.csv").write_bytes(out.getvalue())
    keys = {"name": "test", "arms": ["a", "b"], "epsilon": 0.02} | DAILY
    assert analyze(log, config=keys).status.verdicts == status.verdicts


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"exposure": 0.5, "time": MONDAY}, Conflict, "has reached"),
        ({"state": "ended", "time": MONDAY}, Conflict, "has reached"),
        ({"state": "paused", "time": MONDAY + 9 * DAY}, ConfigError, "future"),
        ({"state": "paused", "time": "yesterday"}, ConfigError, "ISO 8601"),
        ({"serve": "b", "time": MONDAY + DAY}, ConfigError, "state, exposure or drop"),
    ],
)
def test_a_date_that_cannot_be_honoured_is_refused(change, error, words):
    rig, now = Rig(), MONDAY + 2 * DAY
    rig.live.ingest(steady_events(MONDAY, MONDAY + DAY), now)
    before = rig.status(now)
    with pytest.raises(error, match=words):
        rig.change(now, **change)
    assert rig.status(now) == before


def test_each_metric_combines_in_its_own_way():
    rig = Rig(metrics={"revenue": {"reward_range": [0, 500], "combine": "sum"}})
    visitor = rig.live.assign(None, 0)
    for order, amount in enumerate((40, 60)):
        rig.reward(visitor, 1, 1, f"order {order}")
        assert rig.reward(visitor, amount, 1, f"order {order}", "revenue") == "accepted"
        assert rig.status(2).events == 0
    status = rig.status(500)
    assert ([m.means[visitor.arm] for m in status.metrics], status.rejected) == ([1, 100], {})


@pytest.mark.parametrize(("key", "delay"), [("late_outcomes", 500), ("repeated_outcomes", 5)])
def test_outcomes_that_the_policy_ignores_are_no_loss(key, delay):
    rig = Rig(service={key: "ignore"}, reward_range=[0, 100])
    visitor = rig.live.assign(None, 0)
    rig.reward(visitor, 10, 1)
    rig.reward(visitor, 60, delay)
    status = rig.status(1000)
    assert (sums(status)["ab".index(visitor.arm)], status.rejected) == ((1, 10), {})


def test_many_outcomes_from_before_an_exposure_crowd_out_none_that_counts():
    rig = Rig()
    earlier = [{"unit": "u", "value": 1, "time": MONDAY - 1000 - n} for n in range(300)]
    rig.live.ingest_outcomes([*earlier, {"unit": "u", "value": 1, "time": MONDAY + 1}], MONDAY + 2)
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": MONDAY}], MONDAY + 2)
    assert sums(rig.status(MONDAY + 500))[0] == (1, 1)


def test_a_runaway_senders_reports_are_all_counted_though_few_are_kept():
    rig = Rig(service={"combine": "sum"}, reward_range=[0, 5000])
    rig.live.ingest_exposures([{"unit": "bot", "arm": "a", "time": MONDAY}], MONDAY)
    assert rig.status(MONDAY + 500).events == 1
    late = [{"unit": "bot", "value": 1, "id": n, "time": MONDAY + 200} for n in range(150)]
    rig.live.ingest_outcomes(late, MONDAY + 500)
    assert rig.status(MONDAY + 600).rejected == {"late_reward": 150}
    assert rig.live.lifecycle.current.counters.losses["reward"].arms["a"].correction == 150
    assert rig.running.store.db.execute("SELECT count(*) FROM reports").fetchone() == (100,)


@pytest.mark.parametrize("value", ["n/a", None])
@pytest.mark.parametrize("outcomes_first", [True, False])
def test_unreadable_outcomes_hold_the_answer_in_either_order(outcomes_first, value):
    rig = Rig(target="observed")
    buyers = [unit for unit in range(4000) if unit % 10 < 7 and (unit % 2 == 0 or unit % 10 < 3)]
    outcomes = [{"unit": u, "value": 1 if u % 2 else value, "time": MONDAY + 1} for u in buyers]
    sends = [
        lambda: rig.live.ingest_exposures(exposures(range(4000), MONDAY), MONDAY + 2),
        lambda: rig.live.ingest_outcomes(outcomes, MONDAY + 2),
    ]
    for send in reversed(sends) if outcomes_first else sends:
        send()
    status = rig.status(MONDAY + 500)
    assert (status.held, sum(status.rejected.values())) == (("lost_rewards",), 1600)


def test_metrics_and_steered_arms_are_known_in_any_letter_case():
    rig = Rig(arms=list("abc"), metrics={"refunded": {}})
    assert rig.reward(rig.live.assign(None, 0), 1, 1, metric="Refunded") == "accepted"
    rig.change(2, drop=["C"], serve="B")
    assert (rig.status(2).dropped, rig.status(2).serve) == (("c",), "b")


@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles"])
@pytest.mark.parametrize(
    ("exposed", "ordered", "counts"),
    [
        ("2024-01-01T20:00Z", "2024-01-01", 1),
        ("2024-01-01T20:00Z", "2024-01-03", 1),
        ("2024-01-01T20:00Z", "2023-12-31", 0),
        ("2024-01-01T20:00Z", "2024-01-04", 0),
        ("2024-01-01", "2024-01-03T20:00Z", 1),
        ("2024-01-01", "2024-01-04T20:00Z", 0),
    ],
)
def test_a_bare_date_is_compared_by_date_as_in_a_replay(exposed, ordered, counts, zone):
    keys = {"events_per_day": 10, "calendar": {"timezone": zone}}
    rig, now = Rig(service={"attribution_window": "2d"}, **keys), MONDAY + 9 * DAY
    rig.live.ingest_outcomes([{"unit": "u", "value": 1, "time": ordered}], now)
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": exposed}], now)
    assert sums(rig.status(now + 60))[0] == (1, counts)


def test_a_unit_with_only_a_date_waits_until_the_window_of_that_days_end_has_closed():
    rig = Rig()
    rig.live.ingest_exposures([{"unit": "u", "arm": "a", "time": "2024-01-01"}], MONDAY + HOUR)
    assert (rig.status(MONDAY + DAY).events, rig.status(MONDAY + DAY + 101).events) == (0, 1)


def test_an_end_after_a_backfill_does_not_depend_on_the_order_of_its_outcomes():
    rig, now = Rig(service={"combine": "max"}), MONDAY + 99 * DAY
    orders = [{"unit": u, "value": 1, "time": MONDAY + 900 * u + 100} for u in range(500)]
    rig.live.ingest_outcomes(orders[250:], now)
    rig.live.ingest_outcomes(orders[:250], now)
    rig.live.ingest_exposures([exposures([u], MONDAY + 900 * u)[0] for u in range(500)], now)
    rig.change(now + 1, state="ended")
    assert (rig.status(now + 1).events, rig.status(now + 1).rejected) == (500, {})


@pytest.mark.parametrize("arms_in_file", ["abc", "ab"])
def test_the_export_of_a_phase_knows_the_arms_that_were_dropped_before_it(arms_in_file, tmp_path):
    rig = Rig(tmp_path, arms=list("abc"), target="observed")
    rig.change(0, drop=["c"], new_phase=True)
    rig.live.ingest(as_events(*coins([0.2, 0.4], 4000)), 1)
    served = rig.status(1)
    assert served.recommendation.action == "ship"

    export(tmp_path, None, None, out := io.BytesIO())
    (log := tmp_path / "log.csv").write_bytes(out.getvalue())
    keys = {"arms": list(arms_in_file), "epsilon": 0.02, "target": "observed", "service": {}}
    replayed = analyze(log, config=keys).status
    assert (replayed.held, replayed.recommendation.action) == ((), "ship")
    assert (replayed.arms, replayed.decision.events) == (served.arms, served.decision.events)
