"""Signs that the events behind a decision are broken. They are gathered up to it, and then kept."""

import math

import msgspec
import numpy as np

from ..design import Design
from ..findings import Finding
from ..spec.moments import COUNT, ROWS, SQUARE, TOTAL, WEIGHT, WEIGHT_SQUARE
from ..stats.cells import Cells, miscounted
from ..support.arrays import Flags, Floats, Ints, first, running_sum
from ..support.saving import Stateful, stored

# A silence is no accident once this many rewards were due in it.
_DUE = 25
# Standard deviations at which a swinging split is taken as shown, however often it is looked for.
_SWING = 5.5
# A cell shows a swing only if its rarest arm is expected this many times in it.
_LEAST_EXPECTED = 6
# The chance that the one look at the split, at the decision, raises a false alarm is below this.
_LAST_LOOK = 0.001


def worth_epsilon(design: Design, excess: Floats | float, events: Ints | float) -> Flags:
    """Return whether an arm's Σ 1/p is so far from the number of `events` that what is missing
    could be worth ε, were its rewards extreme."""
    return np.asarray(4 * excess * design.span >= design.epsilon * events)


def lopsided(design: Design, sums: Floats) -> int | None:
    """Return an arm whose count does not fit its share. One look is keener than many."""
    return first(miscounted(design, sums, 2 * math.log(design.count / (4 * _LAST_LOOK))))


class Silence(msgspec.Struct):
    """The runs of events that brought no reward.

    Of all the `events`, `signals` brought one. `run` is the length of the present silence, and
    `longest` that of the longest.
    """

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
        """Count one more event."""
        self.events += 1
        self.signals += rewarded
        self.run = 0.0 if rewarded else self.run + 1
        self.longest = max(self.longest, self.run)

    def _improbable(self, run: float) -> bool:
        """Return whether, at the rate outside this run, many rewards were due in it."""
        return self.signals >= _DUE / 5 and run * self.signals > _DUE * (self.events - run)


class DataQualityMonitor(Stateful):
    """Watches the cells up to the decision for silences and for a split that is not as promised.

    Attributes:
        sums: The running sums of the last cell that it took.
        silence: The runs without a reward, over all arms.
        swinging: An arm that gets more, or less, than its share whenever rewards are high. Its
            share may be right on average, and yet its mean is biased.
    """

    saved = stored(
        sums="sums",
        swinging="swinging",
        swing="_swing",
        peak="_most_excess",
        quiet="_quiet",
        silence="silence",
    )

    def __init__(self, design: Design) -> None:
        self._design = design
        self.sums: Floats = np.zeros((ROWS, design.count))
        self.silence = Silence()
        self.swinging: int | None = None
        # Each arm's bias from a swinging split, and the variance of that.
        self._swing: Floats = np.zeros((2, design.count))
        self._most_excess = 0.0  # The farthest that any arm's Σ 1/p has been from the events.
        self._quiet: Floats = np.zeros(design.count)  # Each arm's events since its last reward.

    def update(self, cells: Cells, until: int | None) -> None:
        """Take those of the cells that end by event `until`."""
        count = len(cells.running) if until is None else (until - cells.start) // cells.size
        if count <= 0:
            return
        running, tallies = cells.running[:count], cells.tallies[:count]
        self._track_silences(tallies, running[-1], cells.size)
        # A state of format 1 has no sums from before its first new cell.
        skip = 0 if self.sums[COUNT].sum() == cells.start else 1
        before = np.concatenate([self.sums[None], running[:-1]])
        if self.swinging is None and len(running) > skip:
            self._track_swing(tallies[skip:], before[skip:], running[skip:], cells.size)
        excess = running[:, WEIGHT] - running[:, COUNT].sum(axis=1, keepdims=True)
        most = float(np.abs(excess[:, self._design.used]).max())
        self._most_excess = max(self._most_excess, most)
        self.sums = running[-1].copy()

    @property
    def nearly_fair(self) -> bool:
        """Whether the counts never strayed so far that the missing events could be worth ε."""
        return not worth_epsilon(self._design, self._most_excess, self.sums[COUNT].sum())

    def stoppage(self) -> Finding | None:
        """Report an improbable silence that is going on, on all arms or on one."""
        if self.silence.stopped:
            return rewards_stopped(self.silence)
        return self.stoppage_of_one_arm()

    def stoppage_of_one_arm(self, least_share: float = 0.0) -> Finding | None:
        """Report one that is on one arm only, and has lasted for this share of its events."""
        signals = self.sums[TOTAL] ** 2 / np.maximum(self.sums[SQUARE], 1e-300)
        signals = signals * self._design.used
        arm = int((self._quiet * signals / (self.sums[COUNT] - self._quiet).clip(1)).argmax())
        own = Silence(self.sums[COUNT, arm], signals[arm], self._quiet[arm])
        if self.silence.stopped or not own.stopped or own.run < least_share * own.events:
            return None
        return rewards_stopped(own, self._design.names[arm])

    def _track_silences(self, tallies: Floats, sums: Floats, size: int) -> None:
        """Extend the silences by these cells. A reward is anything above the worst value."""
        silence = self.silence
        heard = np.flatnonzero(tallies[:, TOTAL].any(axis=1))
        runs = size * (np.diff(heard, prepend=-1, append=len(tallies)) - 1.0)
        runs[0] += silence.run
        silence.run = float(runs[-1])
        silence.longest = max(silence.longest, float(runs.max()))
        since = np.logical_and.accumulate(tallies[::-1, TOTAL] == 0, axis=0)
        self._quiet = self._quiet * since[-1] + (tallies[::-1, COUNT] * since).sum(axis=0)
        silence.events = float(sums[COUNT].sum())
        silence.signals = float(sums[TOTAL].sum() ** 2 / max(sums[SQUARE].sum(), 1e-300))

    def _track_swing(self, tallies: Floats, before: Floats, after: Floats, size: int) -> None:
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
        running = running_sum(self._swing, terms * used)
        bias, variance = running[1:].transpose(1, 0, 2)
        slight = after[:, COUNT].sum(axis=1) * self._design.epsilon / self._design.span
        shown = (bias**2 > _SWING**2 * variance) & (np.abs(bias) > slight[:, None] / 4)
        place = first(shown.ravel())
        self.swinging = None if place is None else place % len(used)
        self._swing = running[-1].copy()


def no_rewards(silence: Silence, counted_as: str) -> Finding:
    """Word a silence that prevails. `counted_as` says what an event without a reward counts as."""
    if silence.signals:
        extent = f"For {silence.longest:,.0f} users in a row, every reward"
    else:
        extent = "Every reward"
    return Finding(
        "no_rewards",
        f"{extent} is {counted_as}, so the arms look alike whatever they do. Check that rewards "
        "are being reported.",
    )


def rewards_stopped(silence: Silence, arm: str | None = None) -> Finding:
    """Word a silence that is going on, on one `arm` or on all."""
    whose = "the" if arm is None else f"{arm}'s"
    effect = "the arms look more alike than they are" if arm is None else "it look worse"
    return Finding(
        "rewards_stopped",
        f"No reward has come for {whose} last {silence.run:,.0f} users, far longer than usual. "
        f"If they are being lost, that makes {effect}. Check that rewards are being reported.",
    )
