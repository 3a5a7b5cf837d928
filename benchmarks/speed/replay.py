"""`pslb replay` of a CSV, beside processes that only read it with pyarrow or sum it with DuckDB."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from forking import PSLB
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.simulator import RewardSampler

from ..report import table
from .measure import in_turns, megabytes, seconds

READ = """import sys, time, pyarrow.csv
start = time.perf_counter()
pyarrow.csv.read_csv(sys.argv[1])
print(time.perf_counter() - start)"""
GROUP = """import sys, duckdb
duckdb.execute("SET enable_progress_bar = false")
query = "SELECT timestamp::DATE, variant, count(*), sum(converted) FROM read_csv(?) GROUP BY ALL"
print(sum(row[2] for row in duckdb.execute(query, [sys.argv[1]]).fetchall()))"""
ROWS_AT_ONCE = 1_000_000


def write_log(path: Path, rows: int) -> None:
    """Write a sorted log of a shop, with one row a second."""
    world, random = RewardSampler(builtin("shop"), 0), np.random.default_rng(0)
    with path.open("wb") as file:
        for begin in range(0, rows, ROWS_AT_ONCE):
            arms = random.integers(2, size=ROWS_AT_ONCE)
            columns = {
                "timestamp": pa.array(
                    1_700_000_000 + begin + np.arange(len(arms)), pa.timestamp("s")
                ),
                "variant": pa.array(["control", "variant"]).take(arms),
                "converted": world.draw(arms),
            }
            pa.csv.write_csv(
                pa.table(columns),
                file,
                pa.csv.WriteOptions(include_header=not begin, quoting_style="none"),
            )


def replay(path: Path, rows: int, peaks: list[float]) -> None:
    """Run the command, and add to `peaks` its peak memory while it runs."""
    command = [*PSLB, "replay", path, "--epsilon", "0.002", "--max-regime", "50000", "--json"]
    with tempfile.TemporaryFile() as out:
        process = subprocess.Popen(command, stdout=out, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            peaks.append(megabytes(process.pid, "VmHWM"))
            time.sleep(0.02)
        out.seek(0)
        assert json.load(out)["events"] == rows


def read_with_pyarrow(path: Path, calls: list[float]) -> None:
    """Run a process that reads the file, and add to `calls` the time of its one call."""
    calls.append(float(subprocess.check_output([sys.executable, "-c", READ, path])))


def group_with_duckdb(path: Path, rows: int) -> None:
    assert int(subprocess.check_output([sys.executable, "-c", GROUP, path])) == rows


def against_pyarrow() -> None:
    peaks: list[float] = []
    calls: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_log(path, 10**7)
        works = (
            partial(read_with_pyarrow, path, calls),
            partial(group_with_duckdb, path, 10**7),
            partial(replay, path, 10**7, peaks),
        )
        arrow, duckdb, ours = in_turns(*(partial(seconds, work) for work in works), rounds=3)
        call = float(np.median(calls))
        small = [
            "10 million",
            f"{ours:.2f}",
            f"{arrow:.2f}",
            f"{ours / arrow:.1f}",
            f"{call:.2f}",
            f"{ours / call:.1f}",
            f"{duckdb:.2f}",
            f"{ours / duckdb:.1f}",
            f"{max(peaks):.0f}",
        ]
        write_log(path, 10**8)
        peaks.clear()
        ours = seconds(partial(replay, path, 10**8, peaks))
        large = ["100 million", f"{ours:.1f}", *"------", f"{max(peaks):.0f}"]
    headings = [
        "rows",
        "replay, s",
        "pyarrow process, s",
        "ratio",
        "its `read_csv` call alone, s",
        "ratio",
        "DuckDB's sums by day and arm, s",
        "replay over DuckDB",
        "replay's peak MB",
    ]
    table("Replay of a sorted CSV", headings, [small, large])
