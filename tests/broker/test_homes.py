"""In scale-out each experiment has one home, wherever its messages arrive."""

import signal
import time
from contextlib import ExitStack, closing
from itertools import compress

import numpy as np
import pytest
from kafka import KafkaProducer, TopicPartition

from helpers import MONDAY, ROOT, as_events, codes, pslb_json, write_experiment
from servers import Service, eventually, with_startup_code
from topics import Topic

WORKER = ["--scale-out", "--checkpoint-every", "200ms", "--takeover-after", "6s"]
FORMAT_1 = ROOT / "tests" / "stored" / "format-1"


def favouring(arm, count):
    return [{"arm": each, "reward": int(each == arm)} for each in "ab" * (count // 2)]


def holders(workers, name):
    answers = (worker.http.get(f"/v1/experiments/{name}") for worker in workers)
    return [answer.json() for answer in answers if answer.is_success]


def test_two_partitioners_give_one_decision_and_lose_nothing(topic, tmp_path):
    names = [f"test-{i}" for i in range(8)]
    for name in names:
        write_experiment(tmp_path, name, target="observed")

    def send():
        for name in names:
            topic.produce(favouring("a", 300), key=name)
            topic.send(favouring("b", 300), key=lambda _, name=name: name.encode())

    def have(events):
        return all([s["events"] for s in holders(workers, name)] == [events] for name in names)

    with ExitStack() as stack:
        flags = [tmp_path, *topic.flags, *WORKER, "--instance-id"]
        workers = [stack.enter_context(Service(*flags, name)) for name in ("one", "two")]
        eventually(lambda: all("Took" in worker.log for worker in workers))
        send()
        eventually(lambda: have(600))
        send()
        workers[0].stop(signal.SIGKILL)
        workers[0].start()
        eventually(lambda: have(1200) and topic.committed(4) == 9600)
        forwarded = ["several_partitions" in codes(holders(workers, name)[0]) for name in names]
    assert 0 < sum(forwarded) < len(names)
    assert sorted(body["experiment"] for body in topic.news("decision")) == names
    assert topic.letters() == []


def test_partitions_can_be_added(address, tmp_path):
    with Topic(address, 1) as topic:
        flags = [write_experiment(tmp_path), *topic.flags, *WORKER, "--start", "latest"]
        with Service(*flags) as worker, topic.admin() as admin:
            eventually(lambda: "Took" in worker.log)
            topic.produce(favouring("a", 100), key="test")
            worker.reaches(100)
            admin.create_partitions({topic.name: 3})
            topic.produce(favouring("a", 50), key="test", partition=2)
            assert worker.reaches(150)["events"] == 150
            assert worker.stop() == 0


# A new shard gives the others a moment to say what they hold. Here its clock stands still until one
# has, so that the moment is long enough however slow the other worker is.
UNHURRIED_SHARDS = """
import time, types
from pslb_adapters.kafka import shard

shard.time = types.SimpleNamespace(monotonic=lambda: 0.0, time=time.time)
real = shard.Shard.take

def take(self, *arguments):
    if self._ownership.other_partitions:
        shard.time = time
    real(self, *arguments)

shard.Shard.take = take
"""


def test_a_backlog_in_two_partitions_gives_the_result_of_one(address, tmp_path):
    """The smaller part would crown b. The workers are killed while messages wait."""
    file, random = write_experiment(tmp_path, target="observed"), np.random.default_rng(0)
    arms, small = random.integers(2, size=6000), random.random(6000) < 0.25
    rewards = (random.random(6000) < np.where(arms == small, 0.5, 0.3)).astype(int)
    events = [e | {"time": MONDAY + n} for n, e in enumerate(as_events(arms, rewards))]
    with Topic(address, 2) as topic, ExitStack() as stack:
        for partition in (0, 1):
            topic.produce(compress(events, small != partition), key="test", partition=partition)
        flags = [file, *topic.flags, *WORKER, "--instance-id"]
        env = with_startup_code(tmp_path, UNHURRIED_SHARDS)
        workers = [stack.enter_context(Service(*flags, name, env=env)) for name in ("one", "two")]
        eventually(lambda: topic.committed(2))
        for worker in workers:
            worker.stop(signal.SIGKILL)
            worker.start()
        eventually(lambda: [s["events"] for s in holders(workers, "test")] == [6000])
        (status,) = holders(workers, "test")
        alone = pslb_json("replay", f"kafka://{address}/{topic.name}", "--config", file)
    assert (status["decision"], status["arms"]) == (alone["decision"], alone["arms"])
    assert (status["decision"]["arm"], codes(status)) == ("a", ["several_partitions"])


def test_a_partition_that_turns_up_with_old_events_makes_the_answer_approximate(address, tmp_path):
    with (
        Topic(address, 2) as topic,
        Service(write_experiment(tmp_path), *topic.flags, *WORKER) as worker,
    ):
        topic.produce(favouring("a", 100), key="test", partition=0)
        worker.reaches(100)
        old = {"arm": "a", "reward": 1, "time": time.time() - 3600}
        topic.produce([old] * 50, key="test", partition=1)
        assert "out_of_order" in worker.reaches(150)["verdicts"]["observed"]["caveats"]


@pytest.mark.parametrize("partitions", [[1], [0, 1]], ids=["whole", "split"])
def test_a_checkpoint_topic_of_format_1(address, tmp_path, partitions):
    checkpoint = (FORMAT_1 / "checkpoint.zlib").read_bytes()
    file = write_experiment(tmp_path)
    with Topic(address, 2) as topic, topic.admin() as admin:
        name = f"{topic.name}.{topic.name}.checkpoints"
        admin.create_topics({name: {"num_partitions": 2, "configs": {"cleanup.policy": "compact"}}})
        with closing(KafkaProducer(bootstrap_servers=address)) as producer:
            for partition in partitions:
                topic.produce(favouring("a", 100), key="test", partition=partition)
                producer.send(name, checkpoint, b"test", partition=partition)
                progress = (FORMAT_1 / "progress.zlib").read_bytes()
                producer.send(name, progress, b"/progress", partition=partition)
        # These reach the partition that is opened first, and that may have no checkpoint.
        repeat = {"arm": "a", "reward": 1, "id": "event-0"}
        topic.produce([repeat, *favouring("b", 2000)], key="test", partition=0)
        with Service(file, *topic.flags, *WORKER) as worker:
            status = worker.reaches(2100)
    assert (status["events"], status["rejected"]) == (2100, {"unknown_arm": 1})
    assert status["held"] == ["split_experiment"] * (len(partitions) - 1)


def test_the_home_hears_of_messages_that_another_partition_lost(address, tmp_path):
    with (
        Topic(address, 2) as topic,
        Service(
            write_experiment(tmp_path), *topic.flags, *WORKER, "--instance-id", "one"
        ) as worker,
    ):
        for partition in (0, 1):
            topic.produce(favouring("a", 10), key="test", partition=partition)
            worker.reaches(10 + 10 * partition)
        worker.stop()
        for count in (30, 4):
            topic.produce(favouring("a", count), key="test", partition=1)
        with topic.admin() as admin:
            admin.delete_records({TopicPartition(topic.name, 1): 40})
        assert "offsets_lost" in codes(worker.start().reaches(24))


def test_what_is_forwarded_twice_counts_once(address, tmp_path):
    with (
        Topic(address, 2) as topic,
        Service(write_experiment(tmp_path), *topic.flags, *WORKER) as worker,
    ):
        for partition in (0, 1):
            topic.produce(favouring("a", 100), key="test", partition=partition)
            worker.reaches(100 + 100 * partition)
        with closing(KafkaProducer(bootstrap_servers=address)) as producer:
            for record in topic.read(f".{topic.name}.forwarded"):
                producer.send(record.topic, record.value, partition=record.partition)
        topic.produce(favouring("a", 2), key="test", partition=1)
        assert worker.reaches(202)["events"] == 202


def test_a_list_that_is_sent_again_counts_once(topic, tmp_path):
    with Service(write_experiment(tmp_path), *topic.flags, *WORKER) as worker:
        for sent in (1, 2):
            topic.produce([{"id": "batch", "events": favouring("a", 5000)}], key="test")
            eventually(lambda sent=sent: topic.committed(4) == sent)
        assert worker.status()["events"] == 5000
