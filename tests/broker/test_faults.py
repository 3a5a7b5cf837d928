"""Transactions, logs that change, and brokers and clients that fail."""

import signal
import struct
from contextlib import closing

import pytest
from crc32c import crc32c
from kafka import TopicPartition
from kafka.errors import LogTruncationError
from kafka.protocol.consumer import IsolationLevel
from kafka.record import MemoryRecords

from helpers import codes, pslb, write_experiment
from pslb_adapters.kafka import clients
from pslb_adapters.kafka.continuity import ContinuityCheck, Mark
from pslb_adapters.kafka.event_log import EventLog
from pslb_adapters.kafka.settings import KafkaSettings
from pslb_adapters.kafka.topics import TopicLayout
from pslb_stream import StateError
from servers import Service, eventually, with_startup_code
from topics import Topic

QUICK = ["--lateness", "300ms"]
WORKER = ["--scale-out", "--checkpoint-every", "200ms", "--instance-id", "one"]
A, B = {"arm": "a", "reward": 1}, {"arm": "b", "reward": 0}
both_modes = pytest.mark.parametrize("mode", [QUICK, WORKER], ids=["alone", "worker"])


def with_state(mode, folder):
    return mode if mode is WORKER else [*mode, "--state", folder / "state"]


def test_an_open_transaction_is_not_idleness(topic, tmp_path):
    slow, plain = topic.begin_transaction([A] * 20, partition=0), topic.librdkafka()
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK) as service:

        def has_read(junk):
            return (
                service.metric("pslb_consumer_rejected_messages_total", cause="malformed") == junk
            )

        # Junk waits for nothing, so each round is a turn of the consumer. Together they far
        # outlast the lateness.
        for junk in range(1, 21):
            topic.produce([*[B] * 20, b"junk"], plain, partition=1)
            eventually(lambda junk=junk: has_read(junk))
        assert service.status()["events"] == 0
        slow.commit_transaction(20)
        eventually(lambda: topic.committed(4) == 441)
        assert (service.status()["events"], len(topic.letters())) == (420, 20)


CHECK_AFTER_EVERY_FETCH = """
from pslb_adapters.kafka import event_log
event_log._LEAST_PAUSE_SECONDS = event_log._PAUSE_FACTOR = 0
"""


@both_modes
def test_a_recreated_topic_is_noticed_and_can_be_gone_on_with(address, tmp_path, mode):
    with Topic(address, 1) as topic:
        flags = [write_experiment(tmp_path), *topic.flags, *with_state(mode, tmp_path)]
        topic.produce([A] * 100, key="test")
        with Service(*flags, env=with_startup_code(tmp_path, CHECK_AFTER_EVERY_FETCH)) as service:
            eventually(lambda: topic.committed(1) == 100)
            service.process.send_signal(signal.SIGSTOP)
            topic.recreate(1)
            topic.produce([B] * 250, key="test")
            service.process.send_signal(signal.SIGCONT)
            assert service.process.wait(30) == 2
        assert "--resume-by-time" in pslb("serve", *flags, "--port", 0, code=2).stderr
        with Service(*flags, "--resume-by-time") as service:
            status = service.reaches(350)
    assert [arm["events"] for arm in status["arms"]] == [100, 250]
    assert "log_rewritten" in status["verdicts"]["observed"]["caveats"]


def test_a_truncation_that_the_client_reports(topic, monkeypatch):
    def truncated(**_):
        raise LogTruncationError({TopicPartition(topic.name, 0): None})

    settings = KafkaSettings.from_flags(topic.address, topic.name)
    with closing(EventLog(settings, TopicLayout(4, None, False))) as reader:
        reader.follow({0: 0})
        monkeypatch.setattr(reader.client, "poll", truncated)
        with pytest.raises(StateError, match="truncated"):
            reader.poll()


def test_where_the_mark_is_gone_only_the_topics_id_tells(topic):
    topic.produce([A] * 5, partition=0)
    topic.produce([A], partition=0)
    with topic.admin() as admin:
        admin.delete_records({TopicPartition(topic.name, 0): 5})
    with closing(
        ContinuityCheck(KafkaSettings.from_flags(topic.address, topic.name), "new")
    ) as inspector:
        found = [inspector.rewritten({0: Mark(4, 0, 0, old)}) for old in (None, "new", "old")]
    assert found == [set(), set(), {0}]


@both_modes
def test_a_compacted_topic_gets_a_warning(address, tmp_path, mode):
    with Topic(address, 1, **{"cleanup.policy": "compact"}) as topic:
        topic.produce([A], key="test")
        with Service(write_experiment(tmp_path), *topic.flags, *mode) as service:
            assert "compacted_topic" in codes(service.reaches(1))
            assert "is compacted" in service.log


def test_an_empty_transaction_marker_is_passed(topic):
    transactional_control, producer_id = 0x30, 7
    body = struct.pack(">hiqqqhii", transactional_control, 0, 0, 0, producer_id, 0, -1, 0)
    batch = struct.pack(">qiibI", 41, len(body) + 9, 0, 2, crc32c(body)) + body
    client = clients.consumer(KafkaSettings.from_flags(topic.address, topic.name))
    fetched = client._fetcher.PartitionRecords(
        41,
        TopicPartition("t", 0),
        MemoryRecords(batch),
        isolation_level=IsolationLevel.READ_COMMITTED,
    )
    clients.close(client)
    assert (fetched.take(), fetched.next_fetch_offset) == ([], 42)


FAILING_CLIENTS = """
import itertools, kafka
def failing(kind, name, times):
    real, calls = getattr(kind, name), itertools.count()
    def method(self, *arguments, **options):
        result = real(self, *arguments, **options)
        if (result or name == "close") and next(calls) < times:
            raise RuntimeError("from the client")
        return result
    setattr(kind, name, method)
failing(kafka.KafkaConsumer, "poll", 1)
failing(kafka.KafkaProducer, "send", 1)
for kind in (kafka.KafkaConsumer, kafka.KafkaProducer, kafka.KafkaAdminClient):
    failing(kind, "close", 99)
"""


@both_modes
def test_no_error_of_a_client_ends_the_process(address, tmp_path, mode):
    env = with_startup_code(tmp_path, FAILING_CLIENTS)
    with Topic(address, 1) as topic:
        topic.produce([A, b"junk", B], key="test")
        with Service(write_experiment(tmp_path), *topic.flags, *mode, env=env) as service:
            eventually(lambda: topic.committed(1) == 3)
            assert (service.status()["events"], service.stop()) == (2, 0)
            assert "RuntimeError: from the client" in service.log


FREEZE_AT_A_DEAD_LETTER = """
import os, signal, kafka
real, once = kafka.KafkaProducer.send, [True]
def send(self, topic, *arguments):
    if topic.endswith("dead-letter") and once and once.pop():
        self.partitions_for(topic)
        os.kill({pid}, signal.SIGSTOP)
        flush = self.flush
        self.flush = lambda timeout: flush(min(timeout, 1))
    return real(self, topic, *arguments)
kafka.KafkaProducer.send = send
"""


def test_a_broker_that_freezes_with_dead_letters_in_flight(own_broker, tmp_path):
    env = with_startup_code(tmp_path, FREEZE_AT_A_DEAD_LETTER.format(pid=own_broker.process.pid))
    with Topic(own_broker.address, 1) as topic:
        topic.produce([A, b"junk"] * 50)
        with Service(write_experiment(tmp_path), *topic.flags, *QUICK, env=env) as service:
            eventually(lambda: "Cannot write to" in service.log and "unavailable" in service.log)
            assert service.http.post("/v1/experiments/test/assign").is_success
            own_broker.process.send_signal(signal.SIGCONT)
            assert service.reaches(50)["events"] == 50
        assert len({headers["pslb-offset"] for _, headers in topic.letters()}) == 50


NO_CONFIGS = """
import kafka
real = kafka.KafkaAdminClient.describe_configs
def describe(self, resources, **options):
    name = resources[0].name
    return {{"topic": {{name: {{}}}}}} if name.endswith({!r}) else real(self, resources, **options)
kafka.KafkaAdminClient.describe_configs = describe
"""


@pytest.mark.parametrize(("mode", "hidden"), [(QUICK, "letter"), (WORKER, "letter"), (QUICK, "-")])
def test_a_dead_letter_too_large_for_its_topic_is_cut(address, tmp_path, mode, hidden):
    env = with_startup_code(tmp_path, NO_CONFIGS.format(hidden))
    with Topic(address, 1) as topic, topic.admin() as admin:
        small = {"num_partitions": 1, "configs": {"max.message.bytes": "2000"}}
        admin.create_topics({f"{topic.name}.dead-letter": small})
        topic.produce([A, b"x" * 6000, *[b"junk"] * 30, B], key="test")
        with Service(write_experiment(tmp_path), *topic.flags, *mode, env=env):
            eventually(lambda: topic.committed(1) == 33)
        letters = {headers["pslb-offset"]: (value, headers) for value, headers in topic.letters()}
    value, headers = letters[b"1"]
    assert (len(letters), value[:3], headers["pslb-truncated"]) == (31, b"xxx", b"6000")


def test_a_topic_that_refuses_a_write_is_named(address, tmp_path):
    with Topic(address, 1) as topic, topic.admin() as admin:
        tiny = {"num_partitions": 1, "configs": {"max.message.bytes": "100"}}
        admin.create_topics({f"{topic.name}.pslb": tiny})
        with Service(write_experiment(tmp_path), *topic.flags) as service:
            assert service.not_ready(f"Cannot write to {topic.name}.pslb")


def test_checkpoints_go_to_no_topic_that_may_not_be_compacted(topic, tmp_path):
    env = with_startup_code(tmp_path, NO_CONFIGS.format("checkpoints"))
    with Service(write_experiment(tmp_path), *topic.flags, *WORKER, env=env) as service:
        assert service.not_ready("DescribeConfigs")
