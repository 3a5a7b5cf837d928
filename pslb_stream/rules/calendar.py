"""The calendar rule: one bet for each period, judged at whole cycles."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, SPREAD, WEIGHT, estimate
from ..stats.closed_period import Period
from ..stats.rounds import COUNTED
from ..support.arrays import Floats, first, log_sum_exp, running_sum
from .base import Rule
from .calendar_stakes import CalendarStakes, deciding_gap, period_terms

# Numbers held at once while working through a batch of periods.
_WORKSPACE = 200_000
# A quiet period shows a gap only as far as it exceeds this many standard errors.
_ERRORS = 3.0

_stakes_of = lru_cache(maxsize=4)(CalendarStakes)


class CalendarRule(Rule):
    """Bets, for each ordered pair (a, b) and each gap R of a grid, against "a trails b by at least
    ε in the long run, and by at most R in any period".

    An arm's safe gap is the largest R up to which it is settled against every rival. The rule
    fires when the leader's reaches `max_gap`, and goes on raising the safe gap afterwards.
    docs/guarantees.md has the proof.

    `covered` and `decided_at` are the events and the end of the periods behind the decision.
    `weighted` holds Σ w and each arm's Σ w · mean, and `plain` the same with N in place of w.
    """

    name = "calendar"
    saved = (
        *Rule.saved, "covered", "decided_at", "periods", "weighted", "plain", "_log_wealth",
        "covered_so_far", "_peak", "_seen", "_counts",
    )  # fmt: skip

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        assert design.schedule is not None
        self._design, self._schedule, self._stakes = design, design.schedule, _stakes_of(design)
        self._deciding = int(np.searchsorted(self._stakes.gaps, deciding_gap(design)))
        self._level = math.log((design.count - 1) / delta) + (self._schedule.chains > 1)
        self.covered = self.covered_so_far = self.periods = 0
        self.decided_at: float | None = None
        self.weighted: Floats = np.zeros(1 + design.count)
        self.plain: Floats = np.zeros(1 + design.count)
        self._log_wealth: Floats = np.zeros(self._stakes.sizes.shape)
        # The highest log evidence so far. A pair that cannot differ by more than ε starts settled.
        self._peak: Floats = np.where(self._stakes.room[..., 0] > 0, 0.0, self._level)
        self._seen: Floats = np.zeros(design.count)
        self._counts: Floats = np.zeros(design.count)

    def update(self, periods: Sequence[Period]) -> None:
        counted = [period for period in periods if period.state == COUNTED]
        stride = max(1, _WORKSPACE // self._log_wealth.size)
        for begin in range(0, len(counted), stride):
            self._bet(counted[begin : begin + stride])

    def drop(self, arm: int) -> None:
        self._peak[:, arm] = self._level
        for sums in (self.weighted, self.plain):
            sums[1 + arm] = sums[0] * self._design.beaten

    def settled_gap(self, arm: int) -> float:
        """The largest gap up to which `arm` is settled against every rival, or 0."""
        settled = int(np.logical_and.accumulate((self._peak[arm] >= self._level).all(axis=0)).sum())
        whole = self.periods >= self._schedule.slots
        return float(self._stakes.gaps[settled - 1]) if settled and whole else 0.0

    def is_settled(self, arm: int, rival: int) -> bool:
        """Whether `arm` is shown to be less than ε behind `rival`, given `max_gap`."""
        settled = (self._peak[arm, rival, : self._deciding + 1] >= self._level).all()
        return bool(settled) and self.periods >= self._schedule.slots

    def safe_gap(self, arm: int) -> float | None:
        """The same, once it exceeds the most that `arm` has been seen behind in one period."""
        gap = self.settled_gap(arm)
        return gap if gap > self._seen[arm] or arm == self.winner else None

    def periods_needed(self, arm: int) -> float | None:
        """Roughly how many in all, if the evidence keeps its pace. None if it is not growing."""
        gap, times = self._deciding, 2 ** np.arange(0, 20, 1 / 16)
        later = self._evidence(times[:, None, None] * self._log_wealth[arm, :, gap], gap)
        place = first(np.all(np.maximum(later, self._peak[arm, :, gap]) >= self._level, axis=1))
        return None if place is None or not self.periods else float(times[place]) * self.periods

    def _bet(self, periods: Sequence[Period]) -> None:
        design, sums = self._design, np.array([period.sums for period in periods])
        events = sums[:, COUNT].sum(axis=1, keepdims=True)
        shares, means, *terms = period_terms(design, periods)
        weights = shares[:, None]
        sizes = np.array([[period.full.events * period.scale] for period in periods])
        spreads = design.pair_variance(sums[:, SPREAD])
        rows = np.hstack([np.ones_like(events), np.where(design.dropped, design.beaten, means)])
        weighted = running_sum(self.weighted, weights * rows)[1:]
        counts = running_sum(self._counts, sums[:, COUNT])[1:]
        ends = [row for row, period in enumerate(periods) if period.ends_round]
        self._log_wealth, peaks = self._stakes.bet(
            self._log_wealth, self._peak, self._level, (shares, *terms), ends
        )
        if self.active:
            self._decide([periods[row] for row in ends], peaks[1:], weighted[ends], counts[ends])
        self._peak = peaks[-1].copy()
        self.weighted, self._counts = weighted[-1].copy(), counts[-1].copy()
        self.plain = running_sum(self.plain, sizes * rows)[-1].copy()
        self.periods += len(periods)
        self._note_gaps(sums, weights, np.sqrt(spreads) / np.maximum(events, 1)[..., None])
        self.covered_so_far = periods[-1].covered
        self._note_progress()

    def _evidence(self, log_wealth: Floats, gaps: slice | int) -> Floats:
        """`log_wealth` holds only these `gaps` of the grid."""
        return log_sum_exp(log_wealth / self._schedule.chains + self._stakes.log_prior[gaps])

    def _decide(self, ends: list[Period], peaks: Floats, weighted: Floats, counts: Floats) -> None:
        leaders = np.where(self._design.dropped, -np.inf, weighted[:, 1:]).argmax(axis=1)
        tests = peaks[np.arange(len(ends)), leaders, :, : self._deciding + 1]
        ready = counts[:, self._design.used].all(axis=1) & (tests >= self._level).all(axis=(1, 2))
        row = first(ready & (np.array([end.covered for end in ends]) >= self._design.min_events))
        if row is not None:
            self._fire(ends[row].closed_at, leaders[row])
            self.covered = ends[row].covered
            self.decided_at = self._schedule.start(ends[row].number + 1)

    def _note_gaps(self, sums: Floats, weights: Floats, errors: Floats) -> None:
        values = estimate(self._design, sums)
        behind = values[:, None, :] - values[:, :, None]
        shown = np.maximum(weights[..., None] * behind, behind - _ERRORS * errors)
        whole = sums[:, WEIGHT, self._design.used].all(axis=1)
        self._seen = np.maximum(self._seen, shown[whole].max(axis=(0, 2), initial=0))

    def _note_progress(self) -> None:
        leader, tests = int(self.weighted[1:].argmax()), slice(self._deciding + 1)
        evidence = self._evidence(self._log_wealth[leader, :, tests], tests)
        standing = np.where(self._peak[leader, :, tests] >= self._level, self._level, evidence)
        self._progress = min(
            float(standing.min()) / self._level,
            self.covered_so_far / max(self._design.min_events, 1),
            self.periods / self._schedule.slots,
        )
