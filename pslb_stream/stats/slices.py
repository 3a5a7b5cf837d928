"""The totals of one stretch of the stream, while they wait for those of the other arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design import Design
from ..support.arrays import Floats
from ..support.saving import Stateful
from .cells import COUNT, WEIGHT, WEIGHT_SQUARE
from .clock import NEVER
from .open_period import OpenPeriod
from .total_validation import Total

# Standard deviations by which a count may miss its share, and still be taken as all there.
_ERRORS = 5.0


class Slice(Stateful):
    """`parts` has the sums of each metric, and `rows` counts each arm's totals, of which the
    latest is dated `last`."""

    saved = ("rows", "last")

    def __init__(self, designs: Sequence[Design]) -> None:
        self._design, self.parts = designs[0], [OpenPeriod(design) for design in designs]
        self._designs, self.last = designs, NEVER
        self.rows: Floats = np.zeros(self._design.count)

    @property
    def events(self) -> int:
        return self.parts[0].events

    @property
    def counts(self) -> Floats:
        counts: Floats = self._sums()[COUNT]
        return counts

    @property
    def even(self) -> bool:
        """Whether every arm has sent as many totals."""
        return not np.ptp(self.rows[self._design.used])

    @property
    def whole(self) -> bool:
        """Whether no total seems to be on its way. Scores are unbiased only over all the arms."""
        if self.even:
            return True
        design, sums, events = self._design, self._sums(), self.events
        seen = sums[WEIGHT_SQUARE] - 2 * sums[WEIGHT] + events
        variance = np.maximum(seen, events * (design.inverse(design.weights) - 1))
        return bool(((sums[WEIGHT] - events) ** 2 <= _ERRORS**2 * variance)[design.used].all())

    def add(self, total: Total) -> None:
        self.rows[total.arm] += 1
        self.last = max(self.last, NEVER if total.time is None else total.time)
        for part, tallies in zip(self.parts, total.tallies, strict=True):
            part.add_total(total.arm, tallies, total.propensity, total.time or 0.0)

    def joined(self, other: "Slice") -> "Slice":
        both = Slice(self._designs)
        both.rows, both.last = self.rows + other.rows, max(self.last, other.last)
        for part, *halves in zip(both.parts, self.parts, other.parts, strict=True):
            for half in halves:
                part.absorb(half)
        return both

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"parts": [part.dump() for part in self.parts]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for part, saved in zip(self.parts, state["parts"], strict=True):
            part.load(saved)

    def _sums(self) -> Floats:
        return self.parts[0].sums(np.zeros(self._design.count))
