"""The default tracker: cut the stream into spells, then match each with the regimes seen."""

from typing import Any

import numpy as np

from ..spec.declarations import MAX_REGIMES
from ..spec.moments import COUNT, TALLY_ROWS
from ..stats.cells import Cells
from ..support.arrays import Floats, Ints
from ..support.distributions import chi_square_level
from ..support.saving import stored
from .base import KEPT_CHANGEPOINTS, TrackedChange, TrackedRegimes, Tracker
from .breaches import Breaches, Spell
from .contrast import contrast
from .correlation import Correlation
from .windows import LEAD_IN, MEMORY, Detector

# Cells to wait after an alarm, so that there are some after the change to place it and name it by.
_PATIENCE = 2
# The chance that a returning regime is taken for a new one.
_FALSE_NEWS = 1e-5


class SpellTracker(Tracker):
    """Ends a spell when its detector raises an alarm, and gives each spell to a regime.

    It needs no regime lengths or count. It works on each arm's own rewards, so a change in the
    split of traffic is no change of regime. The open spell is matched anew at each reading, so its
    regime can be revised as it grows.
    """

    saved = stored(
        detector="_detector",
        sums="_running",
        wait="_cells_until_cut",
        start="_spell_start",
        events="_events",
        tallies="_regime_tallies",
        sizes="_regime_sizes",
        changepoints="_changepoints",
        changes="changes",
    )
    added = stored(correlation="correlation", matching="_inflation")

    def __init__(self, arms: int, detector: Detector, breaches: Breaches | None = None) -> None:
        self._detector = detector
        self._breaches = breaches
        self._events = 0
        self.correlation = Correlation()
        self._inflation = 1.0  # As it was at the last cell that was taken.
        # The open spell, with its running tallies at its latest cells along the last axis.
        self._spell_start = 0
        self._running: Floats = np.zeros((TALLY_ROWS, arms, 1))
        self._cells_until_cut: int | None = None
        # The closed spells.
        self._regime_tallies: Floats = np.zeros((0, TALLY_ROWS, arms))
        self._regime_sizes: Floats = np.zeros(0)
        self._changepoints: list[TrackedChange] = []
        self.changes = 0

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._changepoints = [TrackedChange(*point) for point in self._changepoints]

    def reach(self, cell: int) -> int:
        return (MEMORY + LEAD_IN + _PATIENCE) * cell

    def update(self, cells: Cells) -> None:
        self.add(cells.arms, cells.rewards, cells.tallies, cells.size)

    def add(self, arms: Ints, rewards: Floats, tallies: Floats, size: int) -> None:
        """Take cells of `size` events, with their tallies."""
        inflations = self.correlation.update(arms, rewards, tallies, size)
        cells = tallies.transpose(1, 2, 0)
        # Work beyond a change is wasted, so look less far ahead after one.
        ahead = MEMORY if self.changes else len(tallies)
        done = 0
        while done < len(tallies):
            changes, part = self.changes, slice(done, done + ahead)
            done += self._extend(cells[:, :, part], inflations[part], size)
            ahead = MEMORY if self.changes > changes else 2 * ahead

    def findings(self) -> TrackedRegimes:
        if not self._events:
            return TrackedRegimes(self._regime_tallies, self._regime_sizes, None, [], 0)
        return self._with_spell(self._running[:, :, -1], self._events)

    def open_spell(self, cell: int) -> Spell:
        """Return the open spell, without the cells since an alarm, which belong to the next."""
        left_out = 0 if self._cells_until_cut is None else _PATIENCE - self._cells_until_cut + 1
        tallies = self._running[:, :, -1 - left_out]
        if not self._events:
            return Spell(tallies, 0, 0, self.findings(), self._inflation)
        return self._spell(tallies, self._events - left_out * cell)

    def _extend(self, cells: Floats, inflations: Floats, size: int) -> int:
        """Add these cells' tallies to the open spell until it ends. Return how many it took."""
        first_new = self._running.shape[2]
        added = np.concatenate([self._running[:, :, -1:], cells], axis=2).cumsum(axis=2)
        running = np.concatenate([self._running[:, :, :-1], added], axis=2)
        if self._cells_until_cut is None:
            alarm = self._detector.first_alarm(running, first_new, inflations)
            cut_at = None if alarm is None else alarm + _PATIENCE
        else:
            cut_at = first_new - 1 + self._cells_until_cut
        last = running.shape[2] - 1
        if cut_at is not None:
            last = min(last, cut_at)
        taken: int = last + 1 - first_new
        self._cells_until_cut = None if cut_at is None or cut_at == last else cut_at - last
        self._running = running[:, :, max(last - MEMORY - LEAD_IN, 0) : last + 1].copy()
        self._events += taken * size
        self._inflation = float(inflations[taken - 1])
        if cut_at == last:
            self._cut(size)
        return taken

    def _cut(self, size: int) -> None:
        """End the open spell where the cells before and after differ most, and begin the next."""
        running = self._running
        before = running[:, :, LEAD_IN:-_PATIENCE]
        split = LEAD_IN + int(contrast(before, running[:, :, -1:] - before).argmax())
        end = self._events - (running.shape[2] - 1 - split) * size
        # The cell on either side of the split may mix both regimes, so neither spell gets it.
        closed = self._spell(running[:, :, split - 1], end)
        if self._breaches is not None:
            self._breaches.close(closed, self._events)
        self._regime_tallies = closed.findings.tallies
        self._regime_sizes = closed.findings.sizes
        # The new spell's regime is filled in whenever it is matched.
        change = TrackedChange(end + 1, self._events, regime=0)
        self._changepoints = [*closed.findings.changepoints, change][-KEPT_CHANGEPOINTS:]
        self.changes += 1
        self._spell_start = end
        self._running = running[:, :, split + 1 :] - running[:, :, split + 1, None]
        self._detector.reset()

    def _spell(self, tallies: Floats, end: int) -> Spell:
        """Return the open spell as if it ended at event `end`, with these tallies."""
        start = self._spell_start
        return Spell(tallies, start, end - start, self._with_spell(tallies, end), self._inflation)

    def _with_spell(self, spell: Floats, end: int) -> TrackedRegimes:
        """Return what is known once the open spell's tallies, up to `end`, join their regime."""
        tallies, sizes = self._regime_tallies.copy(), self._regime_sizes.copy()
        regime = self._match(spell)
        if regime == len(sizes):
            tallies = np.concatenate([tallies, np.zeros((1, *spell.shape))])
            sizes = np.append(sizes, 0)
        tallies[regime] += spell
        sizes[regime] += end - self._spell_start
        changepoints = list(self._changepoints)
        if changepoints:
            changepoints[-1] = changepoints[-1]._replace(regime=regime)
        return TrackedRegimes(tallies, sizes, regime, changepoints, self.changes)

    def _match(self, spell: Floats) -> int:
        """Return the known regime that is most like these tallies, or else the next number."""
        known = len(self._regime_sizes)
        if not known:
            return 0
        strength = contrast(self._regime_tallies.transpose(1, 2, 0), spell[:, :, None])
        level = chi_square_level(max(int(np.count_nonzero(spell[COUNT])), 1), _FALSE_NEWS)
        # Allow one more than can be declared, so that too many regimes can still be reported.
        is_new = strength.min() > level * self._inflation and known <= MAX_REGIMES
        return known if is_new else int(strength.argmin())
