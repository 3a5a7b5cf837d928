"""What `--verbose` adds to a status: the proved verdicts, the calendar and the kinds of day."""

from collections.abc import Sequence

import msgspec

from pslb_stream import Status
from pslb_stream.report.phrases import label, level, percent
from pslb_stream.status import PeriodStatus, Slot
from pslb_stream.support.times import WEEKDAYS, spoken

from ...monitoring.overview import STRONGER_CLAIM
from .console import print_table, say

# With more arms than this, a table of periods shows only the best.
_MOST_COLUMNS = 4
_MOST_SLOTS = 24
_MOST_PERIODS = 7


def print_details(status: Status, proved_leads: bool) -> None:
    """Print how the answer came about, and the proved verdicts beside it."""
    if not status.held:
        _print_verdicts(status, proved_leads)
    _print_calendar(status)
    print_kinds_of_day(status)
    say()
    say(
        f"Changepoints: {status.changepoint_count:,}. "
        f"Epsilon {status.epsilon:g}, delta {status.delta:g}."
    )


def _print_verdicts(status: Status, proved_leads: bool) -> None:
    say()
    if proved_leads:
        say(status.summary)
    else:
        say(f"The stronger claim. {STRONGER_CLAIM}")
    for verdict in filter(None, msgspec.structs.astuple(status.verdicts)):
        answer = verdict.arm or (
            f"open ({verdict.progress:.0%} of the way)" if verdict.progress < 1 else "decided"
        )
        say()
        if verdict.arm and verdict.approximate:
            answer += " (approximate)"
        say(f"{verdict.question} {answer}", "bold")
        say(verdict.note)


def _print_calendar(status: Status) -> None:
    """Print the latest periods, and the slots of the cycle."""
    if status.calendar is None or not status.events:
        return
    periods, unit = status.calendar.periods, status.calendar.unit
    heading = f"latest {unit}s" if len(periods) > _MOST_PERIODS else unit
    _print_means(status, heading, [(_period_label(p), p) for p in periods[-_MOST_PERIODS:]])
    if left_out := [p for p in periods[:-_MOST_PERIODS] if p.state not in ("counted", "open")]:
        example = _period_label(left_out[0])
        say(f"  Earlier {unit}s that do not count: {len(left_out)}, such as {example}.", "dim")
    if slots := [slot for slot in status.slots if slot.events]:
        heading = "weekday" if slots[0].name in WEEKDAYS else "time"
        _print_means(status, heading, [(slot.name, slot) for slot in slots[:_MOST_SLOTS]])
        if len(slots) > _MOST_SLOTS:
            say(f"  and {len(slots) - _MOST_SLOTS} more; --json lists them all.", "dim")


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
    print_table([heading, "users", *(names if few else ["best arm", label(metric)])], cells)


def print_kinds_of_day(status: Status) -> None:
    """Print the regimes that the tracker has told apart, and when the latest changes came."""
    if not status.regimes:
        return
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
    say()
    print_table(["kind of day", "best arm", "its mean", "share"], rows, words=2)
    latest = "; ".join(
        spoken(point.time) if point.time else f"user {point.event:,}"
        for point in status.changepoints[-3:]
    )
    if latest:
        say(f"  The latest changes came near {latest}.")
