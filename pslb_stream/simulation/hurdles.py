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
from ..one_look.gaps import LEAST_FREEDOM, PeriodGaps
from ..one_look.judgement import EARLY_GUARD, LAST_GUARD
from ..one_look.sample import Periods
from ..support.arrays import Floats
from ..support.distributions import student_level

# Runs are drawn in groups, which plans of different lengths share as far as their looks agree.
_GROUP = 50


class _Noise(NamedTuple):
    """What one look sees in each run, if one user's gap has the mean 0 and the variance 1.

    The fields after `gap` are those of `Swings` and of `Trend`.
    """

    gap: Floats
    inflation: Floats
    freedom: Floats
    slope: Floats
    slope_error: Floats
    ahead: Floats
    ahead_error: Floats

    def with_mirror_images(self) -> "_Noise":
        """Add each run with its signs reversed, which is as likely and costs nothing to judge."""
        mirrored = self._replace(gap=-self.gap, slope=-self.slope, ahead=-self.ahead)
        return _Noise(*map(np.concatenate, zip(self, mirrored, strict=True)))


class SimulatedLooks:
    """The looks of a plan in simulated runs. Hurdles are in standard errors of the whole run.

    Args:
        plan: When it looks.
        sizes: The users in each of its steps, or any multiple of those.
        cycle: The steps in the calendar's cycle, which is 1 without one.
        runs: About how many runs to draw. Each also counts as its mirror image.
        seed: Of the runs.
    """

    def __init__(self, plan: Plan, sizes: Floats, cycle: int, runs: int, seed: int) -> None:
        self._users = [float(sizes[:steps].sum()) for steps in plan.looks]
        self._noise = []
        for steps in plan.looks:
            seen = tuple(sizes[:steps].tolist())
            groups = [
                _draw(seen, cycle, plan.stage, seed, group) for group in range(-(-runs // _GROUP))
            ]
            self._noise.append(_Noise(*np.concatenate(groups).T).with_mirror_images())

    def to_ship(self, levels: Sequence[float], first_look: int) -> Floats:
        """Return by look and run the hurdle for having shipped by then, at these two-sided levels.

        An arm ships once its lead is shown, unless the guard against fading stops it. No look
        before `first_look` ships.
        """
        hurdles = []
        for look, (noise, level) in enumerate(zip(self._noise, levels, strict=True)):
            guard = LAST_GUARD if noise is self._noise[-1] else EARLY_GUARD
            falls = noise.slope < -guard.slope * noise.slope_error
            lasting = guard.ahead * noise.ahead_error - noise.ahead
            shown = self._margin(look, level) - noise.gap
            effect = np.where(falls, np.maximum(shown, lasting), shown)
            hurdles.append((effect + self._noise[-1].gap) * math.sqrt(self._users[-1]))
        earliest = np.full((len(hurdles), len(hurdles[0])), np.inf)
        earliest[first_look:] = np.minimum.accumulate(hurdles[first_look:])
        return earliest

    def to_show(self, look: int, level: float) -> Floats:
        """Return by run the hurdle for showing a lead at one look, in that look's own errors."""
        return self._margin(look, level) * math.sqrt(self._users[look])

    def _margin(self, look: int, level: float) -> Floats:
        """Return by run how far a look's interval reaches to either side."""
        noise = self._noise[look]
        # Most runs have the same degrees of freedom, and the quantile is slow to compute.
        freedoms, places = np.unique(noise.freedom, return_inverse=True)
        quantiles = np.array([student_level(each, level / 2) for each in freedoms.tolist()])[places]
        margins: Floats = quantiles * np.sqrt(noise.inflation / self._users[look])
        return margins


@lru_cache(maxsize=1024)
def _draw(sizes: tuple[float, ...], cycle: int, stage: int, seed: int, group: int) -> Floats:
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
            run = PeriodGaps(periods.numbers, slots, weights, gaps, variances)
            rows.append((gap, *run.swings(), *run.trend(stage)))
        else:  # So few periods can show neither swings nor a slope.
            rows.append((gap, 1.0, math.inf, 0.0, 0.0, gap, 0.0))
    return np.array(rows)
