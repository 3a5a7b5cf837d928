"""Clocks and gauges. The gauges need Linux."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(*works: Callable[[], float], rounds: int = 5) -> list[float]:
    """The median of each. Taking turns spreads the machine's slow moments over all of them."""
    results = [[work() for work in works] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]


def busy_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, gauge: str = "VmRSS") -> float:
    """Resident memory now, or at its peak with "VmHWM"."""
    found = re.search(rf"{gauge}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0
