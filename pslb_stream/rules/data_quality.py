"""Signs that the events behind a decision are broken. They are gathered up to it, and then kept."""

import math
from typing import Any

import msgspec
import numpy as np

from ..design import Design
from ..stats.cells import COUNT, ROWS, SQUARE, TOTAL, WEIGHT, WEIGHT_SQUARE, Cells
from ..support.arrays import Floats, first, running_sum
from ..support.saving import Stateful

# A silence is no accident once this many rewards were due in it.
_DUE = 25
# Standard deviations at which a swinging split is taken as shown, however often it is looked for.
_SWING = 5.5
_LEAST_EXPECTED = 6
# The chance that the one look at the split, at the decision, raises a false alarm is below this.
_LAST_LOOK = 0.001


class Silence(msgspec.Struct):
    """Runs of events that brought no reward. `signals` counts those that did."""

    events: float = 0.0
    signals: float = 0.0
    run: float = 0.0
    longest: float = 0.0

    @property
    def stopped(self) -> bool:
        """Whether rewards used to come, and no longer do."""
        return self._improbable(self.run)

    @property
    def prevails(self) -> bool:
        """Whether there never was a reward, most events fell in one improbable silence, or a
        quarter of them in the present one."""
        mostly = 2 * self.longest > self.events and self._improbable(self.longest)
        lately = 4 * self.run > self.events and self.stopped
        return self.events > 0 and (not self.signals or mostly or lately)

    def add(self, rewarded: bool) -> None:
        self.events, self.signals = self.events + 1, self.signals + rewarded
        self.run = 0.0 if rewarded else self.run + 1
        self.longest = max(self.longest, self.run)

    def _improbable(self, run: float) -> bool:
        return self.signals >= _DUE / 5 and run * self.signals > _DUE * (self.events - run)


class DataQualityMonitor(Stateful):
    """`sums` are the running sums of the last cell that it took.

    `swinging` is an arm that gets more, or less, than its share whenever rewards are high. Its
    share may be right on average, and yet its mean is biased.
    """

    saved = ("sums", "swinging", "_swing", "_peak", "_quiet")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.sums: Floats = np.zeros((ROWS, design.count))
        self.silence = Silence()
        self.swinging: int | None = None
        self._swing: Floats = np.zeros((2, design.count))
        self._peak = 0.0
        self._quiet: Floats = np.zeros(design.count)  # Each arm's events since its last reward.

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"silence": self.silence}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.silence = msgspec.convert(state["silence"], Silence)

    def update(self, cells: Cells, until: int | None) -> None:
        """Take those of the cells that end by event `until`."""
        count = len(cells.running) if until is None else (until - cells.start) // cells.size
        running, tallies = cells.running[: max(count, 0)], cells.tallies[: max(count, 0)]
        if len(running):
            self._listen(tallies, running[-1], cells.size)
            # A state of format 1 has no sums from before its first new cell.
            skip = int(self.sums[COUNT].sum() != cells.start)
            before = np.concatenate([self.sums[None], running[:-1]])
            if self.swinging is None and len(running) > skip:
                self._weigh(tallies[skip:], before[skip:], running[skip:], cells.size)
            excess = running[:, WEIGHT] - running[:, COUNT].sum(axis=1, keepdims=True)
            self._peak = max(self._peak, float(np.abs(excess[:, self._design.used]).max()))
            self.sums = running[-1].copy()

    @property
    def nearly_fair(self) -> bool:
        """Whether the counts never strayed so far that the missing events could be worth ε."""
        design = self._design
        return bool(
            4 * self._peak * design.span < design.experiment.epsilon * self.sums[COUNT].sum()
        )

    def stopped(self) -> tuple[int | None, Silence] | None:
        """An improbable silence that is going on, and its arm unless it is that of all."""
        if self.silence.stopped:
            return None, self.silence
        signals = self.sums[TOTAL] ** 2 / np.maximum(self.sums[SQUARE], 1e-300)
        signals = signals * self._design.used
        arm = int((self._quiet * signals / (self.sums[COUNT] - self._quiet).clip(1)).argmax())
        own = Silence(self.sums[COUNT, arm], signals[arm], self._quiet[arm])
        return (arm, own) if own.stopped else None

    def lopsided(self) -> int | None:
        """An arm whose count does not fit its share. One look is keener than a sequential test."""
        design, sums = self._design, self.sums
        events = sums[COUNT].sum()
        seen = sums[WEIGHT_SQUARE] - 2 * sums[WEIGHT] + events
        variance = np.maximum(seen, events * (design.inverse(design.weights) - 1))
        level = 2 * math.log(design.count / (4 * _LAST_LOOK))
        return first(design.used & ((sums[WEIGHT] - events) ** 2 > level * variance))

    def _listen(self, tallies: Floats, sums: Floats, size: int) -> None:
        """Here a reward is anything better than the worst value."""
        silence, heard = self.silence, np.flatnonzero(tallies[:, TOTAL].any(axis=1))
        runs = size * (np.diff(heard, prepend=-1, append=len(tallies)) - 1.0)
        runs[0] += silence.run
        silence.run, silence.longest = float(runs[-1]), max(silence.longest, float(runs.max()))
        since = np.logical_and.accumulate(tallies[::-1, TOTAL] == 0, axis=0)
        self._quiet = self._quiet * since[-1] + (tallies[::-1, COUNT] * since).sum(axis=0)
        silence.events = float(sums[COUNT].sum())
        silence.signals = float(sums[TOTAL].sum() ** 2 / max(sums[SQUARE].sum(), 1e-300))

    def _weigh(self, tallies: Floats, before: Floats, after: Floats, size: int) -> None:
        """Sum each cell's excess traffic times its level. The level is the plain average of the
        arms' means, so that under the promised split the two are unrelated."""
        used = self._design.used
        counts, earlier = tallies[:, COUNT, used], before[:, COUNT, used]
        means = tallies[:, TOTAL, used] / np.maximum(counts, 1)
        usual = before[:, TOTAL, used] / np.maximum(earlier, 1)
        # To take only the cells with every arm would favour an arm that is often missing from one.
        rarest = before[:, WEIGHT_SQUARE].max(axis=1) / np.maximum(earlier.sum(axis=1), 1)
        usable = (counts * earlier).all(axis=1) & (size >= _LEAST_EXPECTED * rarest)
        level = (means - usual).mean(axis=1) * usable
        weights = after[:, WEIGHT] - before[:, WEIGHT]
        spread = after[:, WEIGHT_SQUARE] - before[:, WEIGHT_SQUARE] - 2 * weights + size
        terms = np.stack([(weights - size) * level[:, None], spread * level[:, None] ** 2], axis=1)
        bias, variance = (running := running_sum(self._swing, terms * used))[1:].transpose(1, 0, 2)
        slight = after[:, COUNT].sum(axis=1) * self._design.experiment.epsilon / self._design.span
        shown = (bias**2 > _SWING**2 * variance) & (np.abs(bias) > slight[:, None] / 4)
        place = first(shown.ravel())
        self.swinging = None if place is None else place % len(used)
        self._swing = running[-1].copy()
