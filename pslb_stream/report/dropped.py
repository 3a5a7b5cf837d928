"""Dropped arms, which a status shows as they stood when they were dropped."""

from typing import Any

import msgspec
from msgspec.structs import replace

from ..status import Arm, Comparison, Status
from ..support.saving import Stateful


class FrozenArm(msgspec.Struct):
    """What the last status before a drop said of that arm. `means` go by metric."""

    arm: Arm
    means: dict[str, float | None]
    comparisons: list[Comparison]


class Dropped(Stateful):
    """Remembers each dropped arm, whose sums mean nothing once it is no longer drawn."""

    def __init__(self) -> None:
        self._last: dict[str, FrozenArm] = {}

    @property
    def names(self) -> list[str]:
        return list(self._last)

    def dump(self) -> dict[str, Any]:
        return {"arms": list(self._last.values())}

    def load(self, state: dict[str, Any]) -> None:
        self._last = {row.arm.name: row for row in msgspec.convert(state["arms"], list[FrozenArm])}

    def add(self, name: str, status: Status) -> None:
        """Freeze an arm as this status has it."""
        self._last[name] = FrozenArm(
            next(replace(arm, allocation=0.0) for arm in status.arms if arm.name == name),
            {metric.name: metric.means.get(name) for metric in status.metrics},
            [c for c in status.comparisons if c.arm == name],
        )

    def shown_in(self, status: Status) -> Status:
        """Return the status with each dropped arm's figures as they were frozen."""
        last = self._last
        if not last:
            return status
        compared = {(c.metric, c.arm): c for row in last.values() for c in row.comparisons}
        return replace(
            status,
            dropped=tuple(last),
            arms=tuple(last[arm.name].arm if arm.name in last else arm for arm in status.arms),
            metrics=tuple(
                replace(m, means=m.means | {name: row.means[m.name] for name, row in last.items()})
                for m in status.metrics
            ),
            comparisons=tuple(compared.get((c.metric, c.arm), c) for c in status.comparisons),
        )
