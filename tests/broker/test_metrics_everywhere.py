"""One experiment with several metrics gives one status and one gate, whichever way it comes."""

import json
import signal

import numpy as np
import pytest

from helpers import as_if_running, coins, fed, pslb, pslb_json, write_experiment
from pslb_adapters.runtime.files import Files
from servers import Service, eventually
from topics import Topic

KEYS = {
    "arms": ["stable", "canary"],
    "metric": "latency",
    "threshold": 300,
    "target": "observed",
    "epsilon": 0.05,
    "sampler": [1, 1],
    "metrics": {"error": {"tolerance": 0.02}, "bytes, sent": {"intervals": "asymptotic"}},
}
ARMS, ERRORS = coins([0.02, 0.1], 5000)
LATENCY = np.random.default_rng(1).gamma(4, 40, 5000).round()
OTHERS = {"error": ERRORS, "bytes, sent": 1000 * LATENCY}
EVENTS = [
    {
        "arm": KEYS["arms"][arm],
        "reward": took,
        "error": error,
        "metrics": {"bytes, sent": 1000 * took},
    }
    for arm, took, error in zip(ARMS.tolist(), LATENCY.tolist(), ERRORS.tolist(), strict=True)
]


@pytest.fixture
def file(tmp_path):
    return write_experiment(tmp_path, **KEYS)


@pytest.fixture
def expected(file):
    engine = fed(Files([file]).read()[0]["test"].experiment, ARMS, LATENCY, None, None, OTHERS)
    assert engine.status().recommendation.action == "stop"
    return engine.status().to_dict()


def test_http_its_gate_and_its_export(file, expected, tmp_path):
    with Service(file, "--state", tmp_path / "state") as service:
        service.post("events", EVENTS[:100])
        assert pslb("gate", service.url, "--timeout", 1, code=3).stdout.startswith("Inconclusive")
        service.stop(signal.SIGKILL)
        assert "Cannot reach" in pslb("gate", service.url, code=3).stdout
        service.start().post("events", EVENTS[100:])
        assert service.status() == expected
        assert pslb_json("gate", service.url, "--candidate", "canary", code=1)["status"] == expected
        assert "only for a log" in pslb("gate", service.url, "--epsilon", 1, code=2).stderr
        assert service.metric("pslb_gate", arm="canary") == -1
        assert service.metric("pslb_harmful", metric="error") == 1
        assert service.metric("pslb_lift_ratio", metric="error", bound="lower") > 1
    log = pslb("export", tmp_path / "state").stdout
    assert pslb_json("replay", "-", "--config", file, input=log) == expected


@pytest.mark.parametrize("mode", [["--lateness", "100ms"], ["--scale-out"]])
def test_kafka(file, expected, address, mode):
    with Topic(address, 1) as topic:
        topic.send(EVENTS, key=lambda _: b"test")
        with Service(file, *topic.flags, *mode) as service:
            eventually(lambda: topic.committed(1) == len(EVENTS))
            assert service.status() == expected
            news = eventually(
                lambda: [r for r in topic.read(".pslb") if b"/recommendation/" in r.value]
            )
        assert [json.loads(news[-1].value)[key] for key in ("action", "arm")] == ["stop", "canary"]
        replayed = pslb_json("replay", f"kafka://{address}/{topic.name}", "--config", file)
        assert as_if_running(replayed) == expected
