"""What every regime tracker offers.

A *regime* is a set of conditions with its own means. A *spell* is one unbroken run of a regime,
and a *changepoint* is where one spell gives way to the next.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from ..stats.cells import Cells
from ..support.arrays import Floats
from ..support.saving import Stateful

KEPT_CHANGEPOINTS = 200


class TrackedChange(NamedTuple):
    """A changepoint: the first `event` of a spell, when it was detected, and the spell's regime."""

    event: int
    detected_at: int
    regime: int


@dataclass(frozen=True)
class TrackedRegimes:
    """The regimes seen so far, numbered in order of first appearance.

    `tallies` has a row for each regime, and `sizes` the events given to it. `current` is the open
    spell's regime. `changepoints` holds the latest ones, and `changes` counts them all.
    """

    tallies: Floats
    sizes: Floats
    current: int | None
    changepoints: list[TrackedChange]
    changes: int


class Tracker(Stateful, ABC):
    """Finds changepoints in a stream of cells, and counts them in `changes`."""

    changes: int

    @abstractmethod
    def reach(self, cell: int) -> int:
        """Return how many events may lie between a change and its report."""

    @abstractmethod
    def update(self, cells: Cells) -> None:
        """Take the next cells."""

    @abstractmethod
    def findings(self) -> TrackedRegimes:
        """Return what is known so far. Reading changes nothing."""
