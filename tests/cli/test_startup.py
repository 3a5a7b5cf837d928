"""What a run loads. These start a new interpreter, where other tests fork a loaded one."""

import json
import subprocess
import sys

import pytest

_SCRIPT = """
import sys
from pslb_adapters.cli import main
try:
    main()
finally:
    print(*sys.modules, file=sys.stderr)
"""


def run_afresh(*arguments):
    """Return what the command printed, and the names of the modules that it loaded."""
    command = [sys.executable, "-c", _SCRIPT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, set(done.stderr.splitlines()[-1].split())


@pytest.fixture
def log(tmp_path):
    rows = (f"2026-03-{1 + i // 100:02}T10:00:00,{'ab'[i % 2]},{i % 3 // 2}" for i in range(900))
    (tmp_path / "log.csv").write_text("\n".join(["timestamp,arm,reward", *rows]))
    return tmp_path / "log.csv"


def test_a_plain_csv_loads_only_what_it_needs(log):
    printed, loaded = run_afresh("replay", log, "--json")
    assert json.loads(printed)["events"] == 900
    libraries = {"pandas", "duckdb", "rich", "dateutil.parser", "numpy.f2py.f2py2e"}
    formats = {"workbook", "json_array", "json_lines", "columnar", "frames", "filtering"}
    ours = {"logs.selection", "logs.roles.pairing", "cli.output.status"}
    ours |= {f"logs.tables.{name}" for name in formats}
    assert loaded & (libraries | {f"pslb_adapters.{name}" for name in ours}) == set()


def test_the_rest_is_loaded_when_it_is_needed(log, tmp_path):
    report = tmp_path / "report.html"
    flags = ["--where", "timestamp < '2026-03-06'", "--tracker", "adwin", "--report", report]
    printed, loaded = run_afresh("replay", log, *flags)
    assert "--where kept 500 of the 900 rows" in printed
    assert {"duckdb", "rich"} <= loaded
    assert report.exists()
