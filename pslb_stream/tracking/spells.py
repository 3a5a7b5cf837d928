"""The default tracker: cut the stream at changes, then match each piece with the regimes seen."""

import numpy as np

from ..spec.declarations import MAX_REGIMES
from ..stats.cells import Cells
from ..support.arrays import Floats, Ints
from .base import KEPT_CHANGEPOINTS, TrackedRegimes, Tracker
from .breaches import Breaches, Spell
from .contrast import chi_square_level, contrast
from .correlation import Correlation
from .windows import LEAD_IN, MEMORY, Detector

# Cells to wait after an alarm, so that there are some after the change to place it and name it by.
_PATIENCE = 2
# The chance that a returning regime is taken for a new one.
_FALSE_NEWS = 1e-5


class SpellTracker(Tracker):
    """Needs no regime lengths or count, and works on each arm's own rewards, so a change in the
    split of traffic is no change of regime.

    The open segment is matched anew at each reading, so its regime can be revised as it grows.
    """

    saved = ("_detector", "_sums", "_wait", "_start", "_events", "_tallies", "_sizes",
             "_changepoints", "changes")  # fmt: skip
    added = ("correlation", "_matching")

    def __init__(self, arms: int, detector: Detector, breaches: Breaches | None = None) -> None:
        self._detector, self._breaches = detector, breaches
        self._sums: Floats = np.zeros((3, arms, 1))  # The open segment's latest running tallies.
        self._wait: int | None = None
        self._start = self._events = 0
        self._tallies: Floats = np.zeros((0, 3, arms))  # Of the closed segments, by regime.
        self._sizes: Floats = np.zeros(0)
        self._changepoints: list[list[int]] = []
        self.changes = 0
        self.correlation = Correlation()
        self._matching = 1.0  # The inflation at the last cell that was taken.

    def reach(self, cell: int) -> int:
        return (MEMORY + LEAD_IN + _PATIENCE) * cell

    def update(self, cells: Cells) -> None:
        self.add(cells.arms, cells.rewards, cells.tallies, cells.size)

    def add(self, arms: Ints, rewards: Floats, tallies: Floats, size: int) -> None:
        """Take cells of `size` events, with their tallies."""
        inflations = self.correlation.update(arms, rewards, tallies, size)
        rest, ahead = tallies.transpose(1, 2, 0), len(tallies) if not self.changes else MEMORY
        while rest.shape[2]:
            new = self._sums.shape[2]
            added = np.concatenate([self._sums[:, :, -1:], rest[:, :, :ahead]], axis=2).cumsum(
                axis=2
            )
            sums = np.concatenate([self._sums[:, :, :-1], added], axis=2)
            last = sums.shape[2] - 1
            if self._wait is None:
                alarm = self._detector.first_alarm(sums, new, inflations[:ahead])
                due = None if alarm is None else alarm + _PATIENCE
            else:
                due = new - 1 + self._wait
            row = last if due is None else min(due, last)
            self._wait = None if due is None or due == row else due - row
            self._sums = sums[:, :, max(row - MEMORY - LEAD_IN, 0) : row + 1].copy()
            self._events += (row + 1 - new) * size
            self._matching = float(inflations[row - new])
            rest, inflations = rest[:, :, row + 1 - new :], inflations[row + 1 - new :]
            # Work beyond a change is wasted, so look less far ahead after one.
            ahead = MEMORY if row == due else 2 * ahead
            if row == due:
                self._cut(size)

    def findings(self) -> TrackedRegimes:
        if not self._events:
            return TrackedRegimes(self._tallies, self._sizes, None, [], 0)
        return self._with_segment(self._sums[:, :, -1], self._events)

    def open_segment(self, cell: int) -> Spell:
        """Without the cells since an alarm, which belong to the next one."""
        since = 0 if self._wait is None else _PATIENCE - self._wait + 1
        tallies = self._sums[:, :, -1 - since]
        end = self._events - since * cell
        findings = self._with_segment(tallies, end) if since else self.findings()
        return Spell(tallies, self._start, end - self._start, findings, self._matching)

    def _cut(self, size: int) -> None:
        sums = self._sums
        before = sums[:, :, LEAD_IN:-_PATIENCE]
        split = LEAD_IN + int(contrast(before, sums[:, :, -1:] - before).argmax())
        change = self._events - (sums.shape[2] - 1 - split) * size
        # The cell on either side of the split may mix both regimes, so neither gets it.
        closed = self._with_segment(sums[:, :, split - 1], change)
        if self._breaches is not None:
            tallies, length = sums[:, :, split - 1], change - self._start
            segment = Spell(tallies, self._start, length, closed, self._matching)
            self._breaches.close(segment, self._events)
        self._tallies, self._sizes, self._start = closed.tallies, closed.sizes, change
        self._changepoints = [*map(list, closed.changepoints), [change + 1, self._events, 0]]
        del self._changepoints[:-KEPT_CHANGEPOINTS]
        self.changes += 1
        self._sums = sums[:, :, split + 1 :] - sums[:, :, split + 1, None]
        self._detector.reset()

    def _with_segment(self, segment: Floats, end: int) -> TrackedRegimes:
        """What is known once the open segment, up to event `end`, joins its regime."""
        tallies, sizes = self._tallies.copy(), self._sizes.copy()
        regime = self._match(segment)
        if regime == len(sizes):
            tallies, sizes = np.concatenate([tallies, 0 * segment[None]]), np.append(sizes, 0)
        tallies[regime] += segment
        sizes[regime] += end - self._start
        changepoints = self._changepoints[:-1] + [[*p[:2], regime] for p in self._changepoints[-1:]]
        return TrackedRegimes(tallies, sizes, regime, changepoints, self.changes)

    def _match(self, segment: Floats) -> int:
        known = len(self._sizes)
        if not known:
            return 0
        strength = contrast(self._tallies.transpose(1, 2, 0), segment[:, :, None])
        level = chi_square_level(max(int(np.count_nonzero(segment[0])), 1), _FALSE_NEWS)
        # One more than can be declared, so that too many regimes can still be reported.
        is_new = strength.min() > level * self._matching and known <= MAX_REGIMES
        return known if is_new else int(strength.argmin())
