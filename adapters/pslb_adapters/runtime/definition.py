"""An experiment as the service runs it, and which changes to it would void its evidence."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec

from pslb_stream import ConfigError, Experiment
from pslb_stream.design import Design
from pslb_stream.spec.attribution import AttributionPolicy
from pslb_stream.spec.experiment import control_of, revised, split_without

from ..ingest.settings import ServiceSettings

# Keys that came after format 1 stay out of a fingerprint while they have the value that it implied.
_IMPLIED: dict[str, Any] = {
    "out_of_range": "reject",
    "control": None,
    "harm": None,
    "metric": "reward",
    "threshold": None,
    "intervals": "exact",
    "metrics": [],
    "duration": None,
    "service.combine": "first",
    "service.default_metrics": {},
    "service.enrol": "assignment",
    "service.several_arms": "first",
    "service.late_outcomes": "hold",
    "service.repeated_outcomes": "hold",
}
_SERVICE = "service."


@dataclass(frozen=True)
class Definition:
    """An experiment file: the experiment, and its `[service]` table."""

    experiment: Experiment
    settings: ServiceSettings

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Definition":
        """Return the definition in a file's keys, or raise a `ConfigError`."""
        experiment = Experiment.from_dict(data)
        Design.of(experiment)  # It refuses a duration that cannot be converted.
        settings = ServiceSettings.of_file(data)
        settings.policy(experiment)  # It refuses a default that does not fit its metric.
        return cls(experiment, settings)

    @classmethod
    def recovered(cls, experiment: Experiment, fingerprint: dict[str, Any]) -> "Definition":
        """Return a definition whose file is gone, as far as the results depend on it."""
        service = {
            key.removeprefix(_SERVICE): value
            for key, value in fingerprint.items()
            if key.startswith(_SERVICE)
        }
        return cls.from_dict(experiment.to_dict() | {"service": service})

    def to_dict(self) -> dict[str, Any]:
        """Return every key with its value, in the form that `from_dict` reads."""
        return self.experiment.to_dict() | {"service": msgspec.to_builtins(self.settings)}

    @cached_property
    def policy(self) -> AttributionPolicy:
        """How exposures and outcomes become events."""
        return self.settings.policy(self.experiment)

    @property
    def tolerated_disorder(self) -> float:
        """By how many seconds events may be out of order and still find their period open."""
        calendar = self.experiment.calendar
        by_periods = self.experiment.target == "long-run"
        if self.experiment.duration is not None:
            by_periods = isinstance(self.experiment.duration, str)
        if calendar is None or not by_periods:
            return 0.0
        return calendar.seconds + calendar.lateness_seconds

    def without(self, dropped: Collection[str]) -> "Definition":
        """Return the definition with only the other arms, unless that leaves fewer than two."""
        experiment = self.experiment
        split = split_without(experiment, dropped)
        if not 2 <= len(split["arms"]) < len(experiment.names):
            return self
        smaller = revised(experiment, **split, control=control_of(experiment))
        return Definition(smaller, self.settings)

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """Everything that the stored statistics depend on, by dotted key."""
        design, keys = Design.of(self.experiment), self.experiment.to_dict()
        del keys["events_per_day"], keys["accept_warnings"]
        if schedule := design.schedule:
            keys["calendar"] = {
                "period": schedule.length,
                "cycle": schedule.length * schedule.slots,
                "timezone": str(schedule.zone),
                "full_weight": schedule.full_weight,
                "lateness": schedule.lateness,
            }
        else:  # Only the calendar rule is tuned to the baseline.
            del keys["calendar"], keys["baseline"]
        keys["regimes"] |= {"max_length": design.max_length, "min_length": design.min_length}
        keys["min_events"] = design.min_events
        if design.plan and schedule and design.plan.events is None:
            keys["duration"] = f"{design.plan.steps} {schedule.unit}s"
        # Tables become lists of pairs where the order of their entries is stored.
        if isinstance(keys["arms"], dict):
            keys["arms"] = [list(pair) for pair in keys["arms"].items()]
        for table in keys["metrics"].values():
            if table["combine"] is None:
                del table["combine"]
        keys["metrics"] = [list(pair) for pair in keys["metrics"].items()]
        keys["service"] = msgspec.to_builtins(self.settings)

        flat = flatten(keys)
        flat = {k: v for k, v in flat.items() if k in _IMPLIED or not k.startswith(_SERVICE)}
        flat["service.attribution_window"] = self.settings.window
        flat["service.default_reward"] = self.policy.metrics[self.experiment.metric].default
        return {k: v for k, v in flat.items() if k not in _IMPLIED or v != _IMPLIED[k]}

    def changes_from(self, stored: dict[str, Any]) -> dict[str, str]:
        """Return, by key, a few words on each difference from a stored fingerprint."""
        now = self.fingerprint
        return {
            key: f"{key} was {stored.get(key)!r:.60} and is now {now.get(key)!r:.60}"
            for key in stored | now
            if now.get(key) != stored.get(key)
            and not (key == "sampler" and self._splits_like(stored["sampler"]))
        }

    def _splits_like(self, sampler: Any) -> bool:
        """Return whether a sampler that is written otherwise gives the same weights."""
        try:
            theirs = Design.of(revised(self.experiment, sampler=sampler))
        except ConfigError:
            return False
        ours = Design.of(self.experiment)
        if ours.adaptive or theirs.adaptive:
            return False
        return all(map(math.isclose, ours.weights.tolist(), theirs.weights.tolist()))


def flatten(keys: dict[str, Any]) -> dict[str, Any]:
    """Return an experiment's keys with those of fixed tables dotted, as in "service.combine"."""
    flat: dict[str, Any] = {}
    for key, value in keys.items():
        if key in ("regimes", "paper", "service", "calendar") and value is not None:
            flat |= {f"{key}.{inner}": item for inner, item in value.items()}
        else:
            flat[key] = value
    return flat
