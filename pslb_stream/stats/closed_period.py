"""What the rules get of a calendar period, once it has closed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import SCORE, SPREAD, Moments
from ..support.arrays import Floats, running_sum
from .open_period import OpenPeriod, period_sums
from .period_history import PeriodSums

# A slot's prediction starts from this many events' worth of the mean over all slots.
_SLOT_PRIOR = 30


class FullTraffic(NamedTuple):
    """A period's sums with each event standing for those that a ramp kept out.

    With u as one over the share of the traffic that entered at an event's time, `events` is Σ u,
    `squares` Σ u², `most` the largest u, `score` Σ u · score and `spread` Σ u² · spread.
    """

    events: float
    squares: float
    most: float
    score: Floats
    spread: Floats

    @classmethod
    def of(cls, period: OpenPeriod, size: float, sums: Floats, guess: Floats) -> "FullTraffic":
        """Start from the period's own `size` and `sums`, and add what its ramps kept out."""
        full = cls(size, size, 1.0, sums[SCORE], sums[SPREAD])
        for share in sorted(period.thinned):
            part = period.thinned[share]
            once, twice = 1 / share - 1, 1 / share**2 - 1
            own = part.sums(guess)
            full = cls(
                events=full.events + once * part.events,
                squares=full.squares + twice * part.events,
                most=max(full.most, 1 / share),
                score=full.score + once * own[SCORE],
                spread=full.spread + twice * own[SPREAD],
            )
        return full


class Period(NamedTuple):
    """A closed period. Its forecasts, and the predictions in its scores, use earlier periods only.

    Attributes:
        number: Its place in the schedule.
        state: Whether it counts, as one of the states in `stats.rounds`.
        ends_round: Whether it completes a round, which has one period of each slot.
        events: How many events it has.
        sums: Its table of sums.
        usual: A forecast of each arm's spread per event.
        shrink: The factor by which a propensity fell below the promised floors, or else 1.
        covered: How many events lie in it and before it.
        closed_at: How many events had come when it closed.
        full: Its sums at full traffic.
        scale: The factor with which `full` counts, which is that of its round.
        paused: The seconds of pause in it, and in any periods just before it that were skipped.
        for_history: Its sums on every metric.
    """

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
    paused: float
    for_history: PeriodSums


class ScoredPeriods(NamedTuple):
    """The first three have a row for each period. `by_slot` has the slots' sums after them all."""

    guesses: Floats
    sums: Floats
    usual: Floats
    by_slot: Floats


def score_periods(
    design: Design, by_slot: Floats, slots: Sequence[int], periods: Sequence[OpenPeriod]
) -> ScoredPeriods:
    """Score consecutive periods, predicting each from those before it, mostly of its own slot."""
    own_slot = np.arange(len(periods)), np.array(slots)

    def forecast(totals: Floats, sizes: Floats, prior: Floats | float) -> Floats:
        overall = (totals.sum(axis=1) + prior) / (sizes.sum(axis=1) + 1)
        value: Floats = (totals[own_slot] + _SLOT_PRIOR * overall) / (sizes[own_slot] + _SLOT_PRIOR)
        return value

    on_design = np.array([period.on_design for period in periods])
    off_design = np.array([period.off_design for period in periods])
    steps = np.zeros((len(periods), *by_slot.shape))  # What each period adds to `by_slot`.
    # The rows that a prediction needs do not depend on the earlier predictions.
    steps[own_slot] = period_sums(design, on_design, off_design, np.zeros(design.count))
    before = Moments(running_sum(by_slot, steps)[:-1])
    guesses = forecast(before.weighted_total, before.weight, design.first_guess)
    steps[own_slot] = sums = period_sums(design, on_design, off_design, guesses)
    running = running_sum(by_slot, steps)
    counts = before.count.sum(axis=2, keepdims=True)
    usual = forecast(Moments(running[:-1]).spread, counts, design.usual_spread)
    return ScoredPeriods(guesses, sums, usual, running[-1].copy())
