"""Real servers on loopback, for the tests and the benchmarks."""

import importlib.util
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

import forking


def program(*names):
    """A program's path. With PSLB_REQUIRE_TOOLS set, its absence fails instead of skipping."""
    found = next(filter(None, map(shutil.which, names)), None)
    if found is None:
        (pytest.fail if os.environ.get("PSLB_REQUIRE_TOOLS") else pytest.skip)(
            f"{names[0]} is not installed"
        )
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(check, seconds=90, longest_pause=0.5):
    """The first true result of `check`. A refused connection counts as not yet. The pauses grow,
    because asking takes time from what is waited for."""
    began = time.monotonic()
    while True:
        try:
            if result := check():
                return result
        except (httpx.TransportError, ConnectionError):
            pass
        waited = time.monotonic() - began
        assert waited < seconds, "timed out"
        time.sleep(min(0.03 + waited / 5, longest_pause))


class Process:
    """A server on loopback, which can be killed and started again."""

    def __init__(self, command, **options):
        self._command, self._options = list(map(str, command)), options
        self._log = tempfile.NamedTemporaryFile("a+")  # noqa: SIM115
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop(signal.SIGKILL)
        if error[0] is not None:
            print(self.log)
        self._log.close()

    def launch(self, command, **options):
        return subprocess.Popen(command, **options)

    def start(self):
        self.process = self.launch(
            self._command, stdout=self._log, stderr=self._log, **self._options
        )

        def started():
            assert self.process.poll() is None, self.log
            return self.answers()

        try:
            eventually(started, longest_pause=0.05)
        except BaseException:
            self.stop(signal.SIGKILL)
            raise
        return self

    def answers(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(40)

    @property
    def log(self):
        return os.pread(self._log.fileno(), 1 << 20, 0).decode()


class Service(Process):
    def __init__(self, *arguments, command="serve", port_flag="--port", **options):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False, verify=False)
        super().__init__([command, *arguments, port_flag, self.port], **options)

    def launch(self, command, **options):
        return forking.start(command, **options)

    def answers(self):
        return self.http.get("/healthz").is_success

    def status(self, name="test"):
        return self.http.get(f"/v1/experiments/{name}").raise_for_status().json()

    def reaches(self, events, name="test"):
        """Its status, once it has as many events. A worker may not yet hold the experiment."""
        path = f"/v1/experiments/{name}"
        eventually(lambda: self.http.get(path).json().get("events", 0) >= events)
        return self.status(name)

    def not_ready(self, words):
        eventually(lambda: words in self.http.get("/readyz").text)
        return self.http.get("/readyz").status_code == 503

    def post(self, route, body, name="test"):
        return (
            self.http.post(f"/v1/experiments/{name}/{route}", json=body).raise_for_status().json()
        )

    def metric(self, name, **labels):
        from prometheus_client.parser import text_string_to_metric_families

        for family in text_string_to_metric_families(self.http.get("/metrics").text):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    return sample.value
        return None


class Broker(Process):
    """The Kafka-protocol broker from the noida-db package."""

    def __init__(self, folder):
        package = importlib.util.find_spec("noida_db")
        binary = package and Path(package.origin).parent / "noida-db"
        if binary:
            binary.chmod(0o755)
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        flags = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", self.port]
        super().__init__(
            [program(str(binary or "noida-db")), "start", *flags, "--data-dir", folder]
        )


@contextmanager
def web_server(answer):
    """On loopback. `answer` takes a request's handler and body, and gives a status and JSON."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = answer(self, self.rfile.read(int(self.headers["content-length"] or 0)))
            self.send_response(status)
            self.send_header("content-length", str(len(data := json.dumps(body).encode())))
            self.end_headers()
            self.wfile.write(data)

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def with_startup_code(folder, code):
    """An environment in which Python runs `code` first."""
    (folder / "sitecustomize.py").write_text(code)
    return os.environ | {"PYTHONPATH": str(folder)}
