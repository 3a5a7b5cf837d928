"""What a log of past traffic says about a test to come: its users, and each metric's spread."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from pslb_stream import PslbError
from pslb_stream.simulation.traffic import Traffic
from pslb_stream.spec.experiment import zone_of
from pslb_stream.spec.steering import Steering, SteeringChange
from pslb_stream.support.arrays import Floats
from pslb_stream.support.names import usual_control
from pslb_stream.support.times import unix

from ..errors import InputError, Question
from ..formats.timestamps import DAY
from ..ingest.names import KnownNames
from .commentary import Commentary
from .daily_traffic import DailyTraffic
from .database import as_arrow, workspace
from .infer.declared import choose_layout, metrics_by_role, provisional_experiment
from .loading import read_tables
from .names import ANY
from .options import LogOptions
from .ordering import LogEvents
from .parts import parts_of
from .reshape.sums import squares_role
from .reshape.total_rows import TotalsTable
from .reshape.units import UnitJoin
from .spool import Chunk, keep
from .survey import Survey

# These keys describe the test to come, and not the log.
_OF_THE_TEST = ("arms", "control", "sampler", "min_propensity")
# The faults of shape that would give a wrong baseline.
_WRONG_SHAPES = ("looks_like_totals", "missing_zeros")
# With a larger share of bad rows, the rest are not taken to stand for the traffic.
_MOST_BAD_ROWS = 0.1
# Rows that are left out for these causes are not part of the traffic.
_NO_FAULTS = ("duplicate", "missing_arm", "placeholder_arm")
# Users return if they are seen on this many days each, on average.
_RETURNING = 1.02


@dataclass(frozen=True)
class Measured:
    """A metric's mean for each user, and its standard deviation if the log shows that.

    It is a `rate` if each user has 0 or 1.
    """

    mean: float
    deviation: float | None
    rate: bool


@dataclass(frozen=True)
class PastTraffic:
    """What was found in a log.

    Attributes:
        users: How many users it has, in all its arms.
        metric: A name for the main metric, after its column.
        main, others: The main metric, and the others by name.
        traffic: The users to expect, if the log has dates and a whole day.
        weekly_pattern: The mean users from Monday to Sunday, if it spans a week.
        whole_days: The days that the traffic rests on.
        notes: How the log was read, and what was left out.
    """

    users: int
    metric: str
    main: Measured
    others: dict[str, Measured]
    traffic: Traffic | None
    weekly_pattern: tuple[float, ...] | None
    whole_days: list[date]
    notes: list[str]


def read_past_traffic(
    sources: Sequence[Any], options: LogOptions, declared: Mapping[str, Any], seconds: float | None
) -> PastTraffic:
    """Read a log with replay's readers. `seconds` is the length of the test to come, if known."""
    options = dataclasses.replace(options, past_traffic=True)
    with ExitStack() as stack:
        log = _PastLog(sources, options, declared, stack)
        try:
            found = log.summary(seconds)
        except PslbError:
            if not log.questions:
                raise
        if log.questions:
            raise Question.merged(log.questions)
        return found


class _PastLog:
    """A log whose columns have been given their roles. `questions` are about doubtful ones."""

    def __init__(
        self,
        sources: Sequence[Any],
        options: LogOptions,
        declared: Mapping[str, Any],
        stack: ExitStack,
    ) -> None:
        self._options = options
        self._stack = stack
        self._control = declared.get("control")
        self._declared = {key: value for key, value in declared.items() if key not in _OF_THE_TEST}
        self._declared.setdefault("calendar", {})  # So that an export's times are read.
        self._experiment = provisional_experiment(self._declared)
        self._zone = zone_of(self._experiment)
        self._metrics = metrics_by_role(self._experiment)
        self._commentary = Commentary()
        self._notes: list[str] = []
        part = next(parts_of(sources, options, dict(declared), stack))
        self._layout = choose_layout(part, options, self._declared, self._commentary)
        self.questions = self._layout.questions
        # The roles of the metrics whose totals are of rates.
        self._rates: set[str] = set()

    def summary(self, seconds: float | None) -> PastTraffic:
        """Read the rows, and sum them up."""
        tables = self._tables = read_tables(
            self._layout, self._options, None, self._metrics, self._stack, lambda size: None
        )
        if tables.main.has_dates and tables.main.reader.times.ambiguous:
            raise tables.main.reader.times.question()
        self._check_bad_rows()
        returning = self._users_return()
        start = self._first_whole_day() if returning else None
        users = measured_on = self._users(start)
        self._check_shape(users)
        days = traffic = None
        if users.timed and tables.main.has_dates:
            step = users.survey.step if users.survey else None
            days = DailyTraffic(users.chunks, self._zone, step or 0)
        if start is not None and seconds is not None:
            # A user who is followed for longer than the test would have more chances to convert.
            measured_on = self._users(start, start + seconds)
        control = self._control_arm()
        main, *others = self._measure(measured_on.chunks(), control)
        if days is not None:
            days.leave_out(self._odd_days(days, main, returning))
            if days.odd:
                main, *others = self._measure(map(days.without_odd, measured_on.chunks()), control)
            traffic = days.as_it_came() if returning else days.usual()
        column = tables.outcomes.reader.columns["reward"]
        return PastTraffic(
            users=users.count,
            metric="converted" if column == ANY else column.strip(),
            main=main,
            others=dict(zip(self._experiment.metrics, others, strict=True)),
            traffic=traffic,
            weekly_pattern=days.weekly_pattern() if days and not returning else None,
            whole_days=list(days.whole) if days else [],
            notes=[*self._how_it_was_read(), *self._notes, *_day_notes(days, returning)],
        )

    def _users(self, start: float | None = None, end: float | None = None) -> LogEvents:
        """Return a row for each user, or their totals. Units enter from `start` until `end`."""
        tables, declared, options = self._tables, self._declared, self._options
        if self._layout.kind == "events":
            timed = "time" in tables.main.reader.columns
            return LogEvents(tables.main.chunks, tables.main.events, timed)
        if self._layout.kind == "totals":
            divided = self._layout.log.divided
            totals = TotalsTable(tables, declared, options, divided, self._commentary)
            events = totals.events(self._zone)
            self._rates = totals.rates
            return events
        steering = Steering()
        if start is not None:
            steering = Steering("paused", changes=[SteeringChange(start, "running")])
        if end is not None:
            steering.add(SteeringChange(end, "ended"))
        join = UnitJoin(tables, declared, options, steering, self._zone, self._commentary)
        return join.events(self._stack)

    def _users_return(self) -> bool:
        """Return whether users come back on later days, so that ever fewer of them are new."""
        main = self._tables.main
        if self._layout.kind != "units" or not main.has_dates:
            return False
        visits = (
            keep({"unit": chunk["unit"], "day": chunk["time"] // DAY}, chunk["arm"] >= 0)
            for chunk in main.chunks()
        )
        with workspace() as db:
            db.register("visits", as_arrow(visits))
            query = "SELECT avg(n) FROM (SELECT count(DISTINCT day) AS n FROM visits GROUP BY unit)"
            ((days_each,),) = db.execute(query).fetchall()
        return bool(days_each > _RETURNING)

    def _first_whole_day(self) -> float | None:
        """Return the Unix time at which the log's first whole day begins, if it has one."""
        whole = DailyTraffic(self._tables.main.chunks, self._zone).whole
        return unix(min(whole), self._zone) if whole else None

    def _odd_days(self, days: DailyTraffic, main: Measured, returning: bool) -> list[date]:
        if returning:  # New users fall off anyway, so it is the visits that show an odd day.
            return DailyTraffic(self._tables.main.chunks, self._zone).find_odd(is_rate=False)
        return days.find_odd(is_rate=main.rate and not self._metrics["reward"].transforms)

    def _measure(self, chunks: Iterable[Chunk], control: int | None) -> list[Measured]:
        """Measure each metric on the control's users, or on everyone if there is no control."""
        sums = {role: _Sums() for role in self._metrics}
        for chunk in chunks:
            if control is not None:
                chunk = keep(chunk, chunk["arm"] == control)
            for role, metric in self._metrics.items():
                if "count" in chunk:
                    squares = chunk[role] if role in self._rates else chunk.get(squares_role(role))
                    sums[role].add_totals(chunk["count"], chunk[role], squares, role in self._rates)
                else:
                    values = metric.transform(chunk[role]) if metric.transforms else chunk[role]
                    sums[role].add_values(values)
        if sums["reward"].count < 2:
            raise InputError("The log has too few usable rows to show a baseline and a spread.")
        return [each.measured() for each in sums.values()]

    def _control_arm(self) -> int | None:
        """Return the place of the control among the log's arms, if it has several and one is."""
        names = self._tables.main.names
        if len(names) < 2:
            return None
        place = KnownNames(names).find(str(self._control or ""))
        if place is None and (usual := usual_control(names)) is not None:
            place = names.index(usual)
        if place is None:
            self._notes.append("No arm is named like a control, so all are pooled (--control).")
        else:
            self._notes.append(
                f"The means are those of the arm {names[place]!r} (--control), and the traffic is "
                "that of all arms."
            )
        return place

    def _check_bad_rows(self) -> None:
        """Refuse a log of which much cannot be read, since the rest would give wrong figures."""
        bad_rows = self._tables.bad_rows
        bad = sum(count for cause, count in bad_rows.counts.items() if cause not in _NO_FAULTS)
        good = sum(len(chunk["arm"]) for chunk in self._tables.main.chunks())
        if bad > _MOST_BAD_ROWS * (good + bad):
            listing = " ".join(finding.message for finding in bad_rows.listing())
            raise InputError(f"Too much of the log cannot be read to plan from it. {listing}")

    def _check_shape(self, users: LogEvents) -> None:
        """Refuse a log that seems to be something other than what it was read as."""
        main = self._tables.main
        inspector = main.reader.inspector
        survey = users.survey or Survey(users.chunks(), len(main.names), users.count)
        shapes = [f for f in inspector.check_log(main.codes, survey) if f.code in _WRONG_SHAPES]
        faults = [each for each in self._commentary.findings if each.effect == "hold"]
        for finding in (*shapes, *faults):
            if remedy := inspector.remedies.get(finding.code):
                raise Question(finding.message, **remedy)
            raise InputError(finding.message)

    def _how_it_was_read(self) -> list[str]:
        tables = self._tables
        columns = tables.main.describe_columns()
        if tables.joined:
            columns += f"; of the outcomes, {tables.outcomes.describe_columns()}"
        return [
            f"Columns: {columns}.",
            *self._layout.notes,
            *(tables.main.reader.notes | tables.outcomes.reader.notes),
            *(finding.message for finding in tables.bad_rows.listing()),
        ]


@dataclass
class _Sums:
    """One metric's sums over some users. `squares` is NaN if their totals do not give it."""

    count: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    rate: bool = True

    def add_values(self, values: Floats) -> None:
        is_rate = bool(((values == 0) | (values == 1)).all())
        self.add_totals(np.ones(len(values)), values, values**2, is_rate)

    def add_totals(self, counts: Floats, sums: Floats, squares: Floats | None, rate: bool) -> None:
        self.count += float(counts.sum())
        self.total += float(sums.sum())
        self.squares += math.nan if squares is None else float(squares.sum())
        self.rate = self.rate and rate

    def measured(self) -> Measured:
        mean = self.total / self.count
        variance = (self.squares - self.total * mean) / (self.count - 1)
        deviation = None if math.isnan(variance) else math.sqrt(max(variance, 0))
        return Measured(mean, deviation, self.rate)


def _day_notes(days: DailyTraffic | None, returning: bool) -> list[str]:
    """Say which days the traffic does not rest on, and what limits a forecast from the rest."""
    if days is None or not days.whole:
        return []
    notes = []
    left_out = []
    if days.partial:
        left_out.append(f"{' and '.join(map(str, days.partial))}, which the log has only in part")
    if days.missing:
        left_out.append(f"{days.missing:,} days without rows")
    if days.stray:
        left_out.append(f"{days.stray:,} users whose dates lie far from the rest")
    if left_out:
        notes.append(f"The traffic leaves out {'; '.join(left_out)}.")
    if days.odd:
        listing = ", ".join(f"{when} ({users:,.0f} users)" for when, users in days.odd.items())
        notes.append(
            "Left out of the traffic and the baseline, since the users or their rate were far "
            f"from the usual: {listing}."
        )
    if returning:
        notes.append(
            "Users return, and each counts once, so the figures are those of a test that began on "
            f"{min(days.whole)}. Later days bring fewer new users, and a test that is longer than "
            "the log may get fewer than is forecast."
        )
    elif days.weekly_pattern() is None:
        notes.append("The log does not show a whole week day by day, so all days are taken alike.")
    return notes
