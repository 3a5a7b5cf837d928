"""Running the same benchmarks in two checkouts, and printing each figure of both."""

import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from ..checkout import Checkout
from ..report import table


class Place(NamedTuple):
    """Where a figure stands in a benchmark's output."""

    title: str
    row: str
    column: str


def read_figures(markdown: str) -> Iterator[tuple[Place, float]]:
    """Yield the numbers in the tables that `report.table` has printed."""
    for section in markdown.split("### ")[1:]:
        title, *lines = section.splitlines()
        headings, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
        for label, row in zip(_told_apart([row[0] for row in rows]), rows, strict=True):
            for heading, cell in zip(_told_apart(headings[1:]), row[1:], strict=True):
                try:
                    number = float(cell.replace(",", "").removesuffix("%"))
                except ValueError:
                    continue
                yield Place(title, label, heading), number


def compare(part: str, ours: Checkout, theirs: Checkout, rounds: int) -> None:
    """Print the median of each figure in both checkouts, and ours divided by theirs."""
    here: dict[Place, list[float]] = defaultdict(list)
    there: dict[Place, list[float]] = defaultdict(list)
    turns = [(ours, here), (theirs, there)]
    start = time.monotonic()
    for _ in range(rounds):
        for checkout, figures in turns:
            command = [checkout.python, "-m", "benchmarks.speed", part]
            output = subprocess.check_output(command, cwd=checkout.root, text=True)
            for place, number in read_figures(output):
                figures[place].append(number)
        turns.reverse()  # So that neither always meets the machine as the other left it.

    tables = defaultdict(list)
    for place in here | there:
        tables[place.title].append([place.row, place.column, *_cells(here[place], there[place])])
    for title, rows in tables.items():
        table(title, ["row", "figure", "this checkout", "the other", "this over the other"], rows)
    print(f"`{part}` took {time.monotonic() - start:.0f} s.\n", flush=True)


def _told_apart(labels: list[str]) -> Iterator[str]:
    """Yield the labels, with a number after each that has come before."""
    seen: Counter[str] = Counter()
    for label in labels:
        seen[label] += 1
        yield label if seen[label] == 1 else f"{label} ({seen[label]})"


def _cells(ours: list[float], theirs: list[float]) -> list[str]:
    """Return both medians and their ratio. A figure that one checkout lacks is a dash."""
    cells = [f"{median(numbers):,.10g}" if numbers else "-" for numbers in (ours, theirs)]
    comparable = ours and theirs and median(theirs) != 0
    return [*cells, f"{median(ours) / median(theirs):.2f}" if comparable else "-"]
