"""A sequential test for a sample ratio mismatch: arms that do not get their planned traffic."""

import math
from collections.abc import Sequence

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, ROWS, WEIGHT, WEIGHT_SQUARE
from ..stats.cells import Cells
from ..stats.closed_period import Period
from ..support.arrays import Flags, Floats, Ints, first, running_sum
from ..support.saving import Stateful, stored
from .boundary import Boundary
from .data_quality import worth_epsilon

# The chance of ever raising a false alarm.
_RISK = 0.001
_CELLS_PER_CHECK = 8
# After the decision no last look is still to come, so a short stream is checked more often.
_SHORT_STREAM = 32_768
_EVENTS_PER_LATE_CHECK = 256
# The earlier checks that are kept, as moments at which traffic may have begun to move.
_KEPT_CHECKS = 16
# Standard errors by which a share must rise. It allows for trying each of those moments.
_CLEAR_RISE = 4.0


class SampleRatio(Stateful):
    """Checks that each arm gets the traffic that its probabilities promise.

    If they are right, 1{pulled k}/p - 1 has mean zero at every event, whatever the sampler does.

    Attributes:
        by_period: Whether it checks only whole periods, inside which events may come in any order.
        flagged: The first arm whose count did not fit, which was at event `flagged_at`.
        late: What is needed to judge a mismatch that is flagged after the decision.
        decided_sums: The sums over the periods behind a decision that rests on periods.
    """

    saved = stored(flagged="flagged")
    added = stored(
        flagged_at="flagged_at",
        closed="_closed",
        shrink="_shrink",
        late="late",
        decided_sums="decided_sums",
    )

    def __init__(self, design: Design, by_period: bool) -> None:
        self.by_period = by_period
        self.flagged: int | None = None
        self.flagged_at = 0
        self.late = LateMismatch(design)
        self.decided_sums: Floats = np.zeros((ROWS, 0))
        self._closed: Floats = np.zeros((ROWS, design.count))
        self._shrink = 1.0
        self._used = design.used
        risk = _RISK / (2 * design.count)
        self._too_many = Boundary(1, 0.02, risk)
        self._too_few = Boundary(float(design.inverse(design.floors).max()), 0.02, risk)

    def take_cells(self, cells: Cells, every_cell: bool, decided_events: int | None) -> None:
        """Check at the ends of some of these cells, or of each if they are slices of totals."""
        if self.by_period:
            return
        ends, size = cells.ends, cells.size
        # The cell in which the decision falls still counts as before it.
        early = len(ends)
        if decided_events is not None:
            early = min(max(math.ceil((decided_events - cells.start) / size), 0), early)
        if early and self.flagged is None:
            rows = np.flatnonzero(every_cell | (ends[:early] % (_CELLS_PER_CHECK * size) == 0))
            if len(rows):
                self._check(ends[rows], cells.running[rows], cells.shrink)
        if early < len(ends) and self.late.found_at is None:
            rows = early + np.flatnonzero(every_cell | _due_after_decision(ends[early:], size))
            if len(rows):
                events, sums = ends[rows], cells.running[rows]
                self._check(events, sums, cells.shrink)
                self._watch(events, sums)

    def take_periods(self, periods: Sequence[Period], decided_events: int | None) -> None:
        """Check at the end of each of these periods, which have just closed."""
        if not self.by_period:
            return
        running = running_sum(self._closed, np.array([period.sums for period in periods]))[1:]
        self._closed = running[-1].copy()
        events = np.array([period.covered for period in periods])
        shrinks = np.minimum.accumulate([self._shrink, *(p.shrink for p in periods)])[1:]
        for shrink in np.unique(shrinks)[::-1].tolist():
            self._check(events[shrinks == shrink], running[shrinks == shrink], shrink)
        self._shrink = float(shrinks[-1])
        self._watch(events, running)
        if decided_events and not self.decided_sums.size and decided_events in events:
            self.decided_sums = running[np.searchsorted(events, decided_events)].copy()

    def suspect(self, events: int, sums: Floats, shrink: float) -> int | None:
        """Return an arm whose count does not fit now, or did not at an earlier check."""
        if self.flagged is not None or self._closed.any():
            return self.flagged
        return first(self._misfits(np.full((1, 1), events), sums[None], shrink)[0])

    def _check(self, events: Ints, sums: Floats, shrink: float) -> None:
        if self.flagged is None:
            misfits = self._misfits(events[:, None], sums, shrink)
            if (place := first(misfits.ravel())) is not None:
                row, self.flagged = divmod(place, misfits.shape[1])
                self.flagged_at = int(events[row])

    def _watch(self, events: Ints, sums: Floats) -> None:
        self.late.watch(events, sums, None if self.flagged is None else self.flagged_at)

    def _misfits(self, events: Ints, sums: Floats, shrink: float) -> Flags:
        """Return, by check and arm, whether the count is shown not to fit."""
        excess = sums[:, WEIGHT] - events
        spread = sums[:, WEIGHT_SQUARE] - 2 * sums[:, WEIGHT] + events
        too_many = self._too_many.crossed(excess, spread)
        too_few = self._too_few.crossed(-excess, spread, shrink)
        impossible = (sums[:, COUNT] > 0) & (sums[:, WEIGHT] == 0)
        return np.where(self._used, too_many | too_few, impossible)


def _due_after_decision(ends: Ints, size: int) -> Flags:
    """Return at which of these ends of cells, all after the decision, the counts are checked."""
    stride = size * max(_EVENTS_PER_LATE_CHECK // size, 1)
    due: Flags = ends % (_CELLS_PER_CHECK * stride) == 0
    if ends[0] <= _SHORT_STREAM:
        due |= (ends <= _SHORT_STREAM) & (ends % stride == 0)
    return due


class LateMismatch(Stateful):
    """Keeps the counts of the first check at which a mismatch was both shown and worth ε.

    They are judged as they were then, so the outcome depends neither on batches nor on when anyone
    looks. `found_at` is the number of events at that check, and `sums` are its running sums.
    """

    saved = stored(found_at="found_at", sums="sums", earlier="_earlier")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.found_at: int | None = None
        self.sums: Floats = np.zeros((ROWS, 0))
        # Each arm's Σ 1 and Σ 1/p at the checks before it.
        self._earlier: Floats = np.zeros((0, 2, design.count))

    def watch(self, events: Ints, sums: Floats, shown_from: int | None) -> None:
        """Take the running sums at the next checks. A mismatch is shown from event `shown_from`."""
        if self.found_at is not None:
            return
        if shown_from is not None:
            excess = np.abs(sums[:, WEIGHT, self._design.used] - events[:, None]).max(axis=1)
            row = first((events >= shown_from) & worth_epsilon(self._design, excess, events))
            if row is not None:
                self.found_at, self.sums = int(events[row]), sums[row].copy()
                sums = sums[:row]
        latest = sums[-_KEPT_CHECKS:].take((COUNT, WEIGHT), axis=1)
        self._earlier = np.concatenate([self._earlier, latest])[-_KEPT_CHECKS:]

    def is_move_to(self, winner: int, decided_sums: Floats) -> bool:
        """Return whether the mismatch is only traffic that moved to the winner after the decision.

        The winner must be the arm with too many events, and the only one whose share has clearly
        risen: since the decision, or since one of the latest checks. Those catch a move that comes
        after a long fair run, which would dilute it.
        """
        events, weights = self.sums[COUNT].sum(), self.sums[WEIGHT]
        # An arm's share is measured against its probability, by the mean of 1{pulled}/p.
        deviations = np.sqrt(
            np.maximum(self.sums[WEIGHT_SQUARE] / events - (weights / events) ** 2, 0)
        )
        excess = np.where(self._design.used, (weights - events) / deviations.clip(1e-9), -np.inf)
        if excess.argmax() != winner:
            return False

        moments = np.concatenate([decided_sums[None, (COUNT, WEIGHT)], self._earlier])
        before = moments[:, 0].sum(axis=1, keepdims=True)
        usable = ((before >= max(decided_sums[COUNT].sum(), 1)) & (before < events))[:, 0]
        before, weights_before = before[usable], moments[usable, 1]
        after = events - before
        rises = (weights - weights_before) / after - weights_before / before
        errors = deviations * np.sqrt(1 / before + 1 / after)
        risen = (rises > _CLEAR_RISE * errors).any(axis=0) & self._design.used
        return bool(risen[winner] and risen.sum() == 1)
