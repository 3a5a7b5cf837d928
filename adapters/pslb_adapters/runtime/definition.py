"""An experiment as the service runs it, and which changes to it are safe."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec

from pslb_stream import ConfigError, Experiment
from pslb_stream.design import Design
from pslb_stream.design.measures import above_threshold, measures_of
from pslb_stream.spec.experiment import MIN_EXPOSURE, control_of, revised
from pslb_stream.spec.metric_table import UNBOUNDED
from pslb_stream.support.checks import check_choice
from pslb_stream.support.config import ConfigTable, read_table, require, seconds, suggest

_IMPLIED: tuple[tuple[str, Any], ...] = (
    ("out_of_range", "reject"), ("service.combine", "first"), ("control", None), ("harm", None),
    ("metric", "reward"), ("threshold", None), ("intervals", "exact"), ("metrics", []),
    ("service.default_metrics", {}), ("service.enrol", "assignment"),
)  # fmt: skip
_CHOICES = {
    "combine": ("first", "sum", "max"),
    "rollout": ("auto", "manual"),
    "on_stop": ("drop", "wait"),
    "enrol": ("assignment", "exposure"),
}


class Settings(ConfigTable, frozen=True):
    """The `[service]` table."""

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
        return 0.0 if self.lateness is None else seconds(self.lateness, "service.lateness")

    @property
    def window(self) -> float:
        """In seconds."""
        window = self.attribution_window
        return seconds(window, "service.attribution_window") if isinstance(window, str) else window


@dataclass(frozen=True)
class Definition:
    experiment: Experiment
    settings: Settings

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Definition":
        experiment = Experiment.from_dict(data)
        Design.of(experiment)  # Refuses a duration that cannot be converted.
        settings = read_table(data.get("service", {}), Settings, "service.")
        measures = measures_of(experiment)
        for name, value in settings.default_metrics.items():
            remedy = suggest(name, experiment.metrics)
            require(
                name in experiment.metrics, f"service.default_metrics: no metric {name!r}. {remedy}"
            )
            _check_default(f"default_metrics.{name}", value, measures[name])
        _check_default("default_reward", settings.default_reward, experiment)
        return cls(experiment, settings)

    @classmethod
    def recovered(cls, experiment: Experiment, fingerprint: dict[str, Any]) -> "Definition":
        """As far as the results depend on it."""
        keys = ((key.partition("service."), value) for key, value in fingerprint.items())
        service = {key: value for (before, _, key), value in keys if not before}
        return cls.from_dict(experiment.to_dict() | {"service": service})

    def to_dict(self) -> dict[str, Any]:
        return self.experiment.to_dict() | {"service": msgspec.to_builtins(self.settings)}

    def without(self, dropped: Collection[str]) -> "Definition":
        """With only the other arms, unless that leaves fewer than two."""
        experiment, names = self.experiment, self.experiment.names
        kept = [name for name in names if name not in dropped]
        if len(kept) in (0, 1, len(names)):
            return self
        arms, sampler = experiment.arms, experiment.sampler
        weights = dict(zip(names, sampler, strict=True)) if isinstance(sampler, tuple) else sampler
        smaller = revised(
            experiment,
            arms={name: arms[name] for name in kept} if isinstance(arms, dict) else kept,
            sampler={name: weights[name] for name in kept}
            if isinstance(weights, dict)
            else weights,
            control=control_of(experiment),
        )
        return Definition(smaller, self.settings)

    @property
    def default_reward(self) -> float:
        """Unless declared: 0 when maximising, and the worst reward where 0 would be impossible or
        would be the best."""
        low, high = self.experiment.reward_range
        if self.settings.default_reward is not None:
            return self.settings.default_reward
        if (threshold := self.experiment.threshold) is not None:
            return (
                min(threshold, 0.0) if self.experiment.goal == "max" else above_threshold(threshold)
            )
        if self.experiment.goal == "max":
            return 0.0 if low <= 0 < high else low
        return 0.0 if (low, high) == (0, 1) else high

    def default_of(self, measure: Experiment) -> float:
        """For another metric it is 0 unless declared, or the nearest value to that."""
        if measure.metric == self.experiment.metric:
            return self.default_reward
        low, high = measure.reward_range
        return self.settings.default_metrics.get(measure.metric, min(max(0.0, low), high))

    @property
    def disorder(self) -> float:
        """By how many seconds events may be out of order and still find their period open."""
        calendar = self.experiment.calendar
        if calendar is None or self.experiment.target != "long-run":
            return 0.0
        return calendar.seconds + calendar.lateness_seconds

    def fingerprint(self) -> dict[str, Any]:
        """Everything that the stored statistics depend on, by key."""
        return dict(self._fingerprint)

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        design, data = Design.of(self.experiment), self.experiment.to_dict()
        del data["events_per_day"], data["accept_warnings"]
        if schedule := design.schedule:
            data["calendar"] = {
                "period": schedule.length,
                "cycle": schedule.length * schedule.slots,
                "timezone": str(schedule.zone),
                "full_weight": schedule.full_weight,
                "lateness": schedule.lateness,
            }
        else:  # Only the calendar rule is tuned to the baseline.
            del data["calendar"], data["baseline"]
        data["regimes"] |= {"max_length": design.max_length, "min_length": design.min_length}
        arms = data["arms"]
        data |= {
            "arms": [list(item) for item in arms.items()] if isinstance(arms, dict) else arms,
            "min_events": design.min_events,
            "service": {
                "attribution_window": self.settings.window,
                "default_reward": self.default_reward,
            },
        }
        # Keys that came after format 1 are left out while they have the value that it implied.
        data["service"] |= {
            "combine": self.settings.combine,
            "enrol": self.settings.enrol,
            "default_metrics": self.settings.default_metrics,
        }
        for table in data["metrics"].values():
            if table["combine"] is None:
                del table["combine"]
        data["metrics"] = [list(item) for item in data["metrics"].items()]  # Their order is stored.
        return dict(item for item in _flatten(data) if item not in _IMPLIED)

    def changes_from(self, stored: dict[str, Any]) -> dict[str, str]:
        """Words on each key that differs from a fingerprint."""
        now = self.fingerprint()
        return {
            key: f"{key} was {stored.get(key)!r:.60} and is now {now.get(key)!r:.60}"
            for key in stored | now
            if now.get(key) != stored.get(key)
            and not (key == "sampler" and self._splits_as(stored))
        }

    def _splits_as(self, stored: dict[str, Any]) -> bool:
        """Whether a sampler that is written otherwise gives the same weights."""
        try:
            designs = [
                Design.of(e)
                for e in (self.experiment, revised(self.experiment, sampler=stored["sampler"]))
            ]
        except ConfigError:
            return False
        ours, theirs = (design.weights.tolist() for design in designs)
        return not any(d.adaptive for d in designs) and all(map(math.isclose, ours, theirs))


def check_exposure(key: str, share: float) -> None:
    require(
        share == 0 or MIN_EXPOSURE <= share <= 1,
        f"{key} is the share of the units that enter: 0, or from 0.0001 to 1. For 10%, write 0.1.",
    )


def _check_default(key: str, value: float | None, measure: Experiment) -> None:
    low, high = measure.reward_range if measure.threshold is None else UNBOUNDED
    require(
        value is None or low <= value <= high,
        f"service.{key} must lie inside reward_range [{low:g}, {high:g}].",
    )


def _flatten(data: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if key in ("regimes", "paper", "service", "calendar"):
            yield from ((f"{key}.{inner}", item) for inner, item in value.items())
        else:
            yield key, value
