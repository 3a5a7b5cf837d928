"""The users that a test can expect, day by day."""

import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from ..support.arrays import Floats


@dataclass(frozen=True)
class Traffic:
    """How many new users enter a test on each day, in all its arms together.

    Attributes:
        repeating: The users on each of some days that repeat, such as Monday to Sunday.
        opening: The users on the days before those. Where users return, these days bring more.

    >>> Traffic(repeating=(100.0,), opening=(300.0,)).by_period(periods=4, period_days=0.5)
    array([150., 150.,  50.,  50.])
    """

    repeating: tuple[float, ...]
    opening: tuple[float, ...] = ()

    @property
    def per_day(self) -> float:
        """The users on an average day, once the opening is over."""
        return fmean(self.repeating)

    def times(self, share: float) -> "Traffic":
        """Return the traffic of a test that only this share of the users enter."""
        repeating, opening = (
            tuple(share * n for n in days) for days in (self.repeating, self.opening)
        )
        return Traffic(repeating, opening)

    def by_period(self, periods: int, period_days: float) -> Floats:
        """Return the users in each of a test's periods. A day's users come evenly."""
        edges = np.arange(periods + 1) * period_days
        days = math.ceil(edges[-1])
        # A test that covers only a part of the pattern might fall on any part of it.
        pattern = self.repeating if days >= len(self.repeating) else (self.per_day,)
        daily = np.concatenate([self.opening, np.resize(pattern, days)])
        so_far = np.append(0, daily.cumsum())
        users: Floats = np.diff(np.interp(edges, np.arange(len(so_far)), so_far))
        return users

    def days_for(self, users: float) -> float:
        """Return about how many days it takes for this many users to enter."""
        so_far = np.append(0, np.cumsum(self.opening))
        in_opening = float(np.interp(users, so_far, np.arange(len(so_far))))
        return in_opening + max(users - float(so_far[-1]), 0) / self.per_day
