"""The `[simulation]` table: a world whose true means are known."""

from collections.abc import Sequence

import numpy as np

from ..support.arrays import Floats
from ..support.config import ConfigTable, require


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
