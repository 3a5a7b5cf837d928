"""The tables that declare how conditions change: `[regimes]`, `[calendar]` and `[paper]`."""

import re

from ..support.checks import (
    check_choice,
    check_length,
    check_positive,
    check_range,
)
from ..support.config import DAY, ConfigTable, require, seconds
from ..support.times import time_zone

MAX_REGIMES = 32
MAX_SLOTS = 1000
TRACKERS = ("default", "paper", "adwin", "page-hinkley")

Length = int | str

_NONE = re.compile(r"0+(ms|s|m|h|d|w)?")


class Regimes(ConfigTable, frozen=True):
    """The `[regimes]` table. The paper's L_max, L_min and N are the first three."""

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
    """The `[paper]` table: settings of the paper's rules. `detect_every` is its γ."""

    constants: str = "published"
    detect_every: int = 6
    max_noise: float | None = None

    def __post_init__(self) -> None:
        check_choice("paper.constants", self.constants, ("published", "theory"))
        require(2 <= self.detect_every <= 1000, "paper.detect_every must be from 2 to 1000.")
        check_positive("paper.max_noise", self.max_noise)


class Calendar(ConfigTable, frozen=True):
    """The `[calendar]` table. Conditions are drawn afresh each period, and the slots of a cycle
    may differ systematically."""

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
        return 1 if self.cycle is None else round(seconds(self.cycle, "") / self.seconds)

    @property
    def lateness_seconds(self) -> float:
        if self.lateness is None:
            return self.seconds / 4
        return (
            0.0 if _NONE.fullmatch(self.lateness) else seconds(self.lateness, "calendar.lateness")
        )
