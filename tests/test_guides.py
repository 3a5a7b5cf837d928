"""The three guides, line by line, on installations from a wheel and from a git URL.

Both have the same bytes, so one is enough for each guide.
"""

import os
import shutil
import subprocess
import sys
from functools import partial

import pandas as pd
import pytest
from playwright.sync_api import expect

from guides import follow
from helpers import ROOT
from servers import eventually, program


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def files(folder):
    paths = (path for path in folder.rglob("*.*") if path.suffix != ".pyc")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folders into which a wheel and a git URL have been installed."""
    source, *targets = map(tmp_path_factory.mktemp, ("source", "wheel", "git"))
    for folder in ("pslb_stream", "adapters"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run(program("git"), *arguments, cwd=source)
    pip, flags = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation"]
    run(*pip, "wheel", *flags, ".", cwd=source)
    packages = [*source.glob("*.whl"), f"git+{source.as_uri()}"]
    for target, package in zip(targets, packages, strict=True):
        run(*pip, "install", *flags, "--no-compile", "--target", target, package)
    return dict(zip(("wheel", "git"), targets, strict=True))


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installation_has_every_file_as_it_is_and_runs(installed, origin, tmp_path):
    target = installed[origin]
    for package in ("pslb_stream", "adapters/pslb_adapters", "adapters/pslb"):
        assert files(target / package.rpartition("/")[2]) == files(ROOT / package)
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    code = "import pslb_adapters; print(pslb_adapters)"
    assert str(target) in run(sys.executable, "-c", code, **elsewhere)
    assert "the right arm" in run(target / "bin" / "pslb", "demo", "--runs", "1", **elsewhere)


@pytest.mark.parametrize(("guide", "origin"), [("canary.md", "git"), ("analysis.md", "wheel")])
def test_a_guide(installed, guide, origin, tmp_path):
    follow(guide, tmp_path, installed[origin])


def press(page, service, label):
    def entries():
        return len(service.http.get("/v1/experiments/checkout/record").json())

    before = entries()
    page.goto(f"{service.url}?experiment=checkout")
    if label == "Ramp":
        page.get_by_label("Exposure in %").fill("100")
    page.get_by_role("button", name=label, exact=True).click()
    if label.split()[0] in ("Drop", "Ship", "End", "Archive"):
        assert entries() == before
        page.get_by_role("button", name=f"Yes: {label}").click()
    eventually(lambda: entries() > before)
    page.goto("about:blank")  # Or it would go on drawing its chart while the guide runs.


def test_the_shops_guide_with_its_buttons(installed, tmp_path, page):
    def at_the_end(service):
        page.goto(f"{service.url}?experiment=checkout")
        expect(page.locator("#record")).to_contain_text("Everyone gets one-click")
        status, events = service.status("checkout"), pd.read_csv(tmp_path / "events.csv")
        assert (status["state"], status["warnings"]) == ("archived", [])
        assert events.unit.nunique() == status["events"] > 5000
        assert events["metrics.revenue"].gt(0).equals(events.reward.gt(0))
        page.goto("about:blank")

    follow("shop.md", tmp_path, installed["wheel"], press=partial(press, page), then=at_the_end)
