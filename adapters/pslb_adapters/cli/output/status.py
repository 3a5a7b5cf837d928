"""A status in the terminal."""

from collections.abc import Sequence

import msgspec

from pslb_stream import Status
from pslb_stream.report.phrases import label, level, percent
from pslb_stream.status import PeriodStatus, Slot
from pslb_stream.support.times import spoken

from .comparisons import print_comparisons
from .console import print_table, say

# With more arms than this, a table of periods shows only the best.
_MOST_COLUMNS = 4
_MOST_SLOTS = 24
_MOST_PERIODS = 7
_STYLES = {"ship": "bold green", "keep": "bold green", "stop": "bold red"}


def print_status(status: Status, verbose: bool = False) -> None:
    """Print what to do, then the numbers, then the doubts, and then how it came about."""
    advice = status.recommendation
    if not status.metrics:  # From a service of an earlier release.
        say(status.summary, "bold")
        print_warnings(status)
        return
    steered = status.exposure != 1 or status.phase != 1 or status.serve or status.dropped
    if steered or status.state != "running":
        state = describe_state(
            status.state, status.exposure, status.phase, status.serve, status.dropped
        )
        say(state, "bold")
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
    say()
    say(_closing_line(status))


def describe_state(
    state: str, exposure: float, phase: int, serving: str | None, dropped: Sequence[str]
) -> str:
    """Return sentences on how a live experiment has been steered.

    >>> describe_state("running", 0.5, 2, None, ["c"])
    'Running, in phase 2, with 50% of the new units entering. Dropped: c.'
    """
    text = state.title()
    if phase > 1:
        text += f", in phase {phase}"
    if state == "running" and not serving:
        text += f", with {100 * exposure:g}% of the new units entering"
    if serving and state != "archived":
        text += f". Everyone gets {serving}"
    if dropped:
        text += f". Dropped: {', '.join(dropped)}"
    return text + "."


def _closing_line(status: Status) -> str:
    text = f"{status.events:,} events"
    if span := " to ".join(spoken(time) for time in (status.start, status.time) if time):
        text += f" from {span}"
    if decision := status.decision:
        day = f"on {spoken(decision.time)}, " if decision.time else ""
        text += f". Decided {day}at event {decision.events:,}"
    text += f". Changepoints: {status.changepoint_count:,}."
    text += f" Epsilon {status.epsilon:g}, delta {status.delta:g}."
    if rejected := ", ".join(f"{count:,} {cause}" for cause, count in status.rejected.items()):
        text += f" Rejected: {rejected}."
    return text


def print_warnings(status: Status) -> None:
    """Print the warnings that do not hold the answer."""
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
        if verdict.arm and verdict.approximate:
            answer += " (approximate)"
        say(f"{verdict.question} {answer}", "bold")
        say(verdict.note)


def _print_calendar(status: Status, verbose: bool) -> None:
    """Print the latest periods, and the slots of the cycle once there are periods enough."""
    if status.calendar is None or not status.events:
        return
    periods, unit = status.calendar.periods, status.calendar.unit
    if verbose or len(periods) > 1:
        heading = f"latest {unit}s" if len(periods) > _MOST_PERIODS else unit
        _print_means(status, heading, [(_period_label(p), p) for p in periods[-_MOST_PERIODS:]])
    if left_out := [p for p in periods[:-_MOST_PERIODS] if p.state not in ("counted", "open")]:
        example = _period_label(left_out[0])
        say(f"  Earlier {unit}s that do not count: {len(left_out)}, such as {example}.", "dim")
    slots = [slot for slot in status.slots if slot.events]
    if slots and (verbose or len(periods) > _MOST_PERIODS):
        _print_means(status, "slot", [(slot.name, slot) for slot in slots[:_MOST_SLOTS]])
        if len(slots) > _MOST_SLOTS:
            say(f"  and {len(slots) - _MOST_SLOTS} more slots; --json lists them all.", "dim")


def _period_label(period: PeriodStatus) -> str:
    start = spoken(period.start)
    return start if period.state == "counted" else f"{start} ({period.state})"


def _print_means(
    status: Status, heading: str, rows: Sequence[tuple[str, Slot | PeriodStatus]]
) -> None:
    """Print a table of labelled periods or slots, with the arms' means and lifts in each."""
    names = [arm.name for arm in status.arms]
    metric = status.metrics[0]

    def mean_and_lift(row: Slot | PeriodStatus, arm: str | None) -> str:
        mean = row.means.get(arm or "")
        control_mean = row.means.get(status.control or "")
        if mean is None:
            return "-"
        if arm == status.control or not control_mean:
            return level(metric, mean)
        return f"{level(metric, mean)} ({percent((mean - control_mean) / abs(control_mean))})"

    few = len(names) <= _MOST_COLUMNS
    cells = []
    for name, row in rows:
        if few:
            means = [mean_and_lift(row, arm) for arm in names]
        else:
            means = [row.best or "-", mean_and_lift(row, row.best)]
        cells.append([name, f"{row.events:,}", *means])
    say()
    print_table([heading, "events", *(names if few else ["best arm", label(metric)])], cells)


def _print_regimes(status: Status) -> None:
    rows = []
    for regime in status.regimes:
        name = str(regime.id)
        if regime.id == status.current_regime:
            name += " (current)"
        if regime.rare:
            name += " (rare)"
        best = regime.winner or regime.best
        mean = level(status.metrics[0], regime.means[best]) if best else "-"
        arm = f"{best} (decided)" if regime.winner else best or "-"
        rows.append([name, arm, mean, f"{regime.share:.1%}"])
    print_table(["regime", "best arm", "its mean", "share"], rows, words=2)
    latest = "; ".join(
        spoken(point.time) if point.time else f"event {point.event:,}"
        for point in status.changepoints[-3:]
    )
    if latest:
        say(f"  The latest changes came near {latest}.")
