"""A bound on a sum of scores that holds at all times at once."""

import math
from functools import lru_cache

import numpy as np

from ..support.arrays import Flags, Floats, log_sum_exp

_STAKES = 72
_LARGEST_STAKE = 0.9
_PRIOR_OCTAVES = 2.0
_NEWTON_STEPS = 5


class Boundary:
    """An empirical Bernstein boundary, mixed over stakes (Howard et al., 2021).

    Let each term differ from a prediction of it by at most `step`. With S the sum of the terms
    less their conditional means, and V the sum of squared prediction errors, exp(λS - ψ(λ)V) is a
    supermartingale, where ψ(λ) = (-ln(1 - cλ) - cλ)/c² and c is `step`. So is a mixture over λ,
    and by Ville's inequality it ever reaches 1/`risk` with probability at most `risk`.

    The prior over ln λ is a Cauchy curve around the stake `focus`. Its heavy tails make a wrong
    focus cheap. `shrink` below 1 says that terms may be 1/`shrink` times as large as promised.

    >>> boundary = Boundary(step=1, focus=0.1, risk=0.05)
    >>> boundary.crossed(total=np.array([20.0, 40.0]), spread=np.array([100.0, 100.0]))
    array([False,  True])
    """

    def __init__(self, step: float, focus: float, risk: float) -> None:
        self._step = step
        self._focus = focus
        self._risk = risk
        self._level = -math.log(risk)

    def crossed(self, total: Floats, spread: Floats, shrink: float = 1.0) -> Flags:
        """Return whether S = `total` is on or beyond the boundary at V = `spread`."""
        # ψ(λ) ≥ λ²/2, so no stake can cross unless this cheaper test passes.
        crossed: Flags = (total > 0) & (total * total >= 2 * self._level * spread)
        if crossed.any():
            stakes, offsets = self._lines(spread[crossed], shrink)
            crossed[crossed] = log_sum_exp(stakes * total[crossed][:, None] + offsets) >= 0
        return crossed

    def radius(self, spread: Floats, shrink: float = 1.0) -> Floats:
        """Return the S at which the boundary lies. Newton's steps near it from the safe side."""
        stakes, offsets = self._lines(spread, shrink)
        total: Floats = (-offsets / stakes).min(axis=-1)
        for _ in range(_NEWTON_STEPS):
            terms = np.exp(stakes * total[..., None] + offsets)
            mixture = terms.sum(axis=-1)
            total = total - np.log(mixture) * mixture / (terms * stakes).sum(axis=-1)
        return total

    def quick_radius(self, spread: Floats, shrink: float, extra: Floats | float) -> Floats:
        """Return a little more than `radius`, for a risk that is smaller by e^`extra`."""
        stakes, offsets = self._lines(spread, shrink)
        total: Floats = ((np.asarray(extra)[..., None] - offsets) / stakes).min(axis=-1)
        return total

    def _lines(self, spread: Floats, shrink: float) -> tuple[Floats, Floats]:
        """Return slope and offset in S of the log of each stake's part of `risk` · mixture."""
        stakes, offsets, penalty = _stakes(self._step, self._focus, self._risk, shrink)
        return stakes, offsets - penalty * spread[..., None]


@lru_cache(maxsize=256)
def _stakes(step: float, focus: float, risk: float, shrink: float) -> tuple[Floats, Floats, Floats]:
    """Return the usable stakes, the logs of their priors times `risk`, and their ψ."""
    stakes = _LARGEST_STAKE / step * 0.5 ** (np.arange(_STAKES) / 2)
    octaves = np.log2(stakes / min(focus, stakes[0]))
    prior = 1 / (1 + (octaves / _PRIOR_OCTAVES) ** 2)
    step = step / shrink
    usable = stakes * step <= _LARGEST_STAKE * 1.001
    scaled = stakes[usable] * step
    offsets = np.log(prior / prior.sum())[usable] + np.log(risk)
    return stakes[usable], offsets, (-np.log1p(-scaled) - scaled) / step**2
