"""The attribution policy of a replay, from the file's `[service]` table, the flags and the log."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from pslb_stream import Experiment
from pslb_stream.spec.attribution import AttributionPolicy, MetricAttribution
from pslb_stream.support.config import seconds
from pslb_stream.support.names import lower_is_better

from ...errors import InputError
from ...ingest.settings import ServiceSettings
from ..commentary import Commentary
from ..loading import SpooledTable
from ..options import LogOptions
from .declared import ANY_RANGE, provisional_experiment

# Lower is better for these, and yet they add up.
_COSTS = ("cost", "refund", "error", "loss")


def infer_policy(
    declared: Mapping[str, Any], options: LogOptions, outcomes: SpooledTable, commentary: Commentary
) -> AttributionPolicy:
    """Return the service's policy if the file has a `[service]` table, and otherwise one that suits
    the log. Flags override either."""
    experiment = provisional_experiment(declared)
    if "service" in declared:
        policy = _service_policy(ServiceSettings.of_file(declared), experiment)
        return _with_flags(_with_rates(policy, outcomes), options)
    policy = guess_policy(experiment, options, outcomes)
    if options.as_served and policy != _service_policy(ServiceSettings(), experiment):
        commentary.note(
            "The service would use another policy with this file: a window of 1h, the first "
            "outcome, and a user's first arm. A [service] table gives both the same."
        )
    return policy


def guess_policy(
    experiment: Experiment, options: LogOptions, outcomes: SpooledTable
) -> AttributionPolicy:
    """Return the policy for a log that no service stands behind, with the flags applied."""
    metrics = {}
    for role, metric in outcomes.reader.metrics.items():
        stated = options.per_unit if role == "reward" else experiment.metrics[metric.name].combine
        metrics[metric.name] = MetricAttribution(
            metric,
            combine=stated or _guess_combine(outcomes, role, metric.name),
            repeated_outcomes="ignore",
        )
    return _with_flags(AttributionPolicy(metrics, several_arms="exclude"), options)


def without_window(policy: AttributionPolicy) -> AttributionPolicy:
    """Return the policy under which every outcome after the exposure counts."""
    metrics = {n: dataclasses.replace(each, window=math.inf) for n, each in policy.metrics.items()}
    return dataclasses.replace(policy, metrics=metrics)


def _service_policy(settings: ServiceSettings, experiment: Experiment) -> AttributionPolicy:
    if experiment.reward_range == ANY_RANGE and settings.default_reward is None:
        # The service's default may be an end of the range, and this range has none yet.
        settings = replace(settings, default_reward=0.0)
    return settings.policy(experiment)


def _with_rates(policy: AttributionPolicy, outcomes: SpooledTable) -> AttributionPolicy:
    """Give the service's default range, 0 to 1, to each metric that declares none and fits it."""
    metrics = dict(policy.metrics)
    for role, metric in outcomes.reader.metrics.items():
        each = metrics[metric.name]
        if each.metric.reward_range != ANY_RANGE or each.metric.intervals != "exact":
            continue
        columns = (np.nan_to_num(chunk[role], posinf=0) for chunk in outcomes.chunks())
        if 0 <= each.default <= 1 and all(((v >= 0) & (v <= 1)).all() for v in columns):
            rate = dataclasses.replace(each.metric, reward_range=(0.0, 1.0))
            metrics[metric.name] = dataclasses.replace(each, metric=rate)
    return dataclasses.replace(policy, metrics=metrics)


def _with_flags(policy: AttributionPolicy, options: LogOptions) -> AttributionPolicy:
    """Apply the flags that were given. `--per-unit` concerns only the main metric."""
    metrics = {}
    for name, each in policy.metrics.items():
        default = options.missing_reward
        if default is not None and each.metric.role == "main" and not each.metric.caps:
            low, high = each.metric.reported_range
            if not low <= default <= high:
                raise InputError(f"--missing-reward must lie in the range, {low:g} to {high:g}.")
        flags: dict[str, Any] = {
            "window": None if options.window is None else seconds(options.window, "--window"),
            "combine": options.per_unit if each.metric.role == "main" else None,
            "default": default,
            "late_outcomes": options.late_outcomes,
            "repeated_outcomes": options.repeated_outcomes,
        }
        given = {key: value for key, value in flags.items() if value is not None}
        metrics[name] = dataclasses.replace(each, **given)
    return AttributionPolicy(metrics, options.several_arms or policy.several_arms)


def _guess_combine(outcomes: SpooledTable, role: str, metric_name: str) -> str:
    """Return "max" for whether a unit converted, "mean" for how slow it was, and else "sum"."""
    columns = (np.nan_to_num(chunk[role], posinf=0) for chunk in outcomes.chunks())
    if all(((values == 0) | (values == 1)).all() for values in columns):
        return "max"
    name = outcomes.reader.columns.get(role, metric_name)
    is_cost = any(word in name.casefold() for word in _COSTS)
    return "mean" if lower_is_better(name) and not is_cost else "sum"
