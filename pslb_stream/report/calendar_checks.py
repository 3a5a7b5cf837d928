"""Warnings about the events' times, and about periods that do not behave as the calendar says.

The tests for correlation and trend are diagnostics, not guarantees.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..design.schedule import Schedule
from ..rules.calendar import CalendarRule
from ..stats.cells import COUNT, WEIGHT, estimate
from ..stats.clock import NEVER, Clock
from ..stats.periods import PeriodTable
from ..stats.rounds import COUNTED, SPARE
from ..status import Notice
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


class CalendarChecks:
    """`notices` are all the warnings, and `doubts` the codes that undercut the long-run verdict."""

    def __init__(
        self,
        design: Design,
        table: PeriodTable,
        clock: Clock,
        rule: CalendarRule | None,
        summed: bool,
    ) -> None:
        assert design.schedule is not None
        self._design, self._schedule, self._table = design, design.schedule, table
        self._summed = summed
        found = [*self._times(clock), *(() if rule is None else self._periods(rule))]
        self.notices = [notice for notice, _ in found]
        self.doubts = {notice.code for notice, undercuts in found if undercuts and rule}

    def _matters(self, misplaced: int) -> bool:
        """Whether this many events could move a gap by a tenth of ε."""
        reach = misplaced * self._design.step_bound / max(self._table.covered, 1)
        return reach > self._design.experiment.epsilon / 10

    def _times(self, clock: Clock) -> Iterator[tuple[Notice, bool]]:
        schedule, table, unit = self._schedule, self._table, self._schedule.unit
        if table.late and self._summed:
            message = (
                f"Events whose totals came after their {unit} had closed: {table.late:,}. They "
                "count in the means, but not in the long-run verdict. Have all senders go through "
                f"the {unit}s together, or raise calendar.lateness."
            )
            yield Notice("late_events", message), self._matters(table.late)
        elif table.late:
            message = (
                f"Events that came after their {unit} had closed: {table.late:,}. Each counts in "
                f"the next open {unit}. Send events in time order, or raise calendar.lateness. If "
                f"{spoken(iso(max(clock.now, 0), schedule.zone))} is too late to be the stream's "
                "time, a run of wrong times moved it there: correct them, and replay the events."
            )
            yield Notice("late_events", message), self._matters(table.late)
        # After a silence the first events are rightly ahead of the stream, until others follow.
        latest = min(max(clock.now, clock.last), clock.now + _LONGEST_SILENCE)
        present = schedule.number(latest) + 1 if clock.now > NEVER else math.inf
        ahead = sorted(number for number in table.open if number > present)
        if strays := table.dropped + sum(table.open[number].events for number in ahead):
            example = f", such as on {spoken(schedule.stamp(ahead[-1]), False)}" if ahead else ""
            message = (
                f"Events dated well ahead of the rest: {strays:,}{example}. They close no {unit}, "
                "and the long-run verdict lacks them. Check the clock and unit of their source."
            )
            yield Notice("future_times", message), self._matters(strays)
        if table.rounds.outages:
            repeated = table.rounds.unexcused
            fate = (
                f"{repeated:,} of them fell in a slot that had been empty before, and count as "
                f"{unit}s on which nobody came"
                if repeated
                else "They are left out as outages, which can delay a decision"
            )
            message = (
                f"Empty {unit}s where there is usually traffic: {table.rounds.outages:,}. {fate}. "
                "Look for lost events."
            )
            yield Notice("empty_periods", message), bool(repeated)

    def _periods(self, rule: CalendarRule) -> Iterator[tuple[Notice, bool]]:
        if not rule.plain[0]:
            return
        weighted, plain = (sums[1:] / sums[0] for sums in (rule.weighted, rule.plain))
        order = np.argsort(-weighted, kind="stable")
        leader, *rivals = order[~self._design.dropped[order]].tolist()
        shifts = plain - plain[leader] - (weighted - weighted[leader])
        excess = 1 - rule.weighted[0] * self._schedule.full_weight / rule.plain[0]
        shifted = bool(shifts[rivals].max() > self._design.experiment.epsilon / 2)
        if shifted or excess > _EXCESS:
            unit = self._schedule.unit
            message = (
                f"A {unit} counts for at most {self._schedule.full_weight:,.0f} events, and "
                f"{excess:.0%} of the events were beyond that. So busy {unit}s weigh less in the "
                "long-run verdict than in the mean per event"
                + (", which favours the leader. " if shifted else ". ")
                + "Raise events_per_day or calendar.full_weight."
            )
            yield Notice("above_full_weight", message.replace("A hour", "An hour")), shifted
        longest, usual = self._design.experiment.regimes.max_length, rule.plain[0] / rule.periods
        if isinstance(longest, int) and usual * self._schedule.chains < 0.9 * longest:
            message = (
                f"regimes.max_length is taken as {self._schedule.chains:,} of the busiest periods, "
                f"but its {longest:,} events fill {longest / usual:,.1f} usual ones. Give it as a "
                "duration."
            )
            yield Notice("length_in_events", message), True
        notices = {n.code: n for n in reversed(list(self._patterns(leader, rivals[:_RIVALS])))}
        yield from ((notice, True) for notice in notices.values())

    def _patterns(self, leader: int, rivals: list[int]) -> Iterator[Notice]:
        design, schedule, table = self._design, self._schedule, self._table
        whole = np.isin(table.labels[:, 1], (COUNTED, SPARE))
        whole &= table.recent[:, WEIGHT, design.used].all(axis=1)
        numbers, sums = table.labels[whole, 0].astype(np.int64), table.recent[whole]
        values, chance = estimate(design, sums), _FALSE_ALARM / len(rivals)
        weights = np.minimum(sums[:, COUNT].sum(axis=1) / schedule.full_weight, 1)
        series = _Series(schedule, numbers, weights)
        if series.freedom < _LEAST_FREEDOM:
            return
        for rival in rivals:
            pair = f"The gap between {design.names[leader]} and {design.names[rival]}"
            gaps = series.residuals(values[:, leader] - values[:, rival])
            if np.abs(gaps).max() < 1e-9 * design.span:
                continue
            if (change := series.trend(gaps, chance)) is not None:
                yield Notice(
                    "gap_trend",
                    f"{pair} has moved by about {abs(change):.2g} in favour of "
                    f"{design.names[leader if change > 0 else rival]} since "
                    f"{spoken(schedule.stamp(int(numbers[0])))}, as a novelty or learning "
                    "effect would make it. The long-run verdict assumes no trend: wait until the "
                    "gap is level, and judge only the events from then on.",
                )
            elif series.correlated(gaps, chance):
                yield Notice(
                    "serial_correlation",
                    f"{pair} carries over from one {schedule.unit} to later ones, so conditions "
                    "last longer than declared and the long-run verdict is overconfident. Declare "
                    "how long they can last as regimes.max_length, or a calendar.cycle if they "
                    "repeat.",
                )


class _Series:
    """Values for the periods `numbers`, each less its slot's mean and scaled to equal noise."""

    def __init__(self, schedule: Schedule, numbers: Ints, weights: Floats) -> None:
        self._numbers, self._weights, self._chains = numbers, weights, schedule.chains
        kinds, self._slots = np.unique(numbers % schedule.slots, return_inverse=True)
        self.freedom = len(numbers) - len(kinds) - 1

    def residuals(self, values: Floats) -> Floats:
        slots, weights = self._slots, self._weights
        means = np.bincount(slots, weights * values) / np.bincount(slots, weights)
        scaled: Floats = (values - means[slots]) * np.sqrt(weights)
        return scaled

    def trend(self, gaps: Floats, chance: float) -> float | None:
        """The change from first to last along the fitted line, if it is more than chance."""
        from scipy.special import stdtr  # Slow to import.

        ages = self.residuals((self._numbers - self._numbers[0]).astype(float))
        slope = float(ages @ gaps / (ages @ ages))
        noise = float(((gaps - slope * ages) ** 2).sum()) / self.freedom
        # Declared persistence leaves as few independent values as there are chains' worth.
        t = abs(slope) * math.sqrt(float(ages @ ages) / max(noise * self._chains, 1e-300))
        significant = 2 * stdtr(self.freedom / self._chains, -t) < chance
        return slope * float(np.ptp(self._numbers)) if significant else None

    def correlated(self, gaps: Floats, chance: float) -> bool:
        """Whether periods that are declared to be independent, and no further apart, agree."""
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
