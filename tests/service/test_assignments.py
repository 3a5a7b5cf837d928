"""Assignments and rewards, under a clock that the test sets."""

import heapq
from collections import Counter

import numpy as np
import pytest

from helpers import as_events, codes, coins
from rig import Rig


def test_rewards_that_come_late_twice_or_never():
    rig = Rig()
    never, late, twice, early = (rig.live.assign(None, now) for now in (0, 1, 2, 3))
    assert [rig.reward(early, 1, 4), rig.reward(twice, 0.5, 5), rig.reward(twice, 1, 6)] == [
        "accepted",
        "accepted",
        "duplicate",
    ]
    assert (rig.status(99).events, rig.pending) == (0, 4)
    assert [rig.reward(late, 1, 101), rig.reward(late, 1, 102)] == ["late", "duplicate"]
    status = rig.status(102)
    assert (status.events, status.rejected) == (4, {"late_reward": 1, "repeated_reward": 1})
    assert sum(arm.events * (arm.mean or 0) for arm in status.arms) == pytest.approx(1.5)
    assert rig.live.view()[0].duplicates == {"reward": 2}
    assert rig.live.find(never.assignment_id[:-1] + "x", None) is None


@pytest.mark.parametrize(
    ("keys", "default"),
    [
        ({}, 0),
        ({"service": {"default_reward": 0.25}}, 0.25),
        ({"reward_range": [1, 5]}, 1),
        ({"goal": "min", "reward_range": [0, 900]}, 900),
    ],
)
def test_the_default_reward(keys, default):
    rig = Rig(**keys)
    rig.live.assign(None, 0)
    assert [arm.mean for arm in rig.status(100).arms if arm.events] == [default]


def test_a_slow_arm_stays_level_with_a_quick_one():
    """Both convert 30% of the time, after up to 9 and up to 90 seconds."""
    rig, random, due, arrived = Rig(epsilon=0.001), np.random.default_rng(0), [], Counter()
    for step in range(30_000):
        now = step / 200
        assignment = rig.live.assign(None, now)
        if random.random() < 0.3:
            heapq.heappush(
                due, (now + random.random() * {"a": 9, "b": 90}[assignment.arm], step, assignment)
            )
        while due and due[0][0] <= now:
            converted = heapq.heappop(due)[2]
            arrived[converted.arm] += 1
            assert rig.reward(converted, 1, now) == "accepted"
    status = rig.status(now)
    assert arrived["a"] > 1.25 * arrived["b"]
    assert status.events == pytest.approx(10_000, abs=20)
    assert [arm.mean for arm in status.arms] == pytest.approx([0.3, 0.3], abs=0.015)
    assert (status.verdicts.observed.arm, status.warnings) == (None, ())


def test_a_unit_keeps_its_arm_through_weight_changes_and_restarts_and_counts_once(tmp_path):
    keys = {"arms": list("abc"), "sampler": "adaptive"}
    rig = Rig(tmp_path, **keys)
    first = [rig.live.assign(f"user {i}", 0) for i in range(300)]
    events = as_events(*coins([0.1, 0.6, 0.6], 5000), names="abc")
    rig.live.ingest([event | {"propensity": 1 / 3} for event in events], 0)
    assert rig.status(0).arms[0].allocation < 0.15
    rig.running.store.close()
    rig = Rig(tmp_path, **keys)
    assert [rig.live.assign(f"user {i}", 1) for i in range(300)] == first
    assert rig.live.assign("newcomer", 1).propensity != pytest.approx(1 / 3)
    assert rig.status(1000).events == 5301


def test_units_are_split_by_the_weights():
    rig = Rig(sampler=[9, 1])
    given = Counter(rig.live.assign(str(i), 0)[1:3] for i in range(5000))
    assert given == pytest.approx({("a", 0.9): 4500, ("b", 0.1): 500}, abs=70)


def decided(**service):
    rig = Rig(target="observed", service=service)
    veterans = [rig.live.assign(f"old {i}", 0) for i in range(20)]
    rig.live.ingest(as_events(*coins([0.2, 0.8], 512)), 0)
    assert rig.status(0).decision.arm == "b"
    return rig, veterans


def test_after_the_decision_everyone_gets_the_winner():
    rig, veterans = decided()
    again = [rig.live.assign(unit, 1) for unit in (None, "new", *(f"old {i}" for i in range(20)))]
    assert (
        {assignment.arm for assignment in again} == {"b"} != {veteran.arm for veteran in veterans}
    )
    assert (again[0].propensity, rig.reward(again[0], 1, 2)) == (1, "ignored")
    assert (rig.pending, rig.status(500).rejected) == (0, {"cut_short": 20})


def test_a_reward_for_a_unit_that_was_moved_to_the_winner_is_not_credited_to_its_old_arm():
    rig, veterans = decided()
    unit = f"old {[veteran.arm for veteran in veterans].index('a')}"
    assert rig.live.assign(unit, 1) == rig.live.assign(unit, 2)
    assert rig.live.reward(rig.live.find(None, unit), 1, 3) == "ignored"


def test_a_holdback_keeps_watch_on_the_winner():
    rig, _ = decided(holdback=0.2)
    given = [rig.live.assign(f"new {i}", 1) for i in range(5000)]
    assert Counter(a[1:3] for a in given) == pytest.approx(
        {("a", 0.1): 500, ("b", 0.9): 4500}, abs=70
    )
    assert given[:100] == [rig.live.assign(f"new {i}", 1) for i in range(100)]
    for assignment in given:
        rig.reward(assignment, assignment.arm == "a", 2)
    status = rig.status(500)
    assert (status.decision.arm, codes(status)) == ("b", ["winner_behind"])


def test_stored_history_is_bounded_and_recent_ids_survive_a_restart(tmp_path):
    rig, sizes = Rig(tmp_path, service={"keep_events": 2000}), []
    for turn in range(60):
        events = as_events(*coins([0.5, 0.5], 500, turn), first_id=500 * turn)
        rig.live.ingest(events, turn)
        for _ in range(200):
            rig.live.assign(None, 1000 * turn)
        before = rig.status(1000 * turn + 100)
        sizes.append(rig.running.store.db.execute("PRAGMA page_count").fetchone()[0])
    assert sizes[-1] < 1.3 * sizes[20]
    rig.running.store.close()
    rig = Rig(tmp_path, service={"keep_events": 2000})
    assert rig.live.ingest(events, 0)["duplicates"] == 500
    assert rig.status(0) == before


def test_single_events_are_merged_on_disk_and_recovered(tmp_path):
    rig = Rig(tmp_path)
    for event in as_events(*coins([0.3, 0.5], 1100), first_id=0):
        rig.live.ingest([event], 0)
        rig.running.flush()
    before = rig.status(0)
    assert rig.running.store.db.execute("SELECT count(*) FROM chunks").fetchone()[0] == 101
    rig.running.store.close()
    again = Rig(tmp_path)
    assert again.live.ingest([{"arm": "a", "reward": 1, "id": "event-3"}], 0)["duplicates"] == 1
    assert (again.status(0), again.live.lifecycle.current.ingestor.history.rows()) == (
        before,
        rig.live.lifecycle.current.ingestor.history.rows(),
    )
