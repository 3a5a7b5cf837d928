"""Simulation by block sums, for runs too long or too many to draw event by event.

Counts and two-valued rewards have their exact distribution. Sums of Gaussian noise use the normal
approximation. A rule sees the same tallies as in an engine, at fewer moments.
"""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..rules.base import CellRule
from ..rules.calendar import CalendarRule
from ..stats.cells import Scorer
from ..stats.periods import PeriodTable
from ..support.arrays import Floats, Ints
from .scenario import Scenario
from .timeline import Timeline
from .trials import Trial, judged

# The variance of a standard normal clipped to ±3.
_CLIPPED_VARIANCE = 0.9950


def block_tallies(
    scenario: Scenario, timeline: Timeline, weights: Floats, seed: int, step: int, limit: int
) -> Iterator[Floats]:
    """Yield tallies of rescaled rewards for consecutive blocks of `step` events, many at a time."""
    random = np.random.default_rng([seed, 3])
    done = 0
    most = max(1, 100_000 // scenario.means.size)
    while (steps := min(max(64, done // step // 2), most, (limit - done) // step)) > 0:
        yield _draw(scenario, timeline.occupancy(done, step, steps), weights, random)
        done += step * steps


def _draw(
    scenario: Scenario, occupancy: Ints, weights: Floats, random: np.random.Generator
) -> Floats:
    """Draw the tallies of blocks that have these numbers of events in each regime."""
    design = Design.of(scenario.experiment)
    counts = random.multinomial(occupancy, weights)  # By block, regime and arm.
    means = design.rescale(scenario.means)
    sd = scenario.world.noise_sd
    if sd is not None and scenario.gaussian:
        variance = _CLIPPED_VARIANCE * (sd / design.span) ** 2
        noise = random.standard_normal(counts.shape) * np.sqrt(counts * variance)
        totals = counts * means + noise
        squares = counts * (means**2 + variance) + 2 * means * noise
    else:
        low, high = np.sort([design.rescale(values) for values in scenario.two_values()], axis=0)
        hits = random.binomial(counts, ((means - low) / (high - low)).clip(0, 1))
        totals, squares = (hits * high**power + (counts - hits) * low**power for power in (1, 2))
    tallies: Floats = np.stack([counts, totals, squares], axis=1).sum(axis=2)
    return tallies


def run_by_periods(scenario: Scenario, rule: CalendarRule, seed: int, periods: int) -> Trial:
    """Run the calendar rule for at most this many periods."""
    design, timeline = Design.of(scenario.experiment), Timeline(scenario, seed)
    assert design.schedule is not None and scenario.almanac is not None
    table = PeriodTable(design)
    random = np.random.default_rng([seed, 3])
    first, start = scenario.almanac.first, design.schedule.start
    done = 0
    while done < periods and rule.winner is None:
        end = min(done + max(16, done // 4), periods)
        seen = timeline.after_periods(end)
        sizes = np.diff(timeline.edges[done : end + 1])
        in_regime = np.eye(len(scenario.shares), dtype=np.int64)[timeline.regimes[done:end]]
        drawn = _draw(scenario, in_regime * sizes[:, None], design.weights, random)
        for number, tallies in enumerate(drawn, first + done):
            table.period(number).add_tallies(tallies, start(number))
        rule.update(table.close(start(first + end), seen))
        done = end
    if rule.winner is None:
        return judged(scenario, timeline, seed, timeline.after_periods(periods))
    return judged(scenario, timeline, seed, rule.covered, rule.name, design.names[rule.winner])


def run_by_sums(scenario: Scenario, rule: CellRule, seed: int, step: int, limit: int) -> Trial:
    """Run the betting, learned, naive or observed rule on blocks of `step`, up to `limit`."""
    design, timeline = Design.of(scenario.experiment), Timeline(scenario, seed)
    scorer = Scorer(design)
    for tallies in block_tallies(scenario, timeline, design.weights, seed, step, limit):
        if not rule.active:
            break
        rule.update(scorer.score_tallies(tallies, step))
        if rule.fired_at is not None and rule.winner is not None:
            arm = design.names[rule.winner]
            return judged(scenario, timeline, seed, rule.fired_at, rule.name, arm)
    return judged(scenario, timeline, seed, limit)
