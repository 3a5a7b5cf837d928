"""`pslb replay` of two tables, beside DuckDB by itself."""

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
from helpers import MONDAY

from ..report import table
from .measure import in_turns, megabytes, seconds

EXPOSURES, OUTCOMES = 20_000_000, 2_000_000
SAME_WORK = """
    WITH units AS (
        SELECT user_id, min(timestamp) AS first, min(variant) AS arm FROM 'exposures.csv'
        GROUP BY user_id HAVING min(variant) = max(variant)
    ), rewards AS (
        SELECT arm, first, coalesce(sum(revenue), 0) AS y
        FROM units LEFT JOIN 'outcomes.csv' AS o ON o.user_id = units.user_id
            AND o.timestamp BETWEEN first AND first + INTERVAL 1 DAY
        GROUP BY units.user_id, arm, first
    )
    SELECT arm, first::DATE, count(*), sum(y), sum(y * y) FROM rewards GROUP BY ALL"""
JOIN_ALONE = """
    SELECT variant, timestamp::DATE, count(*), sum(y), sum(y * y)
    FROM 'exposures.csv'
    LEFT JOIN (SELECT user_id, sum(revenue) AS y FROM 'outcomes.csv' GROUP BY 1) USING (user_id)
    GROUP BY ALL"""


def write_tables(folder: Path) -> None:
    """Write four weeks of exposures, and orders that come an hour later on average."""
    random = np.random.default_rng(0)
    times = MONDAY + np.sort(random.integers(0, 28 * 86_400, EXPOSURES))
    users, buyers = random.permutation(EXPOSURES), random.integers(0, EXPOSURES, OUTCOMES)
    exposures = {
        "user_id": users,
        "timestamp": pa.array(times, pa.timestamp("s")),
        "variant": pa.array(["a", "b"]).take(random.integers(2, size=EXPOSURES)),
    }
    delays = random.exponential(3600, OUTCOMES).astype(int)
    outcomes = {
        "user_id": users[buyers],
        "timestamp": pa.array(times[buyers] + delays, pa.timestamp("s")),
        "revenue": random.uniform(5, 100, OUTCOMES).round(2),
    }
    options = pa.csv.WriteOptions(quoting_style="none")
    for name, columns in {"exposures": exposures, "outcomes": outcomes}.items():
        pa.csv.write_csv(pa.table(columns), folder / f"{name}.csv", options)


def run(command: list[str], folder: str, peaks: list[float]) -> None:
    """Run a command, and add to `peaks` its peak memory while it runs."""
    with tempfile.TemporaryFile() as out:
        process = subprocess.Popen(command, cwd=folder, stdout=out, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            peaks.append(megabytes(process.pid, "VmHWM"))
            time.sleep(0.05)
        out.seek(0)
        assert json.loads(out.read())["events"] > 0.9 * EXPOSURES


def duckdb_command(query: str) -> list[str]:
    """Return the command that runs a query whose third column counts events."""
    script = """import duckdb, json, sys
duckdb.execute("SET enable_progress_bar = false")
print(json.dumps({"events": sum(row[2] for row in duckdb.sql(sys.argv[1]).fetchall())}))"""
    return [sys.executable, "-c", script, query]


def against_duckdb() -> None:
    flags = ["--outcomes", "outcomes.csv", "--reward", "revenue", "--window", "1d", "--json"]
    commands = {
        "`pslb replay --outcomes --window`": [*PSLB, "replay", "exposures.csv", *flags],
        "DuckDB, with first exposures, mixed units and the window": duckdb_command(SAME_WORK),
        "DuckDB, the join alone": duckdb_command(JOIN_ALONE),
    }
    peaks: dict[str, list[float]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder))
        works = (partial(run, command, folder, peaks[name]) for name, command in commands.items())
        times = in_turns(*(partial(seconds, work) for work in works), rounds=3)
    rows = (
        [name, f"{time:.1f}", f"{times[0] / time:.1f}", f"{max(peaks[name]):,.0f}"]
        for name, time in zip(commands, times, strict=True)
    )
    title = "20 million exposures joined with 2 million outcomes"
    table(title, ["", "seconds", "replay over this", "peak MB"], rows)
