"""PSεBAI's stopping rule."""

import numpy as np

from ..design import Design
from ..rules.base import SHORTENED_BY_RAMP, worst_rival
from ..support.arrays import Floats, first
from ..support.saving import stored
from .radii import gap_radius
from .tracker import PaperTracker
from .two_part import TwoPart


class Psebai(TwoPart):
    """Weighs each regime's means by its share, and stops when no gap can be below -ε."""

    name = "psebai"
    off_after_ramp = SHORTENED_BY_RAMP
    # Its tracker can misplace a change near its threshold, and take the blend for a new regime.
    miscounts_regimes = True

    saved = TwoPart.saved | stored(held="_pending")

    def __init__(self, design: Design, tracker: PaperTracker) -> None:
        super().__init__(design, tracker)
        self._pending = 0

    @classmethod
    def is_default(cls, design: Design) -> bool:
        declared = design.max_length and design.min_length and design.experiment.regimes.max_count
        return design.schedule is None and bool(declared)

    def _propose(self, sizes: Floats, means: Floats) -> int | None:
        shares = (sizes / sizes.sum(axis=1, keepdims=True))[:, :, None]
        leaders = (shares * means).sum(axis=1).argmax(axis=1)
        gaps = np.take_along_axis(means, leaders[:, None, None], axis=2) - means
        margins = (shares * gaps).sum(axis=1) + self._constants.scale.epsilon
        ratio = worst_rival(margins / gap_radius(self._constants, sizes, gaps), leaders)
        row = first(ratio >= 1)
        self._progress = float(ratio[-1 if row is None else row] ** 2)
        if row is not None:
            self._pending = int(leaders[row])
        return row

    def _release(self, events: int) -> None:
        self._fire(events, self._pending)
