"""One calendar experiment gives one status, whichever way its events come."""

import json
import signal
import time

import numpy as np
import pytest

from helpers import (
    MONDAY,
    as_events,
    as_if_running,
    codes,
    coins,
    fed,
    pslb,
    pslb_json,
    write_experiment,
)
from pslb_adapters.runtime.files import Files
from servers import Service, eventually
from topics import Topic

KEYS = {
    "events_per_day": 600,
    "sampler": [1, 1],
    "calendar": {"cycle": "1w", "timezone": "Europe/Berlin"},
    "regimes": {"max_gap": 0.35},
}
COLUMNS = (*coins([0.3, 0.55], 9000), None, MONDAY - 3600 + 144.0 * np.arange(9000))
EVENTS = [e | {"time": t} for e, t in zip(as_events(*COLUMNS[:2]), COLUMNS[3], strict=True)]


@pytest.fixture
def file(tmp_path):
    return write_experiment(tmp_path, **KEYS)


@pytest.fixture
def expected(file):
    status = fed(Files([file]).read()[0]["test"].experiment, *COLUMNS).status().to_dict()
    assert status["decision"]["time"] == "2024-01-15T00:00:00+01:00"
    return status


def test_http_through_a_kill_and_its_export(file, expected, tmp_path):
    with Service(file, "--state", tmp_path / "state") as service:
        service.post("events", EVENTS[:4000])
        service.stop(signal.SIGKILL)
        service.start().post("events", EVENTS[4000:])
        assert service.status() == expected
        assert service.metric("pslb_safe_gap") == expected["verdicts"]["long_run"]["safe_gap"]
        times = service.http.get("/v1/experiments/test/history").json()["times"]
        assert (times[0][:10], times[-1]) == ("2024-01-01", expected["time"])
        assert "Decided on Mon 15 Jan 2024" in pslb("status", service.url).stdout
    log = pslb("export", tmp_path / "state").stdout
    assert pslb_json("replay", "-", "--config", file, input=log) == expected


@pytest.mark.parametrize("mode", [["--lateness", "100ms"], ["--scale-out"]])
def test_kafka(file, expected, address, mode):
    with Topic(address, 1) as topic:
        topic.send(EVENTS, key=lambda _: b"test")
        with Service(file, *topic.flags, *mode) as service:
            eventually(lambda: topic.committed(1) == 9000)
            assert service.status() == expected
            news = eventually(lambda: [r for r in topic.read(".pslb") if b"/decision/" in r.value])
        assert json.loads(news[0].value)["time"] == expected["decision"]["time"]
        replayed = pslb_json("replay", f"kafka://{address}/{topic.name}", "--config", file)
        assert as_if_running(replayed) == expected


def test_kafka_takes_an_event_while_its_period_is_open(file, address):
    with Topic(address, 1) as topic, Service(file, *topic.flags, "--lateness", "100ms") as service:
        for part, total in ((EVENTS[1500:1800], 300), (EVENTS[1200:1210] + EVENTS[:5], 315)):
            topic.send(part)
            eventually(lambda total=total: topic.committed(1) == total)
        assert (service.status()["events"], service.status()["rejected"]) == (
            310,
            {"late_event": 5},
        )


def test_http_dates_an_event_by_its_arrival_and_refuses_the_future(file):
    event, now = {"arm": "a", "reward": 1}, time.time()
    with Service(file) as service:
        answer = service.post("events", [event] * 20 + [event | {"time": now + 2 * 86_400}])
        assert [(r["index"], r["reason"]) for r in answer["rejected"]] == [(20, "bad_time")]
        dated = [event | {"timestamp": "2024-03-04"}, event | {"time": 20240304}]
        assert [r["index"] for r in service.post("events", dated)["rejected"]] == [1]
        assert "late_events" in codes(service.status())
        assert service.status()["time"] >= time.strftime("%Y-%m-%d", time.gmtime(now))


def test_a_calendar_cannot_be_added_to_a_running_experiment(tmp_path):
    state = ["--state", tmp_path / "state"]
    with Service(write_experiment(tmp_path), *state):
        pass
    changed = write_experiment(tmp_path, events_per_day=9, calendar={})
    with Service(changed, *state) as service:
        (warning,) = (w for w in service.status()["warnings"] if w["code"] == "file_refused")
    assert "calendar.period was None" in warning["message"]


def test_the_simulator_brings_its_dates(address, tmp_path):
    world = {"regimes": [{"share": 1, "means": [0.3, 0.55]}]}
    file = write_experiment(tmp_path, **KEYS, simulation=world)
    with Topic(address, 1) as topic, Service(file, *topic.flags, "--lateness", "100ms") as service:
        eventually(lambda: service.http.get("/readyz").is_success)
        (trial,) = pslb_json("simulate", file, *topic.flags[:4])["trials"]
    assert (trial["rule"], trial["days"] % 7, trial["correct"]) == ("calendar", 0, True)
