"""Arms that ran for only a part of a log. The engine compares the others, on all their events."""

import numpy as np
from msgspec.structs import replace

from pslb_stream import Experiment, Status
from pslb_stream.diagnostics.losses import CHANCE
from pslb_stream.stats.tallies import tally
from pslb_stream.status import Arm, Notice
from pslb_stream.support.arrays import Flags, Floats

from .splits import Strata
from .spool import Chunk

_ERRORS = 3.0
_LISTED = 3


class PartialArms:
    """Each is compared with the leader in the stretches where both ran, by a normal approximation.

    `lasting` flags the arms of `names` that the engine has.
    """

    def __init__(self, names: list[str], lasting: Flags, strata: Strata) -> None:
        self.lasting, self._names, self._present = lasting, names, strata.present
        self._tallies: Floats = np.zeros((len(strata.counts), 3, len(names)))

    def add(self, chunk: Chunk) -> None:
        """Events or totals, each with its "part" of the log."""
        count, parts, arms, rewards = len(self._names), chunk["part"], chunk["arm"], chunk["reward"]
        if "count" not in chunk:
            self._tallies += tally(parts * count + arms, rewards, len(self._tallies), count)
            return
        for row, values in enumerate((chunk["count"], rewards, chunk.get("squares", rewards))):
            np.add.at(self._tallies[:, row], (parts, arms), values)

    def merged(self, status: Status, experiment: Experiment) -> Status:
        """The status with a row for each of these arms."""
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

    def comparison(self, leader: str, experiment: Experiment) -> tuple[Notice, bool]:
        """A warning, and whether one of these arms was clearly, and by ε, ahead of `leader`."""
        sign, parts = 1 if experiment.goal == "max" else -1, []
        for arm in np.flatnonzero(~self.lasting & (self._tallies[:, 0].sum(axis=0) > 0)).tolist():
            pair = [arm, self._names.index(leader)]
            counts, totals, squares = self._tallies[:, :, pair].transpose(1, 0, 2)
            both = counts.all(axis=1) & (self._present[:, arm] | ~self._present[:, arm].any())
            if both.any():
                ours, theirs = np.average(totals[both] / counts[both], 0, counts[both, 0])
                text = f"{self._names[arm]} averaged {ours:.4g} against {leader}'s {theirs:.4g}"
                size, mean = counts[both].sum(axis=0), totals[both].sum() / counts[both].sum()
                variance = max(squares[both].sum() / size.sum() - mean**2, 0) * (1 / size).sum()
                lead = sign * (ours - theirs)
                parts.append((lead > max(experiment.epsilon, CHANCE * variance**0.5), lead, text))
        parts.sort(reverse=True)
        ahead = bool(parts and parts[0][0])
        listing = "; ".join(text for *_, text in parts[:_LISTED]) + "; ..." * (len(parts) > _LISTED)
        message = (
            "Not every arm ran for the whole log, and the verdicts compare those that did. While "
            f"they ran together, {listing or 'the others had no events'}."
        )
        remedy = " That arm may be the best. Replay only the rows from when it ran." * ahead
        return Notice("arm_absent", message + remedy), ahead

    def _row(self, arm: int, experiment: Experiment) -> Arm:
        count, total, square = self._tallies[:, :, arm].sum(axis=0).tolist()
        (low, high), name = experiment.reward_range, self._names[arm]
        if not count:
            return Arm(name, 0, None, low, high, 0.0)
        mean = total / count
        # The last term allows for rewards too rare to have shown their variance.
        variance = max(square / count - mean**2, 0) + (high - low) ** 2 / count
        radius = _ERRORS * (variance / count) ** 0.5
        return Arm(name, int(count), mean, max(mean - radius, low), min(mean + radius, high), 0.0)
