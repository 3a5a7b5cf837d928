"""The Kafka consumers, beside a loop that only polls and decodes a topic of single events."""

import json
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from kafka import KafkaConsumer, TopicPartition

from helpers import as_events, coins, write_experiment
from pslb_adapters.kafka.checkpoint_log import CheckpointLog
from pslb_adapters.kafka.settings import KafkaSettings
from pslb_adapters.kafka.topics import prepare_topics
from servers import Broker, Service, eventually
from topics import Topic

from ..report import table
from .measure import busy_seconds, in_turns, megabytes, seconds

PARTITIONS, EVENTS, LISTED, LIST = 4, 300_000, 1_200_000, 100
KEYS = {"epsilon": 1e-5, "regimes": {"max_length": 50_000}}


@contextmanager
def filled(broker: Broker, names: list[str], by_experiment: bool, size: int) -> Iterator[Topic]:
    """With single events, or with lists of `size`."""
    count = EVENTS if size == 1 else LISTED
    events = as_events(*coins([0.05, 0.05], count))
    for number, event in enumerate(events):
        name = names[number // size % len(names)]
        event |= {"experiment": name, "time": 1_700_000_000 + number / 100}
    messages = events if size == 1 else [events[at : at + size] for at in range(0, count, size)]

    def key(message: dict | list) -> bytes:
        event = message if size == 1 else message[0]
        return str(event["experiment" if by_experiment else "time"]).encode()

    with Topic(broker.address, PARTITIONS) as topic:
        for begin in range(0, len(messages), 50_000 // size):
            topic.send(messages[begin : begin + 50_000 // size], key=key)
        yield topic


def bare_loop(topic: Topic) -> float:
    with closing(
        KafkaConsumer(
            bootstrap_servers=topic.address, auto_offset_reset="earliest", max_poll_records=5000
        )
    ) as client:
        client.assign([TopicPartition(topic.name, p) for p in range(PARTITIONS)])
        seen, start = 0, time.perf_counter()
        while seen < EVENTS:
            for records in client.poll(100).values():
                seen += len([json.loads(record.value) for record in records])
        return EVENTS / (time.perf_counter() - start)


def consume(topic: Topic, folder: Path, flags: list[str], size: int, memory: list[float]) -> float:
    """From the moment the service has its first partition until the last offset is committed."""
    group, count = f"bench-{time.time_ns()}", EVENTS if size == 1 else LISTED
    with tempfile.TemporaryDirectory() as state:
        flags = flags or ["--state", state, "--lateness", "100ms"]
        with (
            topic.admin() as admin,
            Service(folder, *topic.flags, "--group", group, *flags) as service,
        ):
            eventually(
                lambda: "Took partition" in service.log or "--scale-out" not in flags, 90, 0.05
            )
            start = time.perf_counter()

            def finished() -> bool:
                marks = admin.list_group_offsets(group)[group].values()
                return sum(mark.offset for mark in marks) == count // size

            eventually(finished, 180, 0.05)
            rate = count / (time.perf_counter() - start)
            memory.append(megabytes(service.process.pid))
            assert sum(e["events"] for e in service.http.get("/v1/experiments").json()) == count
    return rate


def measure(count: int, flags: list[str], size: int = 1) -> list[str]:
    """The bare loop's rate, ours, their ratio, and our memory."""
    memory: list[float] = []
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Broker(folder / "broker"))
        names = [f"test-{i}" for i in range(count)]
        for experiment in names:
            write_experiment(folder, experiment, **KEYS)
        topic = singles = stack.enter_context(filled(broker, names, bool(flags), 1))
        if size > 1:
            topic = stack.enter_context(filled(broker, names, bool(flags), size))
        bare, ours = in_turns(
            partial(bare_loop, singles),
            partial(consume, topic, folder, flags, size, memory),
            rounds=3,
        )
    return [f"{bare:,.0f}", f"{ours:,.0f}", f"{ours / bare:.2f}", f"{max(memory):.0f}"]


def against_a_bare_loop() -> None:
    rows = [["single events", *measure(1, [])], [f"lists of {LIST}", *measure(1, [], LIST)]]
    headings = ["messages", "bare loop", "pslb", "ratio", "resident MB"]
    table("Kafka in one process, in events per second", headings, rows)


def workers() -> None:
    rows = []
    for count, every, size in ((100, "2s", 1), (1000, "5s", 1), (100, "2s", LIST)):
        figures = measure(count, ["--scale-out", "--checkpoint-every", every], size)
        rows.append([f"{count:,}", str(size), every, *figures])
    headings = ["experiments", "events in a message", "checkpoint every", "bare loop", "worker"]
    table("One scale-out worker, in events per second", [*headings, "ratio", "resident MB"], rows)


def idle() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, rows = stack.enter_context(Broker(folder / "broker")), []
        modes = {"one process": ["--state", str(folder / "state")], "a worker": ["--scale-out"]}
        for name, flags in modes.items():
            with (
                Topic(broker.address, PARTITIONS) as topic,
                Service(write_experiment(folder), *topic.flags, *flags) as service,
            ):
                eventually(lambda service=service: service.http.get("/readyz").is_success)
                time.sleep(3)
                before = busy_seconds(service.process.pid)
                time.sleep(10)
                rows.append([name, f"{(busy_seconds(service.process.pid) - before) / 10:.0%}"])
    table("With nothing to read", ["", "of a core"], rows)


def takeover() -> None:
    """64 MB of checkpoints that have not been compacted, as 28 rounds of 100 experiments."""
    value = random.Random(0).randbytes(24_000)
    with ExitStack() as stack:
        broker = stack.enter_context(
            Broker(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        )
        topic = stack.enter_context(Topic(broker.address, 1))
        settings = KafkaSettings.from_flags(broker.address, topic.name, scale_out=True)
        prepare_topics(settings)

        def taken() -> CheckpointLog:
            log = stack.enter_context(closing(CheckpointLog(settings, 0, 256 << 10)))
            log.take_over()
            return log

        def bare() -> None:
            options = {"auto_offset_reset": "earliest", "bootstrap_servers": broker.address}
            with closing(KafkaConsumer(**options)) as client:
                client.assign([TopicPartition(settings.checkpoint_topic, 0)])
                seen = 0
                while seen < 2800:
                    seen += sum(map(len, client.poll(100).values()))

        log = taken()
        for _ in range(28):
            log.commit([record for n in range(100) for record in log.records(b"%d" % n, value)])
        plain, ours = in_turns(partial(seconds, bare), partial(seconds, taken), rounds=3)
    row = ["64", f"{plain:.2f}", f"{ours:.2f}", f"{ours / plain:.1f}"]
    table("A takeover, in seconds", ["MB", "a bare read", "fencing and reading", "ratio"], [row])
