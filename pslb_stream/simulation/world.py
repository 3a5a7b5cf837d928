"""The `[simulation]` table: a world whose true means are known, and its place on a calendar."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..design import Design
from ..design.schedule import Schedule
from ..errors import ConfigError
from ..spec.experiment import Experiment, daily_traffic
from ..support.arrays import Floats, Ints
from ..support.config import DAY, ConfigTable, require, suggest

# A Monday, and far enough back that a service takes none of a run's events for future ones.
_START = "2024-01-01"


class RegimeSpec(ConfigTable, frozen=True):
    """One regime of a world: its `share` of the spells, and each arm's mean while it lasts.

    Under a calendar, it can have its own `traffic` and be confined to some `slots`.
    """

    share: float
    means: tuple[float, ...] | dict[str, float]
    traffic: float = 1.0
    slots: tuple[str | int, ...] | None = None


class World(ConfigTable, frozen=True):
    """Regimes that follow each other in spells, each of which draws its length and its regime.

    Attributes:
        regimes: The regimes that a spell can have.
        lengths, length_shares: The lengths that a spell can have, and their chances.
        noise_sd: The rewards' standard deviation. Without it, each is one end of the range.
        skewed: Whether rewards with that deviation have two values, and are not Gaussian.
        first_regime: The regime of the first spell, if it is not drawn like the others.
        start: Under a calendar, the date on which a run begins.
        traffic: Under a calendar, the multiple of `events_per_day` in all slots, or in each.
    """

    regimes: tuple[RegimeSpec, ...]
    lengths: tuple[int | str, ...] | None = None
    length_shares: tuple[float, ...] | None = None
    noise_sd: float | None = None
    skewed: bool = False
    first_regime: int | None = None
    start: str | None = None
    traffic: float | tuple[float, ...] = 1.0


def as_shares(key: str, shares: Sequence[float]) -> Floats:
    """Return shares that add up to exactly 1, from ones that may have been rounded."""
    require(
        min(shares) >= 0 and abs(sum(shares) - 1) < 0.011,
        f"{key}: the shares must not be negative and must add up to 1, not {sum(shares):g}.",
    )
    return np.array([share / sum(shares) for share in shares])


@dataclass(frozen=True)
class Almanac:
    """Which regimes each slot of the cycle can have, and how busy it then is.

    Attributes:
        first: The number of the period with which a run begins.
        chances: By slot and regime, the chance that a period has that regime.
        traffic: By slot and regime, the events in such a period.
        period_days: A period's length in days.
    """

    first: int
    chances: Floats
    traffic: Ints
    period_days: float

    @classmethod
    def of(cls, experiment: Experiment, world: World) -> "Almanac":
        """Lay a world out on the experiment's calendar, or raise a `ConfigError`."""
        schedule = Design.of(experiment).schedule
        assert schedule is not None
        names = [schedule.slot_name(slot) for slot in range(schedule.slots)]
        shares = np.array([regime.share * _chosen(regime.slots, names) for regime in world.regimes])
        chances = []
        for name, row in zip(names, shares.T, strict=True):
            key = f"simulation.regimes for {name}" if len(names) > 1 else "simulation.regimes"
            chances.append(as_shares(key, row))
        require(
            np.size(world.traffic) in (1, len(names)),
            f"simulation.traffic: give one number, or one for each of the {len(names)} slots.",
        )
        # Traffic is given in multiples of the busiest day's.
        by_regime = [regime.traffic for regime in world.regimes]
        multiples = np.outer(np.resize(world.traffic, len(names)), by_regime)
        days = schedule.length / DAY
        traffic = np.rint(multiples * (daily_traffic(experiment) or 0) * days)
        require(
            0 <= traffic.min() <= traffic.max() <= 10**11 and (traffic * chances).mean() >= 1,
            "simulation: traffic must not be negative, and must average at least one event in a "
            "period. Raise it, or lengthen calendar.period.",
        )
        first = _first_period(schedule, world.start or _START)
        return cls(first, np.array(chances), traffic.astype(np.int64), days)

    @property
    def usual(self) -> float:
        """The events in an average period."""
        return float((self.chances * self.traffic).sum(axis=1).mean())

    def shares(self, most: float = np.inf) -> Floats:
        """Return each regime's share of the events, counting at most `most` in a period."""
        events = (self.chances * np.minimum(self.traffic, most)).sum(axis=0)
        shares: Floats = events / events.sum()
        return shares


def _chosen(slots: Sequence[str | int] | None, names: list[str]) -> Floats:
    """Return 1 for each slot that is listed by its number, its name or the start of its name."""
    if slots is None:
        return np.ones(len(names))
    flags = np.zeros(len(names))
    for slot in slots:
        found = [
            number == slot or (isinstance(slot, str) and name.lower().startswith(slot.lower()))
            for number, name in enumerate(names)
        ]
        remedy = suggest(str(slot), names[:24]) if len(names) > 1 else "Declare calendar.cycle."
        require(any(found), f"simulation.regimes: there is no slot {slot!r:.40}. {remedy}")
        flags[found] = 1
    return flags


def _first_period(schedule: Schedule, start: str) -> int:
    with suppress(ValueError):
        moment = datetime.fromisoformat(start)
        if 1900 < moment.year < 2200:
            zone = moment.tzinfo or schedule.zone
            return schedule.number(moment.replace(tzinfo=zone).timestamp())
    raise ConfigError(f'simulation.start must be a date such as "2026-01-05", not {start!r:.40}.')
