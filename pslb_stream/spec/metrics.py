"""An experiment's metrics as objects, which say how a value counts and how a mean is estimated.

A value takes three forms. It is *reported* by the user, *counted* once a cap or a threshold has
been applied, and *rescaled* to [0, 1], with larger always better, before it is summed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..support.arrays import Floats
from ..support.config import MAX_MAGNITUDE
from .declarations import UNBOUNDED, MetricTable, counted_range, tolerance_of
from .experiment import Experiment, epsilon_of
from .moments import Moments

Role = Literal["main", "guardrail", "shown"]

_LEAST_DELTA = 1e-12


@dataclass(frozen=True)
class Metric:
    """One quantity that is measured for every event, and compared among the arms by its mean.

    Attributes:
        name: The key under which its values are reported.
        role: The main metric decides, a guardrail can veto, and any other is only shown.
        goal: "max" or "min".
        reward_range: Where a counted value lies. It is 0 to 1 under a threshold, and may be
            `UNBOUNDED` under asymptotic intervals.
        threshold: If given, a value counts as 1 if it exceeds this, and otherwise as 0.
        caps: Whether a value outside the range counts as the nearer end, and is not rejected.
        delta: The chance that its intervals may miss.
        tolerance: The shortfall that is acceptable, which is epsilon for the main metric. A
            guardrail with 0 asks only that no harm is shown.
        intervals: "exact" or "asymptotic".
        baseline: The control's usual mean, if it was declared.
        mean_range: Where an arm's mean can lie, if that was declared.
        takes_any_value: Whether a value outside the range counts as it is.
        has_left_range: Whether such a value has come, after which nothing can be proved.

    >>> keys = {"arms": ["a", "b"], "epsilon": 0.01, "metrics": {"latency": {"threshold": 750}}}
    >>> slow = metrics_of(Experiment.from_dict(keys))["latency"]
    >>> slow.role, slow.goal, slow.transform(np.array([120.0, 900.0]))
    ('shown', 'min', array([0., 1.]))
    """

    name: str
    role: Role
    goal: str
    reward_range: tuple[float, float]
    threshold: float | None
    caps: bool
    delta: float = 0.05
    tolerance: float | None = None
    intervals: str = "exact"
    baseline: float | None = None
    mean_range: tuple[float, float] | None = None
    takes_any_value: bool = False
    has_left_range: bool = False

    # From reported values to counted ones.

    @property
    def transforms(self) -> bool:
        """Whether a value can count as something other than what was reported."""
        return self.caps or self.threshold is not None

    @property
    def accepted_range(self) -> tuple[float, float]:
        """Where a reported value must lie. A cap or a threshold accepts any number."""
        return (-MAX_MAGNITUDE, MAX_MAGNITUDE) if self.transforms else self.reported_range

    @property
    def reported_range(self) -> tuple[float, float]:
        """The range in the units that are reported, which a threshold does not limit."""
        is_limited = self.threshold is None and not self.takes_any_value
        return self.reward_range if is_limited else UNBOUNDED

    def clip(self, value: float) -> float:
        """Return a reported value, or the nearer end of the range if it lies outside."""
        low, high = self.reported_range
        return min(max(value, low), high)

    def on_scale(self, value: float) -> float:
        """Return a reported value on the metric's own scale: 0 or 1 under a threshold."""
        return value if self.threshold is None else float(value > self.threshold)

    def transform_one(self, value: float) -> float:
        """Return what one reported value counts as."""
        if self.threshold is not None:
            return float(value > self.threshold)
        low, high = self.reward_range
        return min(max(value, low), high)

    def transform(self, values: Floats) -> Floats:
        """Return what each of these reported values counts as."""
        if self.threshold is not None:
            return (values > self.threshold).astype(float)
        return values.clip(*self.reward_range)

    # From counted values to rescaled ones.

    @property
    def bounded(self) -> bool:
        """Whether it has a range, which exact intervals need."""
        return self.has_scale and not self.has_left_range

    @property
    def has_scale(self) -> bool:
        """Whether its values are rescaled by a range, even if some have left that."""
        return self.reward_range != UNBOUNDED

    def beyond_range(self) -> "Metric":
        """Return it on the same scale, for when its values have left the range."""
        return replace(self, has_left_range=True, intervals="asymptotic")

    @cached_property
    def sign(self) -> float:
        """1 if higher is better and otherwise -1. A *signed* value is one multiplied by this."""
        return 1.0 if self.goal == "max" else -1.0

    @cached_property
    def low(self) -> float:
        """The signed value that is rescaled to 0."""
        return self.signed(self.reward_range)[0] if self.has_scale else 0.0

    @cached_property
    def span(self) -> float:
        """The difference in counted values that is rescaled to 1."""
        return self.reward_range[1] - self.reward_range[0] if self.has_scale else 1.0

    def signed(self, bounds: tuple[float, float]) -> tuple[float, float]:
        """Return a range as signed values, with the worse end first."""
        worse, better = sorted(self.sign * bound for bound in bounds)
        return worse, better

    def rescale(self, values: Floats) -> Floats:
        """Return counted values in [0, 1], with larger better. It may be the same array."""
        if (self.sign, self.low, self.span) == (1, 0, 1):
            return values
        shifted = values - self.low if self.sign > 0 else -self.low - values
        shifted /= self.span
        return shifted

    # From moments to estimates.

    @property
    def required_moments(self) -> tuple[str, ...]:
        """The sums that a total must give beside its count. A range bounds the squares."""
        return ("sum",) if self.bounded else ("sum", "squares")

    @property
    def resolution(self) -> float:
        """The size of difference for which its exact intervals are tuned."""
        return self.tolerance or (self.span / 100 if self.bounded else 1.0)

    def means(self, moments: Moments) -> Floats:
        """Estimate each arm's signed mean, weighting events by 1/p. It is NaN without events."""
        weight = np.where(moments.weight > 0, moments.weight, np.nan)
        return self.low + self.span * (moments.weighted_total / weight)

    def variances(self, moments: Moments) -> Floats:
        """Estimate the variance of each arm's mean.

        It is the textbook's under a constant split of traffic, and otherwise that of the scores.
        """
        count, weight = moments.count.clip(2), moments.weight.clip(1)
        deviations = (moments.squares - moments.total**2 / count).clip(0)
        constant_split = moments.weight_squares * count < 1.001 * weight**2
        textbook = deviations / (count * (count - 1))
        variances: Floats = np.where(constant_split, textbook, moments.spread / weight**2)
        return self.span**2 * variances


def metrics_of(experiment: Experiment) -> dict[str, Metric]:
    """Return the experiment's metrics by name, with the main one first."""
    main = Metric(
        name=experiment.metric,
        role="main",
        goal=experiment.goal,
        reward_range=experiment.reward_range,
        threshold=experiment.threshold,
        caps=experiment.out_of_range == "cap",
        delta=experiment.delta,
        tolerance=epsilon_of(experiment),
        intervals=experiment.intervals,
        baseline=experiment.baseline,
        mean_range=experiment.regimes.mean_range,
        takes_any_value=experiment.out_of_range == "allow" and experiment.threshold is None,
    )
    others = {name: _other(experiment, name, table) for name, table in experiment.metrics.items()}
    return {main.name: main, **others}


def _other(experiment: Experiment, name: str, table: MetricTable) -> Metric:
    delta = experiment.delta
    if table.tolerance is not None:  # The guardrails share half of delta.
        guardrails = sum(other.tolerance is not None for other in experiment.metrics.values())
        delta = max(delta / (2 * guardrails), _LEAST_DELTA)
    return Metric(
        name=name,
        role="shown" if table.tolerance is None else "guardrail",
        goal=table.goal,
        reward_range=counted_range(table, experiment.intervals),
        threshold=table.threshold,
        caps=table.out_of_range == "cap",
        delta=delta,
        tolerance=tolerance_of(table),
        intervals=table.intervals or experiment.intervals,
        baseline=table.baseline,
        takes_any_value=table.out_of_range == "allow" and table.threshold is None,
    )
