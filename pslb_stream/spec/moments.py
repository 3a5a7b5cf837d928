"""The sums that are kept of each metric, from which its means and intervals follow.

They form a *table of sums*, with a row for each moment and a column for each arm. Tables add, so
those of cells, of periods and of the whole stream are all alike. Leading axes hold several tables.

Below, y is a value rescaled to [0, 1], p the probability with which its arm was drawn, and m the
arm's predicted mean. `stats.cells` explains the score.
"""

from dataclasses import dataclass

from ..support.arrays import Floats

# The first three rows need no probabilities, and are called the *tallies*.
COUNT = 0  # Σ 1
TOTAL = 1  # Σ y
SQUARE = 2  # Σ y²
WEIGHT = 3  # Σ 1/p
WEIGHTED = 4  # Σ y/p
WEIGHT_SQUARE = 5  # Σ 1/p²
SCORE = 6  # Σ score
SPREAD = 7  # Σ (score - m)²
TALLY_ROWS, ROWS = 3, 8


@dataclass(frozen=True, slots=True)
class Moments:
    """A table of sums, or its tallies alone, read by name. Each moment has an entry for each arm.

    >>> import numpy as np
    >>> tallies = Moments(np.array([[10.0, 20.0], [1.0, 5.0], [1.0, 5.0]]))
    >>> tallies.total / tallies.count
    array([0.1 , 0.25])
    """

    table: Floats

    @property
    def count(self) -> Floats:
        return self.table[..., COUNT, :]

    @property
    def total(self) -> Floats:
        return self.table[..., TOTAL, :]

    @property
    def squares(self) -> Floats:
        return self.table[..., SQUARE, :]

    @property
    def weight(self) -> Floats:
        return self.table[..., WEIGHT, :]

    @property
    def weighted_total(self) -> Floats:
        return self.table[..., WEIGHTED, :]

    @property
    def weight_squares(self) -> Floats:
        return self.table[..., WEIGHT_SQUARE, :]

    @property
    def spread(self) -> Floats:
        return self.table[..., SPREAD, :]
