"""One event for each unit: the tables handed to attribution, and what came of it put into words."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from datetime import UTC, tzinfo
from typing import Any

import numpy as np

from pslb_stream.spec.attribution import AttributionPolicy, MetricAttribution
from pslb_stream.spec.steering import Steering
from pslb_stream.support.times import iso, spoken

from ...attribution.duckdb_executor import (
    NEVER,
    AttributedUnits,
    DuckDbAttribution,
    ReportTally,
    TimeMatching,
    UnitTally,
)
from ...errors import InputError
from ...formats.timestamps import DAY, MICROS, read_moment
from ...ingest.settings import ServiceSettings
from ...ingest.steering import admitted
from ..commentary import Commentary
from ..database import as_arrow, workspace
from ..dates import TimeSpan, unix_seconds
from ..infer.policy import infer_policy, without_window
from ..ledger import Places
from ..loading import LoadedTables, SpooledTable
from ..options import LogOptions
from ..ordering import LogEvents, with_thresholds
from ..reader import METRIC_NAME
from ..shape.delays import ConversionDelayCheck
from ..spool import Chunk, Spool, keep
from ..steering import end_of_input
from ..times import BAD
from .reporting import ReportingCheck, reported_role

COMBINED_AS = {"sum": "the sum", "max": "the largest", "mean": "the mean", "first": "the first"}

_HOW_TO_KEEP = {
    "late_reward": "Outcomes after the window hold the answer if they could reverse it. Lengthen "
    "--window to count them, or pass --late-outcomes ignore if they are not meant to count.",
    "repeated_reward": "Outcomes after a user's first hold the answer if they could reverse it. "
    "Count them with --per-unit sum or max, or pass --repeated-outcomes ignore.",
}


class UnitJoin:
    """Attributes a log's outcomes to its exposures, which may be rows of one table or of two.

    `policy` is the one that is carried out.
    """

    def __init__(
        self,
        tables: LoadedTables,
        declared: Mapping[str, Any],
        options: LogOptions,
        steering: Steering,
        zone: tzinfo,
        commentary: Commentary,
    ) -> None:
        self._tables = tables
        self._options = options
        self._steering = steering
        self._zone = zone
        self._commentary = commentary
        self._follows_service = "service" in declared
        self._has_own_outcomes = tables.joined or METRIC_NAME in tables.outcomes.reader.columns
        self._ended = end_of_input(steering)
        self._not_admitted = 0
        main, outcomes = tables.main, tables.outcomes
        self._outcome_time = "outcome_time" if "outcome_time" in outcomes.reader.columns else "time"
        self._exposure_span = TimeSpan.of(main.chunks) if main.has_dates else None
        self._outcome_span = None
        if outcomes.has_dates:
            self._outcome_span = TimeSpan.of(outcomes.chunks, self._outcome_time)
        self._spans = [span for span in (self._exposure_span, self._outcome_span) if span]
        self._dated = len(self._spans) == 2
        self._by_date = len({span.dates_only for span in self._spans}) == 2
        policy = infer_policy(declared, options, outcomes, commentary)
        self.policy = self._with_possible_window(policy)
        self._reporting = None
        # In a table of visits every row has a value, so no silence can show.
        if self._follows_service and self._has_own_outcomes:
            defaults = ServiceSettings.of_file(declared).default_metrics
            self._reporting = ReportingCheck(self.policy, main.names, defaults)

    def events(self, stack: ExitStack) -> LogEvents:
        """Return the units that count, in order, and record what the others have lost."""
        tables, spool = self._tables, stack.enter_context(closing(Spool()))
        delays, end = self._delay_check(), self._end()
        latest = self._latest_finished(end)
        with workspace() as db:
            attribution = DuckDbAttribution(db, self.policy, self._matching(), latest)
            units = attribution.enrol(lambda: as_arrow(self._exposures()), self._dropped_at())
            reports = attribution.attribute(as_arrow(self._reports()))
            self._check(units, reports, attribution.rejected)
            seen = 0
            for batch in attribution.units(
                delays is not None, with_reported=self._reporting is not None
            ):
                spool.append(self._as_events(batch, seen, delays))
                seen += len(batch.arms)
        tables.ledger.left_out.update(attribution.rejected)
        unfinished = "open_window" if self._ended is None else "cut_short"
        tables.ledger.left_out[unfinished] = units.still_open
        self._describe(units, reports, attribution.rejected, end)
        return LogEvents(
            spool.chunks,
            units.counted,
            timed="time" in tables.main.reader.columns,
            in_order=True,
            delays=delays,
            reporting=self._reporting,
            outcomes_end=None if end is None else end / MICROS,
        )

    def _with_possible_window(self, policy: AttributionPolicy) -> AttributionPolicy:
        """Refuse a `--window` that the log's times cannot serve, and leave out such a file's."""
        given = self._options.window is not None
        if policy.window == math.inf:
            if self._options.as_of is not None:
                raise InputError("--as-of says which windows have closed, so it needs --window.")
            return policy
        if not self._dated:
            lack = "dates or times"
            problem = (
                "--window needs dates or times for both the exposures and the outcomes. Name their "
                "columns with --time and --outcome-time."
            )
        elif policy.window * MICROS < DAY and any(span.dates_only for span in self._spans):
            lack = "times of day"
            problem = "With dates but no times of day, --window must be at least 1d."
        else:
            return policy
        if given:
            raise InputError(problem)
        self._commentary.note(f"The log lacks {lack}, so the service's window is left out.")
        return without_window(policy)

    def _matching(self) -> TimeMatching:
        """Return how the tables' times are compared, which is by date if one has only dates."""
        if self._by_date:
            self._commentary.note("One table has only dates, so outcomes are matched by date.")
            return "by_date"
        both = (self._tables.main, self._tables.outcomes)
        step_numbers = not self._spans and all("time" in table.reader.columns for table in both)
        comparable = self._dated or step_numbers
        if not comparable and self._tables.joined:
            self._commentary.note("Without times in both tables, every outcome of a user counts.")
        return "exact" if comparable else "ignored"

    def _with_dates(self, chunk: Chunk, span: TimeSpan | None) -> Chunk:
        """Add each row's local date, if the tables are matched by that."""
        if span is None or not self._by_date:
            return chunk
        return chunk | {"date": span.on_wall_clock(chunk["time"], self._zone) // DAY * DAY}

    def _latest_finished(self, end: int | None) -> int:
        """Return the latest time of exposure whose window had closed by the outcomes' `end`."""
        if end is None or self.policy.window == math.inf:
            return NEVER
        span = self._exposure_span
        if span is not None and span.dates_only and self._ended is not None:
            # Such a window lasts for the whole of its last date, and the end cut its own short.
            end = min(end, span.as_in_column(self._ended, self._zone) - DAY)
        return end - round(min(self.policy.window * MICROS, NEVER))

    def _end(self) -> int | None:
        """Return the time up to which the outcomes are complete, if the log has dates."""
        if not self._spans:
            return None
        stated = [] if self._options.as_of is None else [_read_as_of(self._options.as_of)]
        if self._ended is not None:
            stated.append(self._spans[0].as_in_column(self._ended, self._zone))
        return min(stated) if stated else max(span.last for span in self._spans)

    def _delay_check(self) -> ConversionDelayCheck | None:
        """Return the check for outcomes that are still to come, which a window makes needless."""
        columns = self._tables.outcomes.reader.columns
        outcomes_have_own_times = (
            self._tables.joined
            or "=" in columns["reward"]
            or columns.keys() & {"exposure", "outcome_time"}
        )
        if outcomes_have_own_times and self._dated and self.policy.window == math.inf:
            return ConversionDelayCheck(columns["time"], None, joined=True)
        return None

    def _dropped_at(self) -> list[int]:
        drops, span = self._steering.drops, self._exposure_span
        return [
            span.as_in_column(drops[name], self._zone) if span and name in drops else NEVER
            for name in self._tables.main.names
        ]

    def _exposures(self) -> Iterator[Chunk]:
        """Yield the rows that have an arm, if the steering let a unit enter at their time."""
        main, span = self._tables.main, self._exposure_span
        self._not_admitted = 0
        for chunk in _numbered(main):
            roles = ("unit", "arm", "time", "row", "propensity")
            chunk = keep({r: chunk[r] for r in roles if r in chunk}, chunk["arm"] >= 0)
            if span is not None and self._steering != Steering():
                times = unix_seconds(chunk["time"], span.dates_only, self._zone)
                admits = admitted(self._steering, main.names, chunk["arm"], times)
                self._not_admitted += int(np.count_nonzero(~admits))
                chunk = keep(chunk, admits)
            yield self._with_dates(chunk, span)

    def _reports(self) -> Iterator[Chunk]:
        """Yield the rows that report some metric, up to the end of the experiment."""
        outcomes, span = self._tables.outcomes, self._outcome_span
        policies = dict(zip(outcomes.reader.metrics, self.policy.metrics.values(), strict=True))
        without_zeros = {role for role in policies if self._zero_is_no_report(role, policies[role])}
        for chunk in _numbered(outcomes):
            reports: Chunk = {role: chunk[role] for role in ("unit", "row", "id") if role in chunk}
            reports["time"] = chunk[self._outcome_time]
            wanted = np.zeros(len(chunk["row"]), bool)
            for place, role in enumerate(policies):
                values = chunk[role]
                if role in without_zeros:
                    values = np.where(values == 0, np.nan, values)
                reports[f"value_{place}"] = values
                wanted |= ~np.isnan(values)
            if span is not None and self._ended is not None:
                wanted &= reports["time"] <= span.as_in_column(self._ended, self._zone)
            yield self._with_dates(keep(reports, wanted), span)

    def _zero_is_no_report(self, role: str, policy: MetricAttribution) -> bool:
        """Return whether a 0 only says that nothing happened, and so is no loss when it is late.

        That is so of a view under `action=click`, and of a visit without an order in a table of
        visits.
        """
        outcomes = self._tables.outcomes
        if "=" in outcomes.reader.columns.get(role, "") and policy.combine != "mean":
            return policy.default == 0 or self._follows_service
        has_stated_ids = self._options.id is not None and "id" in outcomes.reader.columns
        if self._has_own_outcomes or has_stated_ids or policy.default != 0:
            return False
        if policy.combine == "first":  # It is the service's way, which has no rows for visits.
            return self._follows_service and self._options.per_unit is None
        if policy.combine == "max":
            return not any((chunk[role] < 0).any() for chunk in outcomes.chunks())
        return policy.combine == "sum"

    def _as_events(
        self, units: AttributedUnits, seen: int, delays: ConversionDelayCheck | None
    ) -> Chunk:
        """Return a batch of units as events, and record their losses and their delays."""
        main, metrics = self._tables.main, self._tables.outcomes.reader.metrics
        chunk: Chunk = {"arm": units.arms}
        chunk |= {role: each.value for role, each in zip(metrics, units.metrics, strict=True)}
        for place, each in enumerate(units.metrics):
            if each.reported is not None:
                chunk[reported_role(place)] = each.reported
        if units.propensities is not None:
            chunk["propensity"] = units.propensities
        if "time" in main.reader.columns:
            places = chunk["time"] = units.times
        else:
            places = seen + np.arange(1, len(units.arms) + 1)
        self._tables.ledger.add_units(Places.at(places), units, main.names)
        if delays is not None and units.converted_at is not None:
            converted = np.where(units.converted_at == NEVER, BAD, units.converted_at)
            delays.add_units(with_thresholds(chunk, metrics) | {"converted": converted})
        return chunk

    def _check(self, units: UnitTally, reports: ReportTally, rejected: Mapping[str, int]) -> None:
        """Raise an `InputError` if the join has left nothing to compare."""
        unit = self._tables.main.reader.columns["unit"]
        if not units.enrolled:
            raise InputError("No user is left: the steering lets none of the exposures enter.")
        if reports.unexposed_units and not reports.matched:
            raise InputError(
                f"No {self._tables.outcomes.reader.columns['unit']!r} of the outcomes is a "
                f"{unit!r} of the exposures. Name the columns to join on with --unit OURS,THEIRS."
            )
        if not units.counted:
            raise InputError(
                f"No user is left: {rejected['several_arms']:,} of the {units.enrolled:,} values "
                f"of {unit!r} were in several arms, and {units.still_open:,} have a window that is "
                "still open. If the outcomes are complete up to a later time, give that as "
                "--as-of, as in --as-of now. Otherwise shorten --window."
            )
        if self._options.strict and rejected["conflicting_id"]:
            raise InputError(
                f"{rejected['conflicting_id']:,} outcomes repeat an id with another value. Correct "
                "them, or leave out --strict to skip such rows."
            )

    def _describe(
        self, units: UnitTally, reports: ReportTally, rejected: Mapping[str, int], end: int | None
    ) -> None:
        note, policy = self._commentary.note, next(iter(self.policy.metrics.values()))
        if self._follows_service:
            note(
                "Outcomes are attributed as the file's [service] table says, unless a flag differs."
            )
        note(
            f"Each of the {units.enrolled:,} values of {self._tables.main.reader.columns['unit']} "
            f"counts once, with {COMBINED_AS[policy.combine]} of its rewards, or "
            f"{policy.default:g} if it has none (--unit, --per-unit)."
        )
        if end is not None and policy.window < math.inf:
            length = self._options.window or _spoken_length(policy.window)
            note(
                f"Outcomes count for {length} (--window), and are taken to be complete up to "
                f"{spoken(iso(end / MICROS, UTC))} (--as-of)."
            )
            if units.still_open and self._options.as_of is None and self._ended is None:
                note("If the outcomes are complete to this day, pass --as-of now.")
        mixed = rejected["several_arms"]
        excludes = self.policy.several_arms == "exclude"
        if mixed and not excludes:
            note(f"{mixed:,} users seen in several arms keep their first (--several-arms).")
        left_out = {
            "exposures that the steering kept out": self._not_admitted,
            "users seen in several arms": mixed if excludes else 0,
            "users whose window is still open": units.still_open,
            "users with outcomes but no exposure": reports.unexposed_units,
            "outcomes before the first exposure": reports.early,
            "outcomes after the window": reports.late,
        }
        if parts := [f"{count:,} {what}" for what, count in left_out.items() if count]:
            note(f"Left out: {'; '.join(parts)}.")
        for cause, advice in _HOW_TO_KEEP.items():
            if rejected[cause]:
                note(advice)


def _spoken_length(seconds: float) -> str:
    """Return a window exactly, in the largest unit that divides it."""
    size, unit = next(
        (size, unit)
        for size, unit in ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))
        if seconds % size == 0 or size == 1
    )
    return f"{seconds / size:.10g}{unit}"


def _numbered(table: SpooledTable) -> Iterator[Chunk]:
    """Yield chunks with each row's number, which also stands in for a time if there is none."""
    seen = 0
    for chunk in table.chunks():
        rows = seen + np.arange(len(chunk["arm"]))
        seen += len(rows)
        yield {"time": rows} | chunk | {"row": rows}


def _read_as_of(text: str) -> int:
    if text.strip().casefold() == "now":
        return round(time.time() * MICROS)
    moment = read_moment(text)
    if moment.month_first is None or moment.month_first != moment.day_first:
        raise InputError(
            f"--as-of: {text!r:.60} is not a time such as 2026-03-31, 2026-03-31T12:00 or now."
        )
    return moment.month_first
