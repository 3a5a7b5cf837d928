"""Rewards that did not reach the engine, and whether they could reverse its answer."""

from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from ..findings import Finding
from ..spec.metrics import Metric
from ..support.arrays import Floats
from ..support.config import MAX_MAGNITUDE
from .causes import causes_in_words
from .standing import Standing

# Beyond this share of an arm's events, unreadable rewards are not taken to be like the others.
_MANY_UNREADABLE = 0.05
_REMEDIES = {
    "reward_out_of_range": 'widen reward_range, or set out_of_range = "cap" (in a replay, --cap)',
    "late_reward": "lengthen service.attribution_window",
    "before_exposure": "date each exposure when the arm was shown, by the outcomes' clock",
    "changed_row": "write each row once, when its reward is final",
    "late_event": "raise --lateness",
    "repeated_reward": 'set service.combine to "sum" or "max", with a window that covers them',
    "conflicting_id": "send each id once, with its final reward or total",
    "missing_reward": "give each user a reward, even a 0 (in a replay, --missing-reward 0)",
}


class ArmLosses(msgspec.Struct, array_like=True):
    """Sums over one arm's lost rewards. They are stored as a list, so their order is fixed.

    `unreadable` counts the events whose reward is unknown. `count`, `total` and `squares` are
    those of the other events that were left out. A `correction` is what an event that was counted
    should have been, less what it was counted as. The `clipped_` sums are the same with each reward
    kept inside its range, so that neither a few absurd values nor the range can hide the rest.
    """

    unreadable: float = 0.0
    count: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    correction: float = 0.0
    correction_squares: float = 0.0
    clipped_count: float = 0.0
    clipped_total: float = 0.0
    clipped_squares: float = 0.0
    clipped_correction: float = 0.0
    clipped_correction_squares: float = 0.0

    @property
    def events(self) -> int:
        """How many events were left out, whether or not their rewards could be read."""
        return int(self.unreadable + self.count)


class Losses(msgspec.Struct):
    """One metric's lost rewards, by the name of their arm.

    >>> from pslb_stream import Experiment
    >>> from pslb_stream.spec.metrics import metrics_of
    >>> experiment = Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.01})
    >>> losses = Losses()
    >>> losses.add("a", metrics_of(experiment)["reward"], 7.0)
    >>> losses.arms["a"].events, losses.arms["a"].total, losses.arms["a"].clipped_total
    (1, 7.0, 1.0)
    """

    arms: dict[str, ArmLosses] = {}

    def add(
        self,
        arm: str,
        metric: Metric,
        reward: float | None,
        counted: float | None = None,
        times: int = 1,
    ) -> None:
        """Record that an event with this `reward` was left out, or was `counted` as another value.

        A `reward` of None could not be read. `times=-1` takes an earlier call back.
        """
        lost = self._of(arm)
        if reward is None:
            lost.unreadable += times
            return
        reward = metric.on_scale(reward)
        low, high = metric.reward_range
        whole = float(min(max(reward, -MAX_MAGNITUDE), MAX_MAGNITUDE))
        clipped = float(min(max(reward, low), high))
        if counted is None:
            lost.count += times
            lost.total += times * whole
            lost.squares += times * whole**2
            lost.clipped_count += times
            lost.clipped_total += times * clipped
            lost.clipped_squares += times * clipped**2
        else:
            counted = metric.on_scale(counted)
            lost.correction += times * (whole - counted)
            lost.correction_squares += times * (whole - counted) ** 2
            lost.clipped_correction += times * (clipped - counted)
            lost.clipped_correction_squares += times * (clipped - counted) ** 2

    def add_many(self, arm: str, metric: Metric, rewards: Floats, counted: Floats) -> None:
        """Do as `add` does for each reward and what it was `counted` as. NaN stands for None."""
        lost = self._of(arm)
        readable = ~np.isnan(rewards)
        left_out = readable & np.isnan(counted)
        corrected = readable & ~left_out
        if metric.threshold is not None:
            rewards, counted = metric.transform(rewards), metric.transform(counted)
        whole = rewards.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        clipped = rewards.clip(*metric.reward_range)

        lost.unreadable += int(np.count_nonzero(~readable))
        lost.count += int(np.count_nonzero(left_out))
        lost.total += float(whole[left_out].sum())
        lost.squares += float((whole[left_out] ** 2).sum())
        lost.clipped_count += int(np.count_nonzero(left_out))
        lost.clipped_total += float(clipped[left_out].sum())
        lost.clipped_squares += float((clipped[left_out] ** 2).sum())

        corrections = (whole - counted)[corrected]
        clipped_corrections = (clipped - counted)[corrected]
        lost.correction += float(corrections.sum())
        lost.correction_squares += float((corrections**2).sum())
        lost.clipped_correction += float(clipped_corrections.sum())
        lost.clipped_correction_squares += float((clipped_corrections**2).sum())

    def add_total(self, arm: str, events: float, total: float | None, size: float) -> None:
        """Record that `events` were left out, whose rewards of about `size` sum to `total`."""
        lost = self._of(arm)
        if total is None:
            lost.unreadable += events
            return
        lost.count += events
        lost.total += total
        lost.squares += abs(total) * size
        lost.clipped_count += events
        lost.clipped_total += total
        lost.clipped_squares += abs(total) * size

    def _of(self, arm: str) -> ArmLosses:
        if arm not in self.arms:
            self.arms[arm] = ArmLosses()
        return self.arms[arm]


def remedy(rejected: Mapping[str, int]) -> str:
    """Return a sentence on how to keep the rewards that were rejected for these causes."""
    remedies = [text for cause, text in _REMEDIES.items() if rejected.get(cause)]
    return f"To keep them, {'; '.join(remedies) or 'fix their cause'}."


def check_losses(standing: Standing, losses: Losses, rejected: Mapping[str, int]) -> Finding | None:
    """Return `lost_rewards` if the losses could reverse the answer, or else `large_rejections` if
    they might but are too few to tell. `rejected` has the counts by cause, for the message."""
    if not losses.arms:
        return None
    arms = [losses.arms.get(name, ArmLosses()) for name in standing.experiment.names]
    advice = f"Left out: {causes_in_words(rejected)}. {remedy(rejected)}"
    answer = "the answer"
    if standing.metric.name != "reward":
        answer += f" on {standing.metric.name}"

    whole_moves, whole_variances = standing.restored(
        np.array([(arm.count, arm.total, arm.squares) for arm in arms]).T,
        np.array([(arm.correction, arm.correction_squares) for arm in arms]).T,
    )
    clipped = standing.restored(
        np.array([(arm.clipped_count, arm.clipped_total, arm.clipped_squares) for arm in arms]).T,
        np.array([(arm.clipped_correction, arm.clipped_correction_squares) for arm in arms]).T,
    )
    for moves, variances in ((whole_moves, whole_variances), clipped):
        if (rival := standing.threat(moves, variances)) is not None:
            return Finding(
                "lost_rewards",
                f"Lost rewards could reverse {answer}. "
                f"With them, {standing.contrast(rival, whole_moves)}. {advice}",
            )
    for moves, variances in _worst_cases(standing, np.array([arm.unreadable for arm in arms])):
        if (rival := standing.threat(moves, variances)) is not None:
            return Finding(
                "lost_rewards",
                f"Rewards that could not be read could reverse {answer}. "
                f"At worst, {standing.contrast(rival, moves)}. {advice}",
            )
    if (rival := standing.threat(whole_moves, 0.0)) is not None:
        return Finding(
            "large_rejections",
            "A few lost rewards, too few to show a pattern, are large. "
            f"With them, {standing.contrast(rival, whole_moves)}. {advice}",
        )
    return None


def _worst_cases(standing: Standing, unreadable: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield moves and their variances, were unreadable rewards the worst for the leader and the
    best for its rivals.

    The first case takes those beyond what the other side also lost, and the second takes all of
    them where they are many.
    """
    low, high = standing.metric.reward_range
    worst, best = (low, high) if standing.metric.goal == "max" else (high, low)
    events = np.maximum(standing.counts + unreadable, 1)
    shares = unreadable / events
    is_rival = np.arange(len(unreadable)) != standing.leader
    reach = np.nan_to_num(np.where(is_rival, best, worst) - standing.means)

    other_side = np.where(is_rival, shares[standing.leader], shares[is_rival].min())
    excess = np.maximum(shares - other_side, 0)
    longest_reach = np.abs(reach[excess > 0]).max(initial=0)
    yield excess * reach, unreadable * (longest_reach / events) ** 2

    moves = np.where(shares > _MANY_UNREADABLE, shares * reach, 0)
    yield moves, unreadable * (reach / events) ** 2
