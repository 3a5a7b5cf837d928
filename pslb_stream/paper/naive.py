"""NεBAI: the paper's baseline, which allows for regimes without looking for them."""

import math

import numpy as np

from ..design import Design
from ..rules.base import CellRule, may_decide
from ..spec.declarations import Needs
from ..stats.cells import Cells
from ..support.arrays import first
from .scale import PaperScale

ZETA_3 = 1.2020569031595942  # C₃ = Σ 1/n³


class Naive(CellRule):
    """Fires when the leader's lower bound is within ε of every other arm's upper bound."""

    name = "naive"
    needs = Needs(regime_keys=("max_length",), single_events=True, fixed_split=True)
    risk_share = None

    def __init__(self, design: Design, delta: float) -> None:
        super().__init__()
        assert design.max_length is not None
        self._design = design
        self._scale = PaperScale(design)
        dimension, count = design.dimension, design.count
        self._warm_up = 3 * dimension * math.log(6 * dimension * count * ZETA_3 / delta)
        self._log_union = math.log(4 * count * ZETA_3 / delta)
        self._width = math.sqrt(8 * design.max_length) + 5 * math.sqrt(dimension)

    @classmethod
    def is_default(cls, design: Design) -> bool:
        return design.schedule is None and design.max_length is not None

    def update(self, cells: Cells) -> None:
        ends = cells.ends
        means = self._scale.score_sums(cells.running) / ends[:, None]
        radius = self._width * np.sqrt((self._log_union + 3 * np.log(ends)) / ends)
        second, best = np.sort(means, axis=1)[:, -2:].T
        ratio = (best - second + self._scale.epsilon) / (2 * radius)
        row = first(
            (ratio >= 1) & (ends >= self._warm_up) & may_decide(self._design, cells.running, ends)
        )
        if row is None:
            self._progress = float(ratio[-1] ** 2)
        else:
            self._fire(ends[row], means[row].argmax())
