"""Arms that ran for only a part of a log. The engine compares the others, on all their events."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pslb_stream import Experiment, Status
from pslb_stream.diagnostics.standing import CHANCE
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import epsilon_of
from pslb_stream.status import Arm
from pslb_stream.support.arrays import Flags

from .infer.strata import Strata
from .spool import Chunk

# The half-width of such an arm's interval, in standard errors.
_STANDARD_ERRORS = 3.0
_MOST_LISTED = 3


class _Contest(NamedTuple):
    """A partial arm against the leader. The most threatening sorts last."""

    clearly_ahead: bool
    lead: float
    text: str


class PartialArms:
    """Compares each with the leader in the strata where both ran, by a normal approximation.

    `lasting` flags the arms of `names` that the engine has.
    """

    def __init__(self, names: list[str], lasting: Flags, strata: Strata) -> None:
        self.lasting = lasting
        self._names = names
        self._present = strata.present
        # Each has a row for each stratum, and a column for each arm.
        self._counts, self._sums, self._squares = np.zeros((3, *strata.counts.shape))

    def add(self, chunk: Chunk) -> None:
        """Take in events or totals, each with its "stratum"."""
        rewards, shape = chunk["reward"], self._counts.shape
        cells = chunk["stratum"] * shape[1] + chunk["arm"]
        squares = chunk.get("squares", rewards) if "count" in chunk else rewards**2
        columns = (chunk.get("count"), rewards, squares)
        for table, weights in zip((self._counts, self._sums, self._squares), columns, strict=True):
            table += np.bincount(cells, weights, table.size).reshape(shape)

    def merged(self, status: Status, experiment: Experiment) -> Status:
        """Return the status with a row for each of these arms."""
        rows = {arm.name: arm for arm in status.arms}
        for arm in np.flatnonzero(~self.lasting).tolist():
            rows[self._names[arm]] = self._row(arm, experiment)
        blanks: dict[str, float | None] = dict.fromkeys(self._names)
        calendar = status.calendar and replace(
            status.calendar,
            periods=tuple(replace(p, means=blanks | p.means) for p in status.calendar.periods),
        )
        return replace(
            status,
            events=sum(row.events for row in rows.values()),
            arms=tuple(rows[name] for name in self._names),
            regimes=tuple(replace(r, means=blanks | r.means) for r in status.regimes),
            slots=tuple(replace(slot, means=blanks | slot.means) for slot in status.slots),
            calendar=calendar,
        )

    def check_leader(self, leader: str, experiment: Experiment) -> Finding:
        """Return a hold if one of these arms was clearly, and by ε, ahead, and else a caveat."""
        partial = np.flatnonzero(~self.lasting & self._counts.any(axis=0)).tolist()
        found = (self._contest(arm, self._names.index(leader), experiment) for arm in partial)
        contests = sorted(filter(None, found), reverse=True)
        texts = [contest.text for contest in contests[:_MOST_LISTED]]
        if len(contests) > _MOST_LISTED:
            texts.append("...")
        message = (
            "Not every arm ran for the whole log, and the verdicts compare those that did. While "
            f"they ran together, {'; '.join(texts) or 'the others had no users'}."
        )
        if contests and contests[0].clearly_ahead:
            remedy = "That arm may be the best. Replay only the rows from when it ran."
            return Finding("arm_absent", f"{message} {remedy}", "hold")
        return Finding("arm_absent", message)

    def _contest(self, arm: int, leader: int, experiment: Experiment) -> _Contest | None:
        """Compare two arms where both ran, weighting the strata by the first one's events."""
        pair, ran = [arm, leader], self._present[:, arm]
        both = self._counts[:, pair].all(axis=1) & (ran | ~ran.any())
        if not both.any():
            return None
        counts, sums = self._counts[both][:, pair], self._sums[both][:, pair]
        ours, theirs = np.average(sums / counts, axis=0, weights=counts[:, 0])
        events, pooled_mean = counts.sum(axis=0), sums.sum() / counts.sum()
        spread = max(self._squares[both][:, pair].sum() / events.sum() - pooled_mean**2, 0)
        error = (spread * (1 / events).sum()) ** 0.5
        lead = ours - theirs if experiment.goal == "max" else theirs - ours
        text = (
            f"{self._names[arm]} averaged {ours:.4g} against {self._names[leader]}'s {theirs:.4g}"
        )
        return _Contest(lead > max(epsilon_of(experiment), CHANCE * error), lead, text)

    def _row(self, arm: int, experiment: Experiment) -> Arm:
        low, high = experiment.reward_range
        name, count = self._names[arm], float(self._counts[:, arm].sum())
        if not count:
            return Arm(name, 0, None, low, high, 0.0)
        mean = float(self._sums[:, arm].sum()) / count
        variance = max(float(self._squares[:, arm].sum()) / count - mean**2, 0)
        variance += (high - low) ** 2 / count  # Rare rewards may not have shown their variance.
        radius = _STANDARD_ERRORS * (variance / count) ** 0.5
        return Arm(name, int(count), mean, max(mean - radius, low), min(mean + radius, high), 0.0)
