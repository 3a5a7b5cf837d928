"""What the declarations come to before the log has been read."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pslb_stream import Experiment
from pslb_stream.spec.experiment import with_amounts
from pslb_stream.spec.metrics import Metric, metrics_of
from pslb_stream.support.names import lower_is_better

from ...formats.csv_log import EXPORTED_TIME
from ..commentary import Commentary
from ..names import ANY, metric_role, plain
from ..options import LogOptions
from ..parts import LogPart
from ..reader import METRIC_NAME
from ..roles.layout import LogLayout
from ..tables.table import LogTable

# Stands in for a range that only the log can tell.
ANY_RANGE = (-1e29, 1e29)


def provisional_experiment(declared: Mapping[str, Any]) -> Experiment:
    """Return the declarations with stand-ins for the rest, so that a mistake shows at once."""
    keys = {"arms": ["a", "b"], "epsilon": 0.5, "reward_range": ANY_RANGE, **declared}
    if "calendar" in declared:
        keys.setdefault("events_per_day", 1)
    if "arms" not in declared:
        keys |= {"sampler": "g-optimal", "min_propensity": None, "control": None}
    if isinstance(tables := declared.get("metrics"), dict):
        keys["metrics"] = {name: _with_stand_ins(table) for name, table in tables.items()}
    # Any baseline will do to check a percentage.
    return Experiment.from_dict(with_amounts(keys, 1))


def metrics_by_role(experiment: Experiment) -> dict[str, Metric]:
    """Return the metrics, the main one first, under the names of their columns in a chunk."""
    main, *others = metrics_of(experiment).values()
    return {"reward": main} | {metric_role(metric.name): metric for metric in others}


def choose_layout(
    part: LogPart, options: LogOptions, declared: Mapping[str, Any], commentary: Commentary
) -> LogLayout:
    """Give the columns their roles. With an experiment file, the service's keys need no flags."""
    experiment = provisional_experiment(declared)
    options = dataclasses.replace(
        options, metric=declared.get("metric"), metrics=tuple(experiment.metrics)
    )
    if options.as_served and "calendar" not in declared:
        # The service took its events in the order of the export, whatever their times.
        options = dataclasses.replace(options, passed_over=(EXPORTED_TIME,))
    table = (part.outcomes or part.tables)[0]
    joins_on_unit = part.outcomes and "unit" in table.header and "unit" in part.tables[0].header
    if joins_on_unit and options.as_served and options.unit is None:
        options = dataclasses.replace(options, unit="unit")
    has_units = bool(part.outcomes or options.unit)
    row_per_metric = has_units and _has_row_per_metric(table, options, experiment)
    if row_per_metric:
        reward = "value" if "value" in table.header else ANY
        options = dataclasses.replace(options, reward=reward, metrics=())
    elif has_units and "service" in declared and "value" in table.header and not options.reward:
        options = dataclasses.replace(options, reward="value")

    layout = LogLayout(part.tables, part.outcomes, options, part.known)
    columns = (layout.outcomes or layout.log).columns
    if row_per_metric and layout.kind == "units":
        columns[METRIC_NAME] = "metric"
    has_spare_id = "id" in table.header and "id" not in columns.values()
    if "service" in declared and options.id is None and has_spare_id:
        columns["id"] = "id"
        commentary.note(
            "As in the service, a row whose id has come before is a repeat (--id none)."
        )
    return layout


def with_service_defaults(declared: Mapping[str, Any], layout: LogLayout) -> dict[str, Any]:
    """Fill in what the service would assume, where its file meets rows with its own keys.

    A column with another name may measure something else, so for that these are still inferred.
    """
    metric = str(declared.get("metric", "reward"))
    column = (layout.outcomes or layout.log).columns["reward"]
    has_service_keys = plain(column) in ("reward", "value", plain(metric))
    if "service" not in declared or layout.kind == "totals" or not has_service_keys:
        return dict(declared)
    goal = "min" if lower_is_better(metric) else "max"
    return {"reward_range": [0, 1], "goal": goal, "sampler": "g-optimal", **declared}


def _has_row_per_metric(table: LogTable, options: LogOptions, experiment: Experiment) -> bool:
    """Return whether a column "metric" says which of the file's metrics each row reports."""
    if not options.as_served or options.reward not in (None, "value") or options.by == "metric":
        return False
    names = {experiment.metric, *experiment.metrics}
    column = next((column for column in table.sample if column.name == "metric"), None)
    return column is not None and (not column.present.all() or not names.isdisjoint(column.filled))


def _with_stand_ins(table: Any) -> Any:
    """Complete a metric's table. One that is malformed is left for the validation to name."""
    bounds = table.get("reward_range", [1]) if isinstance(table, dict) else None
    if not isinstance(bounds, list) or not bounds:
        return table
    return {"reward_range": ANY_RANGE, "baseline": bounds[-1]} | table
