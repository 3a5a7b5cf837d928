"""Live experiments that have a duration, or have been ended, under a clock that the test sets."""

import numpy as np
import pytest

from day_worlds import DAY, daily_totals, expected
from helpers import MONDAY, as_events, coins
from pslb_adapters.errors import Conflict
from rig import Rig

END = MONDAY + 14 * DAY


def two_weeks(folder=None, **service):
    """Return a planned test that has had all its days, in which b converts more."""
    rig = Rig(folder, service=service, duration="2w", epsilon=None)
    events = as_events(*coins([0.1, 0.15], 14_000))
    for number, event in enumerate(events):
        event["time"] = MONDAY + 86.4 * number
    rig.live.ingest(events, END)
    return rig


def test_the_plan_answers_by_the_clock_if_no_later_users_come(tmp_path):
    rig = two_weeks(tmp_path)
    waiting = rig.status(END + 3600)
    assert (waiting.plan.done, waiting.conclusion, rig.live.rollout.winner) == (13, None, None)
    answered = rig.status(END + 7 * 3600)
    assert (answered.plan.state, answered.conclusion.events) == ("complete", 14_000)
    assert rig.live.assign("next user", END + 8 * 3600).arm == rig.live.rollout.winner == "b"
    assert rig.record() == ["created", "decision", "rollout"]

    rig.running.store.close()
    assert Rig(tmp_path, duration="2w", epsilon=None).status(END + DAY) == answered


def test_a_paused_plan_promises_no_date():
    rig = two_weeks()
    rig.change(END, state="paused")
    paused = rig.status(END)
    assert (paused.plan.end_time, paused.plan.next_look_time) == (None, None)
    assert paused.recommendation.reason.startswith("The answer is due after 14 days.")


def test_a_backfill_that_stalls_is_not_answered_by_the_clock():
    rig = Rig(duration="2w")
    counts, conversions = np.full((14, 2), 1000), np.tile([100, 150], (14, 1))
    totals = [row | {"id": n} for n, row in enumerate(daily_totals(counts, conversions, "ab"))]
    rig.live.ingest_totals(totals[:20], END + 100 * DAY)
    assert rig.status(END + 101 * DAY).plan.state == "running"
    rig.live.ingest_totals(totals[20:], END + 102 * DAY)
    assert rig.status(END + 103 * DAY).recommendation.action == "ship"


@pytest.mark.parametrize(("rollout", "served"), [("auto", "b"), ("manual", "a")])
def test_an_end_that_completes_the_plan_serves_its_winner_if_that_is_automatic(rollout, served):
    rig = two_weeks(rollout=rollout)
    rig.change(END, state="ended")
    status = rig.status(END)
    assert (status.plan.state, status.conclusion.arm, status.serve) == ("complete", "b", served)


def test_an_early_end_gives_an_answer_and_ships_nothing_by_itself():
    rig = Rig(duration=100_000)
    rig.live.ingest(as_events(*coins([0.1, 0.2], 10_000)), 0)
    rig.change(1, state="ended")
    status = rig.status(2)
    assert (status.plan.state, status.recommendation.action) == ("ended early", "ship")
    assert (status.serve, status.decision, status.gates[0].result) == ("a", None, "pass")


def test_a_duration_cannot_be_extended_except_by_a_new_phase():
    rig = two_weeks()
    rig.define(END, duration="14d")
    with pytest.raises(Conflict, match="duration of 'test' cannot change"):
        rig.define(END, duration="4w")
    rig.define(END, new_phase=True, duration="4w")
    assert (rig.status(END).plan.length, rig.status(END).events) == (28, 0)


def test_an_open_ended_experiment_has_a_conclusion_once_it_has_ended():
    rig = Rig()
    rig.live.ingest(as_events(*coins([0.1, 0.15], 4000)), 0)
    assert rig.status(1).conclusion is None
    rig.change(1, state="ended")
    status = rig.status(2)
    assert (status.conclusion.action, status.leads_with) == ("ship", "conclusion")
    assert (status.recommendation.action, status.gates[0].basis) == ("wait", "observed")


def test_revenue_is_added_up_without_a_range():
    rig = Rig(duration=400, epsilon=None, service={"combine": "sum"})
    for unit in range(400):
        assignment = rig.live.assign(f"user {unit}", 0)
        for order in range(2 if assignment.arm == "b" else 1):
            rig.reward(assignment, 20 + unit % 30, 1, f"order {order}")
    status = rig.status(200)
    assert (status.rejected, status.conclusion.arm) == ({}, "b")
    assert status.conclusion.comparisons[0].lift == pytest.approx(1, abs=0.2)


def test_a_dropped_arm_is_not_shipped_though_only_the_control_is_left():
    rig = two_weeks()
    rig.change(END, drop=["b"])
    status = rig.status(END)
    assert (status.conclusion.arm, status.recommendation.arm, status.serve) == ("a", "a", "a")
    assert status.gates[0].result == "fail"


def test_live_traffic_that_stops_early_is_answered_at_the_end():
    rig = Rig(duration="2w")
    for day in range(5):
        events = as_events(*coins([0.1, 0.2], 1000, seed=day))
        now = MONDAY + (day + 0.5) * DAY
        rig.live.ingest([event | {"time": now} for event in events], now)
        assert rig.status(now).events == 1000 * (day + 1)
    assert rig.status(END - DAY).plan.state == "running"
    assert rig.status(END + DAY).recommendation.action == "ship"


def test_a_withdrawn_answer_is_never_announced_as_a_ship():
    rig = Rig(duration="4w", epsilon=None)
    rows = daily_totals(*expected([0.15] * 15 + [-0.07] * 21), "ab")
    totals = [row | {"id": number} for number, row in enumerate(rows)]
    rig.live.ingest_totals(totals[:32], MONDAY + 16 * DAY)
    assert rig.status(MONDAY + 16 * DAY).recommendation.action == "ship"
    rig.live.ingest_totals(totals[32:], MONDAY + 36 * DAY)
    assert rig.status(MONDAY + 36 * DAY).recommendation.action == "keep"
    assert [kind for kind in rig.record() if kind in ("decision", "ship")] == ["decision"] * 2
