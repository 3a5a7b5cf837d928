"""Kafka's topics as a release left them, and the status that it reached when it went on from there.

One sample is of a scale-out worker that was killed while messages waited for another partition. The
other is of one process, with its state.
"""

import base64
import gzip
import json
import signal
import tempfile
from contextlib import closing
from pathlib import Path

from kafka import KafkaProducer

from helpers import MONDAY, write_experiment
from servers import Broker, Service, eventually
from topics import Topic

KEYS = {"target": "observed", "control": "a", "metrics": {"refunded": {"goal": "min"}}}
ALONE = ["--lateness", "500ms"]
WORKER = ["--scale-out", "--checkpoint-every", "200ms", "--instance-id", "one"]
# The topics that hold a worker's state, with their partitions and cleanup policies.
WORKER_TOPICS = {"checkpoints": (2, "compact"), "homes": (1, "compact"), "forwarded": (2, "delete")}


def events(begin, end):
    return [
        {"id": f"event-{n}", "time": MONDAY + n, "arm": "ab"[n % 2]}
        | {"reward": int(n * 7 % 11 < 2 + n % 2 * 4), "metrics": {"refunded": int(n % 13 == 0)}}
        for n in range(begin, end)
    ]


def dump(topic, suffix):
    def text(data):
        return data and base64.b64encode(data).decode()

    return [
        {"partition": record.partition, "offset": record.offset, "timestamp": record.timestamp}
        | {"key": text(record.key), "value": text(record.value)}
        for record in topic.read(suffix)
    ]


def refill(producer, name, records):
    def send(record):
        key, value = (record[part] and base64.b64decode(record[part]) for part in ("key", "value"))
        place = {"partition": record["partition"], "timestamp_ms": record["timestamp"]}
        producer.send(name, value, key, **place)

    for record, following in zip(records, [*records[1:], None], strict=True):
        send(record)
        # Stored positions count the markers of transactions. A harmless repeat stands in for each.
        if following and following["partition"] == record["partition"]:
            for _ in range(following["offset"] - record["offset"] - 1):
                send(record)
        elif name.endswith(".forwarded"):
            send(record)


def go_on(sample, folder):
    """Put a sample back on a new broker, and return the status once pslb has read everything."""
    with Broker(folder / "broker") as broker, Topic(broker.address, 2, "events") as topic:
        with closing(KafkaProducer(bootstrap_servers=broker.address)) as producer:
            refill(producer, "events", sample["events"])
            for suffix, records in sample.get("worker", {}).items():
                name, (count, policy) = f"events.events.{suffix}", WORKER_TOPICS[suffix]
                wanted = {"num_partitions": count, "configs": {"cleanup.policy": policy}}
                with topic.admin() as admin:
                    admin.create_topics({name: wanted}, wait_for_metadata=True)
                refill(producer, name, records)
        topic.produce(sample["later"], key="test", partition=0)
        if "state" in sample:
            (folder / "state").mkdir()
            (folder / "state" / "state.sqlite").write_bytes(base64.b64decode(sample["state"]))
        mode = ["--state", folder / "state", *ALONE] if "state" in sample else WORKER
        with Service(write_experiment(folder, **sample["keys"]), *topic.flags, *mode) as service:
            return service.reaches(sample["total"])


def killed_worker(topic, folder):
    """An open transaction in partition 1 keeps the last 100 events of partition 0 waiting."""
    with Service(write_experiment(folder, **KEYS), *topic.flags, *WORKER) as worker:
        topic.produce([*events(0, 200), {"arm": "z", "reward": 1}], key="test", partition=0)
        worker.reaches(200)
        topic.produce(events(200, 300), key="test", partition=1)
        worker.reaches(300)
        unfinished = topic.begin_transaction(events(900, 901), key="test", partition=1)
        topic.produce(events(300, 400), key="test", partition=0)
        eventually(lambda: topic.committed(2) == 401)
        assert worker.status()["events"] == 300
        worker.stop(signal.SIGKILL)
    unfinished.abort_transaction(20)
    return {"worker": {suffix: dump(topic, f".events.{suffix}") for suffix in WORKER_TOPICS}}


def stopped_process(topic, folder):
    flags = [*topic.flags, "--state", folder / "state", *ALONE]
    topic.produce([*events(0, 200), {"arm": "z", "reward": 1}], key="test", partition=0)
    topic.produce([events(200, 300), events(300, 400)], key="test", partition=1)
    with Service(write_experiment(folder, **KEYS), *flags) as service:
        service.reaches(400)
        service.stop()
    return {"state": base64.b64encode((folder / "state" / "state.sqlite").read_bytes()).decode()}


def write_samples(destination):
    """Write `worker.json.gz` and `consumer.json.gz`."""
    for name, run in (("worker", killed_worker), ("consumer", stopped_process)):
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            with Broker(Path(first) / "b") as broker, Topic(broker.address, 2, "events") as topic:
                sample = run(topic, Path(first)) | {"events": dump(topic, "")}
            # The first 150 are retries, dated anew so that none is too late to be looked at.
            retries = [event | {"time": MONDAY + 400} for event in events(250, 400)]
            sample |= {"keys": KEYS, "later": retries + events(400, 600), "total": 600}
            sample["status"] = go_on(sample, Path(second))
        (destination / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(sample).encode()))
