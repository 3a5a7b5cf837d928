"""The keywords of `analyze`, which are the flags of `pslb replay` as Python writes them."""

import os
from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Literal

import msgspec

from pslb_adapters.errors import InputError
from pslb_stream.support.config import suggest

Text = str | None
Amount = float | str | None
Range = tuple[float, float] | None


class Keywords(msgspec.Struct):
    """Without `config` and `outcomes`, which may be tables."""

    arm: Text = None
    reward: Text = None
    time: Text = None
    propensity: Text = None
    id: Text = None
    count: Text = None
    squares: Text = None
    reward_is: Literal["sum", "mean", "percent"] | None = None
    running: bool | None = None
    unit: Text = None
    per_unit: Literal["sum", "max", "mean", "first"] | None = None
    window: Text = None
    as_of: Text = None
    exposure: Text = None
    several_arms: Literal["first", "exclude"] | None = None
    late_outcomes: Literal["hold", "ignore"] | None = None
    repeated_outcomes: Literal["hold", "ignore"] | None = None
    steering: list[str] | None = None
    outcome_time: Text = None
    where: Text = None
    by: Text = None
    sheet: list[str] | None = None
    control: Text = None
    guardrail: list[str] | None = None
    show: list[str] | None = None
    threshold: float | None = None
    harm: Amount = None
    intervals: Text = None
    epsilon: Amount = None
    delta: float | None = None
    baseline: float | None = None
    period: Text = None
    cycle: Text = None
    timezone: Text = None
    events_per_day: float | None = None
    max_regime: int | str | None = None
    max_gap: Amount = None
    mean_range: Range = None
    reward_range: Range = None
    cap: bool = False
    accept: list[str] | None = None
    goal: Text = None
    target: Text = None
    rules: str | list[str] | None = None
    tracker: Text = None
    split: str | list[float] | dict[str, float] | None = None
    features: Text = None
    encoding: Text = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    missing_reward: float | None = None
    bad_rows: Text = None
    strict: bool = False
    report: Text = None


KNOWN = (*Keywords.__struct_fields__, "config", "outcomes")
_LISTS = ("sheet", "guardrail", "show", "accept", "steering")
_NAMES = ("arm", "reward", "time", "propensity", "id", "count", "squares", "unit", "by", "control")


def as_list(tables: Any) -> list[Any]:
    """A list of mappings is one table, of records."""
    several = isinstance(tables, list | tuple) and not (tables and isinstance(tables[0], Mapping))
    return list(tables) if several else [] if tables is None else [tables]


def read_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    for key in given.keys() - set(KNOWN):
        raise InputError(f"analyze has no keyword {key!r}. {suggest(key, KNOWN)}")
    try:
        plain = {key: _plain(key, given[key]) for key in given.keys() - {"config", "outcomes"}}
        flags = msgspec.structs.asdict(msgspec.convert(plain, Keywords))
    except (msgspec.ValidationError, TypeError) as error:
        raise InputError(
            f"A keyword of analyze has a wrong value: {error}.".replace("$.", "")
        ) from None
    config = given.get("config")
    return flags | {
        **{key: flags[key] and Path(flags[key]) for key in ("features", "bad_rows", "report")},
        "config": config if config is None or isinstance(config, Mapping) else Path(config),
        "outcomes": as_list(given.get("outcomes")),
        "follow": False,
    }


def _plain(key: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        pairs = {str(name): _plain("", amount) for name, amount in value.items()}
        return (
            [f"{name}={amount}" for name, amount in pairs.items()] if key == "guardrail" else pairs
        )
    if isinstance(value, timedelta):
        days, rest = divmod(value.total_seconds(), 86_400)
        return f"{value.total_seconds():.3f}s" if rest else f"{days:.0f}d"
    if isinstance(value, date | os.PathLike) or (key in _NAMES and isinstance(value, int)):
        return str(value)
    if isinstance(value, list | tuple):
        return (
            ",".join(map(str, value)) if key in ("time", "unit") else [_plain("", v) for v in value]
        )
    return [value] if key in _LISTS and isinstance(value, str) else value
