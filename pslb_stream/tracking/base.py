"""What every regime tracker offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..stats.cells import Cells
from ..support.arrays import Floats
from ..support.saving import Stateful

KEPT_CHANGEPOINTS = 200


class Change(NamedTuple):
    """A changepoint: the first `event` of a spell, when it was detected, and the spell's regime."""

    event: int
    detected_at: int
    regime: int


@dataclass(frozen=True)
class TrackedRegimes:
    """The regimes seen so far, numbered in order of first appearance.

    `tallies` has a row for each regime and `sizes` the events given to it. `changepoints` holds the
    latest (event, detected at, regime), and `changes` counts them all.
    """

    tallies: Floats
    sizes: Floats
    current: int | None
    changepoints: Sequence[Sequence[int]]
    changes: int


class Tracker(Stateful, ABC):
    """`changes` counts the changepoints so far."""

    changes: int

    @abstractmethod
    def reach(self, cell: int) -> int:
        """How many events may lie between a change and its report."""

    @abstractmethod
    def update(self, cells: Cells) -> None:
        """Take the next cells."""

    @abstractmethod
    def findings(self) -> TrackedRegimes:
        """Reading changes nothing."""
