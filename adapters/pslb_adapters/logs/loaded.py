"""A log read to its present end, with its arms settled."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import numpy as np

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.arrays import Flags, Ints

from ..errors import InputError
from .arms import MAYBE_PLACEHOLDERS, MISSING, UNKNOWN, Arms, fold, natural, too_many_arms
from .names import NONE
from .reader import STRAY_ROWS, LogReader
from .spool import Chunk, Spool, pick
from .tables.table import POLL_SECONDS

_CONTROL = re.compile(r"control.*|ctrl|ctl|baseline|original|old|default|holdout|stable|off|a|0")


class LoadedLog:
    """`spool` holds the rows read so far. `incoming` yields the later ones of a followed file.

    `kept` has the code under which each of `names` was read.
    """

    def __init__(
        self, reader: LogReader, stack: ExitStack, on_read: Callable[[int], object]
    ) -> None:
        self.reader, self.incoming = reader, reader.chunks()
        self.spool = stack.enter_context(closing(Spool()))
        counts, found = self._load(on_read), reader.arms.names
        self.kept = list(range(len(found))) if reader.arms.closed else self._real_arms(counts)
        self.names, self.events = [found[code] for code in self.kept], int(counts[self.kept].sum())
        reader.arms = Arms(self.names)
        # The last is for MISSING.
        self._codes = np.array([UNKNOWN] * len(found) + [MISSING], np.int16)
        self._codes[self.kept] = np.arange(len(self.kept))

    def chunks(self) -> Iterator[Chunk]:
        """In the order of the files, with arms as indices into `names`, or MISSING."""
        for chunk in self.spool:
            other = chunk.pop("day_first", None)
            if other is not None and self.reader.times.day_first:
                chunk["time"] = other
            chunk["arm"] = self._codes.take(chunk["arm"])
            chunk = pick(chunk, chunk["arm"] != UNKNOWN) if UNKNOWN in self._codes else chunk
            if len(chunk["arm"]):
                yield chunk

    def _load(self, on_read: Callable[[int], object]) -> Ints:
        """Returns each arm's number of rows, or of events if the rows are totals."""
        reader, counts = self.reader, np.zeros(MAX_ARMS + 1, np.int64)
        for chunk in self.incoming:
            if chunk is not None:
                self.spool.append(chunk)
                counts += np.bincount(chunk["arm"] + 1, chunk.get("count"), MAX_ARMS + 1).astype(
                    int
                )
                on_read(reader.bytes_read)
            elif counts.any() and len(reader.arms.names) > 1:
                break
            else:
                time.sleep(POLL_SECONDS)
        if not counts[reader.columns["arm"] != NONE :].any():
            bad = "".join(
                f" {n.message} The first is {reader.bad.first!r}." for n in reader.bad.notices()
            )
            said = "".join(f" {note}" for note in reader.notes)
            table = (
                "The log has no usable events"
                if reader.columns["arm"] != NONE
                else "There are no usable outcomes"
            )
            raise InputError(f"{table}.{bad}{said} The columns used were: {self.columns}.")
        return counts[1 : 1 + len(reader.arms.names)]

    @property
    def columns(self) -> str:
        named = self.reader.columns.items()
        return ", ".join(
            f"{role} = {name}" for role, name in named if " " not in role and name != NONE
        )

    def _real_arms(self, counts: Ints) -> list[int]:
        """Sorted by name, and without those so rare that they must be typing errors."""
        reader, names, column = self.reader, self.reader.arms.names, self.reader.columns["arm"]
        if len(names) > 20 and counts.sum() < 2 * len(names):
            raise too_many_arms(column, f"{len(names)} values in {counts.sum()} rows")
        stray = (counts < STRAY_ROWS) & (counts < counts.max() / 50)
        stray &= "propensity" not in reader.columns
        rows = (row for code in np.flatnonzero(stray).tolist() for row in reader.first_rows[code])
        for file, line, text in sorted(rows):
            reader.bad.add(file, line, "unknown_arm", text)
        for code in np.flatnonzero(~stray).tolist():
            others = ~stray & (np.arange(len(names)) != code)
            if _is_placeholder(names[code], int(counts[code]), names, counts, others):
                stray[code] = True
                reader.bad.counts["placeholder_arm"] += int(counts[code])
                note = f"{names[code]!r} is taken to mean no arm, and left out."
                reader.notes[f"{note} If it is one, list the arms in a --config file."] = None
        kept = sorted(np.flatnonzero(~stray).tolist(), key=lambda code: natural(names[code]))
        if len(kept) < 2:
            said = "".join(f" {note}" for note in reader.notes)
            raise InputError(
                f"The column {column!r} has only one arm, {names[kept[0]]!r}, apart from any stray "
                f"rows, so there is nothing to compare. Check --arm.{said}"
            )
        return kept


def _is_placeholder(name: str, rows: int, names: list[str], counts: Ints, others: Flags) -> bool:
    """A "None" is a real arm if it has the share of one and nothing else looks like a control."""
    if fold(name) not in MAYBE_PLACEHOLDERS or others.sum() < 2:
        return False
    controlled = any(_CONTROL.fullmatch(fold(names[code])) for code in np.flatnonzero(others))
    return controlled or not 0.9 < rows / counts[others].mean() < 1.1
