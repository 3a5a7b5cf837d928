"""The same broken stream is held, and the same remedy works, whichever way it comes."""

import json

import pytest

from broken import LATENCY, late_conversions, slow_canary
from helpers import as_events, coins, pslb, pslb_json, write_experiment
from servers import Service, eventually
from topics import Topic

KEYS = LATENCY | {"min_events": 2000, "sampler": [1, 1]}
LATE = late_conversions(12_000)
CASES = {
    "lost_rewards": (KEYS, as_events(*slow_canary(12_000))),
    "no_rewards": ({"target": "observed"}, as_events(*coins([0, 0], 5000))),
    "sample_ratio_mismatch": (
        {"target": "observed", "min_events": 5000, "sampler": [1, 1]},
        as_events(*coins([0.1, 0.2], 6000, shares=[0.6, 0.4])),
    ),
}


def news(topic, kind):
    return [m for m in (json.loads(r.value) for r in topic.read(".pslb")) if m["type"] == kind]


@pytest.mark.parametrize("code", CASES)
def test_http_and_replay(code, tmp_path):
    keys, events = CASES[code]
    file, state = write_experiment(tmp_path, **keys), ["--state", tmp_path / "state"]
    with Service(file, *state) as service:
        for part in (events[:6000], events[6000:]):
            service.post("events", part)
        status = service.status()
        assert (code in status["held"], status["decision"]) == (True, None)
        assert (service.metric("pslb_held", code=code), service.metric("pslb_decided")) == (1, 0)
        assert not service.post("assign", {})["decided"]
        assert f"Held ({code})" in pslb("status", service.url).stdout
    exported = pslb("export", tmp_path / "state").stdout
    assert code in pslb_json("replay", "-", "--config", file, input=exported)["held"]
    accept = [flag for held in status["held"] for flag in ("--accept", held)]
    with Service(file, *state, *accept) as service:
        assert service.post("assign", {})["decided"]
    log = "".join(json.dumps(event) + "\n" for event in events)
    headline, hold, *_ = pslb("replay", "-", "--config", file, input=log).stdout.splitlines()
    assert headline.startswith("Fix the data: ")
    assert hold.startswith("Held (")
    assert pslb_json("replay", "-", "--config", file, input=log)["held"] == status["held"]
    assert pslb_json("replay", "-", "--config", file, *accept, input=log)["decision"]


@pytest.mark.parametrize("mode", [["--lateness", "100ms"], ["--scale-out"]])
def test_kafka_announces_the_hold_and_no_decision(address, mode, tmp_path):
    def announced_as_held():
        return {m["experiment"] for m in news(topic, "hold") if m["held"]}

    files = [write_experiment(tmp_path, code, **keys) for code, (keys, _) in CASES.items()]
    files.append(write_experiment(tmp_path, "capped", **KEYS, out_of_range="cap"))
    streams = {code: events for code, (_, events) in CASES.items()}
    streams["capped"] = streams["lost_rewards"]
    with Topic(address, 1) as topic:
        for name, events in streams.items():
            topic.send(events, key=lambda _, name=name: name.encode())
        with Service(*files, *topic.flags, *mode) as service:
            eventually(lambda: topic.committed(1) == sum(map(len, streams.values())))
            assert [code in service.status(code)["held"] for code in CASES] == [True] * 3
            eventually(lambda: news(topic, "decision") and len(announced_as_held()) >= len(CASES))
        decisions = news(topic, "decision")
        assert [(m["experiment"], m["arm"]) for m in decisions] == [("capped", "b")]
        assert announced_as_held() == set(CASES)


@pytest.mark.parametrize(
    ("mode", "code"),
    [
        (["--lateness", "100ms"], "lost_rewards"),
        (["--lateness", "100ms", "--late", "apply"], "late_rewards"),
        (["--scale-out"], "late_rewards"),
    ],
)
def test_kafka_holds_conversions_that_come_late(address, mode, code, tmp_path):
    file = write_experiment(tmp_path, target="observed", epsilon=0.01)
    events = [e | {"time": t} for e, t in zip(as_events(*LATE[:2]), LATE[3], strict=True)]
    with Topic(address, 1) as topic, Service(file, *topic.flags, *mode) as service:
        for end in (3000, 6000, 9000, 12_000):  # A backlog that came at once would be sorted.
            topic.send(events[end - 3000 : end], key=lambda _: b"test")
            eventually(lambda end=end: topic.committed(1) == end)
        assert (code in service.status()["held"], service.status()["decision"]) == (True, None)


def test_a_replay_of_a_topic_judges_its_losses(address, tmp_path):
    with Topic(address, 1) as topic:
        topic.send(CASES["lost_rewards"][1])
        flags = [f"kafka://{address}/{topic.name}", "--config", write_experiment(tmp_path, **KEYS)]
        assert "lost_rewards" in pslb_json("replay", *flags)["held"]
        assert pslb_json("replay", *flags, "--cap")["decision"]["arm"] == "b"
