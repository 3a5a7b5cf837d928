"""Steering applies to what was sent before it, although Kafka delivers that later."""

import json
import time

import httpx

from helpers import as_events, coins, pslb, write_experiment
from servers import Service, eventually, with_startup_code
from topics import Topic


def exposures(units):
    return [{"type": "exposure", "unit": unit, "arm": "ab"[unit % 2]} for unit in units]


def steer(service, **change):
    return service.http.patch("/v1/experiments/test", json=change)


def test_a_pause_leaves_out_what_was_sent_during_it_however_long_that_waited(topic, tmp_path):
    file = write_experiment(tmp_path, service={"attribution_window": "1ms", "lateness": "1h"})
    with Service(file, *topic.flags) as service:
        topic.send(exposures(range(1000)))
        steer(service, state="paused").raise_for_status()
        paused_by = time.time()
        topic.send([each | {"time": paused_by} for each in exposures(range(1000, 1300))])
        steer(service, state="running").raise_for_status()
        pslb("end", "test", "--url", service.url)
        status = service.status()
    assert status["events"] + status["rejected"].get("cut_short", 0) == 1000


def test_an_end_takes_in_what_was_sent_before_it_and_nothing_later(topic, tmp_path):
    files = [
        write_experiment(tmp_path, name, service={"lateness": "1h"}) for name in ("test", "on")
    ]
    events = as_events(*coins([0.1, 0.3], 1000))
    with Service(*files, *topic.flags) as service:
        for name in ("test", "on"):
            topic.send([event | {"experiment": name} for event in events])
        steer(service, state="ended").raise_for_status()
        final = service.status()
        assert (final["events"], service.status("on")["events"]) == (1000, 0)

        topic.send([event | {"experiment": "test"} for event in events])
        service.http.patch("/v1/experiments/on", json={"state": "ended"}).raise_for_status()
        assert (service.status(), service.status("on")["events"]) == (final, 1000)


def test_messages_for_an_ended_experiment_are_counted_apart(topic, tmp_path):
    with Service(write_experiment(tmp_path), *topic.flags, "--lateness", "100ms") as service:
        steer(service, state="ended").raise_for_status()
        final = service.status()
        topic.send(as_events(*coins([0.1, 0.3], 50)), partition=0)
        name = "pslb_consumer_rejected_messages_total"
        eventually(lambda: service.metric(name, cause="after_end") == 50)
        assert service.status() == final


def test_the_output_topic_follows_a_plan_and_carries_its_conclusion(topic, tmp_path):
    def latest(kind):
        bodies = (json.loads(record.value) for record in topic.read(".pslb"))
        return next((body for body in reversed(list(bodies)) if body["type"] == kind), {})

    events = as_events(*coins([0.1, 0.3], 3000))
    file = write_experiment(tmp_path, duration=4000)
    with Service(file, *topic.flags, "--lateness", "100ms") as service:
        topic.send(events[:1000], partition=0)
        eventually(lambda: latest("allocation").get("events") == 1000)
        running = latest("allocation")
        assert (running["plan"]["state"], running["conclusion"]) == ("running", None)
        topic.send(events[1000:], partition=0)
        eventually(lambda: latest("allocation").get("events") == 3000)
        conclusion = service.status()["conclusion"]
    assert (conclusion["action"], conclusion["arm"]) == ("ship", "b")
    for kind in ("decision", "recommendation", "allocation"):
        assert latest(kind)["conclusion"]["comparisons"] == conclusion["comparisons"]


def test_a_new_phase_leaves_the_old_one_what_was_sent_to_it(topic, tmp_path):
    patient = "import pslb_adapters.runtime.running as r; r._CHANGE_PATIENCE = 25"
    file = write_experiment(tmp_path, service={"lateness": "1h"})
    with Service(file, *topic.flags, env=with_startup_code(tmp_path, patient)) as service:
        topic.send(as_events(*coins([0.1, 0.3], 500)))
        steer(service, new_phase=True).raise_for_status()
        assert service.http.get("/v1/experiments/test?phase=1").json()["events"] == 500


def test_an_end_is_refused_while_kafka_cannot_be_read(own_broker, tmp_path):
    hasty = with_startup_code(
        tmp_path, "import pslb_adapters.runtime.running as r; r._END_PATIENCE = 1"
    )
    with (
        Topic(own_broker.address, 1) as topic,
        Service(write_experiment(tmp_path), *topic.flags, env=hasty) as service,
    ):
        own_broker.stop()
        refusal = steer(service, state="ended")
        assert (refusal.status_code, service.status()["state"]) == (
            httpx.codes.SERVICE_UNAVAILABLE,
            "running",
        )
        assert "an end is final" in refusal.json()["message"]
        assert steer(service, state="paused").is_success


def test_a_worker_shows_the_declared_exposure(topic, tmp_path):
    file = write_experiment(tmp_path, service={"exposure": 0.1})
    topic.send(as_events(*coins([0.1, 0.3], 50)), key=lambda _: b"test")
    with Service(file, *topic.flags, "--scale-out") as worker:
        assert worker.reaches(50)["exposure"] == 0.1


def test_the_lateness_of_an_ended_experiment_delays_no_other(topic, tmp_path):
    files = write_experiment(tmp_path, service={"lateness": "1h"}), write_experiment(tmp_path, "on")
    with Service(*files, *topic.flags, "--lateness", "100ms") as service:
        steer(service, state="ended").raise_for_status()
        topic.send(
            [e | {"experiment": "on"} for e in as_events(*coins([0.1, 0.3], 50))], partition=0
        )
        assert service.reaches(50, "on")["events"] == 50
