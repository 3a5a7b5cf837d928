"""The calendar rule: one bet for each period, judged at whole cycles."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, SPREAD, WEIGHT
from ..stats.cells import estimate
from ..stats.closed_period import Period
from ..support.arrays import Floats, first, log_sum_exp, running_sum
from ..support.saving import stored
from .base import PeriodRule, Rule, counted_batches
from .calendar_stakes import CalendarStakes, deciding_gap, period_terms

# Numbers held at once while working through a batch of periods.
_WORKSPACE = 200_000
# A quiet period shows a gap only as far as it exceeds this many standard errors.
_ERRORS = 3.0

_stakes_of = lru_cache(maxsize=4)(CalendarStakes)


class CalendarRule(PeriodRule):
    """Bets, for each ordered pair (a, b) and each gap R of a grid, against "a trails b by at least
    ε in the long run, and by at most R in any period".

    An arm's safe gap is the largest R up to which it is settled against every rival. The rule
    fires when the leader's reaches `max_gap`, and goes on raising the safe gap afterwards.
    docs/guarantees.md has the proof.

    Attributes:
        periods: How many periods have counted so far.
        covered_so_far: The events up to the end of the last of them.
        covered: The events behind the decision, whose `decided_at` is the end of their last period.
    """

    name = "calendar"

    saved = Rule.saved | stored(
        covered="covered",
        decided_at="decided_at",
        periods="periods",
        weighted="_weighted",
        plain="_plain",
        log_wealth="_log_wealth",
        covered_so_far="covered_so_far",
        peak="_peak",
        seen="_most_behind",
        counts="_counts",
    )

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        assert design.schedule is not None
        self._design = design
        self._schedule = design.schedule
        self._stakes = _stakes_of(design)
        # The place of `max_gap` in the grid of gaps.
        self._deciding = int(np.searchsorted(self._stakes.gaps, deciding_gap(design)))
        self._level = math.log((design.count - 1) / delta)
        if self._schedule.chains > 1:  # Combining the chains costs a factor of e.
            self._level += 1
        self.covered = self.covered_so_far = self.periods = 0
        # Σ w and then each arm's Σ w · mean, with w a period's weight, and with w its events.
        self._weighted: Floats = np.zeros(1 + design.count)
        self._plain: Floats = np.zeros(1 + design.count)
        self._log_wealth: Floats = np.zeros(self._stakes.sizes.shape)
        # The highest log evidence so far. A pair that cannot differ by more than ε starts settled.
        self._peak: Floats = np.where(self._stakes.room[..., 0] > 0, 0.0, self._level)
        self._most_behind: Floats = np.zeros(design.count)
        self._counts: Floats = np.zeros(design.count)

    @classmethod
    def is_default(cls, design: Design) -> bool:
        return design.schedule is not None and design.schedule.knows_traffic

    @property
    def decided_events(self) -> int | None:
        return None if self.fired_at is None else self.covered

    @property
    def leader(self) -> int:
        """The arm with the best weighted mean over the periods."""
        return int(self._weighted[1:].argmax())

    @property
    def weight(self) -> float:
        """The sum of the periods' weights, of which each is at most 1."""
        return float(self._weighted[0])

    @property
    def traffic(self) -> float:
        """The periods' events, each scaled up for any ramp."""
        return float(self._plain[0])

    def means(self) -> tuple[Floats, Floats]:
        """Return each arm's mean with the periods weighted as the rule does, and by events."""
        return self._weighted[1:] / self.weight, self._plain[1:] / self.traffic

    def update(self, periods: Sequence[Period]) -> None:
        for batch in counted_batches(periods, _WORKSPACE // self._log_wealth.size):
            self._bet(batch)

    def drop(self, arm: int) -> None:
        self._peak[:, arm] = self._level
        for sums in (self._weighted, self._plain):
            sums[1 + arm] = sums[0] * self._design.beaten

    def settled_gap(self, arm: int) -> float:
        """Return the largest gap up to which `arm` is settled against every rival, or 0."""
        settled = int(np.logical_and.accumulate((self._peak[arm] >= self._level).all(axis=0)).sum())
        whole = self.periods >= self._schedule.slots
        return float(self._stakes.gaps[settled - 1]) if settled and whole else 0.0

    def is_settled(self, arm: int, rival: int) -> bool:
        """Return whether `arm` is shown to be less than ε behind `rival`, given `max_gap`."""
        settled = (self._peak[arm, rival, : self._deciding + 1] >= self._level).all()
        return bool(settled) and self.periods >= self._schedule.slots

    def safe_gap(self, arm: int) -> float | None:
        """Return the settled gap, once it exceeds what `arm` has been behind in one period."""
        gap = self.settled_gap(arm)
        return gap if gap > self._most_behind[arm] or arm == self.winner else None

    def periods_needed(self, arm: int) -> float | None:
        """Forecast the periods needed in all, at the evidence's pace. None if it has none."""
        gap = self._deciding
        times = 2 ** np.arange(0, 20, 1 / 16)
        later = self._evidence(times[:, None, None] * self._log_wealth[arm, :, gap], gap)
        place = first(np.all(np.maximum(later, self._peak[arm, :, gap]) >= self._level, axis=1))
        return None if place is None or not self.periods else float(times[place]) * self.periods

    def _bet(self, periods: Sequence[Period]) -> None:
        """Settle the bets on these periods, and decide at the end of a round if they allow it."""
        design, sums = self._design, np.array([period.sums for period in periods])
        events = sums[:, COUNT].sum(axis=1, keepdims=True)
        means, terms = period_terms(design, periods)
        weights = terms.weights[:, None]
        sizes = np.array([[period.full.events * period.scale] for period in periods])
        spreads = design.pair_variance(sums[:, SPREAD])
        rows = np.hstack([np.ones_like(events), np.where(design.dropped, design.beaten, means)])
        weighted = running_sum(self._weighted, weights * rows)[1:]
        counts = running_sum(self._counts, sums[:, COUNT])[1:]
        ends = [row for row, period in enumerate(periods) if period.ends_round]
        self._log_wealth, peaks = self._stakes.bet(
            self._log_wealth, self._peak, self._level, terms, ends
        )
        if self.active:
            self._decide([periods[row] for row in ends], peaks[1:], weighted[ends], counts[ends])
        self._peak = peaks[-1].copy()
        self._weighted, self._counts = weighted[-1].copy(), counts[-1].copy()
        self._plain = running_sum(self._plain, sizes * rows)[-1].copy()
        self.periods += len(periods)
        self._note_gaps(sums, weights, np.sqrt(spreads) / np.maximum(events, 1)[..., None])
        self.covered_so_far = periods[-1].covered
        self._note_progress()

    def _evidence(self, log_wealth: Floats, gaps: slice | int) -> Floats:
        """Return the log of the mixture over stakes. `log_wealth` has only these `gaps`."""
        return log_sum_exp(log_wealth / self._schedule.chains + self._stakes.log_prior[gaps])

    def _decide(self, ends: list[Period], peaks: Floats, weighted: Floats, counts: Floats) -> None:
        """Fire at the first of these ends of rounds at which the leader is settled."""
        leaders = np.where(self._design.dropped, -np.inf, weighted[:, 1:]).argmax(axis=1)
        tests = peaks[np.arange(len(ends)), leaders, :, : self._deciding + 1]
        ready = counts[:, self._design.used].all(axis=1) & (tests >= self._level).all(axis=(1, 2))
        row = first(ready & (np.array([end.covered for end in ends]) >= self._design.min_events))
        if row is not None:
            self._fire(ends[row].closed_at, leaders[row])
            self.covered = ends[row].covered
            self.decided_at = self._schedule.start(ends[row].number + 1)

    def _note_gaps(self, sums: Floats, weights: Floats, errors: Floats) -> None:
        """Keep the most that each arm has clearly been behind another in one period."""
        values = estimate(self._design, sums)
        behind = values[:, None, :] - values[:, :, None]
        shown = np.maximum(weights[..., None] * behind, behind - _ERRORS * errors)
        whole = sums[:, WEIGHT, self._design.used].all(axis=1)
        self._most_behind = np.maximum(self._most_behind, shown[whole].max(axis=(0, 2), initial=0))

    def _note_progress(self) -> None:
        leader, tests = self.leader, slice(self._deciding + 1)
        evidence = self._evidence(self._log_wealth[leader, :, tests], tests)
        standing = np.where(self._peak[leader, :, tests] >= self._level, self._level, evidence)
        self._progress = min(
            float(standing.min()) / self._level,
            self.covered_so_far / max(self._design.min_events, 1),
            self.periods / self._schedule.slots,
        )
