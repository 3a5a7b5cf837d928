"""A status in the terminal: what to do, the table, what was assumed, and any warning."""

from collections.abc import Collection, Sequence

from pslb_stream import Status
from pslb_stream.diagnostics.causes import causes_in_words
from pslb_stream.report.phrases import users
from pslb_stream.support.times import spoken

from ...monitoring.overview import Overview, plan_progress
from .comparisons import print_comparisons
from .console import print_table, say
from .details import print_details, print_kinds_of_day

_STYLES = {"ship": "bold green", "keep": "bold green", "stop": "bold red", "fix": "bold red"}


def print_status(
    status: Status, verbose: bool = False, notes: Sequence[str] = (), left_out: Collection[str] = ()
) -> None:
    """Print the answer, with how the experiment has been steered, if it has."""
    print_answer(status, verbose, notes, left_out, _steering(status))


def print_answer(
    status: Status,
    verbose: bool = False,
    notes: Sequence[str] = (),
    left_out: Collection[str] = (),
    steering: Sequence[str] = (),
) -> None:
    """Print what to do, any sentence on `steering`, and then the evidence."""
    overview = Overview.of(status)
    if not status.metrics:  # From a service of an earlier release.
        say(status.summary, "bold")
        for text in steering:
            say(text)
        for line in _warning_lines(overview, verbose):
            say(line, "yellow")
        return
    say(overview.headline, _STYLES.get(overview.action, "bold"))
    sentences = overview.sentences
    if status.held:
        _print_holds(status)
        sentences = [overview.plan] if overview.plan else []
    for text in (*sentences, *steering):
        say(text)
    print_evidence(status, verbose, notes, left_out)


def print_evidence(
    status: Status,
    verbose: bool = False,
    notes: Sequence[str] = (),
    left_out: Collection[str] = (),
    only: str | None = None,
) -> None:
    """Print the table, what was assumed and the warnings.

    Args:
        status: Where the experiment stands.
        verbose: Whether to add how the answer came about, and the proved verdicts.
        notes: How a log was read.
        left_out: Those of the `remarks` that the caller says itself.
        only: The one arm to show beside the control.
    """
    overview = Overview.of(status)
    if status.events:
        say()
        print_comparisons(status, overview, only)
    if verbose:
        print_details(status, proved_leads=overview.kind == "proved")
    elif status.target == "per-regime":  # Its answers are in this table.
        print_kinds_of_day(status)
    if status.events or status.rejected or notes:
        say()
        if overview.assumption and overview.assumption not in left_out:
            say(overview.assumption)
        print_notes([_extent(status, overview), *(n for n in notes if n not in left_out)], verbose)
    if warnings := [line for line in _warning_lines(overview, verbose) if line not in left_out]:
        say()
        for line in warnings:
            say(line, "yellow")


def remarks(status: Status, notes: Sequence[str]) -> list[str]:
    """Return what is said under a status's table by default, which others may have in common."""
    overview = Overview.of(status)
    said = [overview.assumption, *notes, *_warning_lines(overview, verbose=False)]
    return [text for text in said if text]


def print_notes(notes: Sequence[str], verbose: bool, log: bool = False) -> None:
    """Print notes as one paragraph, or under `--verbose` each by itself."""
    for paragraph in notes if verbose else [" ".join(notes)]:
        say(paragraph, "dim", log=log)


def print_listing(statuses: Sequence[Status]) -> None:
    """Print a row for each experiment."""
    rows = []
    for status in statuses:
        overview = Overview.of(status)
        if status.plan is not None:
            progress = plan_progress(status.plan)
        else:
            progress = f"{status.progress:.0%}" if overview.kind == "proved" else ""
        warnings = len(status.held) + len(overview.warnings)
        names = [status.experiment, status.state, overview.headline]
        rows.append([*names, f"{status.events:,}", progress, str(warnings)])
    print_table(["experiment", "state", "answer", "users", "progress", "warnings"], rows, words=3)


def describe_state(
    state: str, exposure: float, phase: int, serving: str | None, dropped: Sequence[str]
) -> str:
    """Return sentences on how a live experiment has been steered.

    >>> describe_state("running", 0.5, 2, None, ["c"])
    'Running, in phase 2, with 50% of the new users entering. Dropped: c.'
    """
    text = state.title()
    if phase > 1:
        text += f", in phase {phase}"
    if state == "running" and not serving:
        text += f", with {100 * exposure:g}% of the new users entering"
    if serving and state != "archived":
        text += f". Everyone gets {serving}"
    if dropped:
        text += f". Dropped: {', '.join(dropped)}"
    return text + "."


def _steering(status: Status) -> list[str]:
    """Return a sentence on how the experiment has been steered, unless there is nothing to add."""
    steered = status.phase != 1 or status.serve or status.dropped
    is_told = status.state == "ended" and status.plan and status.plan.state == "ended early"
    is_usual = status.state == "running" and status.exposure == 1
    if not steered and (is_told or is_usual):
        return []
    text = describe_state(status.state, status.exposure, status.phase, status.serve, status.dropped)
    verb = "has" if status.state == "ended" else "is"
    return [f"The experiment {verb} {text[0].lower()}{text[1:]}"]


def _extent(status: Status, overview: Overview) -> str:
    """Say what the answer rests on, and what was left out."""
    text = users(status.events)
    if span := " to ".join(spoken(time) for time in (status.start, status.time) if time):
        text += f" from {span}"
    # Beside a conclusion, a proved decision would read as a second answer.
    if (decision := status.decision) and overview.kind == "proved":
        day = f"on {spoken(decision.time)}, " if decision.time else ""
        text += f". Decided {day}after {decision.events:,} users"
    elif decision and decision.time and status.plan:  # The plan's sentence gives the users.
        text += f". Decided on {spoken(decision.time)}"
    if status.rejected:
        text += f". Not counted: {causes_in_words(status.rejected)}"
    return text + "."


def _warning_lines(overview: Overview, verbose: bool) -> list[str]:
    notices = (*overview.warnings, *overview.proved_warnings) if verbose else overview.warnings
    return [f"Warning ({notice.code}): {notice.message}" for notice in notices]


def _print_holds(status: Status) -> None:
    for notice in status.warnings[: len(status.held)]:
        say(f"Held ({notice.code}): {notice.message}", "red")
    flags = " ".join(f"--accept {code}" for code in status.held)
    say(f"There is no verdict. If this is a false alarm, pass {flags} to replay or serve.")
