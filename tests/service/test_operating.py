"""What an operator meets: files, tokens, browsers' calls, webhooks and idle connections."""

import json
import os
import signal
import threading
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from standardwebhooks import Webhook

from helpers import as_events, codes, coins, pslb, pslb_json, write_experiment
from servers import Service, eventually, with_startup_code

# SIGUSR1 runs the timers that are due within two minutes, and SIGUSR2 those within an hour.
SKIPPING_TIME = """
import signal, uvloop
class Loop(uvloop.Loop):
    def __init__(self):
        super().__init__()
        self.timers = []
        signal.signal(signal.SIGUSR1, lambda *_: self.call_soon_threadsafe(self.skip, 120))
        signal.signal(signal.SIGUSR2, lambda *_: self.call_soon_threadsafe(self.skip, 3600))
    def call_later(self, delay, *call, **options):
        timer = super().call_later(delay, *call, **options)
        self.timers.append((self.time() + delay, timer, call))
        return timer
    def skip(self, seconds):
        for due, timer, call in self.timers:
            if 0 < due - self.time() <= seconds and not timer.cancelled():
                timer.cancel()
                self.call_soon(*call)
        self.call_soon(lambda: print("Skipped", seconds, flush=True))
uvloop.Loop = Loop
"""
PATH = "/v1/experiments/test"
KEYS = {"arms": ["a", "b"], "epsilon": 0.02}
TOKENS = {"PSLB_TOKEN": "full", "PSLB_CLIENT_TOKEN": "client", "PSLB_READ_TOKEN": "read"}


def test_put_and_patch_answer_as_documented():
    with Service() as service:
        put = [KEYS, KEYS, KEYS | {"epsilon": 0.5}, KEYS | {"epsilon": -1}, KEYS | {"name": "x"}]
        assert [service.http.put(PATH, json=b).status_code for b in put] == [
            201,
            200,
            409,
            400,
            400,
        ]
        patch = [{"state": "paused"}, {"state": "gone"}, {"drop": ["a"]}, {"colour": 1}]
        assert [service.http.patch(PATH, json=b).status_code for b in patch] == [200, 400, 409, 400]
        assert service.http.patch(PATH + "2", json={}).status_code == 404
        assert service.metric("pslb_state", experiment="test", state="paused") == 1
        assert "not an arm" in pslb("drop", "test", "z", "--url", service.url, code=2).stderr
        entries = pslb_json("record", "test", "--url", service.url)
        assert [entry["type"] for entry in entries] == ["created", "state"]
        assert "test: Paused. (api)" in service.log
        by_name = pslb_json("status", "test", env=os.environ | {"PSLB_URL": service.url})
        assert by_name["state"] == "paused"


def test_a_bad_changed_or_missing_file_harms_nothing(tmp_path):
    def names():
        return [entry["name"] for entry in service.http.get("/v1/experiments").json()]

    write_experiment(tmp_path)
    gone = write_experiment(tmp_path, "gone")
    with Service(tmp_path, "--state", tmp_path / "state") as service:
        service.post("events", as_events(*coins([0.3, 0.3], 500)))
        gone.unlink()
        write_experiment(tmp_path, epsilon=0.03)
        write_experiment(tmp_path, "new")
        (tmp_path / "broken.toml").write_text("arms = [")
        service.process.send_signal(signal.SIGHUP)
        eventually(lambda: "new" in names())
        for _ in range(2):
            assert sorted(names()) == ["gone", "new", "test"]
            assert (service.status()["events"], codes(service.status())) == (500, ["file_refused"])
            assert service.metric("pslb_refused_files") == 2
            service.stop(signal.SIGKILL)
            service.start()
        assert "epsilon was 0.02 and is now 0.03" in service.log
        assert "broken.toml" in service.log
        write_experiment(tmp_path, events_per_day=9, service={"attribution_window": "60m"})
        service.process.send_signal(signal.SIGHUP)
        eventually(lambda: not codes(service.status()))
        assert service.status()["events"] == 500


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    file = write_experiment(tmp_path_factory.mktemp("guarded"))
    with Service(file, "--cors-origin", "https://shop.example", env=os.environ | TOKENS) as service:
        yield service


@pytest.mark.parametrize(
    ("method", "path", "body", "allowed"),
    [
        ("POST", f"{PATH}/assign", {}, "client"),
        ("POST", f"{PATH}/outcomes", [], "client"),
        ("POST", "/ofrep/v1/evaluate/flags", {"context": {"targetingKey": "u"}}, "client"),
        ("GET", PATH, None, "read"),
        ("GET", "/metrics", None, "read"),
        ("PATCH", PATH, {}, "full"),
        ("PUT", PATH, KEYS, "full"),
    ],
)
def test_each_token_does_only_its_job(guarded, method, path, body, allowed):
    for token in (*TOKENS.values(), "wrong"):
        expected = 200 if token in (allowed, "full") else 401 if token == "wrong" else 403
        for headers in ({"authorization": f"Bearer {token}"}, {"x-api-key": token}):
            answer = guarded.http.request(method, path, json=body, headers=headers)
            assert answer.status_code == expected


def test_only_the_configured_origin_may_call_and_only_the_clients_routes(guarded):
    def allowed(origin, path):
        headers = {"origin": origin, "access-control-request-method": "POST"}
        answer = guarded.http.options(path, headers=headers)
        return answer.headers.get("access-control-allow-origin")

    assert allowed("https://shop.example", "/ofrep/v1/evaluate/flags") == "https://shop.example"
    assert allowed("https://other.example", "/ofrep/v1/evaluate/flags") is None
    assert allowed("https://shop.example", PATH) is None


def test_the_etag_changes_only_with_the_flags(tmp_path):
    def poll(tag=""):
        body, headers = {"context": {"targetingKey": "u"}}, {"if-none-match": tag}
        return service.http.post("/ofrep/v1/evaluate/flags", json=body, headers=headers)

    with Service(write_experiment(tmp_path)) as service:
        first = poll()
        assert poll(first.headers["etag"]).status_code == 304
        other = "ab".replace(first.json()["flags"][0]["value"], "")
        service.http.patch(PATH, json={"serve": other})
        assert poll(first.headers["etag"]).json()["flags"][0]["value"] == other


@pytest.fixture
def receiver():
    class RecordingHandler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(length := int(self.headers["content-length"]))
            if len(body) < length:  # The sender was killed.
                return
            server.calls.append((status := server.status, body, dict(self.headers)))
            self.send_response(status)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), RecordingHandler) as server:
        server.calls, server.status = [], 503
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_webhooks_are_signed_retried_and_outlast_a_kill(tmp_path, receiver):
    secret = "whsec_" + b64encode(b"a key for this test only").decode()
    names, url = ["a", "<!channel>", "c"], f"http://127.0.0.1:{receiver.server_port}/secret-path"
    write_experiment(tmp_path, arms=names, control="a", target="observed")
    write_experiment(tmp_path, "silent", target="observed")
    env = os.environ | {"PSLB_WEBHOOK_SECRET": secret}
    with Service(tmp_path, "--state", tmp_path / "state", "--webhook", url, env=env) as service:
        service.post("events", as_events(*coins([0.5, 0.6, 0.01], 9000), names=names))
        service.post("events", as_events(*coins([0, 0], 5000)), "silent")
        eventually(lambda: len(receiver.calls) > 1 and service.metric("pslb_unsent_webhooks") == 3)
        service.stop(signal.SIGKILL)
        httpx.get(url, trust_env=False, timeout=30)  # It is answered after any call under way.
        receiver.status = 200
        service.start()
        eventually(lambda: sum(status == 200 for status, *_ in receiver.calls) == 3)
        assert "secret-path" not in service.log
    for _, body, headers in receiver.calls:
        Webhook(secret).verify(body, headers)
    bodies = {json.loads(body)["id"]: json.loads(body) for _, body, _ in receiver.calls}
    texts = {body["type"]: body["text"] for body in bodies.values()}
    assert (len(bodies), sorted(texts)) == (3, ["decision", "hold", "stop"])
    assert "&lt;!channel&gt;" in texts["decision"]


def test_a_webhook_carries_the_conclusion_of_an_end_and_of_a_plan(tmp_path, receiver):
    receiver.status = 200
    write_experiment(tmp_path, "open-ended")
    write_experiment(tmp_path, "planned", duration=4000)
    url = f"http://127.0.0.1:{receiver.server_port}/"
    with Service(tmp_path, "--state", tmp_path / "state", "--webhook", url) as service:
        service.post("events", as_events(*coins([0.3, 0.3], 5000)), "planned")
        service.post("events", as_events(*coins([0.3, 0.4], 2000)), "open-ended")
        pslb("end", "open-ended", "--url", service.url)
        eventually(lambda: len(receiver.calls) == 2)
        conclusions = {
            name: service.status(name)["conclusion"] for name in ("open-ended", "planned")
        }
    bodies = {body["experiment"]: body for body in (json.loads(call[1]) for call in receiver.calls)}
    assert {name: body["conclusion"] for name, body in bodies.items()} == conclusions
    assert "Ended. Everyone gets a. Conclusion: Ship b: " in bodies["open-ended"]["text"]
    assert bodies["planned"]["text"].startswith("pslb, planned: Keep a: no difference is shown")


def test_an_idle_connection_outlasts_a_load_balancers_minute(tmp_path):
    def ask():
        connection.request("GET", "/healthz")
        with connection.getresponse() as answer:
            answer.read()
            return answer.status

    with (
        Service(env=with_startup_code(tmp_path, SKIPPING_TIME)) as service,
        closing(HTTPConnection("127.0.0.1", service.port, timeout=30)) as connection,
    ):
        assert ask() == 200
        first = connection.sock
        service.process.send_signal(signal.SIGUSR1)
        eventually(lambda: "Skipped 120" in service.log)
        assert (ask(), connection.sock) == (200, first)
        service.process.send_signal(signal.SIGUSR2)
        assert first.recv(1) == b""  # It is closed in the end, so skipping does reach its timer.


def test_ending_says_how_many_assignments_it_leaves_out():
    with Service() as service:
        service.http.put(PATH, json=KEYS).raise_for_status()
        service.post("exposures", [{"unit": unit, "arm": "a"} for unit in range(3)])
        assert "do not count: 3." in pslb("end", "test", "--url", service.url).stdout
        assert pslb_json("end", "test", "--url", service.url)["state"] == "ended"
