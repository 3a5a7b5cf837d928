"""The calendar that suits a log, and the log's times as the engine takes them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any

import numpy as np

from pslb_stream import Experiment
from pslb_stream.design.schedule import Schedule
from pslb_stream.findings import Finding
from pslb_stream.spec.declarations import Calendar
from pslb_stream.spec.duration import calendar_for
from pslb_stream.spec.steering import Steering
from pslb_stream.support.arrays import Floats, Ints
from pslb_stream.support.config import DAY, read_table, seconds
from pslb_stream.support.times import spoken_days

from ...errors import InputError
from ...formats.timestamps import MICROS
from ..commentary import Commentary
from ..dates import unix_seconds
from ..options import LogOptions
from ..ordering import OrderedEvents
from ..survey import Survey

# A log that spans no more than this is read by the hour.
_SHORT_DAYS = 3
# A first date began late if it has under this part of the fewest events of its weekday.
_LATE_START = 0.75
# Rows after a silence of over a week are stray if they are under this part of the log.
_STRAY_SHARE = 0.01


@dataclass(frozen=True)
class LogCalendar:
    """The experiment's `[calendar]` table, completed from the log, or None if it has none.

    `assumed` says what was taken from the log. Where a bare first date had too few events to be a
    whole day, its rows are dated `earliest`, at noon, so that the engine sees a late start.
    """

    table: dict[str, Any] | None = None
    assumed: Finding | None = None
    zone: tzinfo = UTC
    dates_only: bool = False
    earliest: float | None = None

    def seconds(self, micros: Ints) -> Floats:
        """Return a log's times as the engine takes them."""
        times = unix_seconds(micros, self.dates_only, self.zone)
        return times if self.earliest is None else times.clip(self.earliest)


def infer_calendar(
    events: OrderedEvents,
    declared: Mapping[str, Any],
    options: LogOptions,
    steering: Steering,
    commentary: Commentary,
) -> LogCalendar:
    """Complete the declared calendar, or choose one where nothing else was asked for."""
    survey, given = events.survey, declared.get("calendar")
    regimes = declared.get("regimes")
    has_regime_length = isinstance(regimes, dict) and "max_length" in regimes
    duration = declared.get("duration")
    if isinstance(duration, str):
        given = _planned_calendar(duration, given or {}, events)
    if given is None:
        too_young = options.follow and survey.span < 7 * DAY
        uses_regime_rules = has_regime_length and survey.step is None
        if not events.dated or options.as_served or uses_regime_rules or too_young:
            return LogCalendar()
        given = {}
    elif not events.dated:
        if not options.as_served:
            raise InputError(
                "--period, --cycle and --timezone need a column of dates or times, and the log "
                "has none. Name one with --time."
            )
        commentary.note("The log has no dates or times, so [calendar] is left out (--time).")
        return LogCalendar()

    chosen = {} if "period" in given or options.as_served else _choose_periods(survey, given)
    calendar = read_table(chosen | given, Calendar, "calendar.")
    schedule = Schedule(Experiment(arms=("a", "b"), epsilon=1, events_per_day=1, calendar=calendar))
    _check_period(survey, schedule, calendar)
    needs_traffic = declared.get("events_per_day") is None and "full_weight" not in given
    may_start_late = survey.dates_only and not options.follow
    earliest = None
    if needs_traffic or may_start_late:
        traffic = _traffic_by_period(events, schedule, steering)
        if needs_traffic:
            chosen["full_weight"] = math.ceil(max(traffic.values()))
        if may_start_late:
            earliest = _late_start(traffic, schedule)

    _describe(calendar, "period" in chosen, survey, commentary)
    assumed = _assumptions(
        schedule.unit, "period" in chosen and not has_regime_length, needs_traffic
    )
    return LogCalendar(chosen | given, assumed, schedule.zone, survey.dates_only, earliest)


def _planned_calendar(
    duration: str, given: Mapping[str, Any], events: OrderedEvents
) -> dict[str, Any]:
    """Return the calendar that the duration picks, or a coarser one if the log's times are."""
    if not events.dated:
        raise InputError(
            f"The duration is {duration}, but the log has no column of dates or times. Name one "
            "with --time, or give the duration as a number of users."
        )
    if "period" in given:
        return dict(given)
    survey, picked = events.survey, calendar_for(duration)
    step = DAY if survey.dates_only and survey.step is None else (survey.step or 0) / MICROS
    if 0.6 * step > seconds(picked["period"], "calendar.period"):
        picked = {"period": _choose_periods(survey, {})["period"], "cycle": None}
    return picked | dict(given)


def _choose_periods(survey: Survey, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the period, and the cycle unless that is given, for the log's span and step."""
    step_days = (survey.step or 0) / MICROS / DAY
    if step_days > 1.5:
        return {"period": f"{min(round(step_days), 366)}d"}
    short = survey.span <= _SHORT_DAYS * DAY and not survey.dates_only and step_days < 1.5 / 24
    if "cycle" not in given:
        return {"period": "1h", "cycle": "1d"} if short else {"period": "1d", "cycle": "1w"}
    if given["cycle"] is not None:
        hourly = read_table({"period": "1h", "cycle": given["cycle"]}, Calendar, "calendar.")
        short = hourly.slots <= 24
    return {"period": "1h" if short else "1d"}


def _check_period(survey: Survey, schedule: Schedule, calendar: Calendar) -> None:
    """Raise an `InputError` if the log's times are too coarse for the period."""
    if survey.dates_only and schedule.length < DAY:
        raise InputError(
            f"The log has dates but no times of day, so it cannot be cut into periods of "
            f"{calendar.period}. Pass --period 1d, or name both columns with --time DATE,HOUR."
        )
    step = (survey.step or 0) / MICROS
    if 0.6 * step > schedule.length:
        raise InputError(
            f"The totals are {spoken_days(step / DAY)} apart, so they cannot be cut into periods "
            f"of {calendar.period}. Pass a longer --period."
        )


def _traffic_by_period(
    events: OrderedEvents, schedule: Schedule, steering: Steering
) -> dict[int, float]:
    """Return each period's events by its number, as many as they would be without a ramp."""
    traffic: dict[int, float] = defaultdict(float)
    changes = [change.time for change in steering.changes]
    for chunk in events.chunks():
        times = unix_seconds(chunk["time"], events.survey.dates_only, schedule.zone)
        begin = 0
        while begin < len(times):
            time = float(times[begin])
            number = schedule.number(time)
            until = min([schedule.start(number + 1), *(each for each in changes if each > time)])
            end = int(np.searchsorted(times, until))
            count = int(chunk["count"][begin:end].sum()) if "count" in chunk else end - begin
            traffic[number] += count / (steering.at(time).exposure or 1)
            begin = end
    return traffic


def _late_start(traffic: dict[int, float], schedule: Schedule) -> float | None:
    """Return the middle of the first period, if it has clearly less than the others of its slot."""
    numbers, cumulative = np.array(list(traffic)), np.cumsum(list(traffic.values()))
    silences = np.diff(numbers) * schedule.length > max(7 * DAY, schedule.length)
    ends = numbers[:-1][silences & (cumulative[:-1] > (1 - _STRAY_SHARE) * cumulative[-1])]
    first, last = int(numbers[0]), int(ends[0] if len(ends) else numbers[-1])
    alike = [
        number for number in traffic if number != first and not (number - first) % schedule.slots
    ]
    if len(alike) > 1:  # The last period may be cut short too.
        alike = [number for number in alike if number != last]
    if alike and traffic[first] < _LATE_START * min(traffic[number] for number in alike):
        return (schedule.start(first) + schedule.start(first + 1)) / 2
    return None


def _describe(calendar: Calendar, chosen: bool, survey: Survey, commentary: Commentary) -> None:
    cycle = f"a cycle of {calendar.cycle}" if calendar.cycle else "no cycle"
    subject = "Calendar, chosen from the log's span" if chosen else "Calendar"
    commentary.detail(
        f"{subject}: periods of {calendar.period} and {cycle}, in {calendar.timezone} "
        "(--period, --cycle, --timezone)."
    )
    if calendar.timezone != "UTC" and not survey.dates_only:
        commentary.note("Any time that has no offset is read as UTC, whatever the time zone.")


def _assumptions(unit: str, period_assumed: bool, traffic_assumed: bool) -> Finding | None:
    """Return the caveat on a long-run verdict whose calendar was taken from the log."""
    parts = []
    if period_assumed:
        parts.append(f"that one {unit}'s conditions do not carry over to the next (--period)")
    if period_assumed and unit == "hour":
        parts.append("that all days of the week are alike (--cycle 1w)")
    if traffic_assumed:
        parts.append(f"that no {unit} is busier than the log's busiest (--events-per-day)")
    if not parts:
        return None
    return Finding(
        "assumed_calendar",
        f"The long-run verdict assumes {'; '.join(parts)}. Declare what is true, with the usual "
        "mean as --baseline.",
    )
