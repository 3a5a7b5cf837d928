"""What every stopping rule declares and offers, and the arithmetic that several share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..design import Design
from ..findings import BOUNDS
from ..spec.declarations import Needs
from ..spec.moments import COUNT
from ..stats.cells import Cells
from ..stats.closed_period import Period
from ..stats.rounds import COUNTED
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, stored

# Progress reads 1 only when a rule has fired.
ALMOST = 0.99
# Saved engines hold this as a rule's reason for being off, so its wording is part of the format.
TOO_MANY = "more regimes appeared than regimes.max_count allows"
SHORTENED_BY_RAMP = "a ramp or a pause can make conditions change sooner than regimes.min_length"


class Rule(Stateful, ABC):
    """A sequential test that watches the stream until it fires, and then keeps its answer.

    A rule derives from `CellRule` or `PeriodRule`, is built from a design and its share of δ, and
    is listed in `rule_set.RULES`. The rest of the engine goes by what it declares.

    Declarations:
        name: What experiments and statuses call it.
        target: The question that it answers.
        needs: What the experiment and its events must provide.
        risk_share: The part of δ that our rules divide among them when the paper's run beside
            them. The largest that any of them asks for counts. It is None for the paper's.
        off_after_ramp: Why a ramp or a pause switches it off, if one does.
        off_after_drop: Why dropping an arm switches it off, if that does.
        undercut_by: The codes of the rule caveats that make its verdict approximate.
        held_by_breach: Whether its decision is held while the regimes are not as declared.
        miscounts_regimes: Whether it can see a regime too many that is not there.

    Attributes:
        fired_at: The event at which it fired.
        winner: The arm that it named.
        off: Why it was switched off.
        decided_at: The Unix time of its decision, if it dates that itself.
    """

    name: ClassVar[str]
    target: ClassVar[str] = "long-run"
    needs: ClassVar[Needs] = Needs()
    risk_share: ClassVar[float | None] = 0.9
    off_after_ramp: ClassVar[str | None] = None
    off_after_drop: ClassVar[str | None] = None
    undercut_by: ClassVar[frozenset[str]] = BOUNDS
    held_by_breach: ClassVar[bool] = False
    miscounts_regimes: ClassVar[bool] = False

    saved = stored(fired_at="fired_at", winner="winner", off="off", progress="_progress")

    def __init__(self) -> None:
        self.fired_at: int | None = None
        self.winner: int | None = None
        self.off: str | None = None
        self.decided_at: float | None = None
        self._progress = 0.0

    @classmethod
    def is_default(cls, design: Design) -> bool:
        """Return whether it runs in an experiment that does not list its rules."""
        return False

    @property
    def active(self) -> bool:
        return self.fired_at is None and self.off is None

    @property
    def progress(self) -> float:
        """Roughly the part of the needed evidence that is in. It can fall as well as rise."""
        if self.fired_at is not None:
            return 1.0
        return 0.0 if self.off else round(min(max(self._progress, 0.0), ALMOST), 6)

    @property
    def decided_events(self) -> int | None:
        """How many events its decision rests on, or None before it fires."""
        return self.fired_at

    @property
    def survives_drop(self) -> bool:
        """Whether the other arms' evidence can go on when an arm is dropped."""
        return not self.needs.fixed_split and self.off_after_drop is None

    @property
    def saw_too_many_regimes(self) -> bool:
        return self.off == TOO_MANY

    def known_at(self, cell: int) -> int:
        """Return the event at which a rule that has fired made that known."""
        return self.fired_at or 0

    def switch_off(self, reason: str | None) -> None:
        """Stop a rule that is still running, unless the `reason` is None."""
        if self.active:
            self.off = reason

    def take_cells(self, cells: Cells) -> None:
        """Take the next cells, if it counts in events."""

    def take_periods(self, periods: Sequence[Period]) -> None:
        """Take the periods that have just closed, if it counts in periods."""

    def note_breach(self, event: int) -> None:
        """Learn, before the next cells, that the regimes are not as declared from `event` on."""

    def drop(self, arm: int) -> None:
        """Stop taking this arm for a rival. The design already says that it is dropped."""

    def _fire(self, events: int, winner: int | None) -> None:
        self.fired_at = int(events)
        self.winner = None if winner is None else int(winner)


class CellRule(Rule):
    """A rule that counts in events, and needs no times."""

    def known_at(self, cell: int) -> int:
        """What it finds inside a cell comes out only at the cell's end."""
        fired_at = self.fired_at or 0
        return fired_at + -fired_at % cell

    def take_cells(self, cells: Cells) -> None:
        if self.active:
            self.update(cells)

    @abstractmethod
    def update(self, cells: Cells) -> None:
        """Take the next cells, and call `_fire` at the first that settles the question."""


class PeriodRule(Rule):
    """A rule that counts in the calendar's periods. It goes on getting them after it has fired."""

    needs = Needs(calendar=True)

    def take_periods(self, periods: Sequence[Period]) -> None:
        self.update(periods)

    @abstractmethod
    def update(self, periods: Sequence[Period]) -> None:
        """Take the periods that have just closed, and call `_fire` if they settle the question."""


def counted_batches(periods: Sequence[Period], most: int) -> list[list[Period]]:
    """Return the periods that count towards the long run, in lists of at most `most`."""
    counted, most = [period for period in periods if period.state == COUNTED], max(most, 1)
    return [counted[begin : begin + most] for begin in range(0, len(counted), most)]


def may_decide(design: Design, sums: Floats, ends: Ints) -> Flags:
    """Return, for each table of sums, whether every arm in use has data and `min_events` is met."""
    ready: Flags = sums[:, COUNT, design.used].all(axis=1) & (ends >= design.min_events)
    return ready


def gaps_to(values: Floats, leaders: Ints) -> Floats:
    """Return how far each arm is behind the leader of its row."""
    return np.take_along_axis(values, leaders[..., None], axis=-1) - values


def worst_rival(margins: Floats, leaders: Ints) -> Floats:
    """Return the least margin in each row, leaving out the leader's against itself."""
    rivals = np.arange(margins.shape[-1]) != leaders[..., None]
    least: Floats = np.where(rivals, margins, np.inf).min(axis=-1)
    return least
