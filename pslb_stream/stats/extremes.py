"""How far the means of a period or a spell lie beyond the declared `max_gap` and `mean_range`."""

import numpy as np

from ..design import Design
from ..spec.moments import WEIGHT_SQUARE, Moments
from ..support.arrays import Flags, Floats
from ..support.saving import Stateful, stored

# The standard errors, and the events of an arm, that it takes to contradict a declaration.
ERRORS = 5.0
LEAST_EVENTS = 30


def means_and_errors(design: Design, tallies: Floats) -> tuple[Floats, Floats]:
    """Return each arm's signed mean and its standard error, in reward units."""
    moments = Moments(tallies)
    count = np.maximum(moments.count, 1)
    mean = moments.total / count
    # The last term allows for rewards too rare to have shown their variance yet.
    variance = np.maximum(moments.squares / count - mean**2, 0) + 4 / count
    return design.low + design.span * mean, design.span * np.sqrt(variance / count)


def excesses(design: Design, tallies: Floats) -> Floats:
    """Return by how much each table of tallies exceeds `max_gap`, and `mean_range`, beyond chance.

    Those are the two columns. Only a positive figure can contradict its declaration.
    """
    values, error = means_and_errors(design, tallies)
    error[(Moments(tallies).count < LEAST_EVENTS) | design.dropped] = np.inf
    low, high = design.mean_range
    reach = ERRORS * error
    outside = (np.maximum(low - values, values - high) - reach).max(axis=1)
    reach /= np.sqrt(2)  # The error of a gap is at least the sum of its arms' errors over √2.
    apart = (values - reach).max(axis=1) - (values + reach).min(axis=1)
    return np.stack([apart - (design.experiment.regimes.max_gap or np.inf), outside], axis=1)


def worst(
    design: Design, sums: Floats, labels: Floats, trusted: Flags | bool = True
) -> tuple[Floats, Floats]:
    """Return the sums and labels of the `trusted` tables that exceed either bound the most."""
    figures = np.where(np.reshape(trusted, (-1, 1)), excesses(design, sums), 0)
    rows = np.unique(figures.argmax(axis=0)[figures.max(axis=0) > 0])
    return sums[rows], labels[rows]


def steady(sums: Floats) -> Flags:
    """Return which tables' plain means can be trusted, as the split did not move with rewards."""
    moments = Moments(sums)
    plain = moments.total * moments.weight
    weighted = moments.weighted_total * moments.count
    return np.asarray(np.isclose(plain, weighted, rtol=1e-3).all(axis=1))


class Extremes(Stateful):
    """Keeps the worst suspect for either bound among the periods that the table has let go."""

    saved = stored(sums="sums", numbers="numbers")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.sums: Floats = np.zeros((0, WEIGHT_SQUARE, design.count))
        self.numbers: Floats = np.zeros(0)

    def add(self, sums: Floats, numbers: Floats) -> None:
        """Consider the periods that have these tables of sums and these numbers."""
        sums = np.concatenate([self.sums, sums])
        numbers = np.concatenate([self.numbers, numbers])
        self.sums, self.numbers = worst(self._design, sums, numbers, steady(sums))
