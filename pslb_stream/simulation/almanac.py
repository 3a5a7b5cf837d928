"""What a calendar adds to a simulated world: a start, and each slot's regimes and traffic."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..design import Design
from ..design.schedule import Schedule
from ..errors import ConfigError
from ..spec.experiment import Experiment, daily_traffic
from ..support.arrays import Floats, Ints
from ..support.config import DAY, require, suggest

# A Monday, and far enough back that a service takes none of a run's events for future ones.
_START = "2024-01-01"

# A regime's share, its traffic, and its slots.
Placement = tuple[float, float, Sequence[str | int] | None]


@dataclass(frozen=True)
class Almanac:
    """`chances` and `traffic` are by slot and regime. A run begins with the period `first`."""

    first: int
    chances: Floats
    traffic: Ints
    period_days: float

    @classmethod
    def of(
        cls, experiment: Experiment, regimes: Sequence[Placement], by_slot: float | Sequence[float],
        start: str | None,
    ) -> "Almanac":  # fmt: skip
        """Traffic is given in multiples of the busiest day's."""
        schedule = Design.of(experiment).schedule
        assert schedule is not None
        names = [schedule.slot_name(slot) for slot in range(schedule.slots)]
        shares = np.array([share * _chosen(slots, names) for share, _, slots in regimes]).T
        where = [f" for {name}" * (len(names) > 1) for name in names]
        chances = [
            as_shares(f"simulation.regimes{w}", row) for w, row in zip(where, shares, strict=True)
        ]
        require(
            np.size(by_slot) in (1, len(names)),
            f"simulation.traffic: give one number, or one for each of the {len(names)} slots.",
        )
        multiples = np.outer(np.resize(by_slot, len(names)), [traffic for _, traffic, _ in regimes])
        days = schedule.length / DAY
        traffic = np.rint(multiples * (daily_traffic(experiment) or 0) * days)
        require(
            0 <= traffic.min() <= traffic.max() <= 10**11 and (traffic * chances).mean() >= 1,
            "simulation: traffic must not be negative, and must average at least one event in a "
            "period. Raise it, or lengthen calendar.period.",
        )
        return cls(
            _first(schedule, start or _START), np.array(chances), traffic.astype(np.int64), days
        )

    @property
    def usual(self) -> float:
        """The events in an average period."""
        return float((self.chances * self.traffic).sum(axis=1).mean())

    def shares(self, most: float = np.inf) -> Floats:
        """Each regime's share of the events, counting at most `most` in a period."""
        events = (self.chances * np.minimum(self.traffic, most)).sum(axis=0)
        shares: Floats = events / events.sum()
        return shares


def as_shares(key: str, shares: Sequence[float]) -> Floats:
    require(
        min(shares) >= 0 and abs(sum(shares) - 1) < 0.011,
        f"{key}: the shares must not be negative and must add up to 1, not {sum(shares):g}.",
    )
    return np.array([share / sum(shares) for share in shares])


def _chosen(slots: Sequence[str | int] | None, names: list[str]) -> Floats:
    """1 for each slot that is listed by its number, or by its name or the start of it."""
    flags = np.full(len(names), float(slots is None))
    for slot in slots or ():
        found = [
            number == slot or (isinstance(slot, str) and name.lower().startswith(slot.lower()))
            for number, name in enumerate(names)
        ]
        remedy = suggest(str(slot), names[:24]) if len(names) > 1 else "Declare calendar.cycle."
        require(any(found), f"simulation.regimes: there is no slot {slot!r:.40}. {remedy}")
        flags[found] = 1
    return flags


def _first(schedule: Schedule, start: str) -> int:
    try:
        moment = datetime.fromisoformat(start)
        require(1900 < moment.year < 2200, "")
    except ValueError:
        raise ConfigError(
            f'simulation.start must be a date such as "2026-01-05", not {start!r:.40}.'
        ) from None
    return schedule.number(moment.replace(tzinfo=moment.tzinfo or schedule.zone).timestamp())
