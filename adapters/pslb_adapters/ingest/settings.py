"""The `[service]` table of an experiment file, and the attribution policy that it declares."""

from collections.abc import Mapping
from typing import Any, cast

import msgspec

from pslb_stream import Experiment
from pslb_stream.spec.attribution import (
    AttributionPolicy,
    MetricAttribution,
    SeveralArms,
    Treatment,
)
from pslb_stream.spec.declarations import COMBINE_CHOICES
from pslb_stream.spec.experiment import MIN_EXPOSURE
from pslb_stream.spec.metrics import Metric, metrics_of
from pslb_stream.support.config import (
    ConfigTable,
    check_choice,
    read_table,
    require,
    seconds,
    suggest,
)

_CHOICES = {
    "combine": COMBINE_CHOICES,
    "several_arms": ("first", "exclude"),
    "late_outcomes": ("hold", "ignore"),
    "repeated_outcomes": ("hold", "ignore"),
    "rollout": ("auto", "manual"),
    "on_stop": ("drop", "wait"),
    "enrol": ("assignment", "exposure"),
}


class ServiceSettings(ConfigTable, frozen=True):
    """The keys of the `[service]` table. docs/service.md describes each."""

    attribution_window: str | float = "1h"
    default_reward: float | None = None
    holdback: float = 0.0
    keep_events: int = 10_000_000
    combine: str = "first"
    lateness: str | None = None
    default_metrics: dict[str, float] = msgspec.field(default_factory=dict)
    rollout: str = "auto"
    on_stop: str | None = None
    enrol: str = "assignment"
    exposure: float = 1.0
    several_arms: str = "first"
    late_outcomes: str = "hold"
    repeated_outcomes: str = "hold"

    @classmethod
    def of_file(cls, data: Mapping[str, Any]) -> "ServiceSettings":
        """Return the settings in an experiment file's keys, or raise a `ConfigError`."""
        return read_table(data.get("service", {}), cls, "service.")

    def __post_init__(self) -> None:
        require(
            0 < self.window < 1e9, 'service.attribution_window must be a duration such as "1h".'
        )
        for key, known in _CHOICES.items():
            if (value := getattr(self, key)) is not None:
                check_choice(f"service.{key}", value, known)
        check_exposure("service.exposure", self.exposure)
        require(self.lateness_seconds < 1e9, 'service.lateness must be a duration such as "6h".')
        require(0 <= self.holdback <= 1, "service.holdback must be a share from 0 to 1.")
        require(1000 <= self.keep_events <= 10**15, "service.keep_events must be at least 1,000.")

    @property
    def lateness_seconds(self) -> float:
        """Return how long messages may be delayed, which is 0 unless it is declared."""
        return 0.0 if self.lateness is None else seconds(self.lateness, "service.lateness")

    @property
    def window(self) -> float:
        """Return the attribution window in seconds."""
        window = self.attribution_window
        return seconds(window, "service.attribution_window") if isinstance(window, str) else window

    def policy(self, experiment: Experiment) -> AttributionPolicy:
        """Return the attribution policy, or raise a `ConfigError` if the metrics do not fit."""
        for name in self.default_metrics:
            require(
                name in experiment.metrics,
                f"service.default_metrics: no metric {name!r}. {suggest(name, experiment.metrics)}",
            )
        own_ways = {name: table.combine for name, table in experiment.metrics.items()}
        metrics = {
            name: MetricAttribution(
                metric,
                window=self.window,
                combine=own_ways.get(name) or self.combine,
                default=self._default(metric),
                late_outcomes=cast(Treatment, self.late_outcomes),
                repeated_outcomes=cast(Treatment, self.repeated_outcomes),
            )
            for name, metric in metrics_of(experiment).items()
        }
        return AttributionPolicy(metrics, cast(SeveralArms, self.several_arms))

    def _default(self, metric: Metric) -> float:
        """Return the value of a unit that reports nothing."""
        if metric.role == "main":
            key, declared = "default_reward", self.default_reward
        else:
            key, declared = f"default_metrics.{metric.name}", self.default_metrics.get(metric.name)
        if declared is None:
            return _usual_default(metric)
        low, high = metric.reported_range
        require(
            low <= declared <= high,
            f"service.{key} must lie inside reward_range [{low:g}, {high:g}].",
        )
        return declared


def check_exposure(key: str, share: float) -> None:
    """Raise a `ConfigError` that names `key` unless `share` is a share that may enter."""
    require(
        share == 0 or MIN_EXPOSURE <= share <= 1,
        f"{key} is the share of the units that enter: 0, or from 0.0001 to 1. For 10%, write 0.1.",
    )


def _usual_default(metric: Metric) -> float:
    """Return 0 or the nearest value to it. The main metric takes its worst value instead where 0
    is impossible or would be the best, so that silence cannot win."""
    low, high = metric.reward_range
    if metric.role != "main":
        return min(max(0.0, low), high)
    if (threshold := metric.threshold) is not None:
        return min(threshold, 0.0) if metric.goal == "max" else threshold + abs(threshold) + 1
    if metric.goal == "max":
        return 0.0 if low <= 0 < high else low
    return 0.0 if (low, high) == (0, 1) else high
