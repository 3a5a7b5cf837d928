"""Counting files, lines and statements."""

import ast
import io
import tokenize
from collections import Counter
from pathlib import Path

from ..checkout import Checkout
from ..report import table

PACKAGES = ("pslb_stream", "adapters/pslb_adapters", "adapters/pslb")
_COUNTS = ("files", "lines", "lines of logic", "statements")


def source_files(checkout: Checkout, package: str) -> list[Path]:
    return sorted((checkout.root / package).rglob("*.py"))


def count(source: str) -> Counter[str]:
    """Count one file. Docstrings, comments and blank lines are no logic and no statements."""
    statements = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.stmt)]
    docstrings = [node for node in statements if _is_docstring(node)]
    logic: set[int] = set()
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        if token.type != tokenize.COMMENT and token.string.strip():
            logic.update(range(token.start[0], token.end[0] + 1))
    for node in docstrings:
        logic.difference_update(range(node.lineno, node.end_lineno + 1))
    counts = 1, len(source.splitlines()), len(logic), len(statements) - len(docstrings)
    return Counter(dict(zip(_COUNTS, counts, strict=True)))


def report(checkout: Checkout) -> None:
    totals: dict[str, Counter[str]] = {}
    for package in PACKAGES:
        sources = (path.read_text("utf-8") for path in source_files(checkout, package))
        totals[f"`{package}`"] = sum(map(count, sources), Counter())
    totals["all"] = sum(totals.values(), Counter())
    rows = ([name, *(f"{total[key]:,}" for key in _COUNTS)] for name, total in totals.items())
    table("Python source, without tests and benchmarks", ["package", *_COUNTS], rows)


def _is_docstring(node: ast.stmt) -> bool:
    match node:
        case ast.Expr(ast.Constant(str())):
            return True
    return False
