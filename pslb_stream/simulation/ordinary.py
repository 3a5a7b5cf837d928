"""The baselines: ordinary A/B tests, which assume that conditions never change."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from ..design import Design
from ..rules.base import gaps_to, worst_rival
from ..spec.moments import COUNT, TALLY_ROWS, Moments
from ..support.arrays import Floats, first, running_sum
from .by_sums import block_tallies
from .scenario import Scenario
from .timeline import Timeline
from .trials import Trial, judged

# The sequence is tightest near this many events.
_TUNING = 5000
# The events between two looks.
_STEP = 256
# Each arm needs this many events before a normal approximation is worth consulting.
_LEAST_EVENTS = 100


def sequential_radius(variance: Floats, events: Floats, delta: float) -> Floats:
    """Return the radius of the asymptotic confidence sequence that GrowthBook documents."""
    r = events * (-2 * math.log(delta) + math.log(1 - 2 * math.log(delta))) / _TUNING
    return np.sqrt(variance * 2 * (r + 1) / r * np.log(np.sqrt(r + 1) / delta))


def run_ordinary(
    scenario: Scenario, seed: int, limit: int, blocks: Iterable[Floats] | None = None
) -> Trial:
    """Split evenly, and stop when the leader's interval against each arm lies above -ε.

    It meets the same regimes as `run_trial` with the same seed, and is judged by the same question.
    `blocks` replaces the tallies that it would draw.
    """
    design, timeline = Design.of(scenario.experiment), Timeline(scenario, seed)
    even = np.full(design.count, 1 / design.count)
    slack = design.epsilon / design.span
    sums: Floats = np.zeros((1, TALLY_ROWS, design.count))
    for tallies in blocks or block_tallies(scenario, timeline, even, seed, _STEP, limit):
        sums = running_sum(sums[-1], tallies)[1:]
        moments = Moments(sums)
        counts = np.maximum(moments.count, 1)
        means = moments.total / counts
        variances = np.maximum(moments.squares / counts - means**2, 0) / counts
        leaders = means.argmax(axis=1)
        leading = np.arange(len(sums))[:, None], leaders[:, None]
        width = sequential_radius(
            variances + variances[leading], counts + counts[leading], scenario.experiment.delta
        )
        margin = worst_rival(gaps_to(means, leaders) + slack - width, leaders)
        row = first((margin >= 0) & (counts >= _LEAST_EVENTS).all(axis=1) & variances.all(axis=1))
        if row is not None:
            events = int(sums[row, COUNT].sum())
            return judged(scenario, timeline, seed, events, "ordinary", design.names[leaders[row]])
    return judged(scenario, timeline, seed, limit)


def run_t_test(scenario: Scenario, seed: int, days: int = 14) -> Trial:
    """Do what a careful team does: split evenly, and look once after whole weeks.

    It takes the leader if its two-sided Welch interval against each arm lies above -ε. Otherwise
    there is no answer.
    """
    design, timeline = Design.of(scenario.experiment), Timeline(scenario, seed)
    assert scenario.almanac is not None
    events = timeline.after_periods(round(days / scenario.almanac.period_days))
    even = np.full(design.count, 1 / design.count)
    slack = design.epsilon / design.span
    (tallies,) = next(block_tallies(scenario, timeline, even, seed, events, events))
    counts, totals, squares = tallies
    means = totals / counts
    leader = means.argmax(keepdims=True)
    own_variances = (squares / counts - means**2) / (counts - 1)
    variance = own_variances + own_variances[leader]
    terms = own_variances**2 / (counts - 1)
    freedom = variance**2 / (terms + terms[leader])  # Welch and Satterthwaite's.
    width = stdtrit(freedom, 1 - scenario.experiment.delta / 2) * np.sqrt(variance)
    if worst_rival(means[leader] - means + slack - width, leader[0]) < 0:
        return judged(scenario, timeline, seed, events)
    return judged(scenario, timeline, seed, events, "t-test", design.names[leader[0]])
