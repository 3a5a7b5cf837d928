"""pslb inside river: the engine as a bandit policy, and the tracker as a drift detector."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from river import bandit, base

from pslb_stream import Engine, EventError, Experiment
from pslb_stream.support.config import require
from pslb_stream.tracking.spells import SpellTracker
from pslb_stream.tracking.windows import Windows

__all__ = ["Policy", "RegimeDetector"]


class Policy(bandit.base.Policy):  # type: ignore[misc]
    """Explores as the engine recommends, and pulls the winner once there is a decision.

    river's arm ids are matched with the experiment's names by `str`.

    Parameters
    ----------
    experiment
        An `Experiment`, or its keys.
    seed
        Fixes the arms that it pulls while it explores.

    Attributes
    ----------
    engine
        The `Engine` that it feeds, for its `decision` and `status()`.

    Examples
    --------
    >>> policy = Policy({"arms": ["0", "1"], "epsilon": 0.1, "target": "observed"}, seed=1)
    >>> for _ in range(500):
    ...     arm = policy.pull([0, 1])
    ...     policy.update(arm, arm)
    >>> policy.engine.decision.arm, policy.pull([0, 1])
    ('1', 1)
    """

    def __init__(self, experiment: Experiment | Mapping[str, Any], seed: int | None = None) -> None:
        super().__init__()
        # river clones a policy from the attributes that are named like its parameters.
        self.experiment = experiment
        self.seed = seed
        if not isinstance(experiment, Experiment):
            experiment = Experiment.from_dict(experiment)
        self.engine = Engine(experiment, seed)

    def _pull(self, arm_ids: Sequence[Hashable]) -> Hashable:
        offered = {str(arm): arm for arm in arm_ids}
        missing = [name for name in self.engine.experiment.names if name not in offered]
        if missing:
            raise EventError(
                "unknown_arm", f"Every arm must be on offer, and {missing[0]!r} is not."
            )
        return offered[self._winner() or self.engine.next_arm()]

    def update(self, arm_id: Hashable, reward: float) -> None:
        """Record the reward of a pull."""
        # Pulls of the winner are not random, so they are no evidence.
        if self._winner() is None:
            # Offline evaluation discards most pulls, so the propensity must be stated.
            propensity = self.engine.allocation.get(str(arm_id)) or None
            self.engine.observe(str(arm_id), reward, propensity)
        super().update(arm_id, reward)

    def _winner(self) -> str | None:
        decision = self.engine.decision
        return None if decision is None else decision.arm


class RegimeDetector(base.DriftDetector):  # type: ignore[misc]
    """Detects changes in the mean of a stream of values, and recognises a regime that returns.

    It is the engine's default tracker, on a single arm.

    Parameters
    ----------
    low
        The least that a value can be.
    high
        The most that a value can be.
    clock
        It looks once in so many values, and its longest window is 256 times that.

    Examples
    --------
    >>> detector = RegimeDetector()
    >>> for i, value in enumerate([0, 0, 0, 1] * 250 + [1, 1, 1, 0] * 250):
    ...     detector.update(value)
    ...     if detector.drift_detected:
    ...         print(i, detector.regime)
    1119 1
    """

    def __init__(self, low: float = 0.0, high: float = 1.0, clock: int = 32) -> None:
        super().__init__()
        require(
            -np.inf < low < high < np.inf and clock >= 1, "Give low < high, and a clock from 1 up."
        )
        self.low = low
        self.high = high
        self.clock = clock
        self._tracker = SpellTracker(1, Windows(1))
        self._values: list[float] = []

    @property
    def regime(self) -> int | None:
        """The current regime. One that returns gets its earlier number."""
        return self._tracker.findings().current

    def update(self, x: float) -> None:
        """Take the next value. `drift_detected` then says whether it revealed a change."""
        if not self.low <= x <= self.high:
            raise EventError("reward_out_of_range", f"{x} is outside [{self.low}, {self.high}].")
        self._values.append((x - self.low) / (self.high - self.low))
        changes = self._tracker.changes
        if len(self._values) == self.clock:
            values = np.array(self._values)
            self._values = []
            tallies = np.array([self.clock, values.sum(), values @ values])
            self._tracker.add(np.zeros(self.clock, int), values, tallies[None, :, None], self.clock)
        self._drift_detected = self._tracker.changes > changes
