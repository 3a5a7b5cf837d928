"""Rewards that did not reach the engine, and whether they could reverse its answer."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from ..spec.experiment import Experiment
from ..spec.metric_table import UNBOUNDED
from ..spec.metrics import Metric
from ..status import Notice, Status
from ..support.arrays import Floats
from ..support.checks import MAX_MAGNITUDE

# Losses that would move all arms alike move a gap this many standard errors once in 200 times.
CHANCE = 2.6
# Beyond this share of an arm's events, unreadable rewards are not taken to be like the others.
_MANY_UNKNOWN = 0.05
_REMEDIES = {
    "reward_out_of_range": 'widen reward_range, or set out_of_range = "cap" (in a replay, --cap)',
    "late_reward": "lengthen service.attribution_window",
    "before_exposure": "date each exposure when the arm was shown, by the outcomes' clock",
    "changed_row": "write each row once, when its reward is final",
    "late_event": "raise --lateness",
    "repeated_reward": 'set service.combine to "sum" or "max", with a window that covers them',
    "conflicting_id": "send each id once, with its final reward or total",
    "missing_reward": "give each event its reward, even a 0 (in a replay, --missing-reward 0)",
}


@dataclass(frozen=True)
class Standing:
    """Each arm's events, mean in the user's units, and the half-width of its interval."""

    experiment: Experiment
    counts: Floats
    means: Floats
    radii: Floats
    leader: int

    @classmethod
    def of(cls, status: Status, experiment: Experiment) -> "Standing | None":
        """None without data. The leader is the arm that would be named."""
        named = (status.decision and status.decision.arm) or status.leader
        if named is None:
            return None
        rows = [(arm.events, arm.mean, (arm.upper - arm.lower) / 2) for arm in status.arms]
        counts, means, radii = np.array(rows, float).T
        means[[arm.name in status.dropped for arm in status.arms]] = np.nan
        return cls(experiment, counts, means, radii, [arm.name for arm in status.arms].index(named))

    @classmethod
    def of_claims(cls, status: Status, measure: Experiment) -> Iterator["Standing"]:
        """On one metric, with each arm as the leader that an answer or a gate favours."""
        names, main = list(measure.names), cls.of(status, measure)
        if main is None:
            return
        favoured = [
            g.arm if g.result == "pass" else status.control
            for g in status.gates
            if g.result != "open"
        ]
        if measure.metric != status.metrics[0].name:
            means = next(m.means for m in status.metrics if m.name == measure.metric)
            widths = {
                c.arm: math.inf if c.upper is None or c.lower is None else c.upper - c.lower
                for c in status.comparisons
                if c.metric == measure.metric
            }
            radii = np.array([widths.get(name, 0) / 2 for name in names])
            own = np.array([means[name] for name in names], float)
            main = replace(main, means=np.where(np.isnan(main.means), np.nan, own), radii=radii)
        for leader in dict.fromkeys([main.leader, *(names.index(arm or "") for arm in favoured)]):
            yield replace(main, leader=leader)

    @property
    def _sign(self) -> int:
        return 1 if self.experiment.goal == "max" else -1

    def threat(self, moves: Floats, variances: Floats | float) -> int | None:
        """The rival that these moves of the means help most, if it is by more than chance and by
        over half of what the answer rests on: the leader's lead plus ε, or the noise if more."""
        sign, leader = self._sign, self.leader
        gains, variances = sign * (moves - moves[leader]), variances + 0 * moves
        leads = np.maximum(sign * (self.means[leader] - self.means), 0) + self.experiment.epsilon
        margins = np.maximum(leads, np.hypot(self.radii, self.radii[leader]))
        real = gains > CHANCE * np.sqrt(np.maximum(variances + variances[leader], 0))
        ratios = np.nan_to_num(np.where(real, 2 * gains / margins, 0))
        return int(ratios.argmax()) if ratios.max() > 1 else None

    def restored(self, missing: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        """The moves of the means and their variances, from the tallies of `missing` events and
        from the sums and squares of corrections to counted ones."""
        (count, total, square), means = missing, np.nan_to_num(self.means)
        shift, shift_square = (0.0, 0.0) if shifts is None else shifts
        events = np.maximum(self.counts + count, 1)
        spread = square - means * (2 * total - count * means) + shift_square
        return (total - count * means + shift) / events, spread / events**2

    def contrast(self, rival: int, moves: Floats) -> str:
        """Such as "b would average 508 against a's 121"."""
        names, means, leader = self.experiment.names, self.means + moves, self.leader
        left, lead = (self._sign * (each[leader] - each[rival]) for each in (means, self.means))
        return (
            f"{names[rival]} would average {means[rival]:.4g} against {names[leader]}'s "
            f"{means[leader]:.4g}, not {self.means[rival]:.4g} against {self.means[leader]:.4g}"
        ) + (", which more than halves the lead" if 0 < left < lead / 2 else "")


class Losses(msgspec.Struct):
    """For each arm: how many lost rewards are unknown, and then five sums over the known ones.

    Those are the tallies of missing events, and the sum and squares of corrections to counted
    ones. They stand twice: as they are, and kept inside the range, so that neither a few absurd
    values nor the range can hide the rest.
    """

    arms: dict[str, list[float]] = {}

    def add(
        self, arm: str, measure: Metric | Experiment, reward: float | None,
        counted: float | None = None, times: int = 1,
    ) -> None:  # fmt: skip
        """An event with this `reward` was left out, or else was `counted` as another value.

        `times` = -1 takes that back.
        """
        row = self.arms.setdefault(arm, [0.0] * 11)
        if reward is None:
            row[0] += times
            return
        reward, counted = (
            _on_scale(measure, reward),
            None if counted is None else _on_scale(measure, counted),
        )
        for first, (low, high) in ((1, (-MAX_MAGNITUDE, MAX_MAGNITUDE)), (6, measure.reward_range)):
            value = float(min(max(reward, low), high)) - (counted or 0.0)
            sums = (1, value, value**2, 0, 0) if counted is None else (0, 0, 0, value, value**2)
            for place, amount in enumerate(sums, first):
                row[place] += times * amount

    def add_total(self, arm: str, events: float, total: float | None, size: float) -> None:
        """These events, with rewards of about `size` that sum to `total`, were left out."""
        row = self.arms.setdefault(arm, [0.0] * 11)
        if total is None:
            row[0] += events
            return
        for place, amount in enumerate((events, total, abs(total) * size)):
            row[1 + place] += amount
            row[6 + place] += amount

    def repeat(self, arm: str, measure: Experiment, first: float, later: float) -> None:
        """A unit had a `later` reward after its `first`. A 0 takes the first back; more adds,
        except under a threshold, where each value is a 0 or a 1 of its own."""
        counted = in_range(measure, first)
        both = counted + later if measure.threshold is None else max(counted, later)
        self.add(arm, measure, in_range(measure, both if later else 0.0), counted)


def _on_scale(measure: Metric | Experiment, value: float) -> float:
    return value if measure.threshold is None else float(value > measure.threshold)


def in_range(measure: Experiment, reward: float) -> float:
    """Under a threshold, the range is that of the indicator, and does not limit the reward."""
    low, high = measure.reward_range if measure.threshold is None else UNBOUNDED
    return min(max(reward, low), high)


def remedy(rejected: Mapping[str, int]) -> str:
    remedies = [text for cause, text in _REMEDIES.items() if rejected.get(cause)]
    return f"To keep them, {'; '.join(remedies) or 'fix their cause'}."


def judge_losses(
    standing: Standing, losses: Losses, rejected: Mapping[str, int]
) -> tuple[list[Notice], list[Notice]]:
    """A warning that holds the answer, or one that makes it approximate, or neither."""
    if not losses.arms:
        return [], []
    table = np.array([losses.arms.get(name, [0.0] * 11) for name in standing.experiment.names]).T
    causes = ", ".join(f"{count:,} {cause}" for cause, count in rejected.items() if count)
    metric = standing.experiment.metric
    on = f" on {metric}" * (metric != "reward")
    advice = f"Left out: {causes}. {remedy(rejected)}"
    known = [standing.restored(table[i : i + 3], table[i + 3 : i + 5]) for i in (1, 6)]
    for moves, variances in known:
        if (rival := standing.threat(moves, variances)) is not None:
            effect = f"With them, {standing.contrast(rival, known[0][0])}"
            message = f"Lost rewards could reverse the answer{on}. {effect}. {advice}"
            return [Notice("lost_rewards", message)], []
    for moves, variances in _unknown(standing, table[0]):
        if (rival := standing.threat(moves, variances)) is not None:
            effect = f"At worst, {standing.contrast(rival, moves)}"
            message = f"Rewards that could not be read could reverse the answer{on}. {effect}. "
            return [Notice("lost_rewards", message + advice)], []
    if (rival := standing.threat(known[0][0], 0.0)) is not None:
        effect = f"With them, {standing.contrast(rival, known[0][0])}"
        message = f"A few lost rewards, too few to show a pattern, are large. {effect}. {advice}"
        return [], [Notice("large_rejections", message)]
    return [], []


def _unknown(standing: Standing, unknown: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Moves if unknown rewards were the worst for the leader and the best for its rivals: first
    those beyond what the other side also lost, and then all of them where they are many."""
    experiment, leader = standing.experiment, standing.leader
    worst, best = experiment.reward_range[:: 1 if experiment.goal == "max" else -1]
    events = np.maximum(standing.counts + unknown, 1)
    shares, rivals = unknown / events, np.arange(len(unknown)) != leader
    reach = np.nan_to_num(np.where(rivals, best, worst) - standing.means)
    excess = np.maximum(shares - np.where(rivals, shares[leader], shares[rivals].min()), 0)
    uneven = np.abs(reach[excess > 0]).max(initial=0)
    yield excess * reach, unknown * (uneven / events) ** 2
    yield np.where(shares > _MANY_UNKNOWN, shares * reach, 0), unknown * (reach / events) ** 2
