"""Checks on the events' times, and on whether the periods behave as the calendar says.

The tests for correlation and trend are diagnostics, not guarantees.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..design import Design
from ..design.schedule import Schedule
from ..findings import Effect, Finding
from ..rule_set import RuleSet
from ..rules.calendar import CalendarRule
from ..spec.moments import COUNT, WEIGHT
from ..stats.cells import estimate
from ..stats.clock import NEVER, Clock
from ..stats.periods import NUMBER, STATE, PeriodTable
from ..stats.rounds import COUNTED, SPARE
from ..support.arrays import Floats, Ints
from ..support.config import DAY
from ..support.times import iso, spoken

# For each test at one look, shared among the leader's closest rivals.
_FALSE_ALARM = 0.005
_RIVALS = 3
_LEAST_FREEDOM = 3
# The share of the events beyond `full_weight` that is worth a word in itself.
_EXCESS = 0.05
_LONGEST_SILENCE = 31 * DAY


def check_calendar(
    design: Design, rule_set: RuleSet, table: PeriodTable, clock: Clock
) -> Iterator[Finding]:
    """Yield what is wrong with the times and the periods."""
    rule = rule_set.get(CalendarRule)
    about_times = (
        *_late_events(design, table, clock, rule_set.takes_totals),
        *_future_times(design, table, clock),
        *_empty_periods(table),
    )
    if rule is None:  # No verdict rests on the periods.
        yield from (replace(finding, effect="note") for finding in about_times)
        return
    yield from about_times
    if not rule.traffic:
        return
    weighted_means, _ = rule.means()
    ranking = np.argsort(-weighted_means, kind="stable")
    leader, *rivals = ranking[~design.dropped[ranking]].tolist()
    yield from _above_full_weight(design, table, rule, leader, rivals)
    yield from _length_in_events(design, table, rule)
    # Of several rivals with one pattern, the closest is named.
    patterns = list(_patterns(design, table, leader, rivals[:_RIVALS]))
    yield from {finding.code: finding for finding in reversed(patterns)}.values()


def _effect(matters: bool) -> Effect:
    return "long_run_caveat" if matters else "note"


def _effect_of_misplacing(design: Design, table: PeriodTable, events: int) -> Effect:
    """Misplaced events matter if they could move a gap by a tenth of ε."""
    reach = events * design.step_bound / max(table.covered, 1)
    return _effect(reach > design.epsilon / 10)


def _late_events(
    design: Design, table: PeriodTable, clock: Clock, takes_totals: bool
) -> Iterator[Finding]:
    if not table.late:
        return
    unit = table.schedule.unit
    if takes_totals:
        message = (
            f"Users whose totals came after their {unit} had closed: {table.late:,}. They "
            "count in the means, but not in the long-run verdict. Have all senders go through "
            f"the {unit}s together, or raise calendar.lateness."
        )
    else:
        message = (
            f"Users who came after their {unit} had closed: {table.late:,}. Each counts in "
            f"the next open {unit}. Send users in time order, or raise calendar.lateness. If "
            f"{spoken(iso(max(clock.now, 0), design.zone))} is too late to be the stream's "
            "time, a run of wrong times moved it there: correct them, and replay the data."
        )
    yield Finding("late_events", message, _effect_of_misplacing(design, table, table.late))


def _future_times(design: Design, table: PeriodTable, clock: Clock) -> Iterator[Finding]:
    schedule = table.schedule
    # After a silence the first events are rightly ahead of the stream, until others follow.
    latest = min(max(clock.now, clock.last), clock.now + _LONGEST_SILENCE)
    present = schedule.number(latest) + 1 if clock.now > NEVER else math.inf
    ahead = sorted(number for number in table.open if number > present)
    if strays := table.dropped + sum(table.open[number].events for number in ahead):
        example = f", such as on {spoken(schedule.stamp(ahead[-1]), False)}" if ahead else ""
        yield Finding(
            "future_times",
            f"Users dated well ahead of the rest: {strays:,}{example}. They close no "
            f"{schedule.unit}, and the long-run verdict lacks them. Check the clock and unit of "
            "their source.",
            _effect_of_misplacing(design, table, strays),
        )


def _empty_periods(table: PeriodTable) -> Iterator[Finding]:
    if not table.rounds.outages:
        return
    unit, repeated = table.schedule.unit, table.rounds.unexcused
    fate = "They are taken as outages, which can delay a proved decision"
    if repeated:
        fate = (
            f"{repeated:,} of them fell at a time of the {table.schedule.cycle_unit} that had been "
            f"empty before, and count as {unit}s on which nobody came"
        )
    yield Finding(
        "empty_periods",
        f"Empty {unit}s where there is usually traffic: {table.rounds.outages:,}. {fate}. "
        "Look for lost users.",
        _effect(repeated > 0),
    )


def _above_full_weight(
    design: Design, table: PeriodTable, rule: CalendarRule, leader: int, rivals: list[int]
) -> Iterator[Finding]:
    unit, full_weight = table.schedule.unit, table.schedule.full_weight
    weighted, plain = rule.means()
    shifts = plain - plain[leader] - (weighted - weighted[leader])
    favours_leader = bool(shifts[rivals].max() > design.epsilon / 2)
    excess = 1 - rule.weight * full_weight / rule.traffic
    if favours_leader or excess > _EXCESS:
        article = "An" if unit == "hour" else "A"
        bias = ", which favours the leader" if favours_leader else ""
        yield Finding(
            "above_full_weight",
            f"{article} {unit} counts for at most {full_weight:,.0f} users, and {excess:.0%} of "
            f"the users were beyond that. So busy {unit}s weigh less in the long-run verdict "
            f"than in the mean per user{bias}. Raise events_per_day or calendar.full_weight.",
            _effect(favours_leader),
        )


def _length_in_events(design: Design, table: PeriodTable, rule: CalendarRule) -> Iterator[Finding]:
    longest, chains = design.experiment.regimes.max_length, table.schedule.chains
    usual = rule.traffic / rule.periods
    if isinstance(longest, int) and usual * chains < 0.9 * longest:
        yield Finding(
            "length_in_events",
            f"regimes.max_length is taken as {chains:,} of the busiest periods, but its "
            f"{longest:,} users fill {longest / usual:,.1f} usual ones. Give it as a duration.",
        )


def _patterns(
    design: Design, table: PeriodTable, leader: int, rivals: list[int]
) -> Iterator[Finding]:
    """Test the leader's gap to each rival, over the recent periods, for a trend or for memory."""
    schedule = table.schedule
    whole = np.isin(table.labels[:, STATE], (COUNTED, SPARE))
    whole &= table.recent[:, WEIGHT, design.used].all(axis=1)
    numbers, sums = table.labels[whole, NUMBER].astype(np.int64), table.recent[whole]
    weights = np.minimum(sums[:, COUNT].sum(axis=1) / schedule.full_weight, 1)
    series = PeriodSeries(schedule, numbers, weights)
    if series.freedom < _LEAST_FREEDOM:
        return
    values = estimate(design, sums)
    chance = _FALSE_ALARM / len(rivals)
    for rival in rivals:
        pair = f"The gap between {design.names[leader]} and {design.names[rival]}"
        gaps = series.residuals(values[:, leader] - values[:, rival])
        if np.abs(gaps).max() < 1e-9 * design.span:
            continue
        if (change := series.trend(gaps, chance)) is not None:
            yield Finding(
                "gap_trend",
                f"{pair} has moved by about {abs(change):.2g} in favour of "
                f"{design.names[leader if change > 0 else rival]} since "
                f"{spoken(schedule.stamp(int(numbers[0])))}, as a novelty or learning "
                "effect would make it. The long-run verdict assumes no trend: wait until the "
                "gap is level, and judge only the users from then on.",
            )
        elif series.correlated(gaps, chance):
            yield Finding(
                "serial_correlation",
                f"{pair} carries over from one {schedule.unit} to later ones, so conditions "
                "last longer than declared and the long-run verdict is overconfident. Declare "
                "how long they can last as regimes.max_length, or a calendar.cycle if they "
                "repeat.",
            )


class PeriodSeries:
    """The periods with these `numbers` and `weights`, as a time series.

    `freedom` is the degrees of freedom that the slots' means and a line leave. A test's `chance` is
    that of a false alarm.
    """

    def __init__(self, schedule: Schedule, numbers: Ints, weights: Floats) -> None:
        self._numbers = numbers
        self._weights = weights
        self._chains = schedule.chains
        kinds, self._slots = np.unique(numbers % schedule.slots, return_inverse=True)
        self.freedom = len(numbers) - len(kinds) - 1

    def residuals(self, values: Floats) -> Floats:
        """Return a value for each period less its slot's mean, scaled to equal noise."""
        slots, weights = self._slots, self._weights
        means = np.bincount(slots, weights * values) / np.bincount(slots, weights)
        scaled: Floats = (values - means[slots]) * np.sqrt(weights)
        return scaled

    def trend(self, gaps: Floats, chance: float) -> float | None:
        """Return the residuals' change from first to last along a line, if it is significant."""
        from scipy.special import stdtr  # Slow to import.

        ages = self.residuals((self._numbers - self._numbers[0]).astype(float))
        slope = float(ages @ gaps / (ages @ ages))
        noise = float(((gaps - slope * ages) ** 2).sum()) / self.freedom
        # Declared persistence leaves as few independent values as there are chains' worth.
        t = abs(slope) * math.sqrt(float(ages @ ages) / max(noise * self._chains, 1e-300))
        significant = 2 * stdtr(self.freedom / self._chains, -t) < chance
        return slope * float(np.ptp(self._numbers)) if significant else None

    def correlated(self, gaps: Floats, chance: float) -> bool:
        """Return whether the nearest periods that are declared to be independent agree."""
        from scipy.special import ndtr

        later = np.searchsorted(self._numbers, self._numbers + self._chains)
        paired = self._numbers.take(later, mode="clip") == self._numbers + self._chains
        if not paired.any():
            return False
        one, other = np.flatnonzero(paired), later[paired]
        variance = float(gaps @ gaps) / len(gaps)
        # Taking out a slot's mean makes its own periods disagree by chance.
        bias = np.mean((self._slots[one] == self._slots[other]) / (self.freedom + 1))
        agreement = float(np.mean(gaps[one] * gaps[other])) / variance + float(bias)
        pairs = len(one) * (self.freedom + 1) / len(gaps) / self._chains
        return bool(ndtr(-agreement * math.sqrt(pairs)) < chance)
