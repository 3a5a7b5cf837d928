"""The paper's tracker: exploration, change detection (LCD), alignment (LCA) and reversion."""

from dataclasses import dataclass

import numpy as np

from ..design import Design
from ..rules.base import TOO_MANY
from ..spec.moments import COUNT
from ..stats.cells import Cells
from ..stats.tallies import tally
from ..support.arrays import Floats, Ints, first, running_sum
from ..support.saving import stored
from ..tracking.base import KEPT_CHANGEPOINTS, TrackedChange, TrackedRegimes, Tracker
from .scale import PaperConstants

OFF_DESIGN = "its proof needs one fixed split of the traffic, and these events have another"
TOO_LONG = "it ran for the longest time that its proof covers"
# Work beyond an alarm is wasted.
_SAMPLES_AT_ONCE = 4096
# Up to this many features, scores are scaled column by column.
_LOW_RANK = 4


@dataclass(frozen=True)
class Stretch:
    """The exploration sums at each cell end between two alarms, for the rules to check.

    `tallies` is by row and regime. The last alignment ended at event `aligned_at`, and no alarm
    came up to event `quiet_until`.
    """

    ends: Ints
    tallies: Floats
    aligned_at: int
    quiet_until: int
    alarmed: bool


class PaperTracker(Tracker):
    """Sets every γ-th event aside for detection and gives the rest to the current regime.

    After an alarm it takes back the events that may belong to the new regime, and spends the next
    ones on recognising it. `stretches` describes the cells of the last update.
    """

    saved = stored(
        off="off",
        tallies="_tallies",
        signatures="_signatures",
        current="_current",
        aligned_at="_aligned_at",
        aligning="_aligning",
        alarm="_alarm",
        detection="_detection",
        recent_arms="_recent_arms",
        recent_rewards="_recent_rewards",
        changepoints="_changepoints",
        changes="changes",
    )

    def __init__(self, design: Design, delta: float) -> None:
        self._design = design
        self.constants = PaperConstants(design, delta)
        self.off: str | None = OFF_DESIGN if design.adaptive else None
        self.stretches: list[Stretch] = []
        features = design.features
        # Row k is A(λ)⁻¹ x_k.
        self._directions = features @ np.linalg.inv(
            features.T @ (design.weights[:, None] * features)
        )
        self._tallies: Floats = np.zeros((self.constants.regimes, 3, design.count))
        self._signatures: Floats = np.zeros((0, design.rank))  # The paper's CA_id, as estimates.
        self._current = 0
        self._aligned_at = self.constants.alignment
        self._aligning: Floats = np.zeros(design.rank)
        self._alarm: list[int] | None = None  # Where the last change was, and its alarm.
        self._detection: Floats = np.zeros((1, design.rank))  # The last running sums of CD_sample.
        self._recent_arms: Ints = np.zeros(0, np.intp)
        self._recent_rewards: Floats = np.zeros(0)
        self._changepoints: list[list[int]] = []
        self.changes = 0

    def reach(self, cell: int) -> int:
        return self.constants.window * self.constants.every + self.constants.alignment

    def findings(self) -> TrackedRegimes:
        tallies = self._tallies[: len(self._signatures)]
        current = None if self.off or not len(tallies) else self._current
        sizes = tallies[:, COUNT].sum(axis=1)
        changepoints = [TrackedChange(*point) for point in self._changepoints]
        return TrackedRegimes(tallies, sizes, current, changepoints, self.changes)

    def update(self, cells: Cells) -> None:
        self.stretches = []
        if not cells.on_design:
            self.off = self.off or OFF_DESIGN
        now, end = cells.start, cells.start + len(cells.arms)
        last = int(min(end, self.constants.horizon // cells.size * cells.size))
        while now < last and not self.off:
            if now < self._aligned_at:
                now = self._align(cells, now, min(self._aligned_at, last))
                if now < self._aligned_at or self.off:
                    break
            now = self._explore(cells, now, last)
        if last < end:
            self.off = self.off or TOO_LONG
        self._recent_arms, self._recent_rewards = self._recent(cells, end)

    def _scores(self, cells: Cells, events: slice) -> Floats:
        """Return A(λ)⁻¹ x y for each of these events: its own estimate of θ."""
        rewards = self.constants.scale.rewards(cells.rewards[events])
        scores = self._directions.take(cells.arms[events], axis=0)
        if self._design.rank > _LOW_RANK:
            return scores * rewards[:, None]
        for column in scores.T:  # numpy is slow along short rows.
            column *= rewards
        return scores

    def _distance(self, differences: Floats) -> Floats:
        """Return max |x'(θ - θ')| over the arms, for each row of θ - θ'."""
        values = self._design.features @ differences.T
        distance: Floats = np.abs(values, out=values).max(axis=0)
        return distance

    def _align(self, cells: Cells, now: int, until: int) -> int:
        """Run LCA up to event `until`, and return that.

        At its end, the regime is the first known one that the new events cannot be told from, or
        else a new one.
        """
        scores = self._scores(cells, slice(now - cells.start, until - cells.start))
        self._aligning = running_sum(self._aligning, scores)[-1].copy()
        if until < self._aligned_at:
            return until
        signature = self._aligning / self.constants.alignment
        self._aligning = np.zeros_like(signature)
        match = first(self._distance(self._signatures - signature) <= self.constants.threshold)
        if match is None:
            if len(self._signatures) == self.constants.regimes:
                self.off = TOO_MANY
                return until
            match = len(self._signatures)
            self._signatures = np.vstack([self._signatures, signature])
        self._signatures[match], self._current = signature, match
        if self._alarm is not None:
            self._changepoints = [*self._changepoints, [*self._alarm, match]][-KEPT_CHANGEPOINTS:]
            self.changes += 1
        return until

    def _explore(self, cells: Cells, now: int, end: int) -> int:
        """Go on from event `now` to the next alarm or to `end`, and return where that is."""
        every = self.constants.every
        size = cells.size
        count = self._design.count
        sample = now + (self._aligned_at - now - 1) % every  # Counting events from 0.
        alarm = None
        stride = _SAMPLES_AT_ONCE * every
        for begin in range(sample, end, stride):
            if alarm := self._detect(cells, begin, min(begin + stride, end)):
                break
        stop = end if alarm is None else alarm[1]

        # An alignment that ends with its cell is followed at once by a check.
        origin = max((now - 1) // size * size if now == self._aligned_at else now, cells.start)
        rows = -(-(stop - origin) // size)
        # Taking the few other events out of the cells' tallies is quicker than counting afresh.
        spans = (origin, now), (sample, stop, every), (stop, origin + rows * size)
        others = np.concatenate([np.arange(*span) for span in spans]) - cells.start
        row = (origin - cells.start) // size
        bins = (others // size - row) * count + cells.arms[others].astype(np.intp)
        added = cells.tallies[row : row + rows] - tally(bins, cells.rewards[others], rows, count)
        running = running_sum(self._tallies[self._current], added)[1:]

        ends = origin + size * np.arange(1, rows + 1)
        quiet_until = end if alarm is None else stop - 1
        checked = running[ends <= quiet_until]
        tallies = np.repeat(self._tallies[None], len(checked), axis=0)
        tallies[:, self._current] = checked
        self.stretches.append(
            Stretch(ends[: len(checked)], tallies, self._aligned_at, quiet_until, alarm is not None)
        )
        self._tallies[self._current] = running[-1]
        if alarm is not None:
            self._revert(cells, stop)
            self._alarm, self._aligned_at = alarm, stop + self.constants.alignment
        return stop

    def _detect(self, cells: Cells, sample: int, end: int) -> list[int] | None:
        """Run LCD on each new detection sample, and return the change's event and the alarm's."""
        window, every = self.constants.window, self.constants.every
        half = window // 2
        known = len(self._detection)
        scores = self._scores(cells, slice(sample - cells.start, end - cells.start, every))
        sums = np.concatenate([self._detection[:-1], running_sum(self._detection[-1], scores)])
        begin = max(known, window)
        hit = None
        if begin < len(sums):
            differences = -2 * sums[begin - half : -half]
            differences += sums[begin:]
            differences += sums[begin - window : -window]
            hit = first(self._distance(differences) > self.constants.threshold * half)
        if hit is None:
            self._detection = sums[-window:].copy()
            return None
        self._detection = np.zeros((1, self._design.rank))
        detected_at = sample + (begin + hit - known) * every + 1
        # The change is where the window's running sum is farthest from a straight line.
        path = sums[begin + hit - window : begin + hit + 1] - sums[begin + hit - window]
        part = np.arange(1, window)[:, None] / window
        bend = self._distance((path[1:-1] - part * path[-1]) / np.sqrt(part * (1 - part)))
        return [detected_at - (window - 1 - int(bend.argmax())) * every, detected_at]

    def _revert(self, cells: Cells, alarm: int) -> None:
        """Take back the exploration events among the wγ/2 events up to the alarm."""
        arms, rewards = self._recent(cells, alarm)
        count, every = self._design.count, self.constants.every
        arms[every - 1 :: every] = count
        self._tallies[self._current] -= tally(arms, rewards, 1, count)[0]

    def _recent(self, cells: Cells, until: int) -> tuple[Ints, Floats]:
        """Return the arms and rewards of the wγ/2 events up to event `until`."""
        reach = self.constants.window * self.constants.every // 2
        events = slice(max(until - cells.start - reach, 0), until - cells.start)
        return (
            np.concatenate([self._recent_arms, cells.arms[events]], dtype=np.intp)[-reach:],
            np.concatenate([self._recent_rewards, cells.rewards[events]])[-reach:],
        )
