"""How much more a mean wanders than independent events would let it."""

import numpy as np

from ..spec.moments import Moments
from ..support.arrays import Floats, Ints, running_sum
from ..support.saving import Stateful, stored

# All of the first cells are measured, and then one in so many.
_FIRST, _EVERY = 32, 16
# A cell is cut into so many batches, whose means show slower correlation.
_BATCHES = 8
# Independent events stay below these, whatever their distribution, so that they are left alone.
_LEAST_LAG_ONE, _LEAST_RATIO, _ERRORS = 0.1, 1.5, 4.0
# A margin for the error of the estimate.
_MARGIN = 1.3
_MOST_INFLATION = 400.0
# The sums over the measured cells that varied: of 1, and of each one's two statistics.
_CELLS, _LAG_ONE, _BATCH_RATIO = _SUMS = range(3)


class Correlation(Stateful):
    """Estimates the `inflation`: the factor by which correlation raises the variance of a mean.

    It measures inside cells, about each arm's mean there, so that a change of regime is no
    correlation. It takes the larger of what an AR(1) process with the observed lag-one
    correlation would give, and what the means of eighths of a cell show.
    """

    saved = stored(inflation="inflation", sums="_sums", cells="_cells")

    def __init__(self) -> None:
        self.inflation = 1.0
        self._sums: Floats = np.zeros(len(_SUMS))
        self._cells = 0

    @property
    def evident(self) -> bool:
        """Whether it is worth telling. In a few cells, a change of regime can look the same."""
        return bool(self.inflation >= 2 and self._sums[_CELLS] >= _BATCHES)

    def update(self, arms: Ints, rewards: Floats, tallies: Floats, size: int) -> Floats:
        """Take cells of `size` events, and return the inflation at the end of each."""
        numbers = self._cells + np.arange(len(tallies))
        measured = (numbers < _FIRST) | (numbers % _EVERY == 0)
        self._cells += len(tallies)
        if size < 2 * _BATCHES or not len(rewards) or not measured.any():
            return np.full(len(tallies), self.inflation)
        moments = Moments(tallies[measured])
        means = moments.total / np.maximum(moments.count, 1)
        pulled = arms.reshape(-1, size)[measured].astype(np.intp)
        residuals = rewards.reshape(-1, size)[measured] - np.take_along_axis(means, pulled, axis=1)
        batches = residuals[:, : size // _BATCHES * _BATCHES].reshape(len(residuals), _BATCHES, -1)
        squares = (residuals * residuals).sum(axis=1)
        neighbours = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1)
        batch_squares = (batches.sum(axis=2) ** 2).sum(axis=1)
        varied = squares > 1e-18 * size
        terms = varied * np.array([squares, neighbours, batch_squares])
        running = running_sum(self._sums, (terms / np.maximum(squares, 1e-300)).T)
        self._sums = running[-1].copy()
        inflations: Floats = self._estimate(running, size)[np.cumsum(measured)]
        self.inflation = float(inflations[-1])
        return inflations

    def _estimate(self, sums: Floats, size: int) -> Floats:
        """Return the inflation that each row of sums shows."""
        cells = np.maximum(sums[:, _CELLS], 1)
        # Taking out a cell's mean lowers both statistics.
        lag_one = ((size * sums[:, _LAG_ONE] / cells + 1) / (size - 3)).clip(0, 0.995)
        ratio = sums[:, _BATCH_RATIO] / cells * _BATCHES / (_BATCHES - 1)
        by_lag = lag_one > _LEAST_LAG_ONE + _ERRORS / np.sqrt(cells * size)
        by_batch = ratio > _LEAST_RATIO + _ERRORS * np.sqrt(2 / (_BATCHES - 1) / cells)
        inflation = np.maximum(
            np.where(by_lag, (1 + lag_one) / (1 - lag_one), 0), np.where(by_batch, ratio**1.5, 0)
        )
        bounded: Floats = (_MARGIN * inflation).clip(1, _MOST_INFLATION)
        return bounded
