"""Printing results as the Markdown that the docs hold."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n")
    for row in (headings, ["---", *["--:"] * (len(headings) - 1)], *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def main(parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    chosen = sys.argv[1:] or list(parts)
    if not set(chosen) <= set(parts):
        sys.exit(f"Choose from: {', '.join(parts)}")
    for name in chosen:
        parts[name]()
