"""An experiment's metrics as objects, which say how a reported value comes to count."""

from dataclasses import dataclass
from typing import Literal

from ..support.checks import MAX_MAGNITUDE
from .experiment import Experiment
from .metric_table import UNBOUNDED, MetricTable

Role = Literal["main", "guardrail", "shown"]


@dataclass(frozen=True)
class Metric:
    """One quantity that is measured for every event.

    `reward_range` is where a counted value lies, which is 0 to 1 under a `threshold`.
    """

    name: str
    role: Role
    goal: str
    reward_range: tuple[float, float]
    threshold: float | None
    caps: bool

    @property
    def accepted_range(self) -> tuple[float, float]:
        """Return where a reported value must lie. A cap or a threshold accepts any number."""
        if self.caps or self.threshold is not None:
            return -MAX_MAGNITUDE, MAX_MAGNITUDE
        return self.reward_range

    @property
    def reported_range(self) -> tuple[float, float]:
        """Return the range in the units that are reported, which a threshold does not limit."""
        return self.reward_range if self.threshold is None else UNBOUNDED

    def clip(self, value: float) -> float:
        """Return a reported value, or the nearer end of the range if it lies outside."""
        low, high = self.reported_range
        return min(max(value, low), high)

    def on_scale(self, value: float) -> float:
        """Return a reported value on the metric's own scale: 0 or 1 under a threshold."""
        return value if self.threshold is None else float(value > self.threshold)


def metrics_of(experiment: Experiment) -> dict[str, Metric]:
    """Return the experiment's metrics by name, with the main one first."""
    main = Metric(
        name=experiment.metric,
        role="main",
        goal=experiment.goal,
        reward_range=experiment.reward_range,
        threshold=experiment.threshold,
        caps=experiment.out_of_range == "cap",
    )
    others = {name: _other(experiment, name, table) for name, table in experiment.metrics.items()}
    return {main.name: main, **others}


def _other(experiment: Experiment, name: str, table: MetricTable) -> Metric:
    reward_range = table.reward_range
    exact = (table.intervals or experiment.intervals) == "exact"
    if table.threshold is not None or (reward_range is None and exact):
        reward_range = (0.0, 1.0)
    return Metric(
        name=name,
        role="guardrail" if table.tolerance else "shown",
        goal=table.goal,
        reward_range=reward_range or UNBOUNDED,
        threshold=table.threshold,
        caps=table.out_of_range == "cap",
    )
