"""Showing results: on standard output, with progress and logs on standard error."""

import logging
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pslb_stream import Status

_MOST_ARMS = 20


def printable(text: str) -> str:
    """Keep users' text from steering the terminal, or from failing on one that lacks a letter."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "", style: str = "", *, log: bool = False) -> None:
    """Lines are wrapped on a terminal, and left whole for other programs."""
    console = Console(stderr=log)
    console.print(Text(printable(text), style), soft_wrap=not console.is_terminal)


def print_json(value: Any) -> None:
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
    sys.stdout.flush()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> None:
    """The first `words` columns hold words, and the rest numbers."""
    table, console = Table(box=None, header_style="dim", padding=(0, 0, 0, 2)), Console()
    for place, heading in enumerate(headings):
        table.add_column(
            Text(heading), justify="left" if place < words else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    (console if console.is_terminal else Console(width=160)).print(table)


def progress_bars() -> Progress:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("pslb").setLevel(logging.INFO)
    # The client logs every failed attempt to reconnect. pslb reports an outage once.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)


def print_status(status: Status) -> None:
    for notice in status.warnings:
        say(f"Warning ({notice.code}): {notice.message}", "yellow")
    if status.warnings:
        say()
    say(status.summary, "bold green" if status.decision else "bold")
    decided = f"; decided at event {status.decision.events:,}" if status.decision else ""
    say(f"{status.events:,} events{decided}. Epsilon {status.epsilon:g}, delta {status.delta:g}.")
    for verdict in filter(None, msgspec.structs.astuple(status.verdicts)):
        answer = verdict.arm or (
            f"open ({verdict.progress:.0%} of the way)" if verdict.progress < 1 else "decided"
        )
        say()
        say(
            f"{verdict.question} "
            f"{answer}{' (approximate)' if verdict.arm and verdict.approximate else ''}",
            "bold",
        )
        say(verdict.note)
    say()
    _print_arms(status)
    if status.regimes:
        say()
        _print_regimes(status)
    if status.rejected:
        say()
        say(
            "Rejected: "
            + ", ".join(f"{count:,} {cause}" for cause, count in status.rejected.items())
        )


def _number(value: float | None, status: Status) -> str:
    """With enough decimals to see a difference of epsilon."""
    digits = min(12, max(0, 1 - math.floor(math.log10(status.epsilon))))
    return "-" if value is None else f"{value:.{digits}f}"


def _print_arms(status: Status) -> None:
    sign = -1 if status.goal == "max" else 1
    arms = sorted(status.arms, key=lambda arm: math.inf if arm.mean is None else sign * arm.mean)
    print_table(
        ["arm", "events", "mean", "interval"],
        (
            [
                arm.name,
                f"{arm.events:,}",
                _number(arm.mean, status),
                f"{_number(arm.lower, status)} to {_number(arm.upper, status)}",
            ]
            for arm in arms[:_MOST_ARMS]
        ),
    )
    if len(arms) > _MOST_ARMS:
        say(f"  and {len(arms) - _MOST_ARMS} more arms; --json lists them all.", "dim")


def _print_regimes(status: Status) -> None:
    rows = []
    for regime in status.regimes:
        best = regime.winner or regime.best
        marks = " (current)" * (regime.id == status.current_regime) + " (rare)" * regime.rare
        mean = _number(regime.means[best] if best else None, status)
        rows.append(
            [
                f"{regime.id}{marks}",
                (best or "-") + " (decided)" * bool(regime.winner),
                mean,
                f"{regime.share:.1%}",
            ]
        )
    print_table(["regime", "best arm", "its mean", "share"], rows, words=2)
    latest = ", ".join(f"{point.event:,}" for point in status.changepoints[-5:])
    say(
        f"  Changepoints: {status.changepoint_count:,}"
        + (f", the latest near events {latest}." if latest else ".")
    )
