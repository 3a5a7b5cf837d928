"""The sums of one period, while its events come in."""

from typing import Any

import numpy as np

from ..design import ROUNDING, Design
from ..spec.moments import COUNT, SQUARE, TALLY_ROWS, TOTAL
from ..support.arrays import Floats, Ints
from ..support.saving import Stateful, stored
from .cells import score_rows
from .clock import NEVER

# The rows of `weighted_tallies` and of `OpenPeriod.off_design`: the tallies as they are, weighted
# by 1/p, and by 1/p².
UNWEIGHTED, ONCE, TWICE = slice(0, 3), slice(3, 6), slice(6, 9)
WEIGHTED_ROWS = TWICE.stop


class OpenPeriod(Stateful):
    """Sums a period's rescaled rewards. It adds strictly in order, so batches cannot change a bit.

    Attributes:
        first, last: The earliest and the latest time of its events.
        shrink: The factor by which a propensity fell below the promised floors, or else 1.
        on_design: The tallies of the events that were drawn with the design's weights.
        off_design: Those of the other events, unweighted and weighted.
        thinned: The events that came while only a share of the traffic entered, summed once more
            by that share.
        others: The same sums for each further metric, if it was built for any.
    """

    saved = stored(first="first", shrink="shrink", plain="on_design", others="off_design")
    added = stored(last="last", other_metrics="others")

    def __init__(self, design: Design, other_metrics: int = 0) -> None:
        self._design = design
        self.first, self.last = -NEVER, NEVER
        self.shrink = 1.0
        self.on_design: Floats = np.zeros((TALLY_ROWS, design.count))
        self.off_design: Floats = np.zeros((WEIGHTED_ROWS, design.count))
        self.thinned: dict[float, OpenPeriod] = {}
        self.others = [OpenPeriod(design) for _ in range(other_metrics)]

    def dump(self) -> dict[str, Any]:
        thinned = [[share, part.dump()] for share, part in sorted(self.thinned.items())]
        return super().dump() | {"thinned": thinned}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for share, saved in state["thinned"]:
            self.at_share(share).load(saved)

    @property
    def events(self) -> int:
        return int(sum(self.on_design[COUNT].tolist()) + sum(self.off_design[COUNT].tolist()))

    @property
    def full_events(self) -> float:
        """The events that full traffic would have brought."""
        parts = sorted(self.thinned.items())
        return self.events + sum((1 / share - 1) * part.events for share, part in parts)

    @property
    def takes_hits(self) -> bool:
        """Whether tallies of 0s and 1s may be added: only whole numbers add alike in any order."""
        return self.first == -NEVER or not (self.on_design % 1).any()

    def at_share(self, share: float) -> "OpenPeriod":
        """Return the sums of the events that came while this share of the traffic entered."""
        return self.thinned.setdefault(share, OpenPeriod(self._design))

    def add(self, arms: Ints, rewards: Floats, propensities: Floats | None, first: float) -> None:
        """Add events whose earliest time is `first`. Without propensities, the design's apply."""
        self.first = min(self.first, first)
        if propensities is not None:
            differs = propensities != self._design.weights[arms]
            if differs.any():
                self._add_off_design(arms[differs], rewards[differs], propensities[differs])
                arms, rewards = arms[~differs], rewards[~differs]
        self.on_design[COUNT] += np.bincount(arms, minlength=self._design.count)
        np.add.at(self.on_design[TOTAL], arms, rewards)
        np.add.at(self.on_design[SQUARE], arms, rewards * rewards)

    def add_thinned(
        self, arms: Ints, rewards: Floats, propensities: Floats | None, shares: Floats
    ) -> None:
        """Sum events that have been added once more, by the share of traffic that was entering."""
        for share in np.unique(shares[shares < 1]).tolist():
            rows = shares == share
            own = None if propensities is None else propensities[rows]
            self.at_share(share).add(arms[rows], rewards[rows], own, self.first)

    def add_tallies(self, tallies: Floats, first: float) -> None:
        """Add events that were drawn from the design and are known only by their tallies."""
        self.on_design += tallies
        self.first = min(self.first, first)

    def add_total(self, arm: int, tallies: Floats, propensity: float, time: float) -> None:
        """Add one arm's tallies. `propensity` is NaN if the design's weight applies."""
        if not tallies[COUNT]:
            return
        self.first = min(self.first, time)
        if np.isnan(propensity) or propensity == self._design.weights[arm]:
            self.on_design[:, arm] += tallies
        else:
            self.off_design[:, arm] += np.outer(propensity ** -np.arange(3.0), tallies).ravel()
            self._shrink_for(float(self._design.floors[arm]) / propensity)

    def absorb(self, other: "OpenPeriod") -> None:
        """Add the sums of another, which has no thinned events."""
        self.on_design = self.on_design + other.on_design
        self.off_design = self.off_design + other.off_design
        self.first = min(self.first, other.first)
        self.shrink = min(self.shrink, other.shrink)

    def sums(self, guess: Floats) -> Floats:
        """Return the period as a table of sums, with `guess` as each arm's prediction."""
        return period_sums(self._design, self.on_design, self.off_design, guess)

    def _add_off_design(self, arms: Ints, rewards: Floats, propensities: Floats) -> None:
        inverse = self._design.inverse(propensities)
        for weighting, rows in enumerate((UNWEIGHTED, ONCE, TWICE)):
            for power, sums in enumerate(self.off_design[rows]):
                np.add.at(sums, arms, rewards**power * inverse**weighting)
        self._shrink_for(float((self._design.floors[arms] * inverse).max()))

    def _shrink_for(self, times_below: float) -> None:
        """Allow for a propensity that was so many times below its floor."""
        self.shrink = min(self.shrink, 1 / max(times_below * (1 - ROUNDING), 1))


def period_sums(design: Design, on_design: Floats, off_design: Floats, guess: Floats) -> Floats:
    """Return the table of sums for an open period's two arrays, or for several periods' stacked."""
    tallies = weighted_tallies(design, on_design, off_design)
    return scored(tallies, guess, tallies[..., COUNT, :].sum(axis=-1, keepdims=True))


def weighted_tallies(design: Design, on_design: Floats, off_design: Floats) -> Floats:
    """Return the tallies of all of a period's events, unweighted and weighted."""
    inverse = design.inverse(design.weights)
    weighted: Floats = np.concatenate([on_design, on_design * inverse, on_design * inverse**2], -2)
    return weighted + off_design


def scored(tallies: Floats, guess: Floats, size: Floats) -> Floats:
    """Return the table of sums for the `weighted_tallies` of `size` events."""
    once = tallies[..., ONCE, :][..., :SQUARE, :]
    return score_rows(tallies[..., UNWEIGHTED, :], once, tallies[..., TWICE, :], guess, size)
