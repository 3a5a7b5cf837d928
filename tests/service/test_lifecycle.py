"""Ramps, pauses, drops, phases and rollouts, under a clock that the test sets."""

import io
from collections import Counter

import pytest

from helpers import as_events, codes, coins
from pslb import analyze
from pslb_adapters.errors import Conflict
from pslb_adapters.runtime.export import export
from pslb_stream import ConfigError
from rig import Rig

UNITS = [f"user {i}" for i in range(2000)]


def given(rig, now=0, units=UNITS):
    return {unit: rig.live.assign(unit, now) for unit in units}


def counted(assignments):
    return {unit: each.arm for unit, each in assignments.items() if each.counted}


def test_a_ramp_lets_more_in_and_moves_nobody_who_is_in():
    rig = Rig(service={"exposure": 0.1})
    first = given(rig)
    assert len(counted(first)) == pytest.approx(200, abs=40)
    outside = [each for each in first.values() if not each.counted]
    assert {(each.arm, rig.reward(each, 1, 1)) for each in outside} == {("a", "ignored")}
    rig.change(2, exposure=0.5)
    second = counted(given(rig, 2))
    assert counted(first).items() < second.items()
    assert Counter(second.values()) == pytest.approx({"a": 500, "b": 500}, abs=60)
    rig.change(3, exposure=0.01)
    assert counted(given(rig, 3)) == second
    assert (rig.status(500).events, codes(rig.status(500))) == (len(second), ["no_rewards"])


def test_a_pause_keeps_arms_and_takes_rewards_but_lets_nobody_in():
    rig = Rig()
    early = given(rig, 0, UNITS[:100])
    rig.change(1, state="paused")
    during = given(rig, 2, UNITS[:200])
    assert counted(during) == counted(early)
    assert {during[unit].arm for unit in UNITS[100:200]} == {"a"}
    assert rig.reward(early[UNITS[0]], 1, 3) == "accepted"
    rig.change(4, state="running")
    assert len(counted(given(rig, 5, UNITS[:200]))) == rig.status(500).events == 200
    assert rig.record() == ["created", "state", "state"]


def test_a_dropped_arms_units_get_the_control_and_the_others_keep_their_evidence(tmp_path):
    rig = Rig(tmp_path, arms=list("abc"))
    before = given(rig)
    for number, each in enumerate(before.values()):
        rig.reward(each, number % 2, 1)
    evidence = [(arm.events, arm.mean) for arm in rig.status(2).arms]
    rig.change(3, drop=["c"])
    assert [(arm.events, arm.mean) for arm in rig.status(3).arms] == evidence
    rig.running.store.close()
    rig = Rig(tmp_path, arms=list("abc"))
    moves = {(before[unit].arm, each.arm, each.counted) for unit, each in given(rig, 4).items()}
    assert moves == {("a", "a", True), ("b", "b", True), ("c", "a", False)}
    later = given(rig, 4, map(str, range(2000))).values()
    assert {each[1:3] for each in later} == {("a", 0.5), ("b", 0.5)}
    for number, each in enumerate(later):
        rig.reward(each, number % 2, 5)
    status = rig.status(500)
    assert (status.events, status.phase, status.dropped, codes(status)) == (4000, 1, ("c",), [])

    export(tmp_path, None, None, out := io.BytesIO())
    (log := tmp_path / "log.csv").write_bytes(out.getvalue())
    replayed = analyze(log).status
    assert (replayed.events, replayed.held) == (4000, ())
    assert "sample_ratio_mismatch" not in codes(replayed)


@pytest.mark.parametrize(("on_stop", "left"), [("drop", {"a", "b"}), ("wait", {"a", "b", "c"})])
def test_a_stop_drops_the_arm_if_that_is_asked_for(on_stop, left):
    rig = Rig(arms=list("abc"), service={"rollout": "manual", "on_stop": on_stop})
    rig.live.ingest(as_events(*coins([0.5, 0.5, 0.02], 3000), names="abc"), 0)
    rig.status(0)
    assert {each.arm for each in given(rig).values()} == left
    assert rig.record() == ["created", "stop", "drop"][: 5 - len(left)]


@pytest.mark.parametrize("keys", [{"arms": list("abc")}, {"sampler": [1, 9]}])
def test_another_arm_or_split_starts_a_phase_in_which_units_keep_their_arms(tmp_path, keys):
    rig = Rig(tmp_path)
    before = given(rig)
    rig.define(1, **keys)
    assert counted(given(rig, 2)) == counted(before)
    assert rig.reward(before[UNITS[0]], 1, 3) == "accepted"
    newcomers = counted(given(rig, 3, map(str, range(300))))
    assert set(newcomers.values()) == set(keys.get("arms", "ab"))
    rig.status(500)
    rig.running.store.close()
    rig = Rig(tmp_path)  # The file is as it was, so it undoes nothing.
    assert [(rig.status(500, n).phase, rig.status(500, n).events) for n in (1, 2)] == [
        (1, 2000),
        (2, 300),
    ]
    assert [export(tmp_path, None, n, io.BytesIO())[0] for n in (1, 2, None)] == [2000, 300, 300]


def test_a_change_that_would_void_the_evidence_must_ask_for_a_phase():
    rig = Rig()
    rig.live.ingest(as_events(*coins([0.3, 0.3], 500)), 0)
    with pytest.raises(Conflict, match=r"epsilon was 0\.02 and is now 0\.1"):
        rig.define(1, epsilon=0.1)
    rig.define(1, service={"attribution_window": "100s", "holdback": 0.1})
    assert rig.status(1).events == 500
    rig.define(2, new_phase=True, epsilon=0.1)
    assert (rig.status(2).events, rig.record()) == (0, ["created", "settings", "phase"])


def test_a_manual_rollout_waits_for_a_person_and_can_be_undone():
    rig = Rig(target="observed", service={"rollout": "manual"})
    rig.live.ingest(as_events(*coins([0.5, 0.8], 1024)), 0)
    assert rig.status(0).recommendation.action == "ship"
    assert {each.arm for each in given(rig).values()} == {"a", "b"}
    rig.change(1, serve="b")
    assert {each.arm for each in given(rig, 1).values()} == {"b"}
    rig.change(2, serve=None)
    assert {each.arm for each in given(rig, 2, map(str, range(50))).values()} == {"a", "b"}
    assert rig.record() == ["created", "decision", "serve", "serve"]


def test_an_ended_experiment_keeps_its_arm_and_its_result(tmp_path):
    rig = Rig(tmp_path)
    rig.live.ingest(as_events(*coins([0.3, 0.3], 500)), 0)
    waiting = rig.live.assign("early", 0)
    rig.change(1, state="ended", serve="b")
    result = rig.status(1)
    assert rig.reward(waiting, 1, 2) == "ignored"
    for change in ({"state": "running"}, {"exposure": 0.5}, {"new_phase": True}):
        with pytest.raises(Conflict, match="has ended"):
            rig.change(2, **change)
    with pytest.raises(Conflict, match="has ended"):
        rig.live.ingest([{"arm": "a", "reward": 1}], 2)
    rig.running.store.close()
    rig = Rig(tmp_path)
    assert {each.arm for each in given(rig, 3).values()} == {"b"}
    assert rig.status(10**6) == result
    rig.change(4, state="archived")
    assert (list(rig.running.names), rig.status(4).events) == ([], 500)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"drop": ["b", "a"]}, Conflict),
        ({"drop": ["b"], "serve": "b"}, Conflict),
        ({"drop": ["b"], "exposure": 50}, ConfigError),
        ({"state": "paused", "serve": "z"}, ConfigError),
    ],
)
def test_a_refused_change_changes_nothing(change, error):
    rig = Rig(arms=list("abc"))
    before = rig.status(0)
    with pytest.raises(error):
        rig.change(0, **change)
    assert (rig.status(0), rig.record()) == (before, ["created"])


def test_the_same_weights_written_otherwise_start_no_phase():
    rig = Rig(sampler=[9, 1])
    for sampler in ({"a": 9, "b": 1}, [0.9, 0.1]):
        rig.define(0, sampler=sampler)
    assert rig.status(0).phase == 1
    rig.define(0, sampler=[8, 1])
    assert rig.status(0).phase == 2
