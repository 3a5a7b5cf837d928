"""Static checks, for the files that need Docker, Kubernetes or Grafana to run."""

import json
import re
import shlex

import typer.main
import yaml

from helpers import ROOT
from pslb_adapters.cli import app

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]
KUBERNETES = {
    item["kind"]: item
    for item in yaml.safe_load_all((DEPLOY / "kubernetes/workers.yml").read_text())
}
POD = KUBERNETES["StatefulSet"]["spec"]["template"]


def test_every_container_command_is_one_that_pslb_accepts():
    commands = [shlex.split(COMPOSE[name]["command"]) for name in ("pslb", "shop")]
    for name, *arguments in (*commands, POD["spec"]["containers"][0]["args"]):
        parsed = typer.main.get_command(app).commands[name].make_context(name, arguments).params
        assert (parsed["broker"], parsed["topic"]) == ("kafka:9092", "events")


def test_mounted_and_copied_files_exist():
    mounts = [volume.split(":")[0] for service in COMPOSE.values() for volume in service["volumes"]]
    copies = re.findall(r"^COPY (.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    paths = [DEPLOY / m for m in mounts if m.startswith(".")] + [
        ROOT / p for p in " ".join(copies).split()
    ]
    assert len(paths) > 8
    assert [path for path in paths if not path.exists()] == []


def test_nothing_runs_as_root_or_is_published_beyond_loopback():
    user = POD["spec"]["securityContext"]["runAsUser"]
    assert f"\nUSER {user}\n" in (DEPLOY / "Dockerfile").read_text()
    assert user > 0
    assert all(
        port.startswith("127.0.0.1:")
        for service in COMPOSE.values()
        for port in service.get("ports", ())
    )


def test_selectors_and_the_data_source_match():
    assert KUBERNETES["Service"]["spec"]["selector"] == POD["metadata"]["labels"]
    assert KUBERNETES["StatefulSet"]["spec"]["selector"]["matchLabels"] == POD["metadata"]["labels"]
    (source,) = yaml.safe_load(
        (DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text()
    )["datasources"]
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
