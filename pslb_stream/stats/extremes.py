"""How far tallies lie beyond the declared `max_gap` and `mean_range`, and the periods that lay
furthest."""

import numpy as np

from ..design import Design
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful
from .cells import COUNT, SQUARE, TOTAL, WEIGHT, WEIGHT_SQUARE, WEIGHTED

# The standard errors, and the events of an arm, that it takes to contradict a declaration.
ERRORS, LEAST_EVENTS = 5.0, 30


def means_and_errors(design: Design, tallies: Floats) -> tuple[Floats, Floats]:
    """In reward units."""
    count = np.maximum(tallies[..., COUNT, :], 1)
    mean, square = tallies[..., TOTAL, :] / count, tallies[..., SQUARE, :] / count
    # The last term allows for rewards too rare to have shown their variance yet.
    variance = np.maximum(square - mean**2, 0) + 4 / count
    return design.low + design.span * mean, design.span * np.sqrt(variance / count)


def excesses(design: Design, tallies: Floats) -> Floats:
    """For each row, a figure for either bound. Only a positive one can contradict it."""
    values, error = means_and_errors(design, tallies)
    error[(tallies[:, COUNT] < LEAST_EVENTS) | design.dropped] = np.inf
    reach, (low, high) = ERRORS * error, design.mean_range
    outside = (np.maximum(low - values, values - high) - reach).max(axis=1)
    reach /= np.sqrt(2)  # The error of a gap is at least the sum of its arms' errors over √2.
    apart = (values - reach).max(axis=1) - (values + reach).min(axis=1)
    return np.stack([apart - (design.experiment.regimes.max_gap or np.inf), outside], axis=1)


def worst(figures: Floats) -> Ints:
    """The rows with the largest of these excesses for either bound, if it is positive."""
    return np.unique(figures.argmax(axis=0)[figures.max(axis=0) > 0])


def steady(sums: Floats) -> Flags:
    """The rows whose plain means can be trusted, as the split did not move with the rewards."""
    plain, weighted = sums[:, TOTAL] * sums[:, WEIGHT], sums[:, WEIGHTED] * sums[:, COUNT]
    return np.asarray(np.isclose(plain, weighted, rtol=1e-3).all(axis=1))


class Extremes(Stateful):
    """Of the periods that the table has let go, the worst suspect for either bound."""

    saved = ("sums", "numbers")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.sums: Floats = np.zeros((0, WEIGHT_SQUARE, design.count))
        self.numbers: Floats = np.zeros(0)

    def add(self, sums: Floats, numbers: Floats) -> None:
        sums, numbers = np.concatenate([self.sums, sums]), np.concatenate([self.numbers, numbers])
        figures = excesses(self._design, sums)
        figures[~steady(sums)] = 0
        rows = worst(figures)
        self.sums, self.numbers = sums[rows], numbers[rows]
