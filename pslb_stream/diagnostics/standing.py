"""How the arms stand, and whether a correction of their means could reverse the answer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..spec.experiment import Experiment
from ..spec.metrics import Metric, metrics_of
from ..status import Comparison, Status
from ..support.arrays import Floats

# Losses that would move all arms alike move a gap this many standard errors once in 200 times.
CHANCE = 2.6


@dataclass(frozen=True)
class Standing:
    """The arms on one metric, as a check needs them to ask "would that change the answer?".

    Attributes:
        counts: Each arm's events.
        means: Each arm's mean in the user's units. It is NaN without data, or if it was dropped.
        radii: The half-width of each arm's interval.
        leader: The arm that the answer favours.
    """

    experiment: Experiment
    metric: Metric
    counts: Floats
    means: Floats
    radii: Floats
    leader: int

    @classmethod
    def of(cls, status: Status, experiment: Experiment) -> "Standing | None":
        """Return the standing on the main metric, or None if there are no data yet."""
        named = (status.decision and status.decision.arm) or status.leader
        if named is None:
            return None
        rows = [(arm.events, arm.mean, (arm.upper - arm.lower) / 2) for arm in status.arms]
        counts, means, radii = np.array(rows, float).T
        means[[arm.name in status.dropped for arm in status.arms]] = np.nan
        leader = [arm.name for arm in status.arms].index(named)
        metric = metrics_of(experiment)[experiment.metric]
        if status.conclusion is not None and status.conclusion.comparisons:
            # A conclusion rests on narrower intervals, so less can reverse it.
            narrower = _half_widths(status.conclusion.comparisons, metric)
            narrower[status.conclusion.against or ""] = 0.0
            radii = np.array(
                [narrower.get(a.name, r) for a, r in zip(status.arms, radii, strict=True)]
            )
        return cls(experiment, metric, counts, means, radii, leader)

    @classmethod
    def of_claims(
        cls, status: Status, experiment: Experiment, metric: Metric
    ) -> Iterator["Standing"]:
        """Yield the standing on `metric` once for each arm that the answer or a gate favours."""
        standing = cls.of(status, experiment)
        if standing is None:
            return
        if metric.role != "main":
            standing = standing._on_other_metric(status, metric)
        leaders = [standing.leader]
        if status.conclusion is not None and status.conclusion.arm is not None:
            leaders.append(experiment.names.index(status.conclusion.arm))
        leaders += [experiment.names.index(g.arm) for g in status.gates if g.result == "pass"]
        for leader in dict.fromkeys(leaders):
            yield replace(standing, leader=leader)
        # A failed gate favours the control over that arm only, and says nothing of the others.
        failed = [gate.arm for gate in status.gates if gate.result == "fail"]
        if failed and status.control is not None:
            is_concerned = np.isin(experiment.names, [status.control, *failed])
            means = np.where(is_concerned, standing.means, np.nan)
            yield replace(standing, means=means, leader=experiment.names.index(status.control))

    def threat(self, moves: Floats, variances: Floats | float) -> int | None:
        """Return the rival that these moves of the means help most, if they help it enough.

        Its gain must be more than chance, and over half of what the answer rests on: the leader's
        lead plus ε, or the noise if that is larger.
        """
        sign, leader = self.metric.sign, self.leader
        gains = sign * (moves - moves[leader])
        variances = variances + 0 * moves
        leads = np.maximum(sign * (self.means[leader] - self.means), 0) + self.metric.resolution
        margins = np.maximum(leads, np.hypot(self.radii, self.radii[leader]))
        beyond_chance = gains > CHANCE * np.sqrt(np.maximum(variances + variances[leader], 0))
        ratios = np.nan_to_num(np.where(beyond_chance, 2 * gains / margins, 0))
        return int(ratios.argmax()) if ratios.max() > 1 else None

    def restored(self, missing: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        """Return how far each mean would move with what was lost, and the variance of that move.

        `missing` has the count, sum and squares of the events that were left out. `shifts` has the
        sum and squares of corrections to events that were counted.
        """
        count, total, squares = missing
        shift, shift_squares = (0.0, 0.0) if shifts is None else shifts
        means = np.nan_to_num(self.means)
        events = np.maximum(self.counts + count, 1)
        spread = squares - means * (2 * total - count * means) + shift_squares
        return (total - count * means + shift) / events, spread / events**2

    def contrast(self, rival: int, moves: Floats) -> str:
        """Word what the moves would do, as in "b would average 508 against a's 121, not ..."."""
        names, leader = self.experiment.names, self.leader
        moved = self.means + moves
        text = (
            f"{names[rival]} would average {moved[rival]:.4g} against {names[leader]}'s "
            f"{moved[leader]:.4g}, not {self.means[rival]:.4g} against {self.means[leader]:.4g}"
        )
        lead = self.metric.sign * (self.means[leader] - self.means[rival])
        lead_left = self.metric.sign * (moved[leader] - moved[rival])
        if 0 < lead_left < lead / 2:
            text += ", which more than halves the lead"
        return text

    def _on_other_metric(self, status: Status, metric: Metric) -> "Standing":
        """Return the same arms on a metric whose only intervals are those against the control."""
        names = self.experiment.names
        means = next(each.means for each in status.metrics if each.name == metric.name)
        concluded = status.conclusion.comparisons if status.conclusion else ()
        radii = _half_widths([*status.comparisons, *concluded], metric)
        own_means = np.array([means[name] for name in names], float)
        return replace(
            self,
            metric=metric,
            means=np.where(np.isnan(self.means), np.nan, own_means),
            radii=np.array([radii.get(name, 0) for name in names]),
        )


def _half_widths(comparisons: Iterable[Comparison], metric: Metric) -> dict[str, float]:
    """Return the half-width of each arm's last interval on this metric."""
    return {
        c.arm: math.inf if c.upper is None or c.lower is None else (c.upper - c.lower) / 2
        for c in comparisons
        if c.metric == metric.name
    }
