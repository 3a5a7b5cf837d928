"""The observed rule: which arm was ε-best on average over the events so far?"""

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, SCORE, SPREAD
from ..stats.cells import Cells, estimate
from ..support.arrays import Flags, Floats, Ints, first
from .base import ALMOST, CellRule, gaps_to, may_decide, worst_rival
from .boundary import Boundary


class Observed(CellRule):
    """A confidence sequence on each pair's average gap. It assumes nothing about regimes.

    The average moves, so `verdict` and `intervals` describe one moment and are never intersected
    over time. docs/guarantees.md has the proof.
    """

    name = "observed"
    target = "observed"
    undercut_by = frozenset()

    def __init__(self, design: Design) -> None:
        super().__init__()
        self._design = design
        self._epsilon = design.epsilon
        delta, count = design.experiment.delta, design.count
        # The best stake is (gap + ε)/variance. Aim at a gap of ε and a quarter of the most
        # variance that rewards in this range can have.
        most = design.span**2 / 4 * 2 * design.dimension
        focus = 2 * self._epsilon / (most / 4)
        self._pairs = Boundary(design.step_bound, focus, delta / (count * (count - 1)))
        self._arms = Boundary(design.step_bound, focus, delta / (2 * count))

    def update(self, cells: Cells) -> None:
        design = self._design
        ends, sums = cells.ends, cells.running
        leaders = estimate(design, sums).argmax(axis=1)
        averages = design.project(sums[:, SCORE] / ends[:, None])
        totals = (gaps_to(averages, leaders) + self._epsilon) * ends[:, None]
        settled = self._pairs.crossed(
            totals, design.gap_variance(sums[:, SPREAD], leaders), cells.shrink
        )
        settled[np.arange(len(ends)), leaders] = settled[:, design.dropped] = True
        row = first(settled.all(axis=1) & may_decide(design, sums, ends))
        if row is not None:
            self._fire(ends[row], leaders[row])

    def verdict(self, events: int, sums: Floats, shrink: float) -> tuple[int | None, float]:
        """Return the arm that is shown to be ε-best at this moment, if any, and the progress."""
        design = self._design
        if not sums[COUNT, design.used].all():
            return None, 0.0
        leader = estimate(design, sums[None]).argmax(axis=1)
        margins = self._margins(events, sums, shrink, leader)
        ratio = float(worst_rival(margins, leader)[0])
        if ratio >= 1 and events >= design.min_events:
            return int(leader[0]), 1.0
        progress = min(max(ratio, 0) ** 2, events / max(design.min_events, 1), ALMOST)
        return None, round(progress, 6)

    def overtaker(
        self, arm: int, events: int, sums: Floats, shrink: float, rivals: Flags
    ) -> int | None:
        """Return a rival shown to be over ε ahead of `arm`, in the events that `sums` cover."""
        leader = np.array([arm])
        ratios = np.where(rivals, self._margins(events, sums, shrink, leader)[0], np.inf)
        return int(ratios.argmin()) if ratios.min() <= -1 else None

    def intervals(self, events: int, sums: Floats, shrink: float) -> tuple[Floats, Floats]:
        """Return bounds on every arm's average value, which hold together with chance 1 - δ."""
        centre = self._design.project(sums[SCORE] / events)
        radius = self._arms.radius(self._design.arm_variance(sums[SPREAD]), shrink) / events
        return centre - radius, centre + radius

    def _margins(self, events: int, sums: Floats, shrink: float, leader: Ints) -> Floats:
        """Return (gap + ε) over the radius of its interval, for each arm against `leader`."""
        gaps = gaps_to(self._design.project(sums[None, SCORE] / events), leader)
        radius = self._pairs.radius(self._design.gap_variance(sums[None, SPREAD], leader), shrink)
        return np.where(self._design.dropped, np.inf, (gaps + self._epsilon) * events / radius)
