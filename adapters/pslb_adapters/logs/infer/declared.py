"""What the declarations come to before the log has been read."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pslb_stream import Experiment
from pslb_stream.spec.experiment import with_amounts
from pslb_stream.spec.metrics import Metric, metrics_of
from pslb_stream.support.names import lower_is_better

from ...errors import InputError
from ...formats.csv_log import EXPORTED_TIME
from ...ingest.names import KnownNames
from ..commentary import Commentary
from ..names import ANY, metric_role, plain
from ..options import LogOptions
from ..parts import LogPart
from ..reader import METRIC_NAME
from ..roles.layout import LogLayout
from ..roles.rewards import named_rewards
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
    if options.as_served and experiment.calendar is None and not options.steering:
        # The service took its events in the order of the export, whatever their times.
        options = dataclasses.replace(options, passed_over=(EXPORTED_TIME,))
    table = (part.outcomes or part.tables)[0]
    joins_on_unit = part.outcomes and "unit" in table.header and "unit" in part.tables[0].header
    if joins_on_unit and options.as_served and options.unit is None:
        options = dataclasses.replace(options, unit="unit")
    row_per_metric = False
    if part.outcomes or options.unit:
        reward = options.reward or _stated_column(table, declared)
        options = dataclasses.replace(options, reward=reward)
        row_per_metric = _has_row_per_metric(part, options, experiment, declared)
    if row_per_metric:
        reward = options.reward or _values_of(table, declared)
        options = dataclasses.replace(options, reward=reward, metrics=())

    layout = LogLayout(part.tables, part.outcomes, options, part.known)
    guessed_conversions = options.reward is None and _reward_column(layout) == ANY
    if guessed_conversions and _declares_amounts(declared):
        options = dataclasses.replace(options, reward=_amount_column(table, options.metric))
        layout = LogLayout(part.tables, part.outcomes, options, part.known)
    roles = layout.outcomes or layout.log
    columns = roles.columns
    roles.row_per_metric = row_per_metric and layout.kind == "units"
    if roles.row_per_metric and "metric" in table.header:
        columns[METRIC_NAME] = "metric"
    has_spare_id = "id" in table.header and "id" not in columns.values()
    # Among other events, such a column may only number the rows. An outcome's id is its unit's own.
    has_service_keys = (columns["arm"], columns["reward"]) in (
        ("arm", "reward"),
        ("arm", options.metric),
    )
    is_id = has_spare_id and (has_service_keys or layout.kind == "units")
    if "service" in declared and options.id is None and is_id:
        columns["id"] = "id"
        commentary.note(
            "As in the service, a row whose id has come before is a repeat (--id none)."
        )
    return layout


def with_service_defaults(declared: Mapping[str, Any], layout: LogLayout) -> dict[str, Any]:
    """Fill in what the service would assume, if the file has a `[service]` table.

    A reward's column that has none of the service's keys may measure something else, so its range
    and goal are still inferred.
    """
    if "service" not in declared or layout.kind == "totals":
        return dict(declared)
    metric = str(declared.get("metric", "reward"))
    defaults: dict[str, Any] = {"sampler": "g-optimal"}
    if plain(_reward_column(layout)) in ("reward", "value", plain(metric)):
        defaults["goal"] = "min" if lower_is_better(metric) else "max"
        if "duration" not in declared:  # With one, the service takes any value.
            defaults["reward_range"] = [0, 1]
    return defaults | dict(declared)


def _reward_column(layout: LogLayout) -> str:
    return (layout.outcomes or layout.log).columns["reward"]


def _stated_column(table: LogTable, declared: Mapping[str, Any]) -> str | None:
    """Return the column of numbers that has the main metric's name, or else the service's key."""
    numbers = {plain(column.name): column.name for column in table.sample if column.measured}
    if plain(str(declared.get("metric", ""))) in numbers:
        return numbers[plain(str(declared["metric"]))]
    return "value" if "service" in declared and "value" in table.header else None


def _has_row_per_metric(
    part: LogPart, options: LogOptions, experiment: Experiment, declared: Mapping[str, Any]
) -> bool:
    """Return whether each row of outcomes reports one of the file's metrics.

    A column "metric" says which. The service's outcomes may all leave it out, and are then the
    main metric's.
    """
    if not options.as_served or options.by == "metric":
        return False
    table = (part.outcomes or part.tables)[0]
    column = next((column for column in table.sample if column.name == "metric"), None)
    if column is None:
        one_value = options.reward == "value" and set(experiment.metrics).isdisjoint(table.header)
        return "service" in declared and bool(part.outcomes) and one_value
    names = KnownNames([experiment.metric, *experiment.metrics])
    names_a_metric = any(names.find(text) is not None for text in column.filled)
    takes_a_column = options.reward is None or options.reward in table.header
    return takes_a_column and (names_a_metric or not column.present.all())


def _values_of(table: LogTable, declared: Mapping[str, Any]) -> str:
    """Return the column of values in a table with a row for each metric."""
    if "value" in table.header:
        return "value"
    tables = [declared, *declared.get("metrics", {}).values()]
    return _amount_column(table, None) if any(map(_declares_amounts, tables)) else ANY


def _declares_amounts(keys: Mapping[str, Any]) -> bool:
    """Return whether a metric's keys show that its values are more than a yes or a no."""
    return keys.get("threshold") is not None or list(keys.get("reward_range", [0, 1])) != [0, 1]


def _amount_column(table: LogTable, metric: str | None) -> str:
    """Return the one column of a table of outcomes that is named like an amount, or ask."""
    amounts = [column.name for column in named_rewards(table.sample, metric) if column.measured]
    if len(amounts) != 1:
        raise InputError(
            f"The experiment measures amounts, but it is not clear which column of {table.name} "
            "has them. Name it with --reward, or count conversions with --reward @any."
        )
    return amounts[0]


def _with_stand_ins(table: Any) -> Any:
    """Complete a metric's table. One that is malformed is left for the validation to name."""
    bounds = table.get("reward_range", [1]) if isinstance(table, dict) else None
    if not isinstance(bounds, list) or not bounds:
        return table
    return {"reward_range": ANY_RANGE, "baseline": bounds[-1]} | table
