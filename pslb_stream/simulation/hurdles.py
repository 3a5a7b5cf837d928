"""How large a lead each look of a plan asks for, in simulated runs with a steady effect.

The rule takes two things from a run: its mean gap, and how the periods' gaps scatter and drift
around that. The two are independent, and a steady effect moves only the first. So a run is drawn
once, without an effect, and comes down to a *hurdle* at each look: the least mean gap of the whole
run with which that look would ship. The chance of clearing a hurdle is then a normal probability,
for any effect, and a few hundred runs give a power to within about half a percentage point.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..design.plan import Plan
from ..one_look.gaps import EARLY_GUARD, LAST_GUARD, LEAST_FREEDOM, PeriodGaps, Trend
from ..one_look.intervals import ArmMean, Contrast, Swings
from ..one_look.sample import Periods
from ..support.arrays import Floats

# Runs are drawn in groups, which plans of different lengths share as far as their looks agree.
_GROUP = 50
# With so many users, their number does not widen an interval.
_MANY_USERS = 1e9


class _Noise(NamedTuple):
    """What one look sees in each run, if one user's gap has the mean 0 and the variance 1.

    The fields after `gap` are those of `Swings` and of `Trend`.
    """

    gap: Floats
    inflation: Floats
    freedom: Floats
    skewness: Floats
    slope: Floats
    slope_error: Floats
    ahead: Floats
    ahead_error: Floats

    def with_mirror_images(self) -> "_Noise":
        """Add each run with its signs reversed, which is as likely and costs nothing to judge."""
        mirrored = self._replace(
            gap=-self.gap, skewness=-self.skewness, slope=-self.slope, ahead=-self.ahead
        )
        return _Noise(*map(np.concatenate, zip(self, mirrored, strict=True)))

    def margins(self, level: float) -> Floats:
        """Return by run how many sampling errors a gap must exceed to be shown at this level."""
        margins = np.full(len(self.gap), _margin(Swings(), level))
        for run in np.flatnonzero(self.inflation > 1).tolist():
            swings = Swings(self.inflation[run], self.freedom[run], self.skewness[run])
            margins[run] = _margin(swings, level)
        return margins


class SimulatedLooks:
    """The looks of a plan in simulated runs.

    Args:
        plan: When it looks.
        sizes: The users in each of its steps, or any multiple of those.
        cycle: The steps in the calendar's cycle, which is 1 without one.
        runs: About how many runs to draw. Each also counts as its mirror image.
        seed: Of the runs.
    """

    def __init__(self, plan: Plan, sizes: Floats, cycle: int, runs: int, seed: int) -> None:
        self._plan = plan
        self._sizes = sizes
        self._cycle = cycle
        self._groups = range(math.ceil(runs / _GROUP))
        self._seed = seed

    def to_ship(self, levels: Sequence[float], first_look: int) -> Floats:
        """Return by look and run the hurdle for having shipped by then, at these two-sided levels.

        They are in sampling errors of the whole run. An arm ships once its lead is shown, unless
        the guard against fading stops it. No look before `first_look` ships.
        """
        whole_run = self._noise(self._plan.steps, early=False)
        hurdles = []
        for steps, level in zip(self._plan.looks, levels, strict=True):
            early = steps < self._plan.steps
            noise, guard = self._noise(steps, early), EARLY_GUARD if early else LAST_GUARD
            shown = noise.margins(level) * self._error(steps) - noise.gap
            lasting = guard.ahead * noise.ahead_error - noise.ahead
            lasting[noise.slope < -guard.steep * noise.slope_error.clip(1e-300)] = np.inf
            falls = noise.slope < -guard.slope * noise.slope_error
            least_effect = np.where(falls, np.maximum(shown, lasting), shown)
            hurdles.append((least_effect + whole_run.gap) / self._error(self._plan.steps))
        earliest = np.full((len(hurdles), len(whole_run.gap)), np.inf)
        earliest[first_look:] = np.minimum.accumulate(hurdles[first_look:])
        return earliest

    def to_show(self, look: int, level: float) -> Floats:
        """Return by run the hurdle for showing a guardrail's lead, in one look's own errors."""
        return self._noise(self._plan.looks[look], early=False).margins(level)

    def _error(self, steps: int) -> float:
        return 1 / math.sqrt(self._sizes[:steps].sum())

    def _noise(self, steps: int, early: bool) -> _Noise:
        sizes, stage = tuple(self._sizes[:steps].tolist()), self._plan.stage
        rows = [_draw(sizes, self._cycle, stage, early, self._seed, each) for each in self._groups]
        return _Noise(*np.concatenate(rows).T).with_mirror_images()


@lru_cache(maxsize=4096)
def _margin(swings: Swings, level: float) -> float:
    """Return how far the rule's interval reaches below a gap whose sampling error is 1."""
    arm = ArmMean(mean=0.0, variance=0.5, size=_MANY_USERS)
    return -Contrast(arm, arm, swings).difference(level).lower


@lru_cache(maxsize=1024)
def _draw(
    sizes: tuple[float, ...], cycle: int, stage: int, early: bool, seed: int, group: int
) -> Floats:
    """Return a row of `_Noise` for each run of a group. A longer run begins as a shorter one."""
    steps, users = np.arange(len(sizes)), np.array(sizes)
    no_tallies = np.zeros(len(sizes))
    periods = Periods(steps, users, users > 0, no_tallies, users, cycle).only(users > 0)
    slots = periods.slots if periods.has_repeats else np.zeros_like(periods.slots)
    weights, variances = periods.sizes / users.sum(), 1 / periods.sizes
    normals = np.random.default_rng([seed, 4, group]).standard_normal((len(sizes), _GROUP))
    rows = []
    for gaps in normals[periods.numbers].T * np.sqrt(variances):
        gap = float(weights @ gaps)
        if len(periods.numbers) > LEAST_FREEDOM:
            run = PeriodGaps(
                periods.numbers, slots, weights, gaps, variances, periods.keeps_pattern
            )
            rows.append((gap, *run.swings(early=early), *run.trend(stage)))
        else:  # So few periods can show neither swings nor a slope.
            rows.append((gap, *Swings(), *Trend(0.0, 0.0, gap, 0.0)))
    return np.array(rows)
