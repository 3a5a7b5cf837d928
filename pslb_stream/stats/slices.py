"""The totals of one stretch of the stream, while they wait for those of the other arms."""

from collections.abc import Sequence

import numpy as np

from ..design import Design
from ..spec.moments import Moments
from ..support.arrays import Floats
from ..support.saving import Stateful, stored
from .cells import miscounted
from .clock import NEVER
from .open_period import OpenPeriod
from .total_validation import Total

# The standard deviations by which a count may miss its share, and still be taken as all there.
_ERRORS = 5.0


class Slice(Stateful):
    """Sums the totals of one period, or of one time, over the arms.

    `parts` has each metric's sums, with the main one first. `rows` counts each arm's totals, and
    `last` is the time of the latest.
    """

    saved = stored(rows="rows", last="last", parts="parts")

    def __init__(self, designs: Sequence[Design]) -> None:
        self._designs = designs
        self._design = designs[0]
        self.parts = [OpenPeriod(design) for design in designs]
        self.rows: Floats = np.zeros(self._design.count)
        self.last = NEVER

    @property
    def events(self) -> int:
        return self.parts[0].events

    @property
    def counts(self) -> Floats:
        """Each arm's events."""
        return Moments(self._sums()).count

    @property
    def even(self) -> bool:
        """Whether every arm has sent as many totals."""
        return not np.ptp(self.rows[self._design.used])

    @property
    def whole(self) -> bool:
        """Whether no total seems to be on its way. Scores are unbiased only over all the arms."""
        return self.even or not miscounted(self._design, self._sums(), _ERRORS**2).any()

    def add(self, total: Total) -> None:
        self.rows[total.arm] += 1
        self.last = max(self.last, NEVER if total.time is None else total.time)
        for part, tallies in zip(self.parts, total.tallies, strict=True):
            part.add_total(total.arm, tallies, total.propensity, total.time or 0.0)

    def joined(self, other: "Slice") -> "Slice":
        """Return a new slice with the totals of both."""
        both = Slice(self._designs)
        both.rows = self.rows + other.rows
        both.last = max(self.last, other.last)
        for part, ours, theirs in zip(both.parts, self.parts, other.parts, strict=True):
            part.absorb(ours)
            part.absorb(theirs)
        return both

    def _sums(self) -> Floats:
        return self.parts[0].sums(np.zeros(self._design.count))
