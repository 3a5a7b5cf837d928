"""From replay's options, as flags, keywords or keys of a file, to the settings of one run."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import msgspec

from pslb_stream.support.config import suggest

from ..errors import InputError
from ..formats.experiment_file import read_toml
from ..formats.flags import check_outputs, key_value, with_metrics
from ..logs.options import (
    FILE_KEYS,
    KEYWORDS,
    OPTIONS,
    ExperimentOptions,
    LogOptions,
    ReplayOption,
)

# These options take a pair of columns, which a flag writes with a comma between them.
_PAIRS = ("time", "unit")


@dataclass(frozen=True)
class ReplaySettings:
    """How to read a log, and what is `declared` about its experiment, as the keys of a file."""

    options: LogOptions
    declared: dict[str, Any]
    # The file that mistakes in `declared` are blamed on.
    config: Path | None
    report: Path | None


def replay_settings(
    logs: Sequence[Any], given: Mapping[str, Any], candidate: str | None = None
) -> ReplaySettings:
    """Combine the options that were `given` with those saved in the file that `config` names.

    The given ones override the file's `[replay]` table, and both override its other keys.
    """
    config = given.get("config")
    path = config if isinstance(config, Path) else None
    file = read_toml(path) if path else dict(config or {})
    # A file that only saves options means what those options mean without a file.
    as_served = config is not None and file.keys() != {"replay"}
    values = _read_replay_table(file.pop("replay", {}), path) | dict(given)

    def values_of(group: type) -> dict[str, Any]:
        return {name: value for name, value in values.items() if OPTIONS[name].group is group}

    options = replace(LogOptions(**values_of(LogOptions)), candidate=candidate, as_served=as_served)
    report = values.get("report")
    inputs = (*logs, *options.outcomes, path, options.features)
    check_outputs(
        [report, options.bad_rows],
        [os.fspath(each) for each in inputs if isinstance(each, str | os.PathLike)],
    )
    declared = with_options(file, ExperimentOptions(**values_of(ExperimentOptions)))
    return ReplaySettings(options, declared, path, report)


def with_options(file: Mapping[str, Any], options: ExperimentOptions) -> dict[str, Any]:
    """Return an experiment file's keys, overridden by the options that are set.

    A table of the wrong type is left as it is, for the experiment to refuse.
    """
    declared = dict(file)
    for name, value in vars(options).items():
        option = OPTIONS[name]
        if option.default is None and value is not None:
            table, _, key = str(option.key).rpartition(".")
            value = key_value(key, value, option.flag)
            if not table:
                declared[key] = value
            elif isinstance(declared.setdefault(table, {}), dict):
                declared[table] = declared[table] | {key: value}
    # Switches and repeatable options add to what the file has.
    declared = with_metrics(declared, options.guardrail, options.show)
    if options.cap:
        if "reward_range" not in declared:
            raise InputError("--cap needs the range to cap to. Pass --reward-range LOW HIGH.")
        declared["out_of_range"] = "cap"
    if options.accept and isinstance(accepted := declared.get("accept_warnings", []), list):
        declared["accept_warnings"] = [*accepted, *options.accept]
    return declared


def read_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keywords of `analyze`, and return those that are not None in their own types."""
    values: dict[str, Any] = {}
    for name, value in keywords.items():
        if name not in KEYWORDS:
            raise InputError(f"analyze has no keyword {name!r}. {suggest(name, KEYWORDS)}")
        if value is None:
            continue
        if name == "outcomes":
            values[name] = tuple(as_tables(value))
        elif name == "config" and isinstance(value, Mapping):
            values[name] = value
        else:
            values[name] = _converted(KEYWORDS[name], value, "A keyword of analyze")
    return values


def as_tables(tables: Any) -> list[Any]:
    """Return one table, or several, as a list. A list of mappings is one table, of records."""
    if tables is None:
        return []
    if isinstance(tables, list | tuple) and not (tables and isinstance(tables[0], Mapping)):
        return list(tables)
    return [tables]


def _read_replay_table(table: Any, path: Path | None) -> dict[str, Any]:
    """Check a `[replay]` table, and return its values with paths taken from the file's folder."""
    source = f"{path}: " if path else ""
    if not isinstance(table, Mapping):
        raise InputError(f"{source}replay must be a table. Write [replay], and its keys below it.")
    folder = path.parent if path else Path()
    values = {}
    for name, written in table.items():
        if name not in FILE_KEYS:
            raise InputError(
                f"{source}[replay] has no key {name!r}. {suggest(str(name), FILE_KEYS)}"
            )
        value = _converted(FILE_KEYS[name], written, f"{source}A key of [replay]")
        if name == "outcomes":
            value = tuple(each if each == "-" else str(folder / each) for each in value)
        elif isinstance(value, Path):
            value = folder / value
        values[name] = value
    return values


def _converted(option: ReplayOption, value: Any, subject: str) -> Any:
    """Return a value from Python or TOML in the option's type. `subject` begins the error."""
    kind = option.type
    if option.repeatable:
        kind = tuple[str, ...]
    elif Path in option.alternatives:
        kind = str
    elif option.choices and option.key:
        kind = str  # The experiment checks its own keys, and raises a ConfigError.
    try:
        converted = msgspec.convert(_as_written(option, _builtin(value)), kind)
    except (msgspec.ValidationError, TypeError) as error:
        problem = str(error).partition(" - at ")[0]
        choices = f" Choose from: {', '.join(option.choices)}." if option.choices else ""
        raise InputError(
            f"{subject} has a wrong value: {problem} - at `{option.name}`.{choices}"
        ) from None
    return Path(converted) if Path in option.alternatives else converted


def _builtin(value: Any) -> Any:
    """Return NumPy's values as Python's, and durations, dates and paths as text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_builtin(item) for item in value]
    if isinstance(value, timedelta):
        days, rest = divmod(value.total_seconds(), 86_400)
        return f"{value.total_seconds():.3f}s" if rest else f"{days:.0f}d"
    return str(value) if isinstance(value, date | os.PathLike) else value


def _as_written(option: ReplayOption, value: Any) -> Any:
    """Turn the conveniences of Python and TOML into what the option's flag would have."""
    if option.name == "guardrail" and isinstance(value, dict):
        return [name if limit is None else f"{name}={limit}" for name, limit in value.items()]
    if option.name in _PAIRS and isinstance(value, list):
        return ",".join(map(str, value))
    if option.repeatable:
        return [value] if isinstance(value, str) else value
    if option.metavar in ("COL", "ARM") and isinstance(value, int):
        return str(value)
    return value
