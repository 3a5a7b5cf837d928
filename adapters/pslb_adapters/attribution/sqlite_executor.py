"""The attribution policy carried out on a live stream, with its state in SQLite.

Reports are stored as they come, and the policy is asked what a unit's reports come to whenever
that matters. When a new one changes what a unit has lost, the old account is taken out of the
counters and the new one put in. So dated reports give the same result in any order of arrival.
"""

import dataclasses
import math
from collections.abc import Sequence
from datetime import tzinfo
from typing import Literal

from pslb_stream.spec.attribution import (
    CLOCK_SKEW,
    Attribution,
    AttributionPolicy,
    MetricAttribution,
    Report,
)
from pslb_stream.support.config import DAY
from pslb_stream.support.times import local

from ..ingest.counters import Counters
from ..ingest.records import DATED_BY_SENDER, UNIT_BYTES, Event, Outcome, TimeSource
from ..ingest.stream_time import NOT_STARTED
from ..ingest.validation import as_number
from .booking import book_losses
from .tables import Assignment, AssignmentTable, EarlyOutcomes
from .watermark import Deadlines

Answer = Literal["accepted", "duplicate", "late", "ignored"]

_MATURE_AT_ONCE = 5000
# Once a unit has this many reports of a metric, further ones that do not count are booked as lost
# but not stored, so that a runaway sender cannot slow the service down.
_MOST_REPORTS = 100
# A clock that is further behind an assignment than this is the one that is wrong.
_MOST_CLOCK_ERROR = 366 * DAY


class SqliteAttribution:
    """Turns the assignments of one phase into events, in the order in which they were made.

    The order of arrival would favour arms that convert quickly. `keep` matured assignments stay in
    the table, so that what is reported for them later can be judged. Dates are those of `zone`.
    """

    def __init__(
        self,
        policy: AttributionPolicy,
        arm_names: Sequence[str],
        table: AssignmentTable,
        early: EarlyOutcomes,
        counters: Counters,
        keep: int,
        zone: tzinfo,
    ) -> None:
        self.policy, self.table, self.early = policy, table, early
        self._arm_names, self._counters, self._keep = arm_names, counters, keep
        self._zone = zone
        self._rejections = counters.rejections
        self._latest_time = table.latest_time(counters.matured) or NOT_STARTED

    @property
    def pending(self) -> int:
        """How many assignments still wait."""
        return self._counters.assigned - self._counters.matured

    def enrol(
        self, arm: int, propensity: float, time: float, source: TimeSource, unit: bytes | None
    ) -> Assignment:
        """Open a new assignment's window."""
        number = self._counters.assigned
        short_hash = None if unit is None else unit[:UNIT_BYTES]  # It is enough for an export.
        assignment = Assignment(number, arm, propensity, time, int(source), short_hash)
        self.table.add(assignment)
        self._counters.assigned += 1
        self._latest_time = max(self._latest_time, time)
        return assignment

    def take_early_outcomes(self, assignment: Assignment, unit: bytes) -> None:
        """Give a unit that has just been exposed the outcomes that waited for that."""
        for outcome in self.early.take(unit):
            if outcome.metric in self.policy.metrics:
                self.report(assignment, outcome, waited=True)

    def report(self, assignment: Assignment, outcome: Outcome, waited: bool = False) -> Answer:
        """Add an outcome to its assignment, and return what became of it.

        A value that the policy does not accept is booked as lost. The caller raises its error.
        """
        if assignment.left_out:
            return "ignored"
        if outcome.id and self.table.had_id_before_upgrade(
            assignment.number, outcome.metric, outcome.id
        ):
            self._counters.count_duplicate("reward")
            return "duplicate"
        policy = self.policy.metrics[outcome.metric]
        report = self._as_report(assignment, outcome, waited)
        if self._simply_adds(assignment, policy, report):
            self._store(assignment, policy, report)
            return "accepted"
        earlier = self.table.reports(assignment.number, outcome.metric)
        has_own_time = outcome.time_source != TimeSource.ARRIVAL
        answer = _answer(policy, assignment.at, earlier, report, has_own_time)
        # A "duplicate" that is no mere retry, such as a correction, is still a lost reward.
        if not _is_retry(policy, assignment.at, earlier, report):
            if report.value is None:
                self._rejections.count("missing_reward" if outcome.value is None else "bad_reward")
            self._book(assignment, policy, earlier, times=-1)
            self._book(assignment, policy, [*earlier, report])
            counts = answer == "accepted" and policy.place(assignment.at, report) == "inside"
            if counts or len(earlier) < _MOST_REPORTS:
                self._store(assignment, policy, report)
        if answer == "duplicate" and report.value is not None and policy.accepts(report.value):
            self._counters.count_duplicate("reward")
        return answer

    def note_other_arm(self, assignment: Assignment) -> Assignment:
        """Record that a unit has seen a second arm. Each unit is counted once."""
        if not assignment.several_arms:
            assignment = assignment._replace(several_arms=True)
            self.table.add(assignment)
            self._rejections.count("several_arms")
        return assignment

    def backdate(self, assignment: Assignment, time: float) -> None:
        """Move a window back, to an exposure that is earlier than the one that came first."""
        moved = assignment._replace(at=time)
        self._book_all(assignment, times=-1)
        if not self.waits(assignment):
            self.table.mark_after_count(assignment.number, before=assignment.at)
            if assignment.time_when_counted is None:
                moved = moved._replace(time_when_counted=assignment.at)
        self.table.add(moved)
        self._book_all(moved)

    def waits(self, assignment: Assignment) -> bool:
        """Return whether an assignment has still to be counted or left out."""
        return assignment.number >= self._counters.matured

    def mature(self, deadlines: Deadlines) -> tuple[list[Event], int]:
        """Take some assignments from the front of the queue, while each has all its values.

        Returns their events, and how many were taken, which includes any that are left out.
        """
        counters, ready = self._counters, list[Assignment]()
        for assignment in self.table.starting_at(counters.matured, _MATURE_AT_ONCE):
            if not (_is_closed(assignment, deadlines) or self._is_final(assignment, deadlines)):
                break
            ready.append(assignment)
        events = self._count(ready)
        counters.matured += len(ready)
        if ready and counters.matured > self._keep:
            self.table.forget_before(counters.matured - self._keep)
        return events, len(ready)

    def finish(self, deadlines: Deadlines) -> tuple[list[Event], int]:
        """Count some of the closed assignments, wherever they wait, and cut the open ones short.

        Returns their events, and how many were cut short. Call it until none is `pending`.
        """
        complete, cut_short = [], 0
        for assignment in list(self.table.starting_at(self._counters.matured, _MATURE_AT_ONCE)):
            if _is_closed(assignment, deadlines) or self._is_excluded(assignment):
                complete.append(assignment)
            else:
                self._leave_out(range(assignment.number, assignment.number + 1))
                cut_short += 1
        events = self._count(complete)
        self._counters.matured += len(complete) + cut_short
        return events, cut_short

    def cut_short(self, below: int) -> None:
        """Leave out the waiting assignments below a number.

        A unit that moves to another arm would bring no reward for its old one. Leaving out only
        such units would bias the arms too, so all that wait beside it go.
        """
        if below > self._counters.matured:
            self._leave_out(range(self._counters.matured, below))
            self._counters.matured = below

    def correct_clock(self, now: float) -> None:
        """Date now the assignments that were made while our clock was fast.

        Otherwise they would keep all later ones waiting until the clock got there.
        """
        first = self._counters.matured
        if not now + CLOCK_SKEW < self._latest_time < now + _MOST_CLOCK_ERROR:
            return
        self.table.move_back(first, later_than=now + CLOCK_SKEW, to=now)
        self._latest_time = now

    def _as_report(self, assignment: Assignment, outcome: Outcome, waited: bool) -> Report:
        """Return an outcome as the policy is to see it. One that `waited` came before its unit.

        Only two times from the sender can be compared exactly. If either is a bare date, they are
        compared by their dates. Others cannot show which of the two came first, so for them the
        window reaches as far back as forward.
        """
        at, window = assignment.at, self.policy.metrics[outcome.metric].window
        report = Report(
            as_number(outcome.value), outcome.time, outcome.id, not self.waits(assignment)
        )
        somewhere_inside = report._replace(time=None)
        sources = outcome.time_source, assignment.time_source
        if sources == (TimeSource.SENDER, TimeSource.SENDER):
            return report
        # The arrival of an outcome says nothing about the date of an exposure.
        if TimeSource.DATE in sources and outcome.time_source != TimeSource.ARRIVAL:
            days = local(outcome.time, self._zone).date() - local(at, self._zone).date()
            return report._replace(time=at + days.days * DAY)
        if outcome.time_source != TimeSource.ARRIVAL:
            return report._replace(time=at) if at - window <= outcome.time < at else report
        if assignment.time_source != TimeSource.ARRIVAL:
            return somewhere_inside  # Its arrival says nothing about an exposure of another time.
        if outcome.time >= at + window:  # The unit is due, whether or not it has been counted yet.
            return report._replace(after_count=True)
        return report if waited and outcome.time < at - window else somewhere_inside

    def _simply_adds(self, assignment: Assignment, policy: MetricAttribution, new: Report) -> bool:
        """Return whether a report counts whatever came before it, which then need not be read."""
        return (
            policy.combine != "first"
            and new.value is not None
            and policy.accepts(new.value)
            and policy.place(assignment.at, new) == "inside"
            and not (
                new.id and self.table.has_report(assignment.number, policy.metric.name, new.id)
            )
        )

    def _store(self, assignment: Assignment, policy: MetricAttribution, report: Report) -> None:
        self._counters.reports += 1
        self.table.add_report(assignment.number, policy.metric.name, self._counters.reports, report)

    def _is_excluded(self, assignment: Assignment) -> bool:
        return bool(assignment.several_arms) and self.policy.several_arms == "exclude"

    def _is_final(self, assignment: Assignment, deadlines: Deadlines) -> bool:
        """Return whether an assignment whose window is open has all that it can get."""
        if not self.policy.first_report_is_final:
            return False
        if assignment.time_source in DATED_BY_SENDER and assignment.at > deadlines.movable:
            return False
        return all(
            self._attribute(assignment, policy).reported for policy in self.policy.metrics.values()
        )

    def _attribute(self, assignment: Assignment, policy: MetricAttribution) -> Attribution:
        reports = self.table.reports(assignment.number, policy.metric.name)
        return policy.attribute(assignment.at, reports)

    def _count(self, assignments: list[Assignment]) -> list[Event]:
        """Return the events of assignments that are about to mature, and book what they lost."""
        events = []
        any_early = bool(assignments) and bool(self.early)
        for assignment in assignments:
            if self._is_excluded(assignment):
                self.table.add(assignment._replace(left_out=True))
                continue
            if any_early and assignment.unit is not None:
                self._take_outcomes_from_before(assignment, assignment.unit)
            policies = self.policy.metrics.values()
            reward, *others = (self._final_value(assignment, policy) for policy in policies)
            events.append(
                Event(
                    assignment.arm,
                    reward,
                    assignment.propensity,
                    assignment.at,
                    is_dated=assignment.time_source in DATED_BY_SENDER,
                    metrics=tuple(others),
                    unit=assignment.unit,
                )
            )
        return events

    def _take_outcomes_from_before(self, assignment: Assignment, unit: bytes) -> None:
        """Store the outcomes that arrived before pslb gave a unit its arm, as dated before it.

        Unlike those that an exposure takes, they cannot have followed the arm, and never count.
        """
        for outcome in self.early.take(unit):
            if (policy := self.policy.metrics.get(outcome.metric)) is not None:
                time = min(outcome.time, math.nextafter(assignment.at, -math.inf))
                self._store(assignment, policy, Report(as_number(outcome.value), time, outcome.id))

    def _final_value(self, assignment: Assignment, policy: MetricAttribution) -> float:
        counters, metric = self._counters, policy.metric
        result = self._attribute(assignment, policy)
        if metric.role == "main":
            counters.silence.add(result.reported)
        elif result.reported:
            by_arm = counters.reported.setdefault(metric.name, [0] * len(self._arm_names))
            by_arm[assignment.arm] += 1
        if just_before := result.rejected.get("before_exposure"):
            self._rejections.count("before_exposure", just_before)
        self._book_losses(assignment, policy, result)
        return result.value

    def _leave_out(self, numbers: range) -> None:
        self._rejections.count("cut_short", len(numbers))
        self.table.leave_out(numbers)

    def _book_all(self, assignment: Assignment, times: int = 1) -> None:
        if assignment.left_out:
            return
        for name, policy in self.policy.metrics.items():
            self._book(assignment, policy, self.table.reports(assignment.number, name), times)

    def _book(
        self,
        assignment: Assignment,
        policy: MetricAttribution,
        reports: list[Report],
        times: int = 1,
    ) -> None:
        """Add what these reports lose to the counters, or with `times=-1` take it back.

        While an assignment waits, its rejections show but its losses do not, as it has no part in
        the answer yet. An earlier exposure may still take in a report from before it.
        """
        if not reports:
            return
        result, waits = policy.attribute(assignment.at, reports), self.waits(assignment)
        for cause, count in result.rejected.items():
            if not (waits and cause == "before_exposure"):
                self._rejections.count(cause, count * times)
        if assignment.time_when_counted is not None:
            result = _against_counted(policy, assignment.time_when_counted, assignment.at, reports)
        if not waits:
            self._book_losses(assignment, policy, result, times)

    def _book_losses(
        self, assignment: Assignment, policy: MetricAttribution, result: Attribution, times: int = 1
    ) -> None:
        if result.intended is not None or result.unreadable or result.clipped:
            self._counters.loss_revisions += 1
            arm = self._arm_names[assignment.arm]
            book_losses(self._rejections, arm, policy.metric, result, times)


def _is_closed(assignment: Assignment, deadlines: Deadlines) -> bool:
    if assignment.time_source == TimeSource.ARRIVAL:
        return assignment.at <= deadlines.undated
    # An exposure with only a date may have been at the end of that day.
    latest = assignment.at + DAY if assignment.time_source == TimeSource.DATE else assignment.at
    return latest <= deadlines.dated


def _against_counted(
    policy: MetricAttribution, time_when_counted: float, at: float, reports: list[Report]
) -> Attribution:
    """Return the losses of a unit whose window moved to `at` after it had been counted.

    If it should have been counted with another value, that error is its loss, since it is certain.
    Otherwise it has the usual guess at its lost reports.
    """
    counted = policy.attribute(time_when_counted, reports)
    due = policy.attribute(at, [report._replace(after_count=False) for report in reports])
    intended = due.intended if due.value == counted.value else policy.metric.clip(due.value)
    return dataclasses.replace(counted, intended=intended)


def _is_retry(policy: MetricAttribution, at: float, earlier: list[Report], new: Report) -> bool:
    """Return whether a report has come before. An undated one with no id may be a new one."""
    if new.id is not None:
        return any((report.id, report.value) == (new.id, new.value) for report in earlier)
    usable = new.value is not None and policy.accepts(new.value)
    may_be_new = new.time is None or policy.place(at, new) == "inside"
    if usable and policy.combine != "first" and may_be_new:
        return False
    return any((r.id, r.value, r.time) == (None, new.value, new.time) for r in earlier)


def _answer(
    policy: MetricAttribution, at: float, earlier: list[Report], new: Report, has_own_time: bool
) -> Answer:
    """Return what a sender is told about a report that is to join the `earlier` ones.

    It is "accepted" if it counts or may yet, and a "duplicate" if its id or, under `first`, another
    report has taken its place. Otherwise it is "late": each time, if it `has_own_time` to show it.
    """
    place, before = policy.place(at, new), policy.attribute(at, earlier)
    same_id = [
        report
        for report in earlier
        if new.id is not None and report.id == new.id
        if report.value is not None and policy.accepts(report.value)
    ]
    if new.time is not None and new.time < at:  # An earlier exposure may yet take it in.
        return "duplicate" if same_id else "accepted"
    if policy.combine == "first" and before.reported:
        displaces = policy.attribute(at, [*earlier, new]).value != before.value
        return "accepted" if displaces else "duplicate"
    if same_id and policy.place(at, same_id[0]) == "inside":
        return "duplicate"
    if place == "inside":
        return "duplicate" if same_id else "accepted"
    if place == "unrelated":
        return "ignored"
    repeats_a_late_one = same_id or (policy.combine == "first" and "late_reward" in before.rejected)
    dated_after_window = has_own_time and new.time is not None and new.time > at + policy.window
    return "duplicate" if repeats_a_late_one and not dated_after_window else "late"
