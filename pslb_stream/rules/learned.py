"""The learned rule: once every regime has been seen, their gaps bound what is still to come."""

import math

import numpy as np

from ..design import Design
from ..errors import ConfigError
from ..stats.cells import SCORE, SPREAD, Cells, estimate
from ..support.arrays import Floats, Ints, log_sum_exp
from .base import TOO_MANY, CellRule, Rule, may_decide
from .boundary import Boundary
from .regime_counter import RegimeCounter

# With more, the boxes would cost more time than they could save.
_MOST_ARMS = 32
# Of the rule's δ: for the windows' boxes, and for the average gaps. The rest is for the bets.
_BOXES, _AVERAGES = 0.12, 0.03
# Half of the boxes' share is spent on this many windows.
_WINDOWS = 16
# The part of its wealth that a stake loses to the worst regime. All have the same prior weight.
_LOSSES = np.array([0.97, 0.85, 0.73, 0.62, 0.52, 0.43, 0.35, 0.27, 0.2, 0.13, 0.06, 0.015])
# The grid of R - ε: this many values to an octave, from ε/64 up.
_PER_OCTAVE, _FINEST = 16, 1 / 64


def learning_window(design: Design) -> int:
    """Whole cells, at most half the shortest segment. 0 if the rule cannot run."""
    declared = design.min_length and design.max_length and design.experiment.regimes.max_count
    usable = declared and design.count <= _MOST_ARMS
    return (design.min_length or 0) // 2 // design.cell * design.cell if usable else 0


def learning_needs(design: Design) -> str:
    return (
        f"The learned rule needs regimes.max_count, at most {_MOST_ARMS} arms, and a "
        f"regimes.min_length of twice check_every or more: {2 * design.cell:,} events."
    )


class Learned(CellRule):
    """When the census is complete, each pair's gap D lies between known -R and U in every regime.

    A stake λ on "a trails b by less than ε" would gain ln(1 + λ(D + ε)) in each `max_length`
    events. The chord of that curve from -R to U bounds its wealth by the average gap alone, so
    nobody need know where segments begin. docs/guarantees.md has the proof.
    """

    name = "learned"
    saved = (*Rule.saved, "census", "_before")

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        self._design, self._delta, self.window = design, delta, learning_window(design)
        if not self.window:
            raise ConfigError(learning_needs(design))
        self._epsilon, count = design.experiment.epsilon, design.count
        self.census = RegimeCounter(count, design.experiment.regimes.max_count or 0)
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

    def update(self, cells: Cells, breached_at: int | None = None) -> None:
        """From the event `breached_at` on, the declarations are known to be wrong."""
        ends = cells.ends
        rows = np.flatnonzero((ends % self.window == 0) & (ends < (breached_at or math.inf)))
        if len(rows):
            self._take_windows(cells, rows)
        if breached_at and self.active:
            self.off = "the regimes are not as regimes.max_count and regimes.min_length declare"

    def _take_windows(self, cells: Cells, rows: Ints) -> None:
        ends, sums = cells.ends[rows], cells.running[rows]
        windows = np.diff(sums[:, [SCORE, SPREAD]], axis=0, prepend=self._before[None])
        ready, leaders = (
            may_decide(self._design, sums, ends),
            estimate(self._design, sums).argmax(1),
        )
        boxes = self._boxes(windows, ends // self.window, cells.shrink)
        averages = self._bounds(self._averages, sums[:, [SCORE, SPREAD]], ends, cells.shrink, 0)
        steps = zip(boxes, ends, leaders, averages, ready, sums[:, [SCORE, SPREAD]], strict=True)
        for box, end, leader, (lower, _), may, reached in steps:
            self._before = reached.copy()
            self.census.add(box)
            if self.census.refuted:
                self.off = TOO_MANY
                return
            if self.census.complete and (may or end == ends[-1]):
                self._progress = self._standing(leader, lower[leader], end)
            if self._progress >= 1 and may:
                self._fire(end, leader)
                return

    def _boxes(self, windows: Floats, numbers: Ints, shrink: float) -> Floats:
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
        """A box for each row of scores and spreads. Its risk is the boundary's over e^`extra`."""
        design, events = self._design, events[:, None, None]
        values = design.low + design.span * sums[:, 0] / events[:, 0]
        centres = np.einsum("nk,abk->nab", values, self._contrasts)
        spreads = np.einsum("nk,abk->nab", np.maximum(sums[:, 1], 0), self._contrasts**2)
        scaled = spreads * (design.span / self._steps) ** 2
        radii = boundary.roughly(scaled, shrink, extra) * self._steps / events
        return np.stack([centres - radii, centres + radii], axis=1)

    def _standing(self, arm: int, averages: Floats, events: int) -> float:
        """The least part of the needed evidence that `arm` has against any rival. 1 is all."""
        count, epsilon, least = self._design.count, self._epsilon, self.census.least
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
        """The log of the mixture, at these places of the grid. `tops` and `leads` are U + ε and
        the average gap + ε."""
        assert self._design.max_length is not None
        rooms = (_FINEST * self._epsilon * 2 ** (places / _PER_OCTAVE))[..., None]
        tops = np.maximum(tops, leads)[:, None]
        along = (leads[:, None] + rooms) / (tops + rooms)
        chords = (1 - along) * np.log1p(-_LOSSES) + along * np.log1p(_LOSSES * tops / rooms)
        return log_sum_exp(chords * (events / self._design.max_length)) - math.log(len(_LOSSES))
