"""A status in the terminal."""

from collections.abc import Sequence

import msgspec

from pslb_stream import Status
from pslb_stream.report.phrases import label, level, percent
from pslb_stream.status import PeriodStatus, Slot
from pslb_stream.support.times import spoken

from .comparisons import print_comparisons
from .console import print_table, say

_MOST_COLUMNS, _MOST_SLOTS, _MOST_PERIODS = 4, 24, 7
_STYLES = {"ship": "bold green", "keep": "bold green", "stop": "bold red"}


def print_status(status: Status, verbose: bool = False) -> None:
    """What to do, then the numbers, then the doubts, and then how it came about."""
    advice = status.recommendation
    if not status.metrics:  # From a service of an earlier release.
        say(status.summary, "bold")
        print_warnings(status)
        return
    state = status.state, status.exposure, status.phase, status.serve, status.dropped
    if state != ("running", 1, 1, None, ()):
        say(describe_state(*state), "bold")
    if status.held:
        _print_holds(status)
    else:
        say(advice.headline, _STYLES.get(advice.action, "bold"))
        say(advice.reason)
    if status.events:
        say()
        print_comparisons(status)
    print_warnings(status)
    if verbose and not status.held:
        _print_verdicts(status)
    _print_calendar(status, verbose)
    if status.regimes and (verbose or len(status.regimes) > 1):
        say()
        _print_regimes(status)
    decided = ""
    if decision := status.decision:
        day = f"on {spoken(decision.time)}, " if decision.time else ""
        decided = f". Decided {day}at event {decision.events:,}"
    span = " to ".join(spoken(time) for time in (status.start, status.time) if time)
    rejected = ", ".join(f"{count:,} {cause}" for cause, count in status.rejected.items())
    say()
    say(
        f"{status.events:,} events{f' from {span}' * bool(span)}{decided}. "
        f"Changepoints: {status.changepoint_count:,}. "
        f"Epsilon {status.epsilon:g}, delta {status.delta:g}."
        + f" Rejected: {rejected}."
        * bool(rejected)
    )


def describe_state(
    state: str, exposure: float, phase: int, serving: str | None, dropped: Sequence[str]
) -> str:
    ramped = state == "running" and not serving
    return (
        f"{state.title()}{f', in phase {phase}' * (phase > 1)}"
        + f", with {100 * exposure:g}% of the new units entering" * ramped
        + f". Everyone gets {serving}" * (bool(serving) and state != "archived")
        + f". Dropped: {', '.join(dropped)}" * bool(dropped)
        + "."
    )


def print_warnings(status: Status) -> None:
    others = [notice for notice in status.warnings if notice.code not in status.held]
    if others:
        say()
    for notice in others:
        say(f"Warning ({notice.code}): {notice.message}", "yellow")


def _print_holds(status: Status) -> None:
    for notice in status.warnings[: len(status.held)]:
        say(f"Held ({notice.code}): {notice.message}", "bold red")
    flags = " ".join(f"--accept {code}" for code in status.held)
    say(f"There is no verdict. If this is a false alarm, pass {flags} to replay or serve.")


def _print_verdicts(status: Status) -> None:
    say()
    say(status.summary)
    for verdict in filter(None, msgspec.structs.astuple(status.verdicts)):
        answer = verdict.arm or (
            f"open ({verdict.progress:.0%} of the way)" if verdict.progress < 1 else "decided"
        )
        say()
        hedge = " (approximate)" * bool(verdict.arm and verdict.approximate)
        say(f"{verdict.question} {answer}{hedge}", "bold")
        say(verdict.note)


def _print_calendar(status: Status, verbose: bool) -> None:
    if status.calendar is None or not status.events:
        return
    names, metric = [arm.name for arm in status.arms], status.metrics[0]
    few = len(names) <= _MOST_COLUMNS

    def cell(row: Slot | PeriodStatus, arm: str | None) -> str:
        mean, base = row.means.get(arm or ""), row.means.get(status.control or "")
        lift = f" ({percent((mean - base) / abs(base))})" if base and mean is not None else ""
        return "-" if mean is None else level(metric, mean) + lift * (arm != status.control)

    def cells(row: Slot | PeriodStatus) -> list[str]:
        means = [cell(row, n) for n in names] if few else [row.best or "-", cell(row, row.best)]
        return [f"{row.events:,}", *means]

    headings = ["events", *(names if few else ["best arm", label(metric)])]
    periods, unit = status.calendar.periods, status.calendar.unit
    if verbose or len(periods) > 1:
        say()
        print_table(
            [f"latest {unit}s" if len(periods) > _MOST_PERIODS else unit, *headings],
            (
                [spoken(p.start) + f" ({p.state})" * (p.state != "counted"), *cells(p)]
                for p in periods[-_MOST_PERIODS:]
            ),
        )
    if left_out := [p for p in periods[:-_MOST_PERIODS] if p.state not in ("counted", "open")]:
        first = f"{spoken(left_out[0].start)} ({left_out[0].state})"
        say(f"  Earlier {unit}s that do not count: {len(left_out)}, such as {first}.", "dim")
    slots = [slot for slot in status.slots if slot.events]
    if slots and (verbose or len(periods) > _MOST_PERIODS):
        say()
        print_table(["slot", *headings], ([s.name, *cells(s)] for s in slots[:_MOST_SLOTS]))
        if len(slots) > _MOST_SLOTS:
            say(f"  and {len(slots) - _MOST_SLOTS} more slots; --json lists them all.", "dim")


def _print_regimes(status: Status) -> None:
    rows = []
    for regime in status.regimes:
        best = regime.winner or regime.best
        marks = " (current)" * (regime.id == status.current_regime) + " (rare)" * regime.rare
        mean = level(status.metrics[0], regime.means[best]) if best else "-"
        rows.append(
            [
                f"{regime.id}{marks}",
                (best or "-") + " (decided)" * bool(regime.winner),
                mean,
                f"{regime.share:.1%}",
            ]
        )
    print_table(["regime", "best arm", "its mean", "share"], rows, words=2)
    latest = "; ".join(
        spoken(point.time) if point.time else f"event {point.event:,}"
        for point in status.changepoints[-3:]
    )
    if latest:
        say(f"  The latest changes came near {latest}.")
