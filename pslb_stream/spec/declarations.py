"""The inner tables of an experiment, such as `[regimes]`, and what a rule can need of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..support.config import (
    DAY,
    MAX_MAGNITUDE,
    ConfigTable,
    as_rate,
    check_choice,
    check_length,
    check_positive,
    check_range,
    in_units,
    read_table,
    require,
    seconds,
)
from ..support.names import lower_is_better
from ..support.times import time_zone

MAX_REGIMES = 32
MAX_SLOTS = 1000
TRACKERS = ("default", "paper", "adwin", "page-hinkley")

# A number of events, or a duration such as "1d".
Length = int | str

_ZERO_DURATION = re.compile(r"0+(ms|s|m|h|d|w)?")
# The range of a metric that has none.
UNBOUNDED = (-MAX_MAGNITUDE / 10, MAX_MAGNITUDE / 10)
# The ways in which several outcomes of one unit can become its value.
COMBINE_CHOICES = ("first", "sum", "max", "mean")
# The tolerance of a guardrail that asks only that no harm is shown, and that of a metric which is
# only shown, for files, which cannot write None.
NO_HARM, ANY_HARM = "no-harm", "any"
# The keys under [regimes] that it takes to tell the regimes apart.
ALL_REGIME_KEYS = ("max_length", "min_length", "max_count")


class Regimes(ConfigTable, frozen=True):
    """The `[regimes]` table: what is known about the conditions, and how long they last.

    Attributes:
        max_length, min_length: The longest and shortest spell, the paper's L_max and L_min.
        max_count: The number of regimes, the paper's N.
        mean_range: Where any arm's mean can lie in any regime.
        max_gap: How far apart two arms' means can be in any regime.
        rare_share: Under the per-regime target, a regime rarer than this needs no arm.
        tracker: Which of the `TRACKERS` finds the changepoints.
    """

    max_length: Length | None = None
    min_length: Length | None = None
    max_count: int | None = None
    mean_range: tuple[float, float] | None = None
    max_gap: float | None = None
    rare_share: float = 0.1
    tracker: str | None = None

    def __post_init__(self) -> None:
        check_length("regimes.max_length", self.max_length)
        check_length("regimes.min_length", self.min_length)
        check_range("regimes.mean_range", self.mean_range)
        check_positive("regimes.max_gap", self.max_gap)
        require(
            self.max_count is None or 1 <= self.max_count <= MAX_REGIMES,
            f"regimes.max_count must be from 1 to {MAX_REGIMES}.",
        )
        require(0 < self.rare_share < 1, "regimes.rare_share must lie between 0 and 1.")
        if self.tracker is not None:
            check_choice("regimes.tracker", self.tracker, TRACKERS)


class Paper(ConfigTable, frozen=True):
    """The `[paper]` table: settings of the paper's rules.

    Attributes:
        constants: Those that were "published", or those that its "theory" needs.
        detect_every: Every such event is set aside to detect changes. It is the paper's γ.
        max_noise: How far a reward can lie from its mean.
    """

    constants: str = "published"
    detect_every: int = 6
    max_noise: float | None = None

    def __post_init__(self) -> None:
        check_choice("paper.constants", self.constants, ("published", "theory"))
        require(2 <= self.detect_every <= 1000, "paper.detect_every must be from 2 to 1000.")
        check_positive("paper.max_noise", self.max_noise)


class Calendar(ConfigTable, frozen=True):
    """The `[calendar]` table: how conditions follow the clock.

    Attributes:
        period: Conditions are drawn afresh this often.
        cycle: Its periods, the slots, may differ systematically.
        timezone: Periods begin on this zone's wall clock.
        full_weight: A busier period counts as one with this many events.
        lateness: How long a finished period waits for its last events.
    """

    period: str = "1d"
    cycle: str | None = None
    timezone: str = "UTC"
    full_weight: float | None = None
    lateness: str | None = None

    def __post_init__(self) -> None:
        length = self.seconds
        require(
            60 <= length <= 366 * DAY and 0 in (DAY % length, length % DAY) and length % 60 == 0,
            "calendar.period must be whole minutes that divide a day, or whole days up to a year, "
            f'such as "1h" or "1d", not {self.period!r}.',
        )
        cycle = length if self.cycle is None else seconds(self.cycle, "calendar.cycle")
        require(
            cycle % length == 0 and cycle <= MAX_SLOTS * length,
            f"calendar.cycle must be a whole number of periods, at most {MAX_SLOTS:,}. "
            f"{self.cycle!r} is {cycle / length:,.4g} times {self.period!r}.",
        )
        require(
            self.lateness_seconds <= MAX_SLOTS * length,
            f"calendar.lateness must be at most {MAX_SLOTS:,} periods.",
        )
        check_positive("calendar.full_weight", self.full_weight)
        time_zone(self.timezone)

    @property
    def seconds(self) -> float:
        """The length of a period."""
        return round(seconds(self.period, "calendar.period"), 6)

    @property
    def slots(self) -> int:
        """The number of periods in the cycle."""
        return 1 if self.cycle is None else round(seconds(self.cycle, "") / self.seconds)

    @property
    def lateness_seconds(self) -> float:
        if self.lateness is None:
            return self.seconds / 4
        if _ZERO_DURATION.fullmatch(self.lateness):
            return 0.0
        return seconds(self.lateness, "calendar.lateness")


class MetricTable(ConfigTable, frozen=True):
    """A table under `[metrics]`. With a `tolerance` it is a guardrail, and otherwise only shown.

    A guardrail must be shown to be within its tolerance. With `NO_HARM` in its place, it asks only
    that no harm is shown.
    `combine` says how a unit's several outcomes become its value, before the engine sees them.
    The other keys mean what the experiment's own do for the main metric.
    """

    reward_range: tuple[float, float] | None = None
    goal: str = "max"
    out_of_range: str = "reject"
    threshold: float | None = None
    baseline: float | None = None
    tolerance: float | str | None = None
    intervals: str | None = None
    combine: str | None = None


def read_metric(name: object, table: Any) -> MetricTable:
    """Read a metric's table. Its tolerance may be a percentage, and its name can set its goal."""
    prefix = f"metrics.{name}."
    if isinstance(table, Mapping) and "baseline" in table:
        table = {**table, "baseline": as_rate(table["baseline"], prefix + "baseline")}
    if isinstance(table, Mapping) and "tolerance" in table:
        tolerance = in_units(table["tolerance"], table.get("baseline"), prefix + "tolerance")
        table = {**table, "tolerance": None if tolerance == ANY_HARM else tolerance}
    if isinstance(table, Mapping) and lower_is_better(str(name)):
        table = {"goal": "min", **table}
    return read_table(table, MetricTable, prefix)


def tolerance_of(table: MetricTable) -> float | None:
    """Return a guardrail's tolerance, with 0 for `NO_HARM`, or None for a metric that is none."""
    return 0.0 if isinstance(table.tolerance, str) else table.tolerance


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
    check_choice(prefix + "out_of_range", table.out_of_range, ("reject", "cap", "allow"))
    check_choice(prefix + "combine", table.combine or "first", COMBINE_CHOICES)
    check_choice(prefix + "intervals", table.intervals or "exact", ("exact", "asymptotic"))
    require(
        table.threshold is None or abs(table.threshold) < MAX_MAGNITUDE / 10,
        f"{prefix}threshold must be a finite number.",
    )
    require(
        table.threshold is None or (tolerance_of(table) or 0) < 1,
        f"{prefix}tolerance: with a threshold, it is a share of the values, such as 0.01.",
    )
    require(
        table.threshold is None or table.baseline is None or 0 <= table.baseline <= 1,
        f"{prefix}baseline: with a threshold, it is the share of values above that, from 0 to 1.",
    )


@dataclass(frozen=True)
class Needs:
    """An experiment that names a rule is refused unless it has the first two. Events that lack
    the next two switch the rule off.

    Attributes:
        calendar: A [calendar] table, and so a time for each event.
        regime_keys: The keys that must be declared under [regimes].
        single_events: Events one by one and in order, and not their totals.
        fixed_split: One split of the traffic throughout, and so every arm.
        paper_tracker: The paper's tracker, which the rule is then built with in place of its δ.
    """

    calendar: bool = False
    regime_keys: tuple[str, ...] = ()
    single_events: bool = False
    fixed_split: bool = False
    paper_tracker: bool = False


# By name, the rules that an experiment may list under `rules`. `rule_set` fills it from its own
# list when the package is imported, since the rules depend on this package and not the reverse.
SELECTABLE_RULES: dict[str, Needs] = {}
