"""Under `combine = "first"`, what a unit would have had does not depend on the order of arrival."""

from contextlib import suppress
from itertools import permutations

import pytest

from helpers import MONDAY
from pslb_stream import EventError
from pslb_stream.diagnostics.losses import Losses
from rig import Rig

AMOUNT, RATE = {"reward_range": [0, 100]}, {}
SLOW = {"goal": "min", "threshold": 300}


def counted_and_meant(keys, orders, timed, counted_before):
    """For one unit, with a window of 100 s. It is counted before the order with that index."""
    rig, now = Rig(service={"lateness": "1h"}, **keys), MONDAY
    rig.live.ingest_exposures([{"unit": 0, "arm": "a", "time": MONDAY if timed else None}], now)
    for index, (delay, value, key) in enumerate(orders):
        if index == counted_before:
            rig.status(now := MONDAY + 10**4)
        order = {"unit": 0, "value": value, "id": key, "time": MONDAY + delay if timed else None}
        rig.live.ingest_outcomes([order] * 2, now + 1)
    counted = rig.status(MONDAY + 10**5).arms[0].mean
    return counted, counted + correction(rig.live.lifecycle.current.counters.rejections, "a")


def correction(rejections, arm):
    """By how much the lost rewards would have changed the arm's sum."""
    lost = rejections.losses.get("reward", Losses()).arms.get(arm)
    return lost.correction if lost else 0


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize(
    ("keys", "orders", "counted", "meant"),
    [
        (AMOUNT, {10: 10, 20: 60}, 10, 70),
        (AMOUNT, {10: 10, 150: 60}, 10, 70),
        (AMOUNT, {110: 9, 120: 10}, 0, 19),
        (AMOUNT, {110: 60, 120: 70, 130: 5}, 0, 100),
        (AMOUNT, {10: 500}, 0, 500),
        (AMOUNT, {10: 500, 20: 10}, 10, 100),
        (AMOUNT | {"out_of_range": "cap"}, {10: 10, 20: 500}, 10, 100),
        (AMOUNT | {"out_of_range": "cap"}, {110: 500}, 0, 100),
        (AMOUNT, {10: 80, 20: -80}, 80, 0),
        (AMOUNT, {10: 10, 20: 0, 130: 70}, 10, 70),
        (RATE, {10: 0, 20: 1}, 0, 1),
        (RATE, {10: 1, 120: 0}, 1, 0),
        (RATE, {10: 1, 20: 1, 130: 1}, 1, 1),
        (RATE, {110: 1, 120: 1, 130: 1}, 0, 1),
        (SLOW, {10: 100, 20: 150, 30: 160}, 0, 0),
        (SLOW, {10: 100, 20: 350, 130: 160}, 0, 1),
    ],
)
def test_in_any_order_and_before_or_after_the_count(keys, orders, counted, meant, ids):
    first = min((d for d, value in orders.items() if d < 100 and value != 500), default=None)
    for order in permutations(orders):
        sent = [(delay, orders[delay], delay if ids else None) for delay in order]
        earliest_count = 0 if first is None else order.index(first) + 1
        for counted_before in range(earliest_count, len(order) + 1):
            assert counted_and_meant(keys, sent, True, counted_before) == (counted, meant)


@pytest.mark.parametrize(("ids", "meant"), [("pq", 20), ("pp", 10), ([None] * 2, 10)])
@pytest.mark.parametrize("delays", [(10, 20), (10, 120), (120, 10), (110, 120)])
def test_only_an_id_tells_equal_rewards_apart(ids, meant, delays):
    orders = list(zip(delays, (10, 10), ids, strict=True))
    for counted_before in (1, 2):
        assert counted_and_meant(AMOUNT, orders, True, counted_before)[1] == meant


def test_a_conversion_that_is_taken_back_and_made_again_stands():
    for order in permutations([(10, 1, "p"), (20, 0, "q"), (30, 1, "r")]):
        assert counted_and_meant(RATE, order, True, 3) == (1, 1)


@pytest.mark.parametrize("values", [(5, 60), (60, 5)])
def test_late_rewards_without_times_come_to_the_same(values):
    orders = [(110 + value, value, value) for value in values]
    assert {counted_and_meant(AMOUNT, orders, timed, 0) for timed in (True, False)} == {(0, 65)}


@pytest.mark.parametrize(("later", "change"), [(250, 0), (350, 1)])
def test_an_events_repeated_id_is_not_added_up_under_a_threshold_either(later, change):
    rig = Rig(**SLOW)
    rig.live.ingest([{"arm": "a", "reward": value, "id": 1} for value in (100, later)], 0)
    assert correction(rig.live.lifecycle.current.counters.rejections, "a") == change


@pytest.mark.parametrize("out_of_range", ["reject", "cap"])
def test_rewards_too_large_to_add_up_come_to_the_end_of_the_range(out_of_range):
    rig = Rig(**AMOUNT, out_of_range=out_of_range)
    visitor = rig.live.assign(None, 0)
    for value in (10, 1.7e308, 1.6e308, 1.5e308, 1.4e308):
        with suppress(EventError):
            rig.reward(visitor, value, 1)
        rig.status(2)
    assert correction(rig.live.lifecycle.current.counters.rejections, visitor.arm) == 90
