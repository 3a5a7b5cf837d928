"""The learned rule: once every regime has been seen, their gaps bound what is still to come."""

import math

import numpy as np

from ..design import Design
from ..errors import ConfigError
from ..findings import BOUNDS, BREACHES
from ..spec.declarations import ALL_REGIME_KEYS, Needs
from ..spec.moments import SCORE, SPREAD
from ..stats.cells import Cells, estimate
from ..support.arrays import Floats, Ints, log_sum_exp
from ..support.saving import Stateful, stored
from .base import SHORTENED_BY_RAMP, TOO_MANY, CellRule, Rule, may_decide
from .boundary import Boundary

# With more, the boxes would cost more time than they could save.
_MOST_ARMS = 32
# Of the rule's δ: for the windows' boxes, and for the average gaps. The rest is for the bets.
_BOXES = 0.12
_AVERAGES = 0.03
# Half of the boxes' share is spent on this many windows.
_WINDOWS = 16
# The part of its wealth that a stake loses to the worst regime. All have the same prior weight.
_LOSSES = np.array([0.97, 0.85, 0.73, 0.62, 0.52, 0.43, 0.35, 0.27, 0.2, 0.13, 0.06, 0.015])
# The grid of R - ε: this many values to an octave, from ε/64 up.
_PER_OCTAVE = 16
_FINEST = 1 / 64


def learning_window(design: Design) -> int:
    """Return the window's events: whole cells, at most half the shortest spell. 0 if the rule
    cannot run."""
    declared = design.min_length and design.max_length and design.experiment.regimes.max_count
    usable = declared and design.count <= _MOST_ARMS
    return (design.min_length or 0) // 2 // design.cell * design.cell if usable else 0


def learning_needs(design: Design) -> str:
    """Return a sentence on what the rule needs in order to run."""
    return (
        f"The learned rule needs regimes.max_count, at most {_MOST_ARMS} arms, and a "
        f"regimes.min_length of twice check_every or more: {2 * design.cell:,} users."
    )


class Learned(CellRule):
    """Once all the regimes have been seen, each pair's gap D lies between known -R and U in each.

    A stake λ on "a trails b by less than ε" would gain ln(1 + λ(D + ε)) in each `max_length`
    events. The chord of that curve from -R to U bounds its wealth by the average gap alone, so
    nobody need know where spells begin. docs/guarantees.md has the proof.
    """

    name = "learned"
    needs = Needs(regime_keys=ALL_REGIME_KEYS, single_events=True)
    risk_share = 0.98  # The paper's rules are so far behind it that they get hardly any.
    off_after_ramp = SHORTENED_BY_RAMP
    off_after_drop = "the kinds of day were told apart with an arm that has been dropped"
    undercut_by = BOUNDS | BREACHES
    held_by_breach = True

    saved = Rule.saved | stored(census="regimes", before="_before")

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        self._design = design
        self._delta = delta
        self.window = learning_window(design)
        if not self.window:
            raise ConfigError(learning_needs(design))
        count = design.count
        self._epsilon = design.epsilon
        self._breached_at: float = math.inf
        self.regimes = RegimeCounter(count, design.experiment.regimes.max_count or 0)
        # The running scores and spreads at the end of the last window.
        self._before: Floats = np.zeros((2, count))
        # Entry (a, b) of a table is the product of this with the pulled arms' means.
        self._contrasts = design.matrix[:, None] - design.matrix * (1 - np.eye(count))[..., None]
        low, high = design.mean_range  # Predictions lie in it.
        surprise = max(high - design.low, design.low + design.span - low)
        steps = (np.abs(self._contrasts) * design.inverse(design.floors)).max(axis=2)
        self._steps = np.maximum(surprise * steps, 1e-100)
        # In units of a step, tuned to a spread of a hundredth of the largest.
        self._focus = 50 / math.sqrt(self.window)
        self._averages = Boundary(1, self._focus / 8, _AVERAGES * delta / (count * (count - 1)))

    @classmethod
    def is_default(cls, design: Design) -> bool:
        return design.schedule is None and design.learns and learning_window(design) > 0

    def note_breach(self, event: int) -> None:
        self._breached_at = event

    def update(self, cells: Cells) -> None:
        ends = cells.ends
        rows = np.flatnonzero((ends % self.window == 0) & (ends < self._breached_at))
        if len(rows):
            self._take_windows(cells, rows)
        if self._breached_at < math.inf:
            self.switch_off(
                "the kinds of day are not as regimes.max_count and regimes.min_length declare"
            )

    def _take_windows(self, cells: Cells, rows: Ints) -> None:
        """Count regimes in the windows that end with these rows, and fire once that allows it."""
        ends, sums = cells.ends[rows], cells.running[rows]
        scores = sums[:, [SCORE, SPREAD]]
        windows = np.diff(scores, axis=0, prepend=self._before[None])
        ready = may_decide(self._design, sums, ends)
        leaders = estimate(self._design, sums).argmax(1)
        boxes = self._boxes(windows, ends // self.window, cells.shrink)
        averages = self._bounds(self._averages, scores, ends, cells.shrink, 0)
        steps = zip(boxes, ends, leaders, averages, ready, scores, strict=True)
        for box, end, leader, (lower, _), may, reached in steps:
            self._before = reached.copy()
            self.regimes.add(box)
            if self.regimes.refuted:
                self.off = TOO_MANY
                return
            if self.regimes.complete and (may or end == ends[-1]):
                self._progress = self._standing(leader, lower[leader], end)
            if self._progress >= 1 and may:
                self._fire(end, leader)
                return

    def _boxes(self, windows: Floats, numbers: Ints, shrink: float) -> Floats:
        """Return a box for each of the windows with these numbers. Later ones risk less."""
        count = self._design.count
        each = _BOXES * self._delta / (count * (count + 1))
        shares = _WINDOWS / ((numbers + _WINDOWS - 1.0) * (numbers + _WINDOWS))
        sizes = np.full(len(numbers), self.window)
        return self._bounds(
            Boundary(1, self._focus, each), windows, sizes, shrink, -np.log(shares)[:, None, None]
        )

    def _bounds(
        self, boundary: Boundary, sums: Floats, events: Ints, shrink: float, extra: Floats | float
    ) -> Floats:
        """Return a box for each row of scores and spreads, at the boundary's risk/e^`extra`."""
        design, events = self._design, events[:, None, None]
        values = design.low + design.span * sums[:, 0] / events[:, 0]
        centres = np.einsum("nk,abk->nab", values, self._contrasts)
        spreads = np.einsum("nk,abk->nab", np.maximum(sums[:, 1], 0), self._contrasts**2)
        scaled = spreads * (design.span / self._steps) ** 2
        radii = boundary.quick_radius(scaled, shrink, extra) * self._steps / events
        return np.stack([centres - radii, centres + radii], axis=1)

    def _standing(self, arm: int, averages: Floats, events: int) -> float:
        """Return the least part of the needed evidence that `arm` has against any rival."""
        count, epsilon = self._design.count, self._epsilon
        least = self.regimes.least
        rooms, tops = -least[arm] - epsilon, epsilon - least[:, arm]
        rivals = (rooms > 0) & (np.arange(count) != arm)
        if not rivals.any():
            return 1.0
        rooms, tops, leads = rooms[rivals], tops[rivals], averages[rivals] + epsilon
        if leads.min() <= 0:
            return 0.0
        # An arm that is over ε behind one other in every regime cannot be named, and costs nothing.
        beaten = ((least > epsilon) & ~np.eye(count, dtype=bool)).any(axis=0)
        contenders = max(count - int(beaten.sum()) - 1, 1)
        level = math.log(contenders / ((1 - _BOXES - _AVERAGES) * self._delta))
        places = np.ceil(_PER_OCTAVE * np.log2(rooms / (_FINEST * epsilon))).clip(0)
        standing = float(self._evidence(places, tops, leads, events).min()) / level
        if standing < 1:
            return standing
        lower = np.minimum(np.arange(places.max() + 1)[:, None], places)
        return min(float(self._evidence(lower, tops, leads, events).min()) / level, 1.0)

    def _evidence(self, places: Floats, tops: Floats, leads: Floats, events: int) -> Floats:
        """Return the log of the mixture at these places of the grid.

        `tops` are U + ε, and `leads` are the average gaps + ε.
        """
        assert self._design.max_length is not None
        rooms = (_FINEST * self._epsilon * 2 ** (places / _PER_OCTAVE))[..., None]
        tops = np.maximum(tops, leads)[:, None]
        along = (leads[:, None] + rooms) / (tops + rooms)
        chords = (1 - along) * np.log1p(-_LOSSES) + along * np.log1p(_LOSSES * tops / rooms)
        return log_sum_exp(chords * (events / self._design.max_length)) - math.log(len(_LOSSES))


class RegimeCounter(Stateful):
    """Counts the regimes that are certainly different, from a confidence box for each window.

    Of two adjacent windows of half the shortest spell, one lies inside a spell. So the hull of
    their boxes holds some regime's means, and disjoint hulls hold different regimes.

    A box is the lower and the upper bounds of a table: each arm's value on the diagonal, and its
    lead over each other arm beside it. `boxes` are pairwise disjoint, and each holds a regime.
    """

    saved = stored(boxes="boxes", last="_last")

    def __init__(self, arms: int, most: int) -> None:
        self._most = most
        self.boxes: Floats = np.zeros((0, 2, arms, arms))
        self._last: Floats = np.zeros((0, 2, arms, arms))

    @property
    def complete(self) -> bool:
        """Whether as many regimes have been told apart as were declared."""
        return len(self.boxes) == self._most

    @property
    def refuted(self) -> bool:
        """Whether there are more."""
        return len(self.boxes) > self._most

    @property
    def least(self) -> Floats:
        """The table of lower bounds that hold in every regime, once the count is complete."""
        least: Floats = self.boxes[:, 0].min(axis=0)
        return least

    def add(self, box: Floats) -> None:
        """Take the next window's box."""
        last, self._last = self._last, box[None].copy()
        if not len(last):
            return
        hull = np.array([np.minimum(last[0, 0], box[0]), np.maximum(last[0, 1], box[1])])
        boxes = self.boxes
        (met,) = ((boxes[:, 0] <= hull[1]) & (hull[0] <= boxes[:, 1])).all(axis=(1, 2)).nonzero()
        if not len(met):
            self.boxes = np.concatenate([boxes, hull[None]])
        elif len(met) == 1 and self.complete:  # No other regime is left that it could hold.
            known = boxes[met[0]]
            known[:] = np.maximum(known[0], hull[0]), np.minimum(known[1], hull[1])
        elif len(met) == 1 and _box_size(hull) < _box_size(boxes[met[0]]):
            # A hull across a change holds two regimes, and would hide the second.
            boxes[met[0]] = hull


def _box_size(box: Floats) -> float:
    return float((box[1] - box[0]).sum())
