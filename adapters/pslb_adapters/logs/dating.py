"""A log's times as the engine takes them, and the calendar that suits them."""

from typing import Any

import numpy as np

from pslb_stream import Experiment
from pslb_stream.design.schedule import EDGE, Schedule
from pslb_stream.spec.declarations import Calendar
from pslb_stream.status import Notice
from pslb_stream.support.arrays import Floats, Ints
from pslb_stream.support.config import DAY, read_table
from pslb_stream.support.times import local, spoken_days, time_zone, unix

from ..errors import InputError
from ..formats.timestamps import MICROS
from .options import LogOptions
from .ordered import OrderedLog

# A log that spans no more than this is read by the hour.
_SHORT_DAYS = 3
# A last date, and a first, count as whole with these parts of the fewest events in their slots.
_NEARLY_ALL, _LATE_START = 0.9, 0.75
# Rows after a silence of over a week are stray if they are under this part of the log.
_STRAY_SHARE = 0.01


class Dating:
    """`calendar` is the experiment's table, completed from the log, or None if it has none.

    `assumed` says what was taken from the log. The periods before `complete_until` are whole.
    """

    def __init__(self, order: OrderedLog, declared: dict[str, Any], options: LogOptions) -> None:
        self._order, self._zone = order, time_zone("UTC")
        self.notes: list[str] = []
        self.calendar: dict[str, Any] | None = None
        self.assumed: Notice | None = None
        self.complete_until: float | None = None
        self._earliest = -np.inf
        given, regimes = declared.get("calendar"), declared.get("regimes")
        self._by_length = isinstance(regimes, dict) and "max_length" in regimes
        if given is not None and not order.dated:
            self._do_without(options)
        elif given is not None or self._wants_calendar(options):
            self._settle(given or {}, declared.get("events_per_day"), options)

    def seconds(self, micros: Ints) -> Floats:
        """A bare date is that day in the calendar's time zone."""
        times: Floats = micros / MICROS
        if self._order.survey.dates_only and self._zone.utcoffset(None) is None:
            days, places = np.unique(times, return_inverse=True)
            dates = (local(day, time_zone("UTC")).date() for day in days.tolist())
            times = np.array([unix(day, self._zone) for day in dates])[places]
        return times if self._earliest == -np.inf else times.clip(self._earliest)

    def _wants_calendar(self, options: LogOptions) -> bool:
        """What an experiment file or a regime length asks for stays as it is."""
        too_young = options.follow and self._order.survey.span < 7 * DAY
        by_length = self._by_length and self._order.survey.step is None
        return self._order.dated and not (options.as_served or by_length or too_young)

    def _do_without(self, options: LogOptions) -> None:
        self._order.check_unambiguous()
        if not options.as_served:
            raise InputError(
                "--period, --cycle and --timezone need a column of dates or times, and the log "
                "has none. Name one with --time."
            )
        self.notes.append("The log has no dates or times, so [calendar] is left out (--time).")

    def _settle(self, given: dict[str, Any], traffic: float | None, options: LogOptions) -> None:
        survey, chosen = self._order.survey, dict[str, Any]()
        if "period" not in given and not options.as_served:
            chosen = self._choose(given)
        table = read_table(chosen | given, Calendar, "calendar.")
        schedule = Schedule(
            Experiment(arms=("a", "b"), epsilon=1, events_per_day=1, calendar=table)
        )
        if survey.dates_only and schedule.length < DAY:
            raise InputError(
                f"The log has dates but no times of day, so it cannot be cut into periods of "
                f"{table.period}. Pass --period 1d, or name both columns with --time DATE,HOUR."
            )
        if 0.6 * (survey.step or 0) / MICROS > schedule.length:
            raise InputError(
                f"The totals are {spoken_days((survey.step or 0) / MICROS / DAY)} apart, so they "
                f"cannot be cut into periods of {table.period}. Pass a longer --period."
            )
        self._zone, unit = schedule.zone, schedule.unit
        counts, last = self._count(schedule)
        if traffic is None and "full_weight" not in given:
            chosen["full_weight"] = max(counts.values())
        self.calendar = chosen | given
        self._describe(table, chosen, unit)
        if not options.as_served and not options.follow:
            self._finish(schedule, counts, last)

    def _choose(self, given: dict[str, Any]) -> dict[str, Any]:
        survey = self._order.survey
        days = (survey.step or 0) / MICROS / DAY
        if days > 1.5:
            return {"period": f"{min(round(days), 366)}d"}
        short = survey.span <= _SHORT_DAYS * DAY and not survey.dates_only and days < 1.5 / 24
        if "cycle" in given:
            if given["cycle"] is None:
                return {"period": "1h" if short else "1d"}
            cycle = read_table({"period": "1h", "cycle": given["cycle"]}, Calendar, "calendar.")
            return {"period": "1h" if cycle.slots <= 24 else "1d"}
        return {"period": "1h", "cycle": "1d"} if short else {"period": "1d", "cycle": "1w"}

    def _count(self, schedule: Schedule) -> tuple[dict[int, int], dict[int, float]]:
        """The events in each period, and the time of its last."""
        counts, last = dict[int, int](), dict[int, float]()
        for chunk in self._order.chunks():
            times, begin = self.seconds(chunk["time"]), 0
            while begin < len(times):
                number = schedule.number(float(times[begin]))
                end = int(np.searchsorted(times, schedule.start(number + 1)))
                events = int(chunk["count"][begin:end].sum()) if "count" in chunk else end - begin
                counts[number], last[number] = counts.get(number, 0) + events, times[end - 1]
                begin = end
        return counts, last

    def _describe(self, table: Calendar, chosen: dict[str, Any], unit: str) -> None:
        cycle = f"a cycle of {table.cycle}" if table.cycle else "no cycle"
        how = ", chosen from the log's span" * ("period" in chosen)
        self.notes.append(
            f"Calendar{how}: periods of {table.period} and {cycle}, in {table.timezone} "
            "(--period, --cycle, --timezone)."
        )
        if table.timezone != "UTC" and not self._order.survey.dates_only:
            self.notes.append("Any time that has no offset is read as UTC, whatever the time zone.")
        parts = []
        if "period" in chosen and not self._by_length:
            parts.append(f"that conditions are drawn afresh each {unit} (--period, --max-regime)")
            parts += ["that all days of the week are alike (--cycle 1w)"] * (unit == "hour")
        if "full_weight" in chosen:
            parts.append(f"that no {unit} is busier than the log's busiest (--events-per-day)")
        if parts:
            message = (
                f"The long-run verdict assumes {'; '.join(parts)}. Declare what is true, with the "
                "usual mean as --baseline."
            )
            self.assumed = Notice("assumed_calendar", message)

    def _finish(self, schedule: Schedule, counts: dict[int, int], last: dict[int, float]) -> None:
        """Nothing more will come, so no period need wait. The last may have been cut short."""
        numbers, events = np.array(list(counts)), np.cumsum(list(counts.values()))
        silences = np.diff(numbers) * schedule.length > max(7 * DAY, schedule.length)
        ends = numbers[:-1][silences & (events[:-1] > (1 - _STRAY_SHARE) * events[-1])]
        final = int(ends[0] if len(ends) else numbers[-1])
        start, end = schedule.start(final), schedule.start(final + 1)
        before = final - schedule.slots
        if self._order.survey.dates_only or self._order.survey.step is not None:
            first = int(numbers[0])
            whole = counts[final] >= _NEARLY_ALL * _least_alike(counts, final, first, schedule)
            usual = _least_alike(counts, first, final, schedule)
            if self._order.survey.dates_only and counts[first] < _LATE_START * usual < np.inf:
                self._earliest = (schedule.start(first) + schedule.start(first + 1)) / 2
        else:  # A shop that closed at six a cycle ago is not cut short if it does so again.
            closing = schedule.start(before + 1) - last[before] if before in last else 0.0
            whole = last[final] >= end - closing - EDGE * (end - start)
        self.complete_until = end if whole else start


def _least_alike(counts: dict[int, int], number: int, other_end: int, schedule: Schedule) -> float:
    """The fewest events in another period of the same slot. The other end may be cut short too."""
    alike = {
        n: count for n, count in counts.items() if n != number and not (n - number) % schedule.slots
    }
    return min((c for n, c in alike.items() if n != other_end or len(alike) == 1), default=np.inf)
