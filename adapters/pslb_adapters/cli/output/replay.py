"""A replay in the terminal: its progress, and then its result."""

import signal
import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pslb_stream import Batch, PslbError, Status, run
from pslb_stream.status import leading_answer

from ...monitoring.watch import Watch
from ...tasks.replay import Analysis, each_part, numbered
from ...tasks.settings import ReplaySettings
from .console import ProgressBars, command_with, print_json, say, tell

_TICK_SECONDS = 5
_REGIME_HINT = (
    "For a long-run verdict, pass --max-regime with the longest that one set of conditions can "
    "last, as a number of users. With a column of dates or times (--time) you need not."
)
_MANY_HINT = (
    "Each of these {} results may be wrong with the chance delta. If you will act on whichever "
    "looks best, divide --delta by their number."
)
_CALENDAR_HINT = (
    "If conditions change with the calendar, --period 1d --cycle 1w gives a long-run verdict "
    "soonest, and the safe gap."
)


@dataclass(frozen=True)
class _ReplayResult:
    """All that is printed about a replay, taken while its temporary files are still open."""

    status: Status
    notes: list[str]
    main_notes: list[str]
    # The flags with which the answer would not be held.
    remedy: dict[str, str]
    hint: str | None

    @classmethod
    def of(cls, analysis: Analysis) -> "_ReplayResult":
        status = analysis.status()
        remedy = analysis.log.remedy(status) if analysis.log else {}
        hint = _long_run_hint(analysis, status)
        return cls(status, analysis.notes, analysis.main_notes, remedy, hint)


def show_replay(
    logs: Sequence[str], settings: ReplaySettings, watch: Watch, as_json: bool, verbose: bool
) -> None:
    """Replay the logs as one experiment, and print its status."""
    options = settings.options
    with ExitStack() as stack, ProgressBars() as bars:
        files = [name for name in (*logs, *options.outcomes) if name != "-" and "://" not in name]
        size = sum(Path(name).stat().st_size for name in files)
        analysis = Analysis(
            logs, options, settings.declared, stack, bars.add("Reading", size or None)
        )
        show_progress = bars.add("Replaying", analysis.log.events if analysis.log else None)
        ticker = _FollowingTicker()
        if analysis.log and options.follow:
            stopping = analysis.log.stopping
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: stopping.set())

        def on_batch(batch: Batch) -> None:
            show_progress(analysis.engine.events)
            watch.update(analysis.engine.events, analysis.status)
            if options.follow and not np.size(batch.arms):
                bars.stop()
                ticker.show(analysis.status())

        run(analysis.source, analysis.engine, on_batch=on_batch)
        result = _ReplayResult.of(analysis)
    # Before printing, which ends the process if a pipe has closed.
    watch.finish(result.status, ", ".join(Path(name).name for name in logs), result.notes)
    if as_json:
        print_json(result.status)
    _print_result(result, as_json, verbose)


def show_each(logs: Sequence[str], settings: ReplaySettings, as_json: bool, verbose: bool) -> None:
    """Replay the rows of each value of `--by`, and print a status for each.

    What they would all say under their tables is said once, at the end.
    """
    by = settings.options.by

    def run_part(number: int, value: str, analysis: Analysis) -> _ReplayResult:
        report = settings.report and numbered(settings.report, number, value)
        watch = Watch(False, report, tell)
        engine = analysis.engine
        run(
            analysis.source, engine, on_batch=lambda _: watch.update(engine.events, analysis.status)
        )
        result = _ReplayResult.of(analysis)
        watch.finish(result.status, f"{by} = {value}", result.notes)
        return result

    results = dict(each_part(logs, settings.options, settings.declared, run_part))
    shared = [] if verbose or as_json else _shared_remarks(results.values())
    for value, found in results.items():
        say(f"{by} = {value}", "bold underline", log=as_json)
        if isinstance(found, PslbError):
            say(f"No result: {found}", "yellow", log=as_json)
        else:
            _print_result(found, as_json, verbose, shared)
        say(log=as_json)
    if as_json:
        print_json({value: _as_json(found) for value, found in results.items()})
    if shared:
        say(f"For every {by}: {' '.join(shared)}")
    if len(results) > 1:
        say(_MANY_HINT.format(len(results)), log=as_json)


def _as_json(found: _ReplayResult | PslbError) -> Status | dict[str, str]:
    return {"error": str(found)} if isinstance(found, PslbError) else found.status


def _shared_remarks(results: Iterable[_ReplayResult | PslbError]) -> list[str]:
    """Return the remarks that all the results have, if there are several."""
    from .status import remarks

    first, *others = (
        remarks(each.status, each.main_notes) for each in results if isinstance(each, _ReplayResult)
    )
    return [text for text in first if others and all(text in other for other in others)]


def _print_result(
    result: _ReplayResult, as_json: bool, verbose: bool, left_out: Collection[str] = ()
) -> None:
    """Print the status with its notes, or under `--json` all the notes, on standard error."""
    if not as_json:
        from .status import print_status

        notes = result.notes if verbose else result.main_notes
        print_status(result.status, verbose, notes, left_out)
    elif result.notes:
        say(log=True)
        for paragraph in result.notes if verbose else [" ".join(result.notes)]:
            say(paragraph, "dim", log=True)
    if result.remedy:
        say(log=as_json)
        # It is to be copied, so it stays on one line.
        say(f"Try: {command_with(result.remedy)}", "bold", log=as_json, wrap=False)
    if result.hint and (verbose or as_json):
        say(log=as_json)
        say(result.hint, log=as_json)


def _long_run_hint(analysis: Analysis, status: Status) -> str | None:
    """Return what to pass for a long-run verdict, if that is all that the log lacks."""
    if status.held or status.calendar or status.decision or status.plan:
        return None
    totals = analysis.log is not None and analysis.log.kind == "totals"
    ambiguous = any(warning.code == "ambiguous_dates" for warning in status.warnings)
    if totals or ambiguous or "no_order" in status.verdicts.observed.caveats:
        return None
    if status.time:
        return _CALENDAR_HINT
    return _REGIME_HINT if analysis.engine.experiment.regimes.max_length is None else None


class _FollowingTicker:
    """Prints a followed file's headline when it changes, and every few seconds as it grows."""

    def __init__(self) -> None:
        self._headline = ""
        self._events = 0
        self._shown_at = 0.0

    def show(self, status: Status) -> None:
        headline = leading_answer(status).headline
        due = status.events > self._events and time.monotonic() > self._shown_at + _TICK_SECONDS
        if due or headline != self._headline:
            self._headline = headline
            self._events = status.events
            self._shown_at = time.monotonic()
            say(f"{status.events:,} users: {headline}", log=True)
