"""Reading the values of flags: amounts, lists, metrics, and the files to write."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pslb_stream.spec.declarations import ANY_HARM, NO_HARM
from pslb_stream.support.config import as_rate

from ..errors import InputError

_AMOUNT_KEYS = ("epsilon", "max_gap", "harm")


def key_value(key: str, value: Any, flag: str) -> Any:
    """Return the value of a flag as an experiment file has it under `key`.

    >>> key_value("sampler", "a=90,b=10", "--split"), key_value("max_length", "50_000", "")
    ({'a': 90.0, 'b': 10.0}, 50000)
    """
    if key in _AMOUNT_KEYS:
        return amount(value, flag)
    if not isinstance(value, str):
        return list(value) if isinstance(value, tuple) else value
    if key == "cycle" and value == "none":
        return None
    if key == "rules" and "," in value:
        return [rule.strip() for rule in value.split(",")]
    if key == "baseline":
        return as_rate(amount(value, flag), flag)
    if key in ("max_length", "duration"):
        digits = value.replace("_", "").replace(",", "")
        return int(digits) if digits.isdecimal() else value
    if key == "sampler" and any(character.isdigit() for character in value):
        return named_numbers(value.split(","), flag) if "=" in value else _numbers(value, flag)
    return value


def with_metrics(
    declared: dict[str, Any], guardrails: Sequence[str], shown: Sequence[str]
) -> dict[str, Any]:
    """Return an experiment's keys with the metrics of `--guardrail` and `--show` added.

    >>> with_metrics({}, ["latency>300:min=0.01"], [])
    {'metrics': {'latency': {'tolerance': 0.01, 'goal': 'min', 'threshold': 300.0}}}
    """
    tables = declared.get("metrics", {})
    seen = set()
    for flag, items in (("--guardrail", guardrails), ("--show", shown)):
        for item in items:
            column, table = _read_metric(item, flag)
            if column in seen:
                raise _invalid(flag, f"{column!r} is given twice. A column can be one metric.")
            seen.add(column)
            if isinstance(tables, dict) and isinstance(known := tables.get(column, {}), dict):
                shown_only = {} if known or "goal" not in table else {"tolerance": ANY_HARM}
                tables = tables | {column: shown_only | known | table}
    return declared | {"metrics": tables} if tables else declared


def amount(text: str | float, flag: str) -> float | str:
    """Return a number, or a percentage as it was written."""
    try:
        return text if "%" in str(text) else float(text)
    except ValueError:
        raise _invalid(flag, f"{text!r} is not a number or a percentage.") from None


def named_numbers(items: Sequence[str], flag: str) -> dict[str, float]:
    """Return the numbers of items such as "d=3", by their names."""
    parts = (item.rpartition("=") for item in items)
    return {name.strip(): _numbers(value, flag)[0] for name, _, value in parts}


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy an input."""
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(
                f"{path} would be overwritten while it is in use. Choose another name."
            )
        if path.is_dir():
            raise InputError(f"{path} cannot be written: it is a folder.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"{path} cannot be written: the folder {path.parent} does not exist.")
        taken.append(path.resolve())


def _read_metric(item: str, flag: str) -> tuple[str, dict[str, Any]]:
    """Split COLUMN[>THRESHOLD][:GOAL][=TOLERANCE] into the column and its metric's table."""
    table: dict[str, Any] = {}
    if flag == "--guardrail":
        item, _, tolerance = item.rpartition("=") if "=" in item else (item, "", NO_HARM)
        if not item:
            raise _invalid(flag, "Write COLUMN or COLUMN=TOLERANCE, such as error=0.002.")
        table["tolerance"] = NO_HARM if tolerance == NO_HARM else amount(tolerance, flag)
    if item.endswith((":min", ":max")):
        item, _, table["goal"] = item.rpartition(":")
    if found := re.fullmatch(r"(.+)>\s*(-?[\d.]+)", item):
        item = found[1]
        table["threshold"] = _numbers(found[2], flag)[0]
    return item.strip(), table


def _numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise _invalid(flag, f"{text!r} is not a number, or numbers separated by commas.") from None


def _invalid(flag: str, problem: str) -> InputError:
    return InputError(f"Invalid value for {flag}: {problem}")
