"""The attribution policy: how a unit's exposures and outcomes become one event.

`MetricAttribution.attribute` is the definition. The service calls it for each unit, and replay
carries it out in SQL, which a test compares with it.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .metrics import Metric

# An outcome that is dated this little before its exposure may owe that to two clocks that differ.
CLOCK_SKEW = 60.0

# In place of a cause, for a report that does not count and is no rejection either.
_HARMLESS = "harmless"

SeveralArms = Literal["first", "exclude"]
# Whether outcomes of some kind, which do not count, are lost rewards that can hold the answer.
Treatment = Literal["hold", "ignore"]


class Report(NamedTuple):
    """One value that was reported for a unit.

    It is an outcome that has found its unit. The `value` is None if it could not be read. A report
    without a `time` lies inside the window. One that is `after_count` arrived when its unit had
    been counted already, which can happen only in a stream.
    """

    value: float | None
    time: float | None = None
    id: str | None = None
    after_count: bool = False


class _Lost(NamedTuple):
    report: Report
    cause: str


@dataclass(frozen=True)
class Attribution:
    """What one unit's reports of one metric come to.

    `value` is what the engine gets, and will cap if the metric is capped. `reported` says that it
    is not the default. `intended` is our best guess at what the unit would have had with the
    reports that were lost, or None if they change nothing.
    `clipped` says that a total lay outside the range, and `unreadable` that a report which may
    have mattered could not be read. `rejected` counts the lost reports by cause.
    """

    value: float
    reported: bool
    intended: float | None = None
    clipped: bool = False
    unreadable: bool = False
    rejected: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class MetricAttribution:
    """The policy for one metric.

    A report counts from the unit's first exposure until `window` seconds later, both ends
    included. Those that count are combined, and a unit with none takes the `default`.
    """

    metric: Metric
    window: float = math.inf
    combine: str = "first"
    default: float = 0.0
    late_outcomes: Treatment = "hold"
    repeated_outcomes: Treatment = "hold"

    @property
    def adds(self) -> bool:
        """Return whether reports are added up, so that only their result must lie in the range."""
        return self.combine in ("sum", "mean")

    def accepts(self, value: float) -> bool:
        """Return whether a single report may have this value. A refund may lie below the range."""
        low, high = self.metric.accepted_range
        return self.adds or low <= value <= high

    def attribute(self, exposed_at: float, reports: Sequence[Report]) -> Attribution:
        """Return what a unit's reports, in the order in which they arrived, come to.

        They are taken in the order of their times, unless some have none.

        >>> revenue = Metric("revenue", "main", "max", (0, 100), threshold=None, caps=False)
        >>> policy = MetricAttribution(revenue, window=60, combine="sum")
        >>> result = policy.attribute(0, [Report(30, 5), Report(-10, 9), Report(50, 300)])
        >>> result.value, result.intended, result.rejected
        (20.0, 70.0, {'late_reward': 1})
        """
        originals, corrections = self._without_repeated_ids(reports)
        # What came after the count must not reorder those by which the unit was counted.
        if all(report.time is not None or report.after_count for report in originals):
            originals.sort(key=lambda report: math.inf if report.time is None else report.time)
        counted: list[Report] = []
        lost: list[_Lost] = []
        unreadable = False
        for report in originals:
            place = self.place(exposed_at, report)
            if place == "unrelated":
                continue
            if report.value is None:
                unreadable |= place == "inside"
            elif place == "before_exposure":
                lost.append(_Lost(report, place))
            elif self.combine == "first" and counted:
                lost += self._repeat_of(counted[0], report)
            elif not self.accepts(report.value):
                lost.append(_Lost(report, "reward_out_of_range"))
            elif place == "inside":
                counted.append(report)
            else:
                lost.append(_Lost(report, place))

        if self.combine == "first" and counted:
            lost = self._lost_beside(counted[0], lost)
            unreadable = False  # It was most likely a garbled copy of the one that counts.
        return self._result(counted, self._without_retries(lost), corrections, unreadable)

    def place(self, exposed_at: float, report: Report) -> str:
        """Return where a report lies: "inside" the window, just "before_exposure", after it as a
        "late_reward", or where the policy takes it to be "unrelated" to the exposure."""
        age = 0.0 if report.time is None else report.time - exposed_at
        if age < 0:
            return "before_exposure" if age >= -CLOCK_SKEW else "unrelated"
        if age > self.window:
            return "late_reward" if self.late_outcomes == "hold" else "unrelated"
        return "late_reward" if report.after_count else "inside"

    def _without_repeated_ids(
        self, reports: Sequence[Report]
    ) -> tuple[list[Report], dict[str, list[float]]]:
        """Return the first report with each id, and by id the other values that came later."""
        originals: list[Report] = []
        versions: dict[str, list[float]] = {}
        for report in reports:
            # A refused report leaves its id free for the corrected one.
            if report.id is None or report.value is None or not self.accepts(report.value):
                originals.append(report)
            elif report.id not in versions:
                versions[report.id] = [report.value]
                originals.append(report)
            elif report.value not in versions[report.id]:
                versions[report.id].append(report.value)
        return originals, {key: values[1:] for key, values in versions.items() if values[1:]}

    def _repeat_of(self, first: Report, later: Report) -> list[_Lost]:
        """Return what a unit loses by a report that follows its final one.

        An equal report is a retry unless it has an id of its own. Even then it is no rejection if
        it can add nothing, as to a conversion, though it may make up for a later 0.
        """
        if self.repeated_outcomes == "ignore" or first.value is None:
            return []
        if later.value != first.value:
            return [_Lost(later, "repeated_reward")]
        if later.id is None:
            return []
        twice = self._meant_together(first.value, [first.value])
        adds_nothing = twice == self.metric.clip(first.value)
        return [_Lost(later, _HARMLESS if adds_nothing else "repeated_reward")]

    def _lost_beside(self, first: Report, lost: list[_Lost]) -> list[_Lost]:
        """Return the losses of a unit that has its final report.

        A late one is then a repeat, whenever it came, and one from before the exposure is nothing.
        """
        kept = []
        for each in lost:
            if each.cause == "late_reward":
                kept += self._repeat_of(first, each.report)
            elif each.cause != "before_exposure":
                kept.append(each)
        return kept

    def _without_retries(self, lost: list[_Lost]) -> list[_Lost]:
        """Return each lost report once.

        A sender retries what is refused, perhaps under a new id. Other equal values are told apart
        by their ids, or unless only the first counts, by their times.
        """
        distinct: dict[tuple[object, ...], _Lost] = {}
        for position, each in enumerate(lost):
            value, time, report_id, _ = each.report
            identity: tuple[object, ...]
            if value is None or not self.accepts(value):
                identity = (value, "refused")
            elif report_id is not None or self.combine == "first":
                identity = (value, "id", report_id)
            elif time is not None:
                identity = (value, "time", time)
            else:  # Nothing shows that it is a retry.
                identity = (value, "position", position)
            distinct.setdefault(identity, each)
        return list(distinct.values())

    def _result(
        self,
        counted: list[Report],
        lost: list[_Lost],
        corrections: dict[str, list[float]],
        unreadable: bool,
    ) -> Attribution:
        metric = self.metric
        total = self._combined(_values(counted, {})) if counted else self.default
        clipped = not metric.caps and metric.clip(total) != total
        value = metric.clip(total) if clipped else total
        if not (lost or corrections or clipped):
            return Attribution(value, bool(counted), unreadable=unreadable)

        rejected = Counter(cause for _, cause in lost if cause != _HARMLESS)
        if corrections:
            rejected["conflicting_id"] = sum(map(len, corrections.values()))
        kept = _values(counted, corrections)
        extra = _values([report for report, _ in lost], corrections)
        if self.combine == "first":
            intended = self._meant_together(kept[0] if kept else None, extra)
        else:
            intended = self._combined(kept + extra) if kept or extra else self.default
        if metric.caps:
            intended = metric.clip(intended)
        changes = intended != metric.clip(value)
        return Attribution(
            value, bool(counted), intended if changes else None, clipped, unreadable, dict(rejected)
        )

    def _combined(self, values: list[float]) -> float:
        if self.combine == "first":
            return values[0]
        if self.combine == "max":
            return max(values)
        total = _total(values)
        return total if self.combine == "sum" else total / len(values)

    def _meant_together(self, first: float | None, extra: list[float]) -> float:
        """Guess what a sender meant by several values, where only the first was expected.

        The guess only decides whether the answer is held. The values are taken as instalments that
        add up, except that a 0 among the `extra` ones cancels the `first`. Under a threshold each
        is a measurement of its own, so the largest stands.
        """
        metric = self.metric
        if first is None and len(extra) == 1:
            return extra[0]  # It is not clipped, since the range may be why it was lost.
        if first is not None and 0 not in extra:
            extra = [metric.clip(first), *extra]
        if not extra:
            return self.default
        return metric.clip(_total(extra) if metric.threshold is None else max(extra))


@dataclass(frozen=True)
class AttributionPolicy:
    """The policy for a whole experiment.

    `metrics` has each metric's part, the main one first. `several_arms` says whether a unit that
    sees a second arm keeps its first, or is left out.
    """

    metrics: Mapping[str, MetricAttribution]
    several_arms: SeveralArms = "first"

    @property
    def window(self) -> float:
        """Return how many seconds after its exposure a unit has all its values."""
        return max(each.window for each in self.metrics.values())

    @property
    def first_report_is_final(self) -> bool:
        """Return whether nothing can change a unit once it has a value for every metric."""
        firsts = all(each.combine == "first" for each in self.metrics.values())
        return firsts and self.several_arms == "first"


def decision_known_at(evidence_end: float, window: float) -> float:
    """Return when a decision on the units up to `evidence_end` could first be taken.

    That is when the last of their windows closed, rounded up to the minute that is shown.
    """
    return 60.0 * math.ceil((evidence_end + window) / 60)


def _values(reports: list[Report], corrections: Mapping[str, list[float]]) -> list[float]:
    """Return the reports' values, with the latest correction in the place of each that has one."""
    values = []
    for report in reports:
        if report.id is not None and report.id in corrections:
            values.append(corrections[report.id][-1])
        elif report.value is not None:
            values.append(report.value)
    return values


def _total(values: list[float]) -> float:
    """Return the sum, rounded so that a full refund leaves exactly 0."""
    return round(math.fsum(values), 9) if len(values) > 1 else float(values[0])
