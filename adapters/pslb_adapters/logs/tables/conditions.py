"""The SQL of `--where`: parsed by DuckDB, and allowed to name nothing but the log's columns."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from ...errors import InputError
from ..database import calculator

# A part of DuckDB's syntax tree, as JSON. One that has the key "class" is an expression.
Node = dict[str, Any]

_MOST_CHARACTERS = 100_000
_ORDERINGS = ("COMPARE_LESS", "COMPARE_GREATER", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN")
_REFUSED = {"SUBQUERY", "WINDOW", "STAR", "PARAMETER", "POSITIONAL_REFERENCE"}


class RowCondition:
    """A condition on one row, such as `country = 'DE'`.

    `columns` are the names in it. Those in `as_text` are tested against text, and not by order.
    `query` selects its truth for each row of the table `batch`, whose columns are c0, c1, ...
    """

    def __init__(self, tree: Node) -> None:
        tree = copy.deepcopy(tree)
        if any(node["class"] in _REFUSED for node in _expressions(tree)):
            raise InputError(
                "--where reads only the row at hand, so it can have no subquery or window. "
                "Write a condition such as: country = 'DE' AND revenue < 1000."
            )
        self.as_text = {
            _column_name(operand)
            for node in filter(_tests_text, _expressions(tree))
            for operand in _operands(node)
            if operand["class"] == "COLUMN_REF"
        }
        references = _column_references(tree)
        self.columns = list(dict.fromkeys(map(_column_name, references)))
        for reference in references:
            reference["column_names"] = [f"c{self.columns.index(_column_name(reference))}"]
        select = _parse("SELECT coalesce(CAST(x AS BOOLEAN), false) FROM batch")
        (placeholder,) = _column_references(select)
        placeholder.clear()
        placeholder.update(tree)
        self.query: str = _call("json_deserialize_sql", msgspec.json.encode(select).decode())


def conditions_of(text: str) -> Sequence[RowCondition]:
    """Return each part that AND joins by itself, since they may be about different tables."""
    if not 0 < len(text.strip()) <= _MOST_CHARACTERS:
        raise InputError(f"--where must have from 1 to {_MOST_CHARACTERS:,} characters.")
    parsed = _parse(f"SELECT ({text}\n)")
    select = parsed["statements"][0]["node"] if len(parsed.get("statements", ())) == 1 else {}
    selected = select.get("select_list", ())
    # The text must have added nothing to the statement, such as a FROM.
    bare = _parse("SELECT (1\n)")["statements"][0]["node"]
    if len(selected) != 1 or select | {"select_list": None} != bare | {"select_list": None}:
        raise InputError(
            f"--where is not one SQL condition: {parsed.get('error_message', repr(text[:80]))}. "
            "Put text in single quotes, and a name with spaces in double quotes."
        )
    parts = selected[0]["children"] if selected[0]["type"] == "CONJUNCTION_AND" else selected
    return [RowCondition(part) for part in parts]


def _tests_text(node: Node) -> bool:
    """Return whether an expression has a string as an operand, other than for a date or a bound."""
    has_string = any(each.get("literal", {}).get("kind") == "STRING" for each in _operands(node))
    takes_dates = str(node.get("function_name", "")).startswith(("date", "strftime", "time"))
    return has_string and not takes_dates and not node["type"].startswith(_ORDERINGS)


def _column_references(tree: Node) -> list[Node]:
    return [node for node in _expressions(tree) if node["class"] == "COLUMN_REF"]


def _column_name(reference: Node) -> str:
    return ".".join(reference["column_names"])


def _operands(part: Any) -> Iterator[Node]:
    """Yield the expressions directly inside a part of the syntax tree."""
    for inner in part.values() if isinstance(part, dict) else part:
        if isinstance(inner, dict) and "class" in inner:
            yield inner
        elif isinstance(inner, dict | list):
            yield from _operands(inner)


def _expressions(tree: Node) -> list[Node]:
    """Return all the expressions of a tree, outermost first."""
    found = [tree] if "class" in tree else list(_operands(tree))
    for node in found:  # The list grows as it is walked.
        found += _operands(node)
    return found


def _parse(sql: str) -> Node:
    parsed: Node = msgspec.json.decode(_call("json_serialize_sql", sql))
    return parsed


def _call(function: str, text: str) -> Any:
    with calculator() as db:
        return db.execute(f"SELECT {function}(?)", [text]).fetchall()[0][0]
