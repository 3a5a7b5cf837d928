import os
import subprocess
import sys

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from schemathesis.specs.openapi.checks import response_schema_conformance

from helpers import ROOT, as_events, coins, pslb, pslb_json, write_experiment
from servers import Service, eventually

NAMES = ["test", "events", "flags", "window", "fuzz", "naïve name?"]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    for name in NAMES:
        write_experiment(
            folder, name, service={"attribution_window": "300ms" if name == "window" else "1h"}
        )
    with Service(folder, "--state", folder / "state") as running:
        yield running


def test_assign_and_reward(service):
    assignment = service.post("assign", {"unit": 7})
    assert assignment == service.post("assign", {"unit": "7"})
    assert (assignment["arm"] in "ab", assignment["propensity"]) == (True, 0.5)
    assert service.post(
        "rewards", {"assignment_id": assignment["assignment_id"], "reward": True}
    ) == {"status": "accepted"}
    assert service.post("rewards", {"unit": 7, "reward": 0}) == {"status": "duplicate"}
    assert (service.status()["events"], service.status()["leader"]) == (1, assignment["arm"])
    assert service.metric("pslb_duplicates_total", experiment="test", kind="reward") == 1


def test_an_assignment_matures_by_itself(service):
    assert service.http.post("/v1/experiments/window/assign").is_success
    eventually(lambda: service.status("window")["events"] == 1)


def test_each_rejected_event_has_a_reason_and_a_retry_changes_nothing(service):
    bad = [
        {"arm": "z", "reward": 1},
        {"arm": "a", "reward": 9},
        {"reward": 1},
        {"arm": "a", "reward": 1, "time": "soon"},
    ]
    batch = [{"id": i} | event for i, event in enumerate([{"arm": "a", "reward": 1}, *bad])]
    answer = service.post("events", [*batch, batch[0]], "events")
    assert (answer["accepted"], answer["duplicates"]) == (1, 1)
    reasons = ["unknown_arm", "reward_out_of_range", "missing_arm", "bad_time"]
    assert [(r["index"], r["reason"]) for r in answer["rejected"]] == list(enumerate(reasons, 1))
    before = service.status("events")
    assert service.post("events", batch, "events")["rejected"] == answer["rejected"]
    assert service.status("events") == before
    assert service.post("events", [{"id": 1, "arm": "b", "reward": 1}], "events")["accepted"] == 1


@pytest.mark.parametrize(
    ("route", "body", "status", "error"),
    [
        ("nope/assign", b"{}", 404, "unknown_experiment"),
        ("test/assign", b"{", 400, "malformed"),
        ("test/assign", b'{"unit": "\xff"}', 400, "malformed"),
        ("test/assign", b'{"user": "x"}', 400, "invalid_body"),
        ("test/assign", b'{"unit": ""}', 400, "malformed"),
        ("test/rewards", b'{"assignment_id": "1-00", "reward": 1}', 404, "unknown_assignment"),
        ("test/rewards", b'{"reward": 1}', 400, "invalid_body"),
        ("test/events", b"{}", 400, "invalid_body"),
        ("test/events", b"[" * 100_000, 400, "malformed"),
        ("test/events", b"[" + b"1," * 10_000 + b"1]", 413, "too_large"),
        ("test/events", b" " * 5_000_000, 413, "too_large"),
        ("test/other", b"{}", 404, "no_route"),
    ],
    ids=range(12),
)
def test_a_bad_request_is_refused_with_its_cause(service, route, body, status, error):
    response = service.http.post(f"/v1/experiments/{route}", content=body)
    assert (response.status_code, response.json()["error"]) == (status, error)


@pytest.mark.parametrize("headers", [{"origin": "http://shop.example"}, {"host": "shop.example"}])
def test_other_web_pages_are_kept_out(service, headers):
    assert service.http.post("/v1/experiments/test/assign", headers=headers).status_code == 403


def test_the_status_command(service):
    assert [status["experiment"] for status in pslb_json("status", service.url)] == sorted(NAMES)
    assert "no users yet" in pslb("status", service.url, "--experiment", NAMES[-1]).stdout
    assert "404" in pslb("status", service.url, "--experiment", "nope", code=2).stderr


def test_the_real_openfeature_provider(service):
    api.set_provider(OFREPProvider(service.url))
    client = api.get_client()
    details = client.get_string_details("flags", "fallback", EvaluationContext("user-1"))
    assignment = service.post("assign", {"unit": "user-1"}, "flags")
    assert (details.value, details.reason) == (assignment["arm"], "SPLIT")
    assert details.flag_metadata["assignment_id"] == assignment["assignment_id"]
    assert (
        client.get_string_details("nope", "x", EvaluationContext("u")).error_code.value
        == "FLAG_NOT_FOUND"
    )
    assert client.get_string_details("flags", "x").error_code.value == "TARGETING_KEY_MISSING"


def test_generated_requests_get_no_server_error_and_answers_fit_the_description(tmp_path):
    with Service(write_experiment(tmp_path)) as service:
        description = service.http.get("/openapi.json").json()
        for path in description["paths"].values():
            for parameter in next(iter(path.values()))["parameters"]:
                parameter["schema"]["enum"] = ["test"]  # Or nearly every request would be a 404.
        schema, statuses = schemathesis.openapi.from_dict(description), []
        schema.validate()
        for operation in (result.ok() for result in schema.get_all_operations()):
            modes = (
                schemathesis.GenerationMode
                if operation.method == "post"
                else [schemathesis.GenerationMode.POSITIVE]
            )
            for mode in modes:

                @given(operation.as_strategy(generation_mode=mode))
                @settings(max_examples=25, suppress_health_check=list(HealthCheck))
                def call(case):
                    response = case.call(base_url=service.url)
                    statuses.append(response.status_code)
                    case.validate_response(response, checks=[response_schema_conformance])

                call()
    assert {200, 400} <= set(statuses)
    assert max(statuses) < 500


def test_a_token_guards_everything_but_the_probes_and_the_empty_page(tmp_path):
    environment = os.environ | {"PSLB_TOKEN": "open-sesame"}
    with Service(write_experiment(tmp_path), env=environment) as service:
        get = service.http.get
        assert [
            get(path).status_code for path in ("/", "/readyz", "/metrics", "/v1/experiments")
        ] == [200, 200, 401, 401]
        assert get("/metrics", headers={"authorization": "Bearer open-sesam"}).status_code == 401
        assert pslb_json("status", service.url, env=environment)[0]["events"] == 0
        assert "open-sesame" not in service.log


def test_the_export_replays_to_the_same_status(tmp_path):
    file = write_experiment(tmp_path, regimes={"max_length": 200})
    with Service(file, "--state", tmp_path / "state") as service:
        for seed in range(3):
            service.post("events", as_events(*coins([0.2, 0.6], 9000, seed)))
        log = pslb("export", tmp_path / "state").stdout
        assert service.status()["decision"]["arm"] == "b"
        assert pslb_json("replay", "-", "--config", file, input=log) == service.status()
        assert "Cannot listen" in pslb("serve", file, "--port", service.port, code=2).stderr
        assert service.stop() == 0


def test_the_example_shop_reaches_a_decision():
    with Service(ROOT / "examples" / "shop.toml") as service:
        subprocess.run(
            [sys.executable, ROOT / "examples" / "shop.py", service.url], check=True, timeout=200
        )
        assert service.status("checkout")["decision"]["arm"] == "one-click"
