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
    """A table under `[metrics]`. With a `tolerance` it is a guardrail, and otherwise only shown.

    `combine` says how a unit's several outcomes become its value, before the engine sees them.
    The other keys mean what the experiment's own do for the main metric.
    """

    reward_range: tuple[float, float] | None = None
    goal: str = "max"
    out_of_range: str = "reject"
    threshold: float | None = None
    baseline: float | None = None
    tolerance: float | None = None
    intervals: str | None = None
    combine: str | None = None


def read_metric(name: object, table: Any) -> MetricTable:
    """Read a metric's table. Its tolerance may be a percentage, and its name can set its goal."""
    prefix = f"metrics.{name}."
    if isinstance(table, Mapping) and "tolerance" in table:
        tolerance = in_units(table["tolerance"], table.get("baseline"), prefix + "tolerance")
        table = {**table, "tolerance": tolerance}
    if isinstance(table, Mapping) and lower_is_better(str(name)):
        table = {"goal": "min", **table}
    return read_table(table, MetricTable, prefix)


def counted_range(table: MetricTable, default_intervals: str) -> tuple[float, float]:
    """Return where a metric's counted values lie. Exact intervals take 0 to 1 by default."""
    if table.threshold is not None:
        return 0.0, 1.0
    if table.reward_range is not None:
        return table.reward_range
    return (0.0, 1.0) if (table.intervals or default_intervals) == "exact" else UNBOUNDED


def check_metric(prefix: str, table: MetricTable) -> None:
    """Raise a `ConfigError` for an impossible value. `prefix` is the table's path."""
    check_range(prefix + "reward_range", table.reward_range)
    check_choice(prefix + "goal", table.goal, ("max", "min"))
    check_choice(prefix + "out_of_range", table.out_of_range, ("reject", "cap"))
    check_choice(prefix + "combine", table.combine or "first", COMBINE_CHOICES)
    check_choice(prefix + "intervals", table.intervals or "exact", ("exact", "asymptotic"))
    require(
        table.threshold is None or abs(table.threshold) < MAX_MAGNITUDE / 10,
        f"{prefix}threshold must be a finite number.",
    )
    require(
        table.threshold is None or (table.tolerance or 0) < 1,
        f"{prefix}tolerance: with a threshold, it is a share of the values, such as 0.01.",
    )
    require(
        table.threshold is None or table.baseline is None or 0 <= table.baseline <= 1,
        f"{prefix}baseline: with a threshold, it is the share of values above that, from 0 to 1.",
    )
