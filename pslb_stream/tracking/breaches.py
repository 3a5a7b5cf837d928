"""Whether the segments keep to the declared number of regimes, shortest length and bounds.

These are diagnostics, not guarantees: each needs about five standard errors of evidence.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.declarations import MAX_REGIMES
from ..stats.cells import COUNT, TOTAL
from ..stats.extremes import excesses, worst
from ..support.arrays import Floats
from ..support.saving import Stateful
from .base import TrackedRegimes
from .contrast import chi_square_level, contrast

# Of min_length. Changes are placed only roughly.
_SHORT = 0.8
_MOST_TINGE = 0.15
# The chance that a piece of one regime, cut off by a false alarm, looks unlike the rest of it.
_SLIVER = 1e-12
# A change is misplaced by e events with the chance of √(e · contrast per event)/2 standard errors.
_MISPLACED = (2 * 5.0) ** 2


class Spell(NamedTuple):
    """`findings` include it, and `inflation` is the factor for correlated events."""

    tallies: Floats
    start: int
    length: int
    findings: TrackedRegimes
    inflation: float


class Breaches(Stateful):
    """Remembers what the closed segments have shown: the length of a `short` one, and whether the
    regimes were `too_many`. `since` is the event at which the first of these was seen. Lengths
    count only up to the event `thinned_at`, when a ramp or a pause first kept traffic out.

    Once the tracker has no room for another regime, it pools a new one with the nearest. That can
    hide a broken `max_gap` or `mean_range`, so the worst suspect for either is kept from then on.
    """

    saved = ("short", "too_many", "since", "thinned_at", "_tallies", "_lengths")
    added = ("_suspects", "_starts")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.short: int | None = None
        self.since: int | None = None
        self.thinned_at: int | None = None
        self.too_many = False
        self._tallies: Floats = np.zeros((0, 3, design.count))  # Of the last two closed segments.
        self._lengths: list[int] = []
        self._suspects: Floats = np.zeros((0, 3, design.count))
        self._starts: Floats = np.zeros(0)

    def close(self, segment: Spell, events: int) -> None:
        self.short, self.too_many = self.along_with(segment)
        if self.since is None and (self.short or self.too_many):
            self.since = events
        self._tallies = np.concatenate([self._tallies[-1:], segment.tallies[None]])
        self._lengths = [*self._lengths[-1:], segment.length]
        self._suspects, self._starts = self.suspects(segment)

    def suspects(self, segment: Spell) -> tuple[Floats, Floats]:
        """Their tallies and the events before each, if the next segment were to end like this."""
        if len(segment.findings.sizes) <= MAX_REGIMES:
            return self._suspects, self._starts
        tallies = np.concatenate([self._suspects, segment.tallies[None]])
        rows = worst(excesses(self._design, tallies))
        return tallies[rows], np.append(self._starts, segment.start)[rows]

    def along_with(self, segment: Spell) -> tuple[int | None, bool]:
        """`short` and `too_many`, if the next segment were to end like this."""
        too_many = self.too_many or exceeds_count(self._design, segment.findings)
        return self.short or self._short_before(segment), too_many

    def _short_before(self, after: Spell) -> int | None:
        """The last closed segment is short if it is so even with its changes misplaced, which is
        the more likely the closer it is to its neighbours."""
        if len(self._lengths) < 2:
            return None
        (before, own), length = self._tallies, self._lengths[1]
        missing = least_length(self._design) - length
        if self.thinned_at is not None:  # It must have ended before that, just as surely.
            missing = min(missing, self.thinned_at - 2 * self._design.cell - after.start)
        if missing <= 0:
            return None
        neighbours = np.stack([before, after.tallies], axis=-1)
        strengths = contrast(neighbours, own[..., None]) / after.inflation
        sizes = np.maximum(neighbours[COUNT].sum(axis=0), 1), max(own[COUNT].sum(), 1)
        per_event = strengths * (1 / sizes[0] + 1 / sizes[1])
        distinct = strengths.min() > chi_square_level(int(self._design.used.sum()), _SLIVER)
        return length if distinct and missing * per_event.min() > _MISPLACED else None


def least_length(design: Design) -> float:
    """Changepoints closer than this contradict `min_length`."""
    return _SHORT * (design.min_length or 0) - 2 * design.cell


def exceeds_count(design: Design, findings: TrackedRegimes) -> bool:
    limit = design.experiment.regimes.max_count
    return bool(limit and len(findings.sizes) > limit and solid_regimes(design, findings) > limit)


def solid_regimes(design: Design, findings: TrackedRegimes) -> int:
    """A false alarm can leave a sliver that looks like a regime, and a change that is placed a cell
    or two off can leave a segment that is tinged with its neighbour."""
    length = design.min_length or 64 * design.cell
    tallies = findings.tallies[findings.sizes >= length / 2][..., design.used]
    means = tallies[:, TOTAL] / np.maximum(tallies[:, COUNT], 1)
    distances = np.abs(means[:, None] - means).max(axis=2, initial=0)
    tinge = 2 * design.cell / length
    near = min(tinge, _MOST_TINGE) * distances.max(initial=0)
    solid = means[~np.tril(distances < near, -1).any(axis=1)]
    if tinge <= _MOST_TINGE:
        return len(solid)
    # Segments of a few cells can be any blend of their neighbours.
    return sum(not _is_blend(mean, solid[:number], near) for number, mean in enumerate(solid))


def _is_blend(mean: Floats, earlier: Floats, near: float) -> bool:
    for one, other in combinations(earlier, 2):
        line = other - one
        along = np.clip((mean - one) @ line / max(line @ line, 1e-300), 0, 1)
        if np.abs(one + along * line - mean).max() < near:
            return True
    return False
