"""`pslb replay` beside a process that only reads the same file with pyarrow."""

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


def write_log(path: Path, rows: int) -> None:
    world, random = RewardSampler(builtin("shop"), 0), np.random.default_rng(0)
    with path.open("wb") as file:
        for begin in range(0, rows, 1_000_000):
            arms = random.integers(2, size=1_000_000)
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
    command = [*PSLB, "replay", path, "--epsilon", "0.002", "--max-regime", "50000", "--json"]
    with tempfile.TemporaryFile() as out:
        process = subprocess.Popen(command, stdout=out, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            peaks.append(megabytes(process.pid, "VmHWM"))
            time.sleep(0.02)
        out.seek(0)
        assert json.load(out)["events"] == rows


def against_pyarrow() -> None:
    peaks: list[float] = []
    calls: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_log(path, 10**7)
        arrow, ours = in_turns(
            partial(
                seconds,
                lambda: calls.append(
                    float(subprocess.check_output([sys.executable, "-c", READ, path]))
                ),
            ),
            partial(seconds, partial(replay, path, 10**7, peaks)),
            rounds=3,
        )
        call = float(np.median(calls))
        rows = [
            [
                "10 million",
                f"{ours:.2f}",
                f"{arrow:.2f}",
                f"{ours / arrow:.1f}",
                f"{call:.2f}",
                f"{ours / call:.1f}",
                f"{max(peaks):.0f}",
            ]
        ]
        write_log(path, 10**8)
        peaks.clear()
        ours = seconds(partial(replay, path, 10**8, peaks))
        rows.append(["100 million", f"{ours:.1f}", *"----", f"{max(peaks):.0f}"])
    headings = [
        "rows",
        "replay, s",
        "pyarrow process, s",
        "ratio",
        "its `read_csv` call alone, s",
        "ratio",
        "replay's peak MB",
    ]
    table("Replay of a sorted CSV", headings, rows)
