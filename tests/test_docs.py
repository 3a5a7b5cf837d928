"""The docs' examples run, and their lists match the code."""

import doctest
import re
import shlex
import tomllib

import pytest
import yaml
from typer.main import get_command

import pslb_stream
from helpers import ROOT, pslb
from pslb_adapters.cli import app
from pslb_adapters.ingest.settings import ServiceSettings
from pslb_adapters.monitoring import families
from pslb_adapters.runtime.definition import Definition
from pslb_stream.diagnostics import rejections
from pslb_stream.findings import HOLDS, LIVE_CODES, PROVED_ONLY, REGISTRY
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.world import World
from pslb_stream.spec.declarations import Calendar, Paper, Regimes
from pslb_stream.spec.experiment import Experiment
from servers import Service

GUIDES = ("shop.md", "canary.md", "analysis.md")
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}


def blocks(language, page):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXT[page], re.MULTILINE | re.DOTALL)


def pages_with(language):
    """The guides are followed whole, elsewhere."""
    pages = [page for page in PAGES if blocks(language, page) and page not in GUIDES]
    return pytest.mark.parametrize("page", pages)


def commands(language, page):
    lines = "".join(blocks(language, page))
    return [
        shlex.split(found)
        for found in re.findall(r"(?:^|[|&] )pslb ([^#|&>\n]*)", lines, re.MULTILINE)
    ]


@pages_with("python")
def test_python_examples(page):
    result = doctest.testfile(str(PAGES[page]), module_relative=False, encoding="utf-8")
    assert result.failed == 0 < result.attempted


@pages_with("toml")
def test_experiment_files(page):
    for data in map(tomllib.loads, blocks("toml", page)):
        parsed = (Scenario if "simulation" in data else Definition).from_dict(data)
        assert parsed.experiment.name == data["name"]


@pages_with("bash")
def test_commands_that_need_nothing_else(page, tmp_path):
    for arguments in commands("bash", page):
        assert pslb(*arguments, cwd=tmp_path).stdout


@pages_with("sh")
def test_other_commands_are_well_formed(page):
    for name, *arguments in commands("sh", page):
        assert get_command(app).commands[name].make_context(name, arguments).args == []


def test_the_readmes_commands(tmp_path):
    (tmp_path / "your-log.csv").write_text("variant,converted\n" + "a,0\nb,1\n" * 100)
    *finite, serve = commands("sh", "README.md")
    for arguments in finite:
        pslb(*arguments, cwd=tmp_path)
    with Service(*serve[1:], cwd=tmp_path) as service:
        assert service.status("checkout")["events"] == 0
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", TEXT[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace(",", "") for heading in headings
            ]


def test_every_key_metric_cause_and_name_is_documented():
    keys = [
        key
        for table in (Experiment, Calendar, Regimes, Paper, ServiceSettings, World)
        for key in table.__struct_fields__
    ]
    series = [f"pslb_{family[0]}" for family in families.FAMILIES]
    words = [*keys, *series, *rejections.CAUSES, *pslb_stream.__all__]
    everything = "".join(TEXT.values())
    assert [word for word in words if not re.search(rf"[`\[\n]{word}\b", everything)] == []


def documented_findings(page):
    """The rows of a page's tables of findings, as code, effect, meaning and remedy."""
    text = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", TEXT[page])
    tables = re.findall(r"^\| code \| effect .*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return sorted(tuple(row[2:-2].split(" | ")) for row in "".join(tables).splitlines())


def registered_findings(codes):
    rows = []
    for kind in map(REGISTRY.get, codes):
        effects = " or ".join(kind.effects).replace("long_run", "long-run").replace("_", " ")
        rows.append((f"`{kind.code}`", effects, kind.meaning, kind.remedy))
    return sorted(rows)


def test_the_tables_of_findings_are_the_registrys():
    assert documented_findings("holds.md") == registered_findings(HOLDS)
    assert documented_findings("status.md") == registered_findings(REGISTRY.keys() - set(HOLDS))


def test_the_warnings_that_are_put_aside_are_listed():
    section = TEXT["monitoring.md"].partition("## Which warnings are shown")[2].partition("##")[0]
    assert set(re.findall(r"`(\w+)`", section)) == PROVED_ONLY


def test_alerts_watch_only_codes_that_a_live_experiment_can_raise():
    (group,) = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text("utf-8"))["groups"]
    expressions = "".join(rule["expr"] for rule in group["rules"])
    watched = set("|".join(re.findall(r'code=~?"([^"]*)"', expressions)).split("|"))
    assert {"sample_ratio_mismatch", "gap_exceeded"} <= watched <= set(LIVE_CODES)


def test_every_registered_code_is_raised_somewhere():
    sources = [*(ROOT / "pslb_stream").rglob("*.py"), *(ROOT / "adapters").rglob("*.py")]
    text = "".join(path.read_text("utf-8") for path in sources if path.name != "findings.py")
    assert [code for code in REGISTRY if f'"{code}"' not in text] == []
