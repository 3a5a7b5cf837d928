"""Every metric by arm against the control, and whether each arm may replace the control."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..design import Design
from ..rule_set import RuleSet
from ..rules.calendar import CalendarRule
from ..rules.control_comparison import ControlComparison
from ..spec.moments import COUNT, WEIGHT, WEIGHTED
from ..stats.accumulator import CAPPED
from ..status import Comparison, Gate, MetricStatus, Status
from ..support.arrays import Floats, rounded


@dataclass(frozen=True)
class MetricReading:
    """One metric at one moment.

    Attributes:
        design: The design on this metric's scale.
        sums: Its table of sums, with the unfinished cell.
        cuts: What a cap took from each arm.
        comparison: Its tests against the control, if there is one.
    """

    design: Design
    sums: Floats
    cuts: Floats
    comparison: ControlComparison | None


def read_metric(reading: MetricReading) -> MetricStatus:
    """Return the metric as it was declared, with each arm's mean on it."""
    design, sums, metric = reading.design, reading.sums, reading.design.metric
    values = design.low + design.span * sums[WEIGHTED] * design.inverse(sums[WEIGHT])
    means = np.where(sums[COUNT] > 0, design.sign * values, np.nan)
    return MetricStatus(
        name=metric.name,
        role=metric.role,
        goal=metric.goal,
        rate=metric.reward_range == (0, 1) and metric.bounded,
        threshold=metric.threshold,
        tolerance=metric.tolerance,
        capped=int(reading.cuts[CAPPED].sum()),
        means=dict(zip(design.names, map(_number, means.tolist()), strict=True)),
    )


def harm_of(design: Design) -> float | None:
    """Return how far behind the control an arm is harmful. None stands for half of its mean."""
    experiment = design.experiment
    # A plan has its own way of giving an arm up, which lets a growing effect recover.
    if experiment.harm or not experiment.regimes.max_gap or design.plan is not None:
        return experiment.harm
    return max(experiment.regimes.max_gap, design.epsilon)


def compare(reading: MetricReading, shrink: float, long_run: Floats | None) -> Iterator[Comparison]:
    """Yield each other arm against the control. `long_run` has the bounds on their signed leads."""
    design = reading.design
    if reading.comparison is None:
        return
    bounds = reading.comparison.bounds(reading.sums, shrink)
    limits = _limits(reading, reading.comparison, shrink)
    if long_run is None:
        long_run = np.full((2, design.count), np.nan)
    elif design.sign < 0:
        long_run = -long_run[::-1]
    for arm, name in enumerate(design.names):
        if arm != design.control:
            yield Comparison(
                metric=design.metric.name,
                arm=name,
                difference=_number(bounds.difference.value[arm]),
                lower=_number(bounds.difference.lower[arm]),
                upper=_number(bounds.difference.upper[arm]),
                lift=_number(bounds.lift.value[arm]),
                lift_lower=_number(bounds.lift.lower[arm]),
                lift_upper=_number(bounds.lift.upper[arm]),
                long_run_lower=_number(long_run[0, arm]),
                long_run_upper=_number(long_run[1, arm]),
                limit=limits[arm],
                approximate=bool(bounds.asymptotic[arm]),
            )


def _limits(reading: MetricReading, tests: ControlComparison, shrink: float) -> list[str | None]:
    """Return for each arm whether it is "within" its tolerance, "past" the harm, or "open"."""
    design, sums, tolerance = reading.design, reading.sums, reading.design.metric.tolerance
    if tolerance is None:
        return [None] * design.count
    harm = harm_of(design) if design.metric.role == "main" else tolerance
    past = tests.behind(sums, shrink, harm or tolerance)
    if harm is None and past.any():
        past &= tests.behind_by_half(sums, shrink)
    within = tests.passes(sums, shrink, tolerance)
    return [
        "past" if is_past else "within" if is_within else "open"
        for is_past, is_within in zip(past.tolist(), within.tolist(), strict=True)
    ]


def _number(value: float) -> float | None:
    """Return a value as a status shows it, or None if it is unknown."""
    return rounded(value) if math.isfinite(value) else None


def read_gates(status: Status, design: Design, rule_set: RuleSet) -> Iterator[Gate]:
    """Yield each arm's gate. The long run counts where it is the target and can be bounded."""
    calendar, control = rule_set.get(CalendarRule), design.control
    long_run = status.target == "long-run" and rule_set.long_run_gaps is not None
    # Without a calendar, a pass at least waits until the long-run rules have seen enough regimes.
    waits = status.target == "long-run" and calendar is None and design.max_length is not None
    ready = status.events >= design.min_events and not (waits and status.decision is None)
    by_arm: dict[str, list[Comparison]] = {}
    for comparison in status.comparisons:
        by_arm.setdefault(comparison.arm, []).append(comparison)
    for arm, (main, *others) in by_arm.items():
        if long_run and calendar is not None and control is not None:
            within = calendar.is_settled(design.names.index(arm), control)
        else:
            within = main.limit == "within"
        limits = {comparison.limit for comparison in others} - {None}
        if "past" in {main.limit, *limits}:
            result = "fail"
        elif arm in status.dropped:
            result = "open"
        elif within:
            result = "pass" if ready and limits <= {"within"} else "open"
        else:
            result = "fail" if main.standing(status.goal, long_run) == "worse" else "open"
        yield Gate(arm, result, "long-run" if long_run else "observed")
