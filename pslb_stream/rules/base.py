"""What every stopping rule offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, Cells
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful

# Progress reads 1 only when a rule has fired.
ALMOST = 0.99
TOO_MANY = "more regimes appeared than regimes.max_count allows"


class Rule(Stateful):
    """Watches the stream until it fires, and then keeps its answer.

    `fired_at` is the event at which it fired, `winner` the arm it named, and `off` says why it
    was switched off, if it was.
    """

    name: ClassVar[str]
    target: ClassVar[str] = "long-run"
    saved: ClassVar[tuple[str, ...]] = ("fired_at", "winner", "off", "_progress")

    def __init__(self) -> None:
        self.fired_at: int | None = None
        self.winner: int | None = None
        self.off: str | None = None
        self._progress = 0.0

    @property
    def active(self) -> bool:
        return self.fired_at is None and self.off is None

    @property
    def progress(self) -> float:
        """Roughly the part of the needed evidence that is in. It can fall as well as rise."""
        if self.fired_at is not None:
            return 1.0
        return 0.0 if self.off else round(min(max(self._progress, 0.0), ALMOST), 6)

    def drop(self, arm: int) -> None:
        """The arm is no longer a rival. The design says so too."""

    def _fire(self, events: int, winner: int | None) -> None:
        self.fired_at, self.winner = int(events), None if winner is None else int(winner)


class CellRule(Rule, ABC):
    """A rule that counts in events, and needs no times."""

    @abstractmethod
    def update(self, cells: Cells) -> None:
        """Take the next cells. Called only while the rule is active."""


def may_decide(design: Design, sums: Floats, ends: Ints) -> Flags:
    """For each row: every arm that the design pulls has data, and `min_events` is reached."""
    ready: Flags = sums[:, COUNT, design.used].all(axis=1) & (ends >= design.min_events)
    return ready


def gaps_to(values: Floats, leaders: Ints) -> Floats:
    """How far each arm is behind the leader of its row."""
    return np.take_along_axis(values, leaders[..., None], axis=-1) - values


def worst_rival(margins: Floats, leaders: Ints) -> Floats:
    """The least margin in each row, leaving out the leader's against itself."""
    rivals = np.arange(margins.shape[-1]) != leaders[..., None]
    least: Floats = np.where(rivals, margins, np.inf).min(axis=-1)
    return least
