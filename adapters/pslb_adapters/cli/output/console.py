"""Showing results on standard output, and progress and logs on standard error.

rich is slow to import, so it is loaded only to draw a table, or for a terminal.
"""

import logging
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self, TextIO, TypeVar

import msgspec

from ...errors import as_flags

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

_AS_ASCII = str.maketrans({"→": "->", "─": "-", "┼": "+", "│": "|", "●": "o", "·": "."})
# With these in the environment, rich may take even a pipe for a terminal.
_TERMINAL_VARIABLES = ("FORCE_COLOR", "TTY_COMPATIBLE")


def printable(text: str) -> str:
    """Keep users' text from steering the terminal, or from failing on one that lacks a letter."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_AS_ASCII)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "", style: str = "", *, log: bool = False, wrap: bool = True) -> None:
    """Print a paragraph, on standard error if it is for the `log`.

    It is styled and wrapped on a terminal, and left as one plain line for other programs.
    """
    stream = sys.stderr if log else sys.stdout
    if not _may_be_terminal(stream):
        with _ending_if_closed(stream):
            print(printable(text), file=stream, flush=True)
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=log)
    console.print(Text(printable(text), style), soft_wrap=not (wrap and console.is_terminal))


def tell(text: str) -> None:
    """Print a remark that is no part of the result, on standard error."""
    say(text, "dim", log=True)


def print_json(value: Any) -> None:
    with _ending_if_closed(sys.stdout):
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
        sys.stdout.flush()


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1, last_words: int = 0
) -> None:
    """Print a table whose first `words` and `last_words` columns are text, and the rest numbers."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
    for position, heading in enumerate(headings):
        has_numbers = words <= position < len(headings) - last_words
        table.add_column(
            Text(printable(heading)), justify="right" if has_numbers else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=160)).print(table)


def command_with(flags: Mapping[str, str]) -> str:
    """Return the command that was run, with these flags added or put in place of its own."""
    replaced = {f"--{name.replace('_', '-')}" for name in flags}
    kept = []
    words = iter(sys.argv[1:])
    for word in words:
        if word in replaced:
            next(words, None)  # Its value.
        elif word.partition("=")[0] not in replaced:
            kept.append(word)
    return f"pslb {shlex.join(kept)} {as_flags(flags)}"


class ProgressBars:
    """Bars on standard error that vanish at the end. They are `shown` only on a terminal."""

    def __init__(self) -> None:
        self._progress = _rich_progress() if _may_be_terminal(sys.stderr) else None
        self.shown = self._progress is not None

    def __enter__(self) -> Self:
        if self._progress is not None:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        if self._progress is not None:
            self._progress.stop()

    def add(self, title: str, total: float | None) -> Callable[[float], None]:
        """Add a bar, and return a function that sets how much of the total is done."""
        progress = self._progress
        if progress is None:
            return lambda done: None
        task = progress.add_task(title, total=total)
        return lambda done: progress.update(task, completed=done)

    def track(self, items: Sequence[T], title: str) -> Iterator[T]:
        """Yield the items, and advance a bar after each."""
        show = self.add(title, len(items))
        for done, item in enumerate(items, 1):
            yield item
            show(done)


def start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("pslb").setLevel(logging.INFO)
    # The client logs every failed attempt to reconnect. pslb reports an outage once.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)


@contextmanager
def _ending_if_closed(stream: TextIO) -> Iterator[None]:
    """Exit quietly if the reader of a pipe has gone, as `head` does when it has enough."""
    try:
        yield
    except BrokenPipeError:
        # Otherwise Python would fail again when it flushes the stream at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise SystemExit(1) from None


def _may_be_terminal(stream: TextIO | None) -> bool:
    forced = any(name in os.environ for name in _TERMINAL_VARIABLES)
    return stream is None or stream.isatty() or forced


def _rich_progress() -> "Progress | None":
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        return None
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=True,
    )
