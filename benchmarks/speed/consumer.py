"""The Kafka consumers, beside a loop that only polls and decodes the same topic."""

import json
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from kafka import KafkaConsumer, TopicPartition

from helpers import Broker, Service, as_events, coins, eventually, write_experiment
from topics import Topic

from ..report import table
from .measure import in_turns, megabytes

PARTITIONS, EVENTS = 4, 300_000
KEYS = {"epsilon": 1e-5, "regimes": {"max_length": 50_000}}


def fill(topic: Topic, names: list[str], by_experiment: bool) -> None:
    events = as_events(*coins([0.05, 0.05], EVENTS))
    for number, event in enumerate(events):
        event |= {"experiment": names[number % len(names)], "time": 1_700_000_000 + number / 100}
    for begin in range(0, EVENTS, 50_000):
        topic.send(
            events[begin : begin + 50_000],
            key=lambda e: str(e["experiment" if by_experiment else "time"]).encode(),
        )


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


def consume(topic: Topic, folder: Path, flags: list[str], memory: list[float]) -> float:
    """From the moment the service has its first partition until the last offset is committed."""
    group = f"bench-{time.time_ns()}"
    with tempfile.TemporaryDirectory() as state:
        flags = flags or ["--state", state, "--lateness", "100ms"]
        with (
            Service(folder, *topic.flags, "--group", group, *flags) as service,
            topic.admin() as admin,
        ):
            eventually(lambda: "Took partition" in service.log or "--scale-out" not in flags)
            start = time.perf_counter()

            def finished() -> bool:
                time.sleep(0.1)
                return (
                    sum(mark.offset for mark in admin.list_group_offsets(group)[group].values())
                    == EVENTS
                )

            eventually(finished, 180)
            rate = EVENTS / (time.perf_counter() - start)
            memory.append(megabytes(service.process.pid))
            assert (
                sum(entry["events"] for entry in service.http.get("/v1/experiments").json())
                == EVENTS
            )
    return rate


def measure(count: int, flags: list[str], rounds: int) -> tuple[float, float, float]:
    """The bare loop's rate, ours, and our memory."""
    memory: list[float] = []
    with tempfile.TemporaryDirectory() as name, Broker(Path(name) / "broker") as broker:
        names = [f"test-{i}" for i in range(count)]
        for experiment in names:
            write_experiment(Path(name), experiment, **KEYS)
        with Topic(broker.address, PARTITIONS) as topic:
            fill(topic, names, by_experiment=bool(flags))
            bare, ours = in_turns(
                partial(bare_loop, topic),
                partial(consume, topic, Path(name), flags, memory),
                rounds=rounds,
            )
    return bare, ours, max(memory)


def against_a_bare_loop() -> None:
    bare, ours, _ = measure(1, [], 2)
    row = [
        "one process, merging 4 partitions",
        f"{bare:,.0f}",
        f"{ours:,.0f}",
        f"{ours / bare:.2f}",
    ]
    table("Kafka, in events per second", ["mode", "bare loop", "pslb", "ratio"], [row])


def workers() -> None:
    rows = []
    for count, every in ((4, "2s"), (100, "2s"), (1000, "5s")):
        bare, ours, memory = measure(count, ["--scale-out", "--checkpoint-every", every], 1)
        rows.append(
            [
                f"{count:,}",
                every,
                f"{bare:,.0f}",
                f"{ours:,.0f}",
                f"{ours / bare:.2f}",
                f"{memory:.0f}",
            ]
        )
    headings = [
        "experiments",
        "checkpoint every",
        "bare loop",
        "worker",
        "ratio",
        "resident MB",
    ]
    table("One scale-out worker, in events per second", headings, rows)
