"""A topic keyed by experiment, shared by a consumer group."""

import json
import random
import signal
from collections import Counter
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaConsumer

from helpers import as_events, coins, fed, write_experiment
from pslb_adapters.kafka import clients
from pslb_adapters.kafka.checkpoint_log import CheckpointLog
from pslb_adapters.kafka.membership import Membership
from pslb_adapters.kafka.settings import KafkaSettings
from pslb_adapters.kafka.topics import prepare_topics
from pslb_adapters.runtime.files import Files
from servers import Service, eventually, with_startup_code
from topics import Topic

WORKER = ["--scale-out", "--checkpoint-every", "500ms", "--takeover-after", "8s"]


def key(event):
    return event["experiment"].encode()


def test_workers_come_and_go_and_the_broker_restarts(own_broker, tmp_path):
    names, rounds, size = [f"test-{i}" for i in range(100)], 5, 120
    for name in names:
        write_experiment(tmp_path, name, target="observed")
    streams = {name: coins([0.2, 0.7], rounds * size, seed) for seed, name in enumerate(names)}
    with ExitStack() as stack:
        topic = stack.enter_context(Topic(own_broker.address, 6))
        workers = []

        def add_worker(name):
            flags = [*topic.flags, *WORKER, "--instance-id", name]
            workers.append(stack.enter_context(Service(tmp_path, *flags)))

        def send(turn):
            for name, columns in streams.items():
                events = as_events(*(column[turn * size : (turn + 1) * size] for column in columns))
                topic.send([event | {"experiment": name} for event in events], key=key)

        def holdings():
            return [worker.http.get("/v1/experiments").json() for worker in workers]

        def settled(events):
            held = holdings()
            return (
                all(held) and [entry["events"] for part in held for entry in part] == [events] * 100
            )

        for name in ("first", "second", "third"):
            add_worker(name)
        send(0)
        eventually(lambda: settled(size), 120)
        # This broker would keep only a part of a transaction that was open while it restarted.
        eventually(lambda: topic.committed(6) == 100 * size, 120)
        workers.pop(0).stop(signal.SIGKILL)
        own_broker.stop()
        own_broker.start()
        add_worker("fourth")
        send(1)
        eventually(lambda: settled(2 * size), 120)
        send(2)
        send(3)
        eventually(
            lambda: any(entry["events"] > 2 * size for part in holdings() for entry in part), 120
        )
        workers.pop(0).stop(signal.SIGKILL)
        add_worker("second")
        send(4)
        eventually(lambda: settled(rounds * size), 120)
        eventually(lambda: topic.committed(6) == 100 * rounds * size)

        definitions = Files([tmp_path]).read()[0]
        for worker, part in zip(workers, holdings(), strict=True):
            for name in (entry["name"] for entry in part):
                assert (
                    worker.status(name)
                    == fed(definitions[name].experiment, *streams[name]).status().to_dict()
                )
        news = [json.loads(record.value) for record in topic.read(".pslb")]
        assert Counter(
            body["experiment"] for body in news if body["type"] == "decision"
        ) == Counter(names)
        assert workers[0].http.post("/v1/experiments/test-0/assign").status_code == 409


def test_a_worker_commits_no_offset_of_a_partition_that_has_moved(topic):
    settings = KafkaSettings.from_flags(topic.address, topic.name, group=topic.name, scale_out=True)
    with closing(Membership(settings)) as old, closing(Membership(settings)) as new:
        eventually(lambda: len(old.assigned()) == len(new.assigned()) == 2)
        new.commit(dict.fromkeys(new.assigned(), 100))
        eventually(lambda: topic.committed(4) == 200)
        old.commit(dict.fromkeys(range(4), 1))
        eventually(lambda: topic.committed(4) != 200)
        assert topic.committed(4) == 202


def test_a_worker_that_lost_its_partition_cannot_overwrite_newer_state(topic):
    settings = KafkaSettings.from_flags(topic.address, topic.name, scale_out=True)
    prepare_topics(settings)

    def taken():
        log = CheckpointLog(settings, 0, 16_384)
        return stack.enter_context(closing(log)), log.take_over().get(b"test")

    large = random.Random(0).randbytes(2_500_000)  # The topic takes a megabyte at a time.
    with ExitStack() as stack:
        old, _ = taken()
        old.commit(old.records(b"test", large))
        new, found = taken()
        assert found == large
        new.commit(new.records(b"test", b"newer"))
        with pytest.raises(clients.FENCED):
            old.commit(old.records(b"test", b"stale"))
        assert taken()[1] == b"newer"


def test_a_wrong_key_is_a_dead_letter_and_a_changed_experiment_runs_on_as_it_was(topic, tmp_path):
    file, event = write_experiment(tmp_path), {"arm": "a", "reward": 1, "id": 1}
    topic.send([event], key=lambda _: b"user-1")
    topic.send([event, event], key=lambda _: b"test")
    with Service(file, *topic.flags, *WORKER) as worker:
        eventually(lambda: topic.committed(4) == 3)
        assert worker.status()["events"] == 1
        assert worker.stop() == 0
    assert [dict(letter.headers)["pslb-reason"] for letter in topic.read(".dead-letter")] == [
        b"wrong_key"
    ]
    write_experiment(tmp_path, delta=0.1)
    with Service(file, *topic.flags, *WORKER) as worker:
        topic.send([event | {"id": 2}], key=lambda _: b"test")
        eventually(lambda: topic.committed(4) == 4, 60)
        status = worker.status()
    assert (status["events"], status["delta"]) == (2, 0.05)
    assert any("delta was 0.05" in warning["message"] for warning in status["warnings"])


def test_a_group_settles_though_every_join_ends_between_two_polls(topic, monkeypatch):
    settings = KafkaSettings.from_flags(topic.address, topic.name, group=topic.name, scale_out=True)
    poll, hurried = KafkaConsumer.poll, []

    def brief_poll(client, timeout_ms):
        hurried.append(update := client._cluster.request_update())
        poll(client, 0)
        task = client._coordinator._join_task
        eventually(lambda: update.is_done and (task is None or task.is_done))

    with closing(Membership(settings)) as leader:
        leader.commit(dict.fromkeys(eventually(leader.assigned), 1))
        eventually(lambda: topic.committed(4) == 4)
        monkeypatch.setattr(KafkaConsumer, "poll", brief_poll)
        eventually(lambda: hurried)
        with topic.admin() as admin:
            admin.create_partitions({topic.name: 6})
        eventually(lambda: leader.assigned() == set(range(6)))


def test_a_worker_is_not_ready_while_its_group_does_not_settle(topic, tmp_path):
    stuck = tmp_path / "stuck"
    stuck.touch()
    code = f"""
import os
from pslb_adapters.kafka import membership

join = membership._Coordinator.join_group_async

async def hindered(self, timeout_ms=None):
    if not os.path.exists({str(stuck)!r}):
        return await join(self, timeout_ms)
    await self._manager._net.sleep(0.05)
    return False

membership._Coordinator.join_group_async, membership._LONGEST_REBALANCE = hindered, 0.25
"""
    flags, env = [*topic.flags, *WORKER], with_startup_code(tmp_path, code)
    with Service(write_experiment(tmp_path), *flags, env=env) as worker:
        assert worker.not_ready("has been rebalancing for over 2 s")
        assert worker.metric("pslb_consumer_up") == 0
        eventually(lambda: "has been rebalancing" in worker.log)
        stuck.unlink()
        eventually(lambda: worker.metric("pslb_consumer_partitions") == 4)
        eventually(lambda: worker.http.get("/readyz").is_success)
