"""Whether the spells keep to the declared number of regimes, shortest length and bounds.

These are diagnostics, not guarantees: each needs about five standard errors of evidence.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.declarations import MAX_REGIMES
from ..spec.moments import COUNT, TALLY_ROWS, Moments
from ..stats.extremes import worst
from ..support.arrays import Floats
from ..support.distributions import chi_square_level
from ..support.saving import Stateful, stored
from .base import TrackedRegimes
from .contrast import contrast

# A spell is short under this part of min_length, since changes are placed only roughly.
_SHORT = 0.8
# The largest part of a spell that is put down to its neighbour, when regimes are told apart.
_MOST_TINGE = 0.15
# The chance that a piece of one regime, cut off by a false alarm, looks unlike the rest of it.
_SLIVER = 1e-12
# A change is misplaced by e events with the chance of √(e · contrast per event)/2 standard errors.
_MISPLACED = (2 * 5.0) ** 2


class Spell(NamedTuple):
    """One run of a regime: the `length` events after number `start`.

    `findings` are the tracker's with this spell included, and `inflation` is the factor by which
    correlated events raise the variance of its means.
    """

    tallies: Floats
    start: int
    length: int
    findings: TrackedRegimes
    inflation: float


class Breaches(Stateful):
    """Remembers what the closed spells have shown against the declarations.

    Once the tracker has no room for another regime, it pools a new one with the nearest. That can
    hide a broken `max_gap` or `mean_range`, so the worst suspect for either is kept from then on.

    Attributes:
        short: The length of a spell that was shorter than `min_length`, if one was.
        too_many: Whether there have been more regimes than `max_count`.
        since: The event at which the first of those two was seen.
        thinned_at: The event at which a ramp or a pause first kept traffic out. Lengths count only
            up to there.
    """

    saved = stored(
        short="short",
        too_many="too_many",
        since="since",
        thinned_at="thinned_at",
        tallies="_last_tallies",
        lengths="_last_lengths",
    )
    added = stored(suspects="_suspects", starts="_suspect_starts")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.short: int | None = None
        self.too_many = False
        self.since: int | None = None
        self.thinned_at: int | None = None
        # The last two closed spells.
        self._last_tallies: Floats = np.zeros((0, TALLY_ROWS, design.count))
        self._last_lengths: list[int] = []
        self._suspects: Floats = np.zeros((0, TALLY_ROWS, design.count))
        self._suspect_starts: Floats = np.zeros(0)

    def close(self, spell: Spell, events: int) -> None:
        """Take a spell whose end was detected after this many events."""
        self.short, self.too_many = self.along_with(spell)
        if self.since is None and (self.short or self.too_many):
            self.since = events
        self._last_tallies = np.concatenate([self._last_tallies[-1:], spell.tallies[None]])
        self._last_lengths = [*self._last_lengths[-1:], spell.length]
        self._suspects, self._suspect_starts = self.suspects(spell)

    def suspects(self, spell: Spell) -> tuple[Floats, Floats]:
        """Return the worst suspects' tallies and starts, if the open spell ended like this."""
        if len(spell.findings.sizes) <= MAX_REGIMES:
            return self._suspects, self._suspect_starts
        tallies = np.concatenate([self._suspects, spell.tallies[None]])
        return worst(self._design, tallies, np.append(self._suspect_starts, spell.start))

    def along_with(self, spell: Spell) -> tuple[int | None, bool]:
        """Return `short` and `too_many`, if the open spell ended like this."""
        too_many = self.too_many or exceeds_count(self._design, spell.findings)
        return self.short or self._short_before(spell), too_many

    def _short_before(self, after: Spell) -> int | None:
        """Return the last closed spell's length, if it is short even with its changes misplaced.

        They are the more easily misplaced, the more it is like its neighbours.
        """
        if len(self._last_lengths) < 2:
            return None
        before, own = self._last_tallies
        length = self._last_lengths[-1]
        missing = least_length(self._design) - length
        if self.thinned_at is not None:  # It must have ended before that, just as surely.
            missing = min(missing, self.thinned_at - 2 * self._design.cell - after.start)
        if missing <= 0:
            return None
        neighbours = np.stack([before, after.tallies], axis=-1)
        strengths = contrast(neighbours, own[..., None]) / after.inflation
        their_sizes = np.maximum(neighbours[COUNT].sum(axis=0), 1)
        per_event = strengths * (1 / their_sizes + 1 / max(own[COUNT].sum(), 1))
        distinct = strengths.min() > chi_square_level(int(self._design.used.sum()), _SLIVER)
        return length if distinct and missing * per_event.min() > _MISPLACED else None


def least_length(design: Design) -> float:
    """Return the distance under which two changepoints contradict `min_length`."""
    return _SHORT * (design.min_length or 0) - 2 * design.cell


def exceeds_count(design: Design, findings: TrackedRegimes) -> bool:
    """Return whether there are clearly more regimes than `max_count`."""
    limit = design.experiment.regimes.max_count
    return bool(limit and len(findings.sizes) > limit and solid_regimes(design, findings) > limit)


def solid_regimes(design: Design, findings: TrackedRegimes) -> int:
    """Return how many of the regimes are not artefacts of the tracker.

    A false alarm can leave a sliver that looks like a regime, and a change that is placed a cell
    or two off can leave a spell that is tinged with its neighbour.
    """
    length = design.min_length or 64 * design.cell
    large = Moments(findings.tallies[findings.sizes >= length / 2][..., design.used])
    means = large.total / np.maximum(large.count, 1)
    distances = np.abs(means[:, None] - means).max(axis=2, initial=0)
    tinge = 2 * design.cell / length
    near = min(tinge, _MOST_TINGE) * distances.max(initial=0)
    solid = means[~np.tril(distances < near, -1).any(axis=1)]
    if tinge <= _MOST_TINGE:
        return len(solid)
    # Spells of a few cells can be any blend of their neighbours.
    return sum(not _is_blend(mean, solid[:number], near) for number, mean in enumerate(solid))


def _is_blend(mean: Floats, earlier: Floats, near: float) -> bool:
    """Return whether these means lie near the line between those of two earlier regimes."""
    for one, other in combinations(earlier, 2):
        line = other - one
        along = np.clip((mean - one) @ line / max(line @ line, 1e-300), 0, 1)
        if np.abs(one + along * line - mean).max() < near:
            return True
    return False
