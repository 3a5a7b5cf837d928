"""State written by each released format must open, whole, and go on as if it had never stopped.

The samples in stored/ are never rewritten. `PYTHONPATH=tests python tests/test_stored.py` adds
those of a new format. With a commit as its argument, it adds that release's of a known format.
"""

import asyncio
import csv
import gzip
import json
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest

import kafka_story
import service_story
from helpers import MONDAY, as_events, experiment, fed, pslb
from pslb_adapters.ingest.records import Event
from pslb_adapters.kafka import checkpoints
from pslb_adapters.kafka.merge import PartitionPosition
from pslb_adapters.kafka.merging_consumer import ConsumerProgress
from pslb_adapters.runtime.definition import Definition
from pslb_adapters.runtime.running import RunningExperiments
from pslb_adapters.runtime.store import Store
from pslb_stream import Engine, StateError
from pslb_stream.support.saving import FORMAT

STORED = Path(__file__).parent / "stored"
KNOWN = {"max_length": 6000, "min_length": 6000, "max_count": 2}
ENGINES = {
    "every-rule": {
        "epsilon": 0.3,
        "target": "per-regime",
        "regimes": KNOWN,
        "paper": {"detect_every": 2},
    },
    "adaptive": {
        "sampler": "adaptive",
        "target": "observed",
        "min_events": 20_000,
        "regimes": {"tracker": "adwin"},
    },
    "calendar": {"epsilon": 0.3, "events_per_day": 3000, "calendar": {"cycle": "4d"}},
    "betting": {"epsilon": 0.3, "regimes": {"max_length": 6000, "max_gap": 0.8}},
    "paper": {"epsilon": 2.5, "rules": "paper", "regimes": KNOWN, "paper": {"detect_every": 2}},
    "minimised": {
        "epsilon": 0.35,
        "goal": "min",
        "arms": {"a": [1, 0], "b": [0, 1], "c": [0.5, 0.5]},
        "events_per_day": 6000,
        "regimes": {"max_length": "1d", "tracker": "page-hinkley"},
    },
    "planned": {"epsilon": None, "duration": "8d", "calendar": {"period": "1d", "cycle": "2d"}},
    "planned-in-events": {"epsilon": None, "duration": 12_000},
}
SERVICE = Definition.from_dict({"name": "test", "arms": ["a", "b"], "epsilon": 0.02})
SAMPLES = sorted(path for path in STORED.glob("*/*.json") if path.stem in ENGINES)
ASSIGNMENT = ("assignment_id", "arm", "propensity", "decided")
SAVED_AT, END = 15_001, 400_000
# The stream of `events` gives one arm 50.8% of the traffic, which shows after the decisions.
UNEVEN = ["sample_ratio_mismatch"]
every_format = pytest.mark.parametrize(
    "folder", sorted(STORED.glob("format-*")), ids=lambda path: path.name
)
every_story = pytest.mark.parametrize(
    "folder",
    sorted(path.parent for path in STORED.glob("*/service.json.gz")),
    ids=lambda path: path.name,
)
# Later releases may word these differently.
PROSE = {"message", "summary", "headline", "note", "question", "text"}


def events(begin, end, timed=False):
    """A stream made by arithmetic, so that no random generator's version can change it."""
    number = np.arange(begin, end)
    arms, means = number**2 % 10_007 % 2, np.array([[0.1, 0.9], [0.9, 0.2]])
    rewards = number * 7919 % 1009 < 1009 * means[number // 6000 % 2, arms]
    return arms, rewards * 1.0, np.full(len(arms), 0.5), MONDAY + 28.8 * number if timed else None


def essentials(status):
    means = [round(value, 9) for arm in status.arms for value in (arm.mean, arm.lower, arm.upper)]
    return status.events, status.decision, status.rules, status.changepoints, means


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_engine(path):
    engine, name = Engine.restore(path.read_bytes()), path.stem
    engine.accept_warnings(UNEVEN)
    engine.observe_many(*events(SAVED_AT, END, engine.experiment.calendar))
    assert engine.decision is not None
    # An engine goes on with the rules among which its δ was shared.
    older = (path.parent.name, name) == ("format-1", "every-rule")
    keys = ENGINES[name] | ({"rules": ["betting", "psebai", "naive"]} if older else {})
    assert essentials(engine.status()) == essentials(
        fed(
            experiment(**keys, accept_warnings=UNEVEN), *events(0, END, "calendar" in keys)
        ).status()
    )


def outcome(saved):
    """Where an engine ends up, in terms that no later release may change."""
    engine = Engine.restore(saved)
    engine.accept_warnings(UNEVEN)
    engine.observe_many(*events(SAVED_AT, END, engine.experiment.calendar))
    status = engine.status()
    return {
        "decision": [getattr(status.decision, key) for key in ("arm", "rule", "events")],
        "changepoints": [[p.event, p.detected_at, p.regime] for p in status.changepoints],
        "bounds": essentials(status)[-1],
        "draws": engine.next_arms(20).tolist(),
    }


@every_format
def test_engines_go_on_to_the_decisions_of_the_release_that_saved_them(folder):
    expected = json.loads((folder / "outcomes.json").read_text())
    assert expected == {name: outcome((folder / f"{name}.json").read_bytes()) for name in expected}


@every_format
def test_a_service(folder, tmp_path):
    shutil.copy(folder / "state.sqlite", tmp_path)
    saved = json.loads((folder / "assignment.json").read_text())
    a_second_after_the_assignment = 1 - MONDAY
    with closing(
        service_story.ClockedService(tmp_path, a_second_after_the_assignment, {"test": SERVICE})
    ) as service:
        again = service.send("POST", "test/assign", {"unit": "user"})
        assert [again[key] for key in ASSIGNMENT] == saved[:4]
        retries = as_events(*events(0, 100)[:2], first_id=0)
        assert service.send("POST", "test/events", retries)["duplicates"] == 100
        reward = {"unit": "user", "reward": 1}
        assert service.send("POST", "test/rewards", reward) == {"status": "accepted"}
        status = service.send("GET", "test")
    assert (status["events"], status["rejected"]) == (101, {"unknown_arm": 1})


def differences(old, new, path=""):
    """Yield what a later answer has lost or changed. It may add fields, and reword sentences."""
    if isinstance(old, dict) and isinstance(new, dict) and not path.endswith(".rejected"):
        for key in old.keys() - PROSE - ({"reason"} if "headline" in old else set()):
            yield from differences(old[key], new.get(key, "missing"), f"{path}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{place}]")
    elif new != (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old):
        yield f"{path} was {old!r:.300} and is {new!r:.300}"


def read_sample(path):
    return json.loads(gzip.decompress(path.read_bytes()))


@every_story
def test_a_busy_service_answers_as_the_release_that_saved_it(folder, tmp_path):
    sample, changes = read_sample(folder / "service.json.gz"), []
    state = gzip.decompress((folder / "service.sqlite.gz").read_bytes())
    (tmp_path / "state.sqlite").write_bytes(state)
    with closing(service_story.ClockedService(tmp_path, sample["restart"])) as service:
        for number, step in enumerate(sample["transcript"]):
            if "wait_until" in step:
                service.wait_until(step["wait_until"])
            else:
                service.send(*step["request"])
                label = f"step {number}, {step['request']!s:.120}: "
                changes += differences(step, service.transcript[-1], label)
    assert changes == [], "\n".join(changes)
    for name, text in sample["exports"].items():
        exported = pslb("export", tmp_path, "--experiment", name).stdout
        old, new = (list(csv.DictReader(each.splitlines())) for each in (text, exported))
        assert old
        assert list(differences(old, new, name)) == []


@every_story
@pytest.mark.parametrize("reader", ["worker", "consumer"])
def test_kafka_is_read_on_as_by_the_release_that_stopped(folder, reader, tmp_path):
    sample = read_sample(folder / f"{reader}.json.gz")
    if (folder.name, reader) == ("format-2-c162701", "consumer"):
        # That release dated a decision 15 events too early for a log cut there to give it again.
        decision = sample["status"]["decision"]
        decision["time"] = decision["time"].replace("00:04:00", "00:04:15")
    assert list(differences(sample["status"], kafka_story.go_on(sample, tmp_path))) == []


@every_format
def test_a_service_that_read_kafka_keeps_its_position(folder, tmp_path):
    shutil.copy(folder / "kafka.sqlite", tmp_path / "state.sqlite")
    running = RunningExperiments(Store(tmp_path), {"test": SERVICE})
    progress = msgspec.convert(running.store.get("kafka events"), ConsumerProgress, str_keys=True)
    assert progress == ConsumerProgress(
        {0: PartitionPosition(7, [(9, 11)]), 1: PartitionPosition(3)}, {"tombstone": 1}, 2
    )
    assert running.experiments["test"].lifecycle.current.counters.stream_time == 1_700_000_000


@every_format
def test_a_workers_progress(folder):
    saved = checkpoints.unpack((folder / "progress.zlib").read_bytes(), checkpoints.SavedProgress)
    assert (saved.offset, saved.strays, saved.lost) == (100, {"wrong_key": 1}, 2)


@every_format
def test_a_kafka_checkpoint(folder):
    ingestor = checkpoints.restore_ingestor(
        checkpoints.unpack((folder / "checkpoint.zlib").read_bytes(), checkpoints.SavedExperiment),
        SERVICE,
    )
    assert (ingestor.engine.events, len(ingestor.history.rows())) == (100, 2)
    assert ingestor.screen([Event(0, 1.0, 0.5, 0.0, False, "event-0")]).events == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: data.replace(b'"events":0', b'"events":1'), "checksum"),
        (lambda data: data.replace(b'"format":', b'"format":9'), "Upgrade pslb"),
        (lambda data: b"\x80\x04K\x01.", "not pslb's"),
    ],
)
def test_a_damaged_or_newer_engine_is_refused(change, message):
    with pytest.raises(StateError, match=message):
        Engine.restore(change(Engine(experiment()).save()))


def add_samples(folder):
    folder.mkdir(parents=True)
    for name, keys in ENGINES.items():
        (folder / f"{name}.json").write_bytes(
            fed(experiment(**keys), *events(0, SAVED_AT, "calendar" in keys)).save()
        )
    outcomes = {name: outcome((folder / f"{name}.json").read_bytes()) for name in ENGINES}
    (folder / "outcomes.json").write_text(json.dumps(outcomes))
    running = RunningExperiments(Store(folder), {"test": SERVICE})
    live = running.experiments["test"]
    (folder / "assignment.json").write_text(json.dumps(live.assign("user", 0)))
    live.ingest([*as_events(*events(0, 100)[:2], first_id=0), {"arm": "z", "reward": 1}], 0)
    asyncio.run(running.view("test"))
    (folder / "checkpoint.zlib").write_bytes(
        checkpoints.save_ingestor(live.lifecycle.current.ingestor)
    )
    running.store.close()
    (folder / "lock").unlink()
    add_kafka_samples(folder)
    service_story.write_sample(folder)
    kafka_story.write_samples(folder)


def add_kafka_samples(folder):
    progress = checkpoints.SavedProgress(checkpoints.FORMAT, 100, {"wrong_key": 1}, 2)
    (folder / "progress.zlib").write_bytes(checkpoints.pack(progress))
    with tempfile.TemporaryDirectory() as state:
        running = RunningExperiments(Store(Path(state)), {"test": SERVICE})
        position = {0: PartitionPosition(7, [(9, 11)]), 1: PartitionPosition(3)}
        running.store.put("kafka events", ConsumerProgress(position, {"tombstone": 1}, 2))
        phase = running.experiments["test"].lifecycle.current
        phase.counters.stream_time = 1_700_000_000
        phase.mark_changed()
        asyncio.run(running.view("test"))
        running.store.close()
        shutil.copy(Path(state) / "state.sqlite", folder / "kafka.sqlite")


if __name__ == "__main__":
    add_samples(STORED / "-".join([f"format-{FORMAT}", *sys.argv[1:]]))
