"""Rewards that a live experiment cannot count as they were meant."""

from contextlib import suppress

import numpy as np
import pytest

from broken import HOUR, LATENCY, late_conversions, slow_canary
from helpers import MONDAY, as_events, codes, coins
from pslb_stream import EventError
from rig import Rig

MONEY = {"target": "observed", "reward_range": [0, 100], "epsilon": 1}


def visit(rig, payments, rounds=8, start=0):
    """Rounds of 1,000 visitors. `payments(arm, chance)` lists (seconds, amount, id) for each."""
    random = np.random.default_rng(start)
    for now in range(start, start + 1000 * rounds, 1000):
        visitors = [rig.live.assign(None, now) for _ in range(1000)]
        due = [(*p, v) for v in visitors for p in payments(v.arm, random.random())]
        for delay, amount, key, visitor in sorted(due, key=lambda payment: payment[0]):
            with suppress(EventError):
                rig.reward(visitor, amount, now + delay, key)
        status = rig.status(now + 999)
    return status


def means(status):
    return [arm.mean for arm in status.arms]


def slow_b(arm, chance):
    rate, delay = (0.15, 5) if arm == "a" else (0.24, 5 if chance < 0.06 else 500)
    return [(delay, 1, None)] if chance < rate else []


def test_conversions_that_miss_the_window_hold_the_decision_for_good(tmp_path):
    rig = Rig(tmp_path, target="observed")
    status = visit(rig, slow_b, 3)
    assert (status.held, status.decision) == (("lost_rewards",), None)
    assert "attribution_window" in status.summary
    status = visit(rig, lambda arm, chance: [(5, 1, None)] if chance < 0.2 else [], 30, start=5000)
    rig.running.store.close()
    rig = Rig(tmp_path, target="observed")
    assert rig.status(10**6) == status
    assert status.held == ("lost_rewards",)
    assert {rig.live.assign(str(i), 10**6)[1::2] for i in range(30)} == {("a", False), ("b", False)}
    rig.running.store.close()
    status = Rig(tmp_path, target="observed", accept_warnings=["lost_rewards"]).status(10**6)
    assert (status.decision.arm, status.verdicts.observed.approximate) == ("a", True)


def test_a_longer_window_finds_the_winner():
    status = visit(Rig(target="observed", service={"attribution_window": "600s"}), slow_b, 3)
    assert (status.decision.arm, status.warnings) == ("b", ())


def test_a_few_late_conversions_on_both_sides_hold_nothing():
    def payments(arm, chance):
        rate = 0.2 if arm == "a" else 0.26
        return [(500 if chance < 0.01 else 5, 1, None)] if chance < rate else []

    status = visit(Rig(target="observed"), payments, 5)
    assert (status.decision.arm, status.warnings) == ("b", ())
    assert status.rejected["late_reward"] > 30


def instalments(arm, chance):
    paid = [(1, 50, "x")] if arm == "a" else [(1, 20, "x"), (2, 80, "y"), (3, 80, "y")]
    return paid * (chance < 0.3)


@pytest.mark.parametrize(("combine", "expected"), [("sum", [15, 30]), ("max", [15, 24])])
def test_instalments_are_combined_and_their_retries_are_not(combine, expected):
    status = visit(Rig(**MONEY, service={"combine": combine}), instalments, 3)
    assert (status.decision.arm, status.rejected) == ("b", {})
    assert means(status) == pytest.approx(expected, rel=0.12)


def test_under_first_a_second_instalment_is_a_lost_reward():
    status = visit(Rig(**MONEY), instalments, 3)
    assert (status.held, status.leader) == (("lost_rewards",), "a")
    assert "service.combine" in status.summary
    assert status.rejected["repeated_reward"] == round(
        status.arms[1].events * means(status)[1] / 20
    )


def test_a_refund_subtracts_and_ids_survive_a_restart(tmp_path):
    keys = MONEY | {"service": {"combine": "sum"}}
    rig = Rig(tmp_path, **keys)
    visitor = rig.live.assign(None, 0)
    assert [rig.reward(visitor, v, 1, key) for v, key in [(90, "p"), (60, "q")]] == ["accepted"] * 2
    rig.status(2)
    rig.running.store.close()
    rig = Rig(tmp_path, **keys)
    answers = [rig.reward(visitor, v, 3, key) for v, key in [(60, "q"), (-80, "r"), (-80, "r")]]
    assert answers == ["duplicate", "accepted", "duplicate"]
    assert ({*means(rig.status(100))}, rig.status(100).rejected) == ({70, None}, {})


def large_orders(arm, chance):
    if arm == "b" and chance > 0.85:
        return [(1, 400, None)] * 2  # The shop retries what is refused.
    rate = 0.3 if arm == "a" else 0.15
    return [(1, 50, None)] if chance < rate else []


def test_a_refused_order_is_lost_once_and_a_capped_one_counts():
    held, capped = (
        visit(Rig(**MONEY, out_of_range=how), large_orders, 3) for how in ("reject", "cap")
    )
    assert (held.held, held.leader) == (("lost_rewards",), "a")
    assert held.rejected["reward_out_of_range"] == pytest.approx(
        0.15 * held.arms[1].events, rel=0.2
    )
    assert (capped.decision.arm, codes(capped)) == ("b", ["capped"])
    assert capped.arms[1].uncapped_mean == pytest.approx(67.5, rel=0.2)


@pytest.mark.parametrize(
    "keys", [{}, {"goal": "min"}, {"service": {"default_reward": 0.5}}, LATENCY | {"epsilon": 50}]
)
def test_a_broken_hook_ships_nothing(keys):
    rig = Rig(**{"target": "observed"} | keys)
    assert visit(rig, lambda arm, chance: []).held == ("no_rewards",)
    assert not rig.live.assign(None, 10**5).decided


def test_zero_errors_that_were_reported_are_a_fair_tie():
    status = visit(Rig(target="observed", goal="min"), lambda arm, chance: [(1, 0, None)])
    assert (status.decision.arm, status.warnings) == ("a", ())


def test_a_refused_reward_is_no_loss_before_its_assignment_counts():
    rig = Rig(**MONEY)
    visitors = [rig.live.assign(None, 0) for _ in range(4000)]
    for number, visitor in enumerate(visitors):
        with suppress(EventError):
            rig.reward(
                visitor,
                101 if visitor.arm == "b" and number > 3700 else {"a": 50, "b": 20}[visitor.arm],
                1,
            ) if number != 600 else None
    assert (rig.status(2).events, rig.status(2).decision.arm, rig.status(100).held) == (
        600,
        "a",
        (),
    )


def test_a_refund_under_first_asks_for_combine():
    def payments(arm, chance):
        return [(1, 80, None), (2, -80, None)] if arm == "a" else [(1, 30, None)]

    summary = visit(Rig(**MONEY), payments, 1).summary
    assert ("30 against a's 0," in summary, "service.combine" in summary) == (True, True)


def test_rejected_direct_events_hold_the_decision():
    rig = Rig(**LATENCY)
    rig.live.ingest(as_events(*slow_canary()), 0)
    assert "lost_rewards" in rig.status(0).held


def test_an_id_that_comes_again_with_a_conversion_is_a_lost_reward():
    rig, (arms, rewards) = Rig(target="observed"), coins([0.1, 0.2], 4000)
    first = as_events(arms, rewards * (arms == 0), first_id=0)
    again = [event for event in as_events(arms, rewards, first_id=0) if event["reward"]]
    for batch in (first, again, again):
        rig.live.ingest(batch, 0)
    status = rig.status(0)
    assert (status.held, status.rejected) == (("lost_rewards",), {"conflicting_id": arms @ rewards})


@pytest.mark.parametrize("lateness", [None, "7h"])
def test_timed_events_are_put_in_order_through_a_restart_or_else_held(lateness, tmp_path):
    arms, rewards, _, times = late_conversions()
    events = [
        e | {"time": t} for e, t in zip(as_events(arms, rewards), times.tolist(), strict=True)
    ]
    keys = {"target": "observed", "epsilon": 0.01, "service": {"lateness": lateness}}
    now = MONDAY + 40 * HOUR
    for part in (events[:15_000], events[15_000:]):
        rig = Rig(tmp_path, **keys)
        for begin in range(0, len(part), 500):
            rig.live.ingest(part[begin : begin + 500], now)
            status = rig.status(now)
        rig.running.store.close()
    if lateness is None:
        assert (status.decision, "late_rewards" in status.held) == (None, True)
    else:
        assert status.events < len(events)
        status = Rig(tmp_path, **keys).status(now + 7 * HOUR)
        assert (status.events, status.decision.arm, status.warnings) == (len(events), "b", ())


def test_moving_units_to_the_winner_leaves_every_interval_true():
    rig, random = Rig(target="observed"), np.random.default_rng(0)
    for unit in range(4000):
        rig.live.assign(str(unit), 0)
    rig.live.ingest(as_events(*coins([0.5, 0.8], 512)), 0)
    assert rig.status(0).decision.arm == "b"
    for unit in map(str, range(4000)):
        arm = rig.live.assign(unit, 1).arm
        if random.random() < {"a": 0.5, "b": 0.8}[arm]:
            rig.live.reward(rig.live.find(None, unit), 1, 2)
    status = rig.status(200)
    assert [a.lower < t < a.upper for a, t in zip(status.arms, (0.5, 0.8), strict=True)] == [
        True
    ] * 2
    assert (status.decision.arm, status.warnings) == ("b", ())
