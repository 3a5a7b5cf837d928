"""What the user declares about one metric."""

from collections.abc import Mapping
from typing import Any

from ..support.checks import MAX_MAGNITUDE, check_choice, check_range, in_units
from ..support.config import ConfigTable, read_table, require
from ..support.direction import lower_is_better

# The range of a metric that has none.
UNBOUNDED = (-MAX_MAGNITUDE / 10, MAX_MAGNITUDE / 10)
# The ways in which several outcomes of one unit can become its value.
COMBINE_CHOICES = ("first", "sum", "max", "mean")


class MetricTable(ConfigTable, frozen=True):
    """A table under `[metrics]`. With a `tolerance` it is a guardrail, and otherwise only shown."""

    reward_range: tuple[float, float] | None = None
    goal: str = "max"
    out_of_range: str = "reject"
    threshold: float | None = None
    baseline: float | None = None
    tolerance: float | None = None
    intervals: str | None = None
    combine: str | None = None


def read_metric(name: object, table: Any) -> MetricTable:
    prefix = f"metrics.{name}."
    if isinstance(table, Mapping) and "tolerance" in table:
        tolerance = in_units(table["tolerance"], table.get("baseline"), prefix + "tolerance")
        table = {**table, "tolerance": tolerance}
    if isinstance(table, Mapping) and lower_is_better(str(name)):
        table = {"goal": "min", **table}
    return read_table(table, MetricTable, prefix)


def check_measure(prefix: str, measure: MetricTable) -> None:
    check_range(prefix + "reward_range", measure.reward_range)
    check_choice(prefix + "goal", measure.goal, ("max", "min"))
    check_choice(prefix + "out_of_range", measure.out_of_range, ("reject", "cap"))
    check_choice(prefix + "combine", measure.combine or "first", COMBINE_CHOICES)
    check_choice(prefix + "intervals", measure.intervals or "exact", ("exact", "asymptotic"))
    require(
        measure.threshold is None or abs(measure.threshold) < MAX_MAGNITUDE / 10,
        f"{prefix}threshold must be a finite number.",
    )
    require(
        measure.threshold is None or (measure.tolerance or 0) < 1,
        f"{prefix}tolerance: with a threshold, it is a share of the values, such as 0.01.",
    )
    require(
        measure.threshold is None or measure.baseline is None or 0 <= measure.baseline <= 1,
        f"{prefix}baseline: with a threshold, it is the share of values above that, from 0 to 1.",
    )
