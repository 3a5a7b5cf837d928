"""The sums of one period, while its events come in."""

from typing import Any

import numpy as np

from ..design import ROUNDING, Design
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, stored
from .cells import COUNT, SQUARE, TOTAL, WEIGHT, score_rows
from .clock import NEVER
from .tallies import tally_hits

# Rows of `_others`: the tallies, then those times 1/p, then those times 1/p².
_ONCE, _TWICE = slice(3, 6), slice(6, 9)


class OpenPeriod(Stateful):
    """Adds strictly in order, so batches cannot change a bit. Events that were drawn with the
    design's weights need only their tallies.

    `first` is the earliest time, and `shrink` is as for cells. The events that came while only a
    share of the traffic entered are also summed by that share.
    """

    saved = ("first", "shrink", "_plain", "_others")
    added = stored(last="last")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.first, self.last = -NEVER, NEVER
        self.shrink = 1.0
        self._plain: Floats = np.zeros((3, design.count))
        self._others: Floats = np.zeros((9, design.count))
        self.thinned: dict[float, OpenPeriod] = {}

    def dump(self) -> dict[str, Any]:
        return super().dump() | {
            "thinned": [[s, p.dump()] for s, p in sorted(self.thinned.items())]
        }

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for share, saved in state["thinned"]:
            self.at_share(share).load(saved)

    def at_share(self, share: float) -> "OpenPeriod":
        return self.thinned.setdefault(share, OpenPeriod(self._design))

    @property
    def events(self) -> int:
        return int(sum(self._plain[COUNT].tolist()) + sum(self._others[COUNT].tolist()))

    @property
    def full_events(self) -> float:
        """The events that full traffic would have brought."""
        parts = sorted(self.thinned.items())
        return self.events + sum((1 / share - 1) * part.events for share, part in parts)

    def add(self, arms: Ints, rewards: Floats, logged: Floats | None, first: float) -> None:
        """`rewards` are rescaled. `logged` is None if the design's weights apply."""
        design, self.first = self._design, min(self.first, first)
        if logged is not None and (other := logged != design.weights[arms]).any():
            pulled, values, inverse = arms[other], rewards[other], design.inverse(logged[other])
            for row in range(9):
                np.add.at(self._others[row], pulled, values ** (row % 3) * inverse ** (row // 3))
            below = float((design.floors[pulled] * inverse).max()) * (1 - ROUNDING)
            self.shrink = min(self.shrink, 1 / max(below, 1))
            arms, rewards = arms[~other], rewards[~other]
        self._plain[COUNT] += np.bincount(arms, minlength=design.count)
        np.add.at(self._plain[TOTAL], arms, rewards)
        np.add.at(self._plain[SQUARE], arms, rewards * rewards)

    def add_hits(self, flags: Flags, first: float) -> bool:
        """Add events by their `hit_flags`, if that can be done: only whole numbers add up alike in
        any order."""
        whole = self.first == -NEVER or not (self._plain % 1).any()
        if whole:
            self.add_tallies(tally_hits(flags), first)
        return whole

    def add_tallies(self, tallies: Floats, first: float) -> None:
        """Events that were drawn from the design and are known only by their tallies."""
        self._plain += tallies
        self.first = min(self.first, first)

    def add_total(self, arm: int, tallies: Floats, propensity: float, first: float) -> None:
        """One arm's tallies. `propensity` is NaN if the design's weight applies."""
        design = self._design
        if not tallies[COUNT]:
            return
        self.first = min(self.first, first)
        if np.isnan(propensity) or propensity == design.weights[arm]:
            self._plain[:, arm] += tallies
            return
        self._others[:, arm] += np.outer(propensity ** -np.arange(3.0), tallies).ravel()
        below = float(design.floors[arm]) / propensity * (1 - ROUNDING)
        self.shrink = min(self.shrink, 1 / max(below, 1))

    def absorb(self, other: "OpenPeriod") -> None:
        self._plain, self._others = self._plain + other._plain, self._others + other._others
        self.first, self.shrink = min(self.first, other.first), min(self.shrink, other.shrink)

    def sums(self, guess: Floats) -> Floats:
        """The period as a table of sums, with `guess` as each arm's prediction."""
        return period_sums(self._design, *self.tallies, guess)

    @property
    def tallies(self) -> tuple[Floats, Floats]:
        """For `period_sums`."""
        return self._plain, self._others


def period_sums(design: Design, plain: Floats, others: Floats, guess: Floats) -> Floats:
    """The table of sums for a period's `tallies`, or for those of several, stacked."""
    inverse = design.inverse(design.weights)
    once = plain * inverse + others[..., _ONCE, :]
    twice = plain * inverse**2 + others[..., _TWICE, :]
    tallies = plain + others[..., :WEIGHT, :]
    size = tallies[..., COUNT, :].sum(axis=-1, keepdims=True)
    return score_rows(tallies, once[..., :SQUARE, :], twice, guess, size)
