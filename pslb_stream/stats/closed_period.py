"""What the rules get of a calendar period, once it has closed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..support.arrays import Floats, running_sum
from .cells import COUNT, SCORE, SPREAD, WEIGHT, WEIGHTED
from .open_period import OpenPeriod, period_sums

# A slot's prediction starts from this many events' worth of the mean over all slots.
_SLOT_PRIOR = 30


class FullTraffic(NamedTuple):
    """With u one over an event's share: Σ u, Σ u², the largest u, Σ u · score and Σ u² · spread."""

    events: float
    squares: float
    most: float
    score: Floats
    spread: Floats

    @classmethod
    def of(cls, period: OpenPeriod, size: float, sums: Floats, guess: Floats) -> "FullTraffic":
        events, squares, most, score, spread = size, size, 1.0, sums[SCORE], sums[SPREAD]
        for share in sorted(period.thinned):
            part, most = period.thinned[share], max(most, 1 / share)
            once, twice, own = 1 / share - 1, 1 / share**2 - 1, part.sums(guess)
            events, squares = events + once * part.events, squares + twice * part.events
            score, spread = score + once * own[SCORE], spread + twice * own[SPREAD]
        return cls(events, squares, most, score, spread)


class Period(NamedTuple):
    """`covered` events lie in it and before it, and `closed_at` had come when it closed. `usual`
    forecasts each arm's spread per event. That and the predictions in its scores come from earlier
    periods only.

    In `full`, each event stands for those that its share of the traffic kept out. It counts with
    the `scale` of its round."""

    number: int
    state: int
    ends_round: bool
    events: int
    sums: Floats
    usual: Floats
    shrink: float
    covered: int
    closed_at: int
    full: FullTraffic
    scale: float


class Scored(NamedTuple):
    """A row for each of some periods, and the slots' sums with them."""

    guesses: Floats
    sums: Floats
    usual: Floats
    by_slot: Floats


def score_periods(
    design: Design, by_slot: Floats, slots: Sequence[int], periods: Sequence[OpenPeriod]
) -> Scored:
    """Predict each period from those before it, mostly from those of its own slot."""
    own, steps = (np.arange(len(periods)), np.array(slots)), np.zeros((len(slots), *by_slot.shape))

    def forecast(totals: Floats, sizes: Floats, prior: Floats | float) -> Floats:
        overall = (totals.sum(axis=1) + prior) / (sizes.sum(axis=1) + 1)
        value: Floats = (totals[own] + _SLOT_PRIOR * overall) / (sizes[own] + _SLOT_PRIOR)
        return value

    plain, others = map(np.array, zip(*(period.tallies for period in periods), strict=True))
    # The rows that a prediction needs do not depend on the earlier predictions.
    steps[own] = period_sums(design, plain, others, np.zeros(design.count))
    before = running_sum(by_slot, steps)[:-1]
    guesses = forecast(before[:, :, WEIGHTED], before[:, :, WEIGHT], design.first_guess)
    steps[own] = sums = period_sums(design, plain, others, guesses)
    running = running_sum(by_slot, steps)
    counts = before[:, :, COUNT].sum(axis=2, keepdims=True)
    usual = forecast(running[:-1, :, SPREAD], counts, design.usual_spread)
    return Scored(guesses, sums, usual, running[-1].copy())
