"""From replay's flags, by keyword, to how a log is read and what is declared about it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..formats.experiment_file import read_toml
from ..formats.flags import with_flags, with_metrics
from ..formats.outputs import check_outputs
from ..logs.options import LogOptions

# Flags that are the experiment's keys, and flags that are the log's options, under their own names.
_KEYS = (
    "epsilon", "delta", "max_gap", "mean_range", "reward_range", "goal", "target", "rules",
    "tracker", "baseline", "period", "cycle", "timezone", "events_per_day", "control", "threshold",
    "harm", "intervals",
)  # fmt: skip
_OPTIONS = (
    "arm", "reward", "time", "propensity", "id", "encoding", "decimal", "date_order", "features",
    "bad_rows", "strict", "follow", "missing_reward", "count", "squares", "reward_is", "running",
    "unit", "per_unit", "window", "as_of", "exposure", "outcome_time", "where", "by",
    "several_arms", "late_outcomes", "repeated_outcomes",
)  # fmt: skip


def log_settings(
    logs: Sequence[Any], flags: Mapping[str, Any], candidate: str | None = None
) -> tuple[LogOptions, dict[str, Any]]:
    config, outcomes = flags["config"], tuple(flags["outcomes"] or ())
    inputs = (*logs, *outcomes, config, flags["features"])
    paths = [os.fspath(path) for path in inputs if isinstance(path, str | os.PathLike)]
    check_outputs([flags["report"], flags["bad_rows"]], paths)
    declared = with_flags(
        dict(config) if isinstance(config, Mapping) else read_toml(config) if config else {},
        **{key: flags[key] for key in _KEYS},
        max_length=flags["max_regime"],
        sampler=flags["split"],
        out_of_range="cap" if flags["cap"] else None,
    )
    declared = with_metrics(declared, flags["guardrail"] or [], flags["show"] or [])
    if flags["cap"] and "reward_range" not in declared:
        raise InputError("--cap needs the range to cap to. Pass --reward-range LOW HIGH.")
    if flags["accept"] and isinstance(accepted := declared.get("accept_warnings", []), list):
        declared["accept_warnings"] = [*accepted, *flags["accept"]]
    options = LogOptions(
        **{key: flags[key] for key in _OPTIONS},
        outcomes=outcomes,
        sheet=tuple(flags["sheet"] or ()),
        steering=tuple(flags["steering"] or ()),
        candidate=candidate,
        as_served=config is not None,
    )
    return options, declared
