"""A log as a source of events. `Replay._prepare` is the path that its rows take."""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import tzinfo
from typing import Any

import numpy as np
from msgspec.structs import replace

from pslb_stream import Batch, PslbError, Status
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.diagnostics.standing import Standing
from pslb_stream.findings import Finding
from pslb_stream.report.assessment import with_warnings, without_order
from pslb_stream.report.recommendation import misnamed_arms
from pslb_stream.spec.experiment import zone_of
from pslb_stream.stats.clock import QUORUM
from pslb_stream.support.times import iso

from ..errors import InputError, Question
from ..formats.csv_log import EXPORTED_COLUMNS
from .batching import Batcher, slices
from .commentary import Commentary
from .dates import TimeSpan, unix_seconds
from .infer.declared import (
    choose_layout,
    metrics_by_role,
    provisional_experiment,
    with_service_defaults,
)
from .infer.experiment import ExperimentInference
from .loading import LoadedTables, Progress, read_tables
from .options import LogOptions
from .ordering import LogEvents, order_events
from .parts import LogPart
from .spool import Chunk, pick
from .steering import (
    NEEDS_TIMES,
    by_time_alone,
    end_of_input,
    needs_times,
    stated_steering,
    without_earlier_drops,
)
from .tables.table import POLL_SECONDS

# Enough for a smooth progress bar and chart.
_BATCHES = 150
_LEAST_BATCH_SIZE = 256


class Replay:
    """Reads a log once, works out what `declared` leaves open, and then yields its events.

    `declared` has the keys of an experiment file. Temporary files last as long as `stack`. A
    followed file gives an empty batch while it is idle, and ends when `stopping` is set.

    Attributes:
        experiment: The complete experiment.
        events: How many events the log has come to.
        kind: Whether its rows are "events", "units" or "totals".
        steering: Its ramps, pauses, drops and end.
        window: For how many seconds after an event its outcomes were awaited, if there is a limit.
        outcomes_end: Up to which Unix time they were counted, where there is no window.
    """

    def __init__(
        self,
        part: LogPart,
        options: LogOptions,
        declared: dict[str, Any],
        stack: ExitStack,
        on_read: Progress = lambda size: None,
    ) -> None:
        self.stopping = threading.Event()
        self._options = options
        self._stack = stack
        self._commentary = Commentary()
        declared = without_earlier_drops(declared, part.tables[0], options.steering)
        self._is_export = set(part.tables[0].header) >= EXPORTED_COLUMNS
        self._layout = choose_layout(part, options, declared, self._commentary)
        self.kind = self._layout.kind
        self._reached = -math.inf
        self._losses: tuple[int, Rejections] | None = None
        # The likeliest answers are tried first, so that everything can be asked at once.
        questions = self._layout.questions
        try:
            self._prepare(with_service_defaults(declared, self._layout), on_read)
        except Question as later:
            raise Question.merged([*questions, later]) from None
        except PslbError:
            if not questions:
                raise
            raise Question.merged(questions) from None
        if questions:
            holds = [each.code for each in self._commentary.findings if each.effect == "hold"]
            raise Question.merged([*questions, Question("", **self._remedy_for(holds))])

    def _prepare(self, declared: dict[str, Any], on_read: Progress) -> None:
        options, layout, commentary = self._options, self._layout, self._commentary
        provisional = provisional_experiment(declared)
        zone = zone_of(provisional)

        # Read, validate and de-duplicate.
        arms = provisional.names if "arms" in declared else None
        metrics = metrics_by_role(provisional)
        tables = self._tables = read_tables(layout, options, arms, metrics, self._stack, on_read)
        commentary.notes[:0] = self._describe_tables(tables)
        self._read_steering(declared, zone)

        # Attribute outcomes to units, or bring totals to sums.
        events, declared = self._as_events(declared, zone)
        self.events, self.outcomes_end = events.count, events.outcomes_end
        self._delays, self._reporting = events.delays, events.reporting

        # Order.
        self._ordered = order_events(events, tables.main, self._stack, commentary)

        # Infer what is left open.
        inference = ExperimentInference(
            tables, self._ordered, options, layout.log.labels, commentary
        )
        self._inferred = inference.complete(declared, self.steering)
        self.experiment = self._inferred.experiment
        # Rows that a followed file gains are held to the inferred range.
        tables.main.reader.metrics = metrics_by_role(self.experiment)
        self._check_shape()

        # Batch. The caller then assesses each status, with `findings` and `rejections`.
        self._batcher = Batcher(self._inferred, self._ordered.dated)
        self._is_final = self._ends_with_the_log()
        # A status may be read after the ledger's file has gone.
        self._stack.callback(self.rejections)

    @property
    def notes(self) -> list[str]:
        """How the log was read, where that could change the answer."""
        return self._commentary.notes

    @property
    def details(self) -> list[str]:
        """What else was inferred."""
        return self._commentary.details

    @property
    def has_order(self) -> bool:
        """Whether the events come in the order in which they happened, and not in a random one."""
        return self._ordered.no_order is None

    def batches(self, position: int | None = None) -> Iterator[Batch]:
        """Yield the events after `position`, which is a number of rows."""
        seen, size = 0, max(self.events // _BATCHES, _LEAST_BATCH_SIZE)
        for chunk in self._chunks():
            if chunk is None:
                yield Batch([], [], position=seen)
                continue
            for piece in slices(chunk, size):
                skipped = min(max((position or 0) - seen, 0), len(piece["arm"]))
                batch = self._batcher.batch(pick(piece, slice(skipped, None)), seen + skipped)
                seen = batch.position
                self._reached = max(self._reached, self._place_after(piece, seen))
                if self._reporting is not None:
                    self._reporting.add(piece)
                yield batch
        if self._is_final:
            yield Batch([], [], position=seen, final=True)

    def rejections(self, so_far: bool = False) -> Rejections:
        """Return what the log left out. `so_far` limits the losses to the batches yielded yet."""
        ledger = self._tables.ledger
        counts = self._tables.bad_rows.counts + ledger.left_out
        counts["arm_absent"] = self._batcher.arm_absent
        if so_far:
            return Rejections(dict(counts), ledger.losses(self.experiment, self._reached).losses)
        if self._losses is None or self._losses[0] != len(ledger):
            self._losses = len(ledger), ledger.losses(self.experiment)
        return Rejections(dict(counts), self._losses[1].losses)

    def with_remarks(self, status: Status) -> Status:
        """Return the engine's status with what it cannot know of how the log was read."""
        no_order, assumed = self._ordered.no_order, self._inferred.calendar.assumed
        if no_order is not None:  # What else the engine made of a made-up order means nothing.
            kept = (*status.held, "sample_ratio_mismatch", "capped", "heavy_tail")
            status = replace(status, warnings=tuple(w for w in status.warnings if w.code in kept))
        status = self._with_short_span(self._with_misnamed_arms(status))
        found = self._commentary.findings
        remarks = [each for each in found if each.effect == "caveat"]
        long_run = status.verdicts.long_run
        if assumed is not None and (long_run.arm or long_run.safe_gap):
            remarks.append(assumed)
        remarks += self._tables.bad_rows.listing()
        remarks += [each for each in found if each.effect == "note"]
        status = with_warnings(status, remarks)
        return status if no_order is None else without_order(status, no_order)

    def _check_arm_names(self, status: Status) -> Iterator[Finding]:
        """Hold the answer where the log calls a declared arm something else."""
        bad_rows = self._tables.bad_rows
        absent = misnamed_arms(status, bad_rows.counts["unknown_arm"])
        if absent and bad_rows.unknown_arms:
            yield Finding(
                "sample_ratio_mismatch",
                f"The experiment file declares {', '.join(map(repr, absent))}, which the log does "
                f"not have. The log has {bad_rows.unknown_arms}, which the file does not declare. "
                "Write the log's names under `arms`.",
            )

    def _with_misnamed_arms(self, status: Status) -> Status:
        """Give that cause for the mismatch, if the engine has found it already."""
        causes = {finding.code: finding.message for finding in self._check_arm_names(status)}
        warnings = (replace(w, message=causes.get(w.code, w.message)) for w in status.warnings)
        return replace(status, warnings=tuple(warnings))

    def _with_short_span(self, status: Status) -> Status:
        """Give the first and last times of a finished log that is too short to set the clock."""
        is_short = status.time is None and status.events == self.events < QUORUM
        if not (is_short and self._is_final and self._ordered.dated):
            return status
        zone = zone_of(self.experiment)
        micros = np.concatenate([chunk["time"] for chunk in self._ordered.chunks()])
        times = unix_seconds(micros, self._ordered.survey.dates_only, zone)
        return replace(status, start=iso(times.min(), zone), time=iso(times.max(), zone))

    def findings(self, status: Status) -> Iterator[Finding]:
        """Yield the log's faults, some of which depend on the leader in the engine's status."""
        table, bad_rows, survey = self._tables.main, self._tables.bad_rows, self._ordered.survey
        yield from self._check_arm_names(status)
        yield from (each for each in self._commentary.findings if each.effect == "hold")
        yield from bad_rows.check_vanished_arms(table.names, self.events)
        yield from bad_rows.check_evenness({arm.name: arm.events for arm in status.arms})
        standing = Standing.of(status, self.experiment)
        if standing is None:
            return
        arms = [table.names.index(name) for name in self.experiment.names]
        codes = [table.codes[arm] for arm in arms]
        yield from table.reader.inspector.check_leader(standing, codes, survey)
        if self._delays is not None:
            yield from self._delays.check_leader(standing, arms, survey)
        if (partial := self._inferred.split.partial) is not None:
            yield partial.check_leader(self.experiment.names[standing.leader], self.experiment)

    def silence_findings(self, status: Status, decided: bool, just_decided: bool) -> list[Finding]:
        """Return the service's findings on the units so far that took a default."""
        check = self._reporting
        return [] if check is None else list(check.findings(status, decided, just_decided))

    def with_partial_arms(self, status: Status) -> Status | None:
        """Return the status with the arms that the engine does not have, or None if it has all."""
        partial = self._inferred.split.partial
        return None if partial is None else partial.merged(status, self.experiment)

    def remedy(self, status: Status) -> dict[str, str]:
        """Return the flags that would read the log so that the status's holds do not arise."""
        return self._remedy_for(status.held)

    def _remedy_for(self, codes: Iterable[str]) -> dict[str, str]:
        remedies = dict(self._tables.main.reader.inspector.remedies)
        if self._delays is not None:
            remedies["open_windows"] = self._delays.remedy
        bad_rows = self._tables.bad_rows.counts
        if 2 * bad_rows["missing_reward"] > bad_rows.total() and self.kind != "units":
            remedies["lost_rewards"] = remedies["no_rewards"] = {"missing_reward": "0"}
        return {flag: value for code in codes for flag, value in remedies.get(code, {}).items()}

    def _describe_tables(self, tables: LoadedTables) -> list[str]:
        notes = [f"Columns: {tables.main.describe_columns()}."]
        if self._layout.outcomes is not None:
            source = self._layout.outcomes.tables[0].name
            notes.append(f"Outcomes from {source}: {tables.outcomes.describe_columns()}.")
        read = tables.main.reader.notes | tables.outcomes.reader.notes
        return [*notes, *self._layout.notes, *read]

    def _read_steering(self, declared: dict[str, Any], zone: tzinfo) -> None:
        table, options = self._tables.main, self._options
        texts = [*table.reader.inspector.steering, *options.steering]
        self.steering, self.window = stated_steering(texts, declared, table.names, zone)
        self._end = end_of_input(self.steering)
        if needs_times(self.steering) and not table.has_dates:
            raise InputError(NEEDS_TIMES)
        if needs_times(self.steering) and table.reader.times.ambiguous:
            raise table.reader.times.question()
        if (options.where or options.by) and table.has_dates:
            self.steering = by_time_alone(self.steering)

    def _as_events(
        self, declared: dict[str, Any], zone: tzinfo
    ) -> tuple[LogEvents, dict[str, Any]]:
        """Return the rows as events, and the declarations with what only totals can tell."""
        tables, options, commentary = self._tables, self._options, self._commentary
        if self.kind == "units":
            from .reshape.units import UnitJoin  # A plain log does without DuckDB.

            join = UnitJoin(tables, declared, options, self.steering, zone, commentary)
            self.window = join.policy.window if join.policy.window < math.inf else None
            return join.events(self._stack), declared
        if self._end is not None:
            left_out = tables.main.cut_off(
                TimeSpan.of(tables.main.chunks).as_in_column(self._end, zone)
            )
            tables.ledger.left_out["cut_short"] = left_out
            if left_out:  # The status counts them too.
                commentary.detail(f"Left out: {left_out:,} users from after the end (--steering).")
        if self.kind == "events":
            timed = "time" in tables.main.reader.columns
            return LogEvents(tables.main.chunks, tables.main.events, timed), declared
        from .reshape.total_rows import TotalsTable

        totals = TotalsTable(tables, declared, options, self._layout.log.divided, commentary)
        return totals.events(zone), totals.completed_declarations()

    def _check_shape(self) -> None:
        """Add the holds on the log's shape. A milder sign is shown only if nothing is held."""
        table, findings = self._tables.main, self._commentary.findings
        found = list(table.reader.inspector.check_log(table.codes, self._ordered.survey))
        findings[:0] = [each for each in found if each.effect == "hold"]
        if not any(each.effect == "hold" for each in findings):
            findings[:0] = found[:1]

    def _ends_with_the_log(self) -> bool:
        """Return whether no more events will come, so that the test can be concluded."""
        has_ended = self.steering.latest.state == "ended"
        goes_on = self._is_export and self.kind == "events" and not has_ended
        if goes_on:
            self._commentary.note(
                "This export's experiment has not ended, so as in the service it has no "
                "conclusion, and any last period stays open. To end it here, pass "
                "--steering 'TIME state=ended'."
            )
        return not (goes_on or self._options.follow)

    def _place_after(self, piece: Chunk, seen: int) -> float:
        """Return how far the log has been given out after this piece, as the ledger measures it."""
        step = self._ordered.survey.step
        if "time" in piece:
            return int(piece["time"].max()) + (step or 0)
        return seen if step is None else math.inf

    def _chunks(self) -> Iterator[Chunk | None]:
        """Yield the ordered events, and then a followed file's new ones, with None at a pause."""
        yield from self._ordered.chunks()
        stopped = False
        for chunk in self._tables.main.later_chunks():
            if chunk is None and stopped:
                return
            yield chunk
            if chunk is None:
                # After a stop, read once more: rows may have arrived during the wait.
                stopped = self.stopping.wait(POLL_SECONDS)
