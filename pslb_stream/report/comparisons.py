"""Every metric by arm, against the control."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..design import Design
from ..rules.control_comparison import ControlComparison
from ..stats.cells import COUNT, WEIGHT, WEIGHTED
from ..status import Comparison, MetricStatus
from ..support.arrays import Floats


@dataclass(frozen=True)
class Measured:
    """One metric at one moment. `tolerance` is epsilon for the main one."""

    design: Design
    role: str
    tolerance: float | None
    sums: Floats
    cuts: Floats
    versus: ControlComparison | None


def read_metric(metric: Measured) -> MetricStatus:
    design, measure, sums = metric.design, metric.design.metric, metric.sums
    values = design.low + design.span * sums[WEIGHTED] * design.inverse(sums[WEIGHT])
    means = np.where(sums[COUNT] > 0, design.sign * values, np.nan).tolist()
    return MetricStatus(
        name=measure.name,
        role=metric.role,
        goal=measure.goal,
        rate=measure.reward_range == (0, 1),
        threshold=measure.threshold,
        tolerance=metric.tolerance,
        capped=int(metric.cuts[0].sum()),
        means=dict(zip(design.names, map(_number, means), strict=True)),
    )


def harm_of(design: Design) -> float | None:
    """None stands for half of the control's mean."""
    experiment = design.experiment
    harm = experiment.harm or experiment.regimes.max_gap
    return harm and max(harm, 0 if experiment.harm else experiment.epsilon)


def compare(metric: Measured, shrink: float, long_run: Floats | None) -> Iterator[Comparison]:
    """`long_run` bounds the arms' leads."""
    design, versus, sums, tolerance = metric.design, metric.versus, metric.sums, metric.tolerance
    if versus is None:
        return
    bounds, limits = versus.bounds(sums, shrink), np.full(design.count, None)
    if tolerance is not None:
        limits[:] = "open"
        limits[versus.within(sums, shrink, tolerance)] = "within"
        harm = harm_of(design) if metric.role == "main" else tolerance
        past = versus.behind(sums, shrink, harm or tolerance)
        if harm is None and past.any():
            past &= versus.behind_by_half(sums, shrink)
        limits[past] = "past"
    lasting = np.full((2, design.count), np.nan) if long_run is None else design.sign * long_run
    numbers = np.vstack([bounds.difference, bounds.lift, lasting[:: int(design.sign)]]).T.tolist()
    for arm, name in enumerate(design.names):
        if arm != design.control:
            difference, lower, upper, lift, lift_lower, lift_upper, *ends = map(
                _number, numbers[arm]
            )
            yield Comparison(
                design.metric.name, name, difference, lower, upper, lift, lift_lower,
                lift_upper, ends[0], ends[1], limits[arm], bool(bounds.asymptotic[arm]),
            )  # fmt: skip


def _number(value: float) -> float | None:
    return float(f"{value:.12g}") + 0.0 if math.isfinite(value) else None
