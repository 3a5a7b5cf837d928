"""What the user says about a log. Whatever is None is worked out from the log."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal


@dataclass(frozen=True)
class LogOptions:
    arm: str | None = None
    reward: str | None = None
    time: str | None = None
    propensity: str | None = None
    id: str | None = None
    count: str | None = None
    squares: str | None = None
    reward_is: str | None = None
    running: bool | None = None
    unit: str | None = None
    per_unit: str | None = None
    window: str | None = None
    as_of: str | None = None
    exposure: str | None = None
    several_arms: Literal["first", "exclude"] | None = None
    late_outcomes: Literal["hold", "ignore"] | None = None
    repeated_outcomes: Literal["hold", "ignore"] | None = None
    steering: tuple[str, ...] = ()
    # Paths or data frames.
    outcomes: tuple[Any, ...] = ()
    outcome_time: str | None = None
    where: str | None = None
    by: str | None = None
    sheet: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_reward: float | None = None
    features: Path | None = None
    bad_rows: Path | None = None
    strict: bool = False
    follow: bool = False
    # The names of the main metric, if it has one, and of the others.
    metric: str | None = None
    metrics: tuple[str, ...] = ()
    # Of two arms, the other is then the control.
    candidate: str | None = None
    # An experiment file is followed to the letter, so that it gives what the service would.
    as_served: bool = False
    # Columns that are not chosen by their names.
    passed_over: tuple[str, ...] = ()

    @property
    def mark(self) -> str | None:
        """The decimal mark, if it was given."""
        return None if self.decimal is None else {"point": ".", "comma": ","}[self.decimal]
