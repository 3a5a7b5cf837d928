"""A topic keyed by user, merged by time."""

import json
import signal
import time
from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaProducer, TopicPartition

from helpers import as_events, as_if_running, codes, coins, pslb_json, write_experiment
from servers import Service, eventually, with_startup_code
from topics import Topic

QUICK = ["--lateness", "1s"]
START = 1_700_000_000


def timed(count=24_000):
    """Events with one regime change in the middle, a little out of order."""
    halves = coins([0.1, 0.4], count // 2), coins([0.6, 0.8], count // 2, 1)
    arms, rewards = np.concatenate(halves, axis=1)
    events = [
        event | {"time": START + i / 10}
        for i, event in enumerate(as_events(arms.astype(int), rewards))
    ]
    return [
        events[i]
        for i in np.argsort(np.arange(count) + np.random.default_rng(0).uniform(0, 9, count))
    ]


def by_csv(tmp_path, file, events):
    log = tmp_path / "log.csv"
    log.write_text(
        "time,arm,reward\n" + "".join(f"{e['time']},{e['arm']},{e['reward']}\n" for e in events)
    )
    return pslb_json("replay", log, "--config", file)


def test_kafka_and_csv_give_the_same_status_through_kills(topic, tmp_path):
    file = write_experiment(tmp_path, sampler=[1, 1], regimes={"max_length": 300})
    # No disorder crosses a thousand, so it is all one whether a kill finds the last ones waiting.
    events = sorted(timed(), key=lambda event: (event["time"] - START) // 100)
    with Service(file, "--state", tmp_path / "state", *topic.flags, *QUICK) as service:
        eventually(lambda: service.http.get("/readyz").is_success and topic.news("allocation"))
        service.stop(signal.SIGKILL)
        for partition in range(3):  # The fourth stays idle.
            topic.send(events[partition:20_000:3], partition)
        service.start().reaches(1)
        for begin in range(20_000, 24_000, 1000):
            service.stop(signal.SIGKILL)
            for partition in range(3):
                topic.send(events[begin + partition : begin + 1000 : 3], partition)
            service.start().reaches(begin)
        status = service.reaches(24_000)
        eventually(lambda: topic.committed(4) == 24_000)
        eventually(
            lambda: service.metric("pslb_consumer_lag_messages") == 0
        )  # Set after the commit.
        eventually(lambda: topic.news("decision") and topic.news("changepoint"))
        assert service.stop() == 0
    assert (status["changepoint_count"], status["decision"]["arm"]) == (1, "b")
    replayed = pslb_json("replay", f"kafka://{topic.address}/{topic.name}", "--config", file)
    assert replayed == by_csv(tmp_path, file, events)
    assert status == as_if_running(replayed)
    news = {
        body["id"]: body for body in (json.loads(record.value) for record in topic.read(".pslb"))
    }
    assert (news["test/decision/1"]["arm"], news["test/changepoint/1"]["event"]) == (
        "b",
        status["changepoints"][0]["event"],
    )
    assert news["test/allocation/0"]["allocation"] == {"a": 0.5, "b": 0.5}


def test_a_long_backlog_is_merged_although_partitions_must_be_paused(topic, tmp_path):
    events = timed(90_000)
    for partition, part in enumerate((events[:30_000], events[30_000::2], events[30_001::2])):
        topic.send(part, partition)
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK) as service:
        status = service.reaches(90_000)
    assert (status["changepoint_count"], status["rejected"]) == (1, {})


@pytest.mark.parametrize(("late", "applied"), [("reject", 9000), ("apply", 12_000)])
def test_a_backlog_beyond_the_lateness_does_not_look_like_a_change(topic, tmp_path, late, applied):
    events = timed(12_000)
    old = events[:3000]
    topic.send(events[3000:], 0)
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK, "--late", late) as service:
        service.reaches(9000)
        topic.send(old, 1)
        eventually(lambda: topic.committed(4) == 12_000)
        status = service.status()
    assert (status["events"], status["changepoint_count"]) == (
        applied,
        1 if late == "reject" else 2,
    )
    assert (
        len(topic.read(".dead-letter"))
        == status["rejected"].get("late_event", 0)
        == 12_000 - applied
    )


def test_bad_messages_go_to_the_dead_letter_topic_and_aborted_ones_nowhere(topic, tmp_path):
    bad = {
        "malformed": b"{not json",
        "tombstone": None,
        "unknown_experiment": {"test_name": "other", "variant": "a", "reward": 1},
        "unknown_arm": {"variant": "z", "reward": 1},
        "reward_out_of_range": {"variant": "a", "reward": 5},
    }
    good = {"variant": "b", "reward": 1, "id": "once"}
    with closing(
        KafkaProducer(bootstrap_servers=topic.address, transactional_id=topic.name)
    ) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topic.name, b'{"variant": "a", "reward": 1}', partition=1).get()
        producer.abort_transaction()
    topic.send([*bad.values(), good, good], 0, key=lambda _: b"user")
    fields = ["--field", "arm=variant", "--field", "experiment=test_name"]
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK, *fields) as service:
        status = service.reaches(1)
        assert (status["events"], status["rejected"]) == (
            1,
            {"unknown_arm": 1, "reward_out_of_range": 1},
        )
        eventually(
            lambda: service.metric("pslb_consumer_rejected_messages_total", cause="tombstone") == 1
        )
    letters = topic.read(".dead-letter")
    assert [dict(letter.headers)["pslb-reason"].decode() for letter in letters] == list(bad)
    assert letters[0].value == b"{not json"


@pytest.mark.parametrize("start", ["latest", "time"])
def test_a_starting_point(topic, tmp_path, start):
    moment = int(time.time()) - 600
    topic.produce([{"arm": "a", "reward": 0}] * 5, partition=0, timestamp=1000 * (moment - 1))
    where = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment)) if start == "time" else start
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK, "--start", where) as service:
        eventually(lambda: service.http.get("/readyz").is_success)
        topic.send([{"arm": "b", "reward": 1}] * 3, 0)
        assert [arm["events"] for arm in service.reaches(3)["arms"]] == [0, 3]


def test_offsets_lost_to_retention_are_reported(topic, tmp_path):
    event = {"arm": "a", "reward": 1}
    topic.send([event] * 10, 0)
    with Service(
        write_experiment(tmp_path), "--state", tmp_path / "state", *topic.flags, *QUICK
    ) as service:
        service.reaches(10)
        service.stop()
        for count in (30, 5):
            topic.send([event] * count, 0)
        with topic.admin() as admin:
            admin.delete_records({TopicPartition(topic.name, 0): 40})
        status = service.start().reaches(15)
        assert (status["events"], codes(status)[0]) == (15, "offsets_lost")
        assert service.metric("pslb_consumer_lost_messages_total") == 30


def test_an_outage_shows_and_is_outlived(own_broker, tmp_path):
    with (
        Topic(own_broker.address, 2) as topic,
        Service(write_experiment(tmp_path), *topic.flags, *QUICK) as service,
    ):
        # All have one time, so that none is late however long its partition takes.
        topic.send([{"arm": "a", "reward": 1, "time": START}] * 10)
        service.reaches(10)
        own_broker.stop()
        eventually(lambda: service.http.get("/readyz").status_code == 503)
        assert (service.metric("pslb_consumer_up"), service.status()["events"]) == (0, 10)
        own_broker.start()
        topic.send([{"arm": "b", "reward": 1, "time": START}] * 10)
        assert service.reaches(20)["events"] == 20
        eventually(lambda: service.http.get("/readyz").is_success)


# Otherwise it could send all that the decision needs before a slow service has adapted the split.
SIMULATOR_STAYS_CLOSE = """
from pslb_adapters.kafka import application
application._MOST_UNREPORTED = 8000
"""


def test_the_simulator_closes_the_loop(address, tmp_path):
    world = {"regimes": [{"share": 1, "means": [0.1, 0.5, 0.44]}]}
    file = write_experiment(
        tmp_path,
        arms=list("abc"),
        sampler="adaptive",
        target="observed",
        min_events=40_000,
        simulation=world,
    )
    with Topic(address, 1) as topic, Service(file, *topic.flags, "--lateness", "100ms") as service:
        eventually(lambda: service.http.get("/readyz").is_success)
        env = with_startup_code(tmp_path, SIMULATOR_STAYS_CLOSE)
        (trial,) = pslb_json("simulate", file, *topic.flags[:4], env=env)["trials"]
        status = service.status()
    assert (trial["arm"], trial["correct"], trial["events"]) == (
        "b",
        True,
        status["decision"]["events"],
    )
    assert status["arms"][0]["events"] < 0.25 * status["events"]
    assert codes(status) == []
