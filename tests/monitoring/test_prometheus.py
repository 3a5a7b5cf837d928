import json
import math
import os
import re
import subprocess

import httpx
import pytest
import yaml
from prometheus_client import generate_latest

from helpers import HOSTILE, MONDAY, ROOT, as_events, coins, write_experiment
from pslb_adapters.monitoring.metrics import registry
from pslb_adapters.runtime.snapshot import ConsumerHealth, ProcessHealth, Snapshot
from pslb_stream.findings import PROVED_ONLY
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.trials import run_trial
from servers import Process, Service, eventually, free_port, program

RULES = ROOT / "deploy" / "prometheus"


def promtool(*arguments, **options):
    result = subprocess.run(
        [program("promtool"), *arguments], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr


class Prometheus(Process):
    def __init__(self, folder, target, config=None):
        self.port = free_port()
        config = (config or (RULES / "prometheus.yml").read_text()).replace("10s", "500ms")
        config = config.replace("pslb:8000", f"127.0.0.1:{target}").replace(
            "alerts.yml", str(RULES / "alerts.yml")
        )
        (folder / "prometheus.yml").write_text(config)
        flags = {
            "config.file": folder / "prometheus.yml",
            "storage.tsdb.path": folder / "tsdb",
            "web.listen-address": f"127.0.0.1:{self.port}",
        }
        super().__init__(
            [program("prometheus"), *(f"--{key}={value}" for key, value in flags.items())]
        )

    def answers(self):
        return httpx.get(f"http://127.0.0.1:{self.port}/-/ready").is_success

    def query(self, expression):
        response = httpx.get(
            f"http://127.0.0.1:{self.port}/api/v1/query", params={"query": expression}
        )
        return response.raise_for_status().json()["data"]["result"]

    def values(self, expression):
        return [series["value"][1] for series in self.query(expression)]

    def wait_for(self, expression):
        """A scrape that times out hides every series until the next, so an empty answer is none."""
        return eventually(lambda: self.query(expression))


def test_promtool_accepts_the_rules_and_their_tests():
    promtool("check", "config", RULES / "prometheus.yml")
    promtool("test", "rules", RULES / "alerts_test.yml")


def test_promtool_accepts_every_metric():
    status = run_trial(builtin("example-2").revised(target="per-regime"), 0)[1]
    text = generate_latest(
        registry(lambda: [Snapshot(status)], lambda: ProcessHealth(ConsumerHealth(None)))
    ).decode()
    assert text.count("pslb_regime_recommended_arm{") == 3
    promtool("check", "metrics", input=text)


def test_the_metrics_follow_a_plan_to_its_conclusion(tmp_path):
    per_day = 500
    events = [
        event | {"time": MONDAY + number * 86_400 / per_day}
        for number, event in enumerate(as_events(*coins([0.2, 0.5], 16 * per_day)))
    ]
    with Service(write_experiment(tmp_path, duration="4w")) as service:
        metric = service.metric
        service.post("events", events[: 10 * per_day - 100])
        assert (metric("pslb_plan_done", unit="day"), metric("pslb_plan_length")) == (9, 28)
        assert metric("pslb_plan_next_look_timestamp_seconds") == MONDAY + 14 * 86_400
        assert metric("pslb_plan_end_timestamp_seconds") == MONDAY + 28 * 86_400
        assert metric("pslb_plan_state", state="running") == 1
        assert metric("pslb_conclusion", action="ship") == metric("pslb_conclusion_shown") == 0
        assert math.isnan(metric("pslb_conclusion_lift_ratio", arm="b", bound="lower"))

        service.post("events", events[10 * per_day - 100 :])
        (comparison,) = service.status()["conclusion"]["comparisons"]
        assert metric("pslb_plan_state", state="decided early") == 1
        assert metric("pslb_conclusion", action="ship") == metric("pslb_conclusion_shown") == 1
        assert metric("pslb_conclusion_arm", arm="b") == metric("pslb_ship_arm", arm="b") == 1
        assert metric("pslb_conclusion_lift_ratio", bound="lower") == comparison["lift_lower"]
        promtool("check", "metrics", input=service.http.get("/metrics").text)


def test_the_alerts_put_aside_under_a_plan_what_the_outputs_do():
    (group,) = yaml.safe_load((RULES / "alerts.yml").read_text())["groups"]
    rule = next(each for each in group["rules"] if each["alert"] == "PslbAssumptionContradicted")
    put_aside, kept = (set(codes.split("|")) for codes in re.findall(r'~"(.*)"', rule["expr"]))
    assert put_aside <= PROVED_ONLY and not kept & PROVED_ONLY


def test_a_real_prometheus_fires_the_alert_and_feeds_every_panel(tmp_path):
    file = write_experiment(tmp_path, arms=HOSTILE, control=HOSTILE[0], regimes={"max_length": 100})
    with Service(file) as service, Prometheus(tmp_path, service.port) as prometheus:
        promtool("check", "metrics", input=service.http.get("/metrics").text)
        before = prometheus.wait_for("{__name__=~'pslb_.+'}")
        alert = 'ALERTS{alertname="PslbDecisionReached", alertstate="firing"}'
        assert not prometheus.query(alert)
        service.post("events", as_events(*coins([0.1, 0.9, 0.2], 9000), names=HOSTILE))
        assert [series["metric"]["arm"] for series in prometheus.wait_for(alert)] == [HOSTILE[1]]
        after = prometheus.wait_for("{__name__=~'pslb_.+'}")
        assert len(after) == len(before)
        means = prometheus.wait_for("pslb_arm_mean")
        assert {series["metric"]["arm"] for series in means} == set(HOSTILE)

        template = yaml.safe_load((ROOT / "deploy" / "argo" / "analysis-template.yml").read_text())
        query = template["spec"]["metrics"][0]["provider"]["prometheus"]["query"]
        for candidate, answer in ((HOSTILE[1], "1"), ("unknown", "0")):
            filled = query.replace("{{args.experiment}}", "test").replace(
                "{{args.candidate}}", json.dumps(candidate)[1:-1]
            )
            assert eventually(
                lambda query=filled, answer=answer: prometheus.values(query) == [answer]
            )

        panels = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())["panels"]
        for target in (target for panel in panels for target in panel["targets"]):
            expression = (
                target["expr"].replace("$experiment", "test").replace("$__rate_interval", "1m")
            )
            assert prometheus.wait_for(expression)


def test_the_kubernetes_scrape_has_the_token(tmp_path):
    """As shipped, but for where the pods and the secret are found."""
    config = yaml.safe_load((ROOT / "deploy" / "kubernetes" / "prometheus.yml").read_text())
    promtool("check", "config", "--syntax-only", ROOT / "deploy" / "kubernetes" / "prometheus.yml")
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job |= {"static_configs": [{"targets": ["pslb:8000"]}], "scrape_interval": "10s"}
    (tmp_path / "PSLB_READ_TOKEN").write_text("read")
    text = yaml.safe_dump(config).replace("/etc/pslb", str(tmp_path))
    env = os.environ | {"PSLB_TOKEN": "full", "PSLB_READ_TOKEN": "read"}
    with (
        Service(write_experiment(tmp_path), env=env) as service,
        Prometheus(tmp_path, service.port, text) as prometheus,
    ):
        eventually(lambda: prometheus.query("pslb_events_total"))
        service.stop()
        eventually(lambda: prometheus.query('up{job="pslb"} == 0'))


@pytest.mark.parametrize("command", ["simulate", "replay", "demo"])
def test_a_run_serves_its_recommendation(tmp_path, command):
    (tmp_path / "log.csv").write_text("arm,reward\n" + "control,0\nvariant,1\n" * 500)
    arguments = {
        "simulate": ["--scenario", "shop"],
        "replay": [tmp_path / "log.csv", "--target", "observed"],
        "demo": ["--runs", 1],
    }
    with Service(
        *arguments[command], "--linger", 100, command=command, port_flag="--metrics-port"
    ) as run:
        eventually(lambda: run.metric("pslb_recommended_arm", arm="variant") == 1)
        assert run.metric("pslb_recommended_arm", arm="control") == 0
