"""Producers that gather or sum up their events first get the result of the events."""

import signal

import numpy as np
import pytest

from helpers import MONDAY, experiment, pslb_json, write_experiment
from pslb_stream import Engine
from servers import Service, eventually

DAYS, PRODUCERS, EACH_DAY = 24, 6, 1200
KEYS = {
    "control": "a",
    "events_per_day": EACH_DAY,
    "calendar": {"cycle": "1w"},
    "regimes": {"max_gap": 0.15},
    "metrics": {"refunded": {"goal": "min", "tolerance": 0.05}},
}
ALONE = ["--lateness", "500ms"]
WORKER = ["--scale-out", "--checkpoint-every", "200ms", "--instance-id", "one"]

random = np.random.default_rng(0)
TIMES = MONDAY + np.arange(DAYS * EACH_DAY) * (86_400 / EACH_DAY)
ARMS, SENDERS = random.integers(2, size=len(TIMES)), random.integers(PRODUCERS, size=len(TIMES))
REWARDS = (random.random(len(TIMES)) < 0.2 + 0.1 * ARMS).astype(int)
REFUNDS = (random.random(len(TIMES)) < 0.03).astype(int)


@pytest.fixture(scope="module")
def expected():
    engine = Engine(experiment(name="test", **KEYS))
    engine.observe_many(ARMS, REWARDS, times=TIMES, metrics={"refunded": REFUNDS})
    return engine.status().to_dict()


def rows(day, sender):
    return np.flatnonzero((np.arange(len(TIMES)) // EACH_DAY == day) & (sender == SENDERS))


def totals(day, sender):
    for arm in (0, 1):
        ours = (mine := rows(day, sender))[ARMS[mine] == arm]
        yield {
            "type": "totals",
            "id": f"{day} {sender} {arm}",
            "time": TIMES[ours[0]],
            "arm": "ab"[arm],
            "count": len(ours),
            "sum": int(REWARDS[ours].sum()),
            "metrics": {"refunded": int(REFUNDS[ours].sum())},
        }


def outcome(status):
    means = [(arm["events"], round(arm["mean"], 9)) for arm in status["arms"]]
    decision, advice = status["decision"], status["recommendation"]
    return means, decision["arm"], decision["time"], advice["action"], status["rejected"]


@pytest.mark.parametrize("mode", [ALONE, WORKER], ids=["alone", "worker"])
def test_totals_from_many_producers_across_kills(topic, tmp_path, mode, expected):
    file, producers = (
        write_experiment(tmp_path, **KEYS),
        [topic.librdkafka(linger_ms=0) for _ in range(PRODUCERS)],
    )
    state = ["--state", tmp_path / "state"] if mode is ALONE else []

    def send(days):
        for day in days:
            for sender, producer in enumerate(producers):
                messages = list(totals(day, sender))
                messages = [messages] if sender % 2 else messages * 2  # A list, or a retry.
                topic.produce(messages, producer, key=f"job {sender}" if mode is ALONE else "test")

    # They are sent while it is down, so no partition is taken for idle between two of its totals.
    send(range(7))
    with Service(file, *topic.flags, *mode, *state) as service:
        for day in range(7, DAYS, 8):
            service.reaches((day - 3) * EACH_DAY)
            service.stop(signal.SIGKILL)
            send(range(day, min(day + 8, DAYS)))
            service.start()
        status = service.reaches(len(TIMES))
        eventually(lambda: topic.news("decision"))
    assert outcome(status) == outcome(expected)
    assert {(body["id"], body["arm"]) for body in topic.news("decision")} == {
        ("test/decision/1", "b")
    }
    replayed = pslb_json("replay", f"kafka://{topic.address}/{topic.name}", "--config", file)
    assert outcome(replayed | {"rejected": {}}) == outcome(expected)


def test_lists_that_overlap_are_merged_event_by_event_across_kills(topic, tmp_path, expected):
    columns = zip(*(c.tolist() for c in (ARMS, REWARDS, TIMES, REFUNDS)), strict=True)
    events = [{"arm": "ab"[a], "reward": r, "time": t, "refunded": f} for a, r, t, f in columns]
    for partition in range(4):
        own, size = events[partition::4], 170 + 100 * partition
        *lists, last = (own[at : at + size] for at in range(0, len(own), size))
        topic.send(lists if partition == 3 else [*lists, last], partition)
    unfinished = topic.begin_transaction([last], partition=3)
    flags = [*topic.flags, "--lateness", "2s", "--state", tmp_path / "state"]
    with Service(write_experiment(tmp_path, **KEYS), *flags) as service:
        # All wait for the last partition, so some lists are only partly in.
        assert service.reaches(1)["events"] < len(TIMES) - len(last)
        service.stop(signal.SIGKILL)
        unfinished.commit_transaction(20)
        assert service.start().reaches(len(TIMES)) == expected
