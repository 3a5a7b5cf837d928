"""The first step of a replay: reading its tables to their present end, and settling the arms."""

import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np

from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.spec.metrics import Metric
from pslb_stream.support.arrays import Flags, Ints

from ..errors import InputError
from ..ingest.names import MAYBE_PLACEHOLDERS, fold
from .arms import MISSING, UNKNOWN, ArmCoder, natural, too_many_arms
from .bad_rows import BadRows
from .ledger import LossLedger
from .names import FILE, NONE
from .options import LogOptions
from .reader import STRAY_ROWS, LogReader, RowKind
from .roles.layout import LogLayout
from .spool import Chunk, Spool, keep
from .tables.table import POLL_SECONDS

# Is told how many bytes have been read.
Progress = Callable[[int], object]

_CONTROL = re.compile(r"control.*|ctrl|ctl|baseline|original|old|default|holdout|stable|off|a|0")
# A rare arm is a typing error if the largest has this many times its rows.
_STRAY_RATIO = 50


class SpooledTable:
    """The usable rows of some files that are alike, read once and kept on disk.

    `names` are the arms, and `codes` has the reader's code for each. `events` counts their rows,
    or the events in their totals.
    """

    def __init__(self, reader: LogReader, stack: ExitStack, on_read: Progress) -> None:
        self.reader = reader
        self._incoming = reader.chunks()
        self._end: int | None = None
        self.spool = stack.enter_context(closing(Spool()))
        counts = self._load(on_read)
        found = reader.arms.names
        self.codes = list(range(len(found))) if reader.arms.closed else self._real_arms(counts)
        self.names = [found[code] for code in self.codes]
        self.events = int(counts[self.codes].sum())
        reader.arms.close(strays=set(range(len(found))) - set(self.codes))
        # MISSING is -1, so as an index it finds the last entry.
        self._index_of_code = np.array([UNKNOWN] * len(found) + [MISSING], np.int16)
        self._index_of_code[self.codes] = np.arange(len(self.codes))

    @property
    def has_dates(self) -> bool:
        """Whether its rows have dates or times, as opposed to none or to mere step numbers."""
        return "time" in self.reader.columns and self.reader.times.is_calendar

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows in the files' order, with arms as indices into `names` or MISSING."""
        for chunk in map(self._settled, self.spool.chunks()):
            if len(chunk["arm"]):
                yield chunk

    def later_chunks(self) -> Iterator[Chunk | None]:
        """Yield the rows that a followed file gains, and None whenever it has no more for now."""
        for chunk in self._incoming:
            yield None if chunk is None else self._settled(chunk)

    def cut_off(self, end: int) -> int:
        """Leave out the rows from a time on, and return how many events they had."""
        before = self.events
        self._end = end
        self.events = sum(
            int(c["count"].sum()) if "count" in c else len(c["arm"]) for c in self.chunks()
        )
        if not self.events:
            raise InputError("The log has no rows from before the end that the steering states.")
        return before - self.events

    def describe_columns(self) -> str:
        named = self.reader.columns.items()
        # A log of past traffic that has no arms is read as if its files were one.
        unsaid = (NONE, FILE) if self.reader.options.past_traffic else (NONE,)
        return ", ".join(
            f"{role} = {name}" for role, name in named if " " not in role and name not in unsaid
        )

    def _settled(self, chunk: Chunk) -> Chunk:
        """Return a chunk with what only the whole log could show: its arms and its date order."""
        day_first = chunk.pop("day_first", None)
        if day_first is not None and self.reader.times.day_first:
            chunk["time"] = day_first
        if self.codes != list(range(len(self._index_of_code) - 1)):
            chunk["arm"] = self._index_of_code.take(chunk["arm"])
            chunk = keep(chunk, chunk["arm"] != UNKNOWN)
        return chunk if self._end is None else keep(chunk, chunk["time"] < self._end)

    def _load(self, on_read: Progress) -> Ints:
        """Fill the spool, and return each code's rows, or its events if they are totals."""
        reader = self.reader
        counts = np.zeros(MAX_ARMS + 1, np.int64)  # The first is of the rows with no arm.
        for chunk in self._incoming:
            if chunk is not None:
                self.spool.append(chunk)
                counts += np.bincount(chunk["arm"] + 1, chunk.get("count"), len(counts)).astype(int)
                on_read(reader.bytes_read)
            elif counts.any() and len(reader.arms.names) > 1:
                break
            else:
                time.sleep(POLL_SECONDS)
        if reader.columns["arm"] != NONE and not counts[1:].any():
            raise self._unusable("The log has no usable rows")
        if not counts.any():
            raise self._unusable("There are no usable outcomes")
        return counts[1 : 1 + len(reader.arms.names)]

    def _unusable(self, problem: str) -> InputError:
        bad_rows = self.reader.bad_rows
        quoted = [f"{f.message} The first is {bad_rows.first_row!r}." for f in bad_rows.listing()]
        columns = f"The columns used were: {self.describe_columns()}."
        return InputError(" ".join([f"{problem}.", *quoted, *self.reader.notes, columns]))

    def _real_arms(self, counts: Ints) -> list[int]:
        """Return the codes in the order of their names, without typing errors and placeholders."""
        reader = self.reader
        names, column = reader.arms.names, reader.columns["arm"]
        if len(names) > 20 and counts.sum() < 2 * len(names):
            raise too_many_arms(column, f"{len(names)} values in {counts.sum()} rows")
        stray = (counts < STRAY_ROWS) & (counts < counts.max() / _STRAY_RATIO)
        stray &= "propensity" not in reader.columns
        rows = (row for code in np.flatnonzero(stray).tolist() for row in reader.first_rows[code])
        for row in sorted(rows):
            reader.bad_rows.add(row.file, row.line, "unknown_arm", row.text)
        for code in np.flatnonzero(~stray).tolist():
            if _is_placeholder(code, names, counts, ~stray):
                stray[code] = True
                reader.bad_rows.counts["placeholder_arm"] += int(counts[code])
                note = f"{names[code]!r} is taken to mean no arm, and left out."
                reader.notes[f"{note} If it is one, list the arms in a --config file."] = None
        real = sorted(np.flatnonzero(~stray).tolist(), key=lambda code: natural(names[code]))
        if len(real) < 2 and not reader.options.past_traffic:
            problem = (
                f"The column {column!r} has only one arm, {names[real[0]]!r}, apart from any stray "
                "rows, so there is nothing to compare. Check --arm."
            )
            raise InputError(" ".join([problem, *reader.notes]))
        return real


class LoadedTables(NamedTuple):
    """A log after the read. `outcomes` has the rewards, and is `main` unless it is joined."""

    main: SpooledTable
    outcomes: SpooledTable
    bad_rows: BadRows
    ledger: LossLedger

    @property
    def joined(self) -> bool:
        return self.outcomes is not self.main


def read_tables(
    layout: LogLayout,
    options: LogOptions,
    arms: Sequence[str] | None,
    metrics: Mapping[str, Metric],
    stack: ExitStack,
    on_read: Progress,
) -> LoadedTables:
    """Read, validate and de-duplicate a log. `arms` are those declared, if any."""
    out = None
    if options.bad_rows is not None:
        out = stack.enter_context(options.bad_rows.open("w", encoding="utf-8", newline=""))
    several_files = len(layout.log.tables) > 1 or layout.outcomes is not None
    bad_rows, ledger = BadRows(options.strict, out, several_files), LossLedger(stack)

    reader = LogReader(layout.log, layout.kind, options, ArmCoder(arms), metrics, bad_rows, ledger)
    main = outcomes = SpooledTable(reader, stack, on_read)
    if layout.outcomes is not None:
        kind: RowKind = "units" if layout.outcomes.columns["arm"] == NONE else "orders"
        coder = ArmCoder(main.names)
        second = LogReader(layout.outcomes, kind, options, coder, metrics, bad_rows, ledger)
        outcomes = SpooledTable(second, stack, lambda done: on_read(reader.bytes_read + done))
    if layout.kind != "events":
        _settle_date_order(main, outcomes)
    ledger.day_first = bool(outcomes.reader.times.day_first)
    return LoadedTables(main, outcomes, bad_rows, ledger)


def _settle_date_order(*tables: SpooledTable) -> None:
    """Let one table's dates show whether the other's have the day first, or else ask."""
    readers = [table.reader.times for table in tables]
    settled = {times.day_first for times in readers} - {None}
    for times in readers:
        if times.ambiguous and not settled:
            raise times.question()
        if times.ambiguous:
            times.day_first = True in settled


def _is_placeholder(code: int, names: list[str], counts: Ints, real: Flags) -> bool:
    """Return whether a name such as "None" stands for no arm.

    It is a real arm if it has the share of one, and nothing else looks like a control.
    """
    others = [other for other in np.flatnonzero(real).tolist() if other != code]
    if fold(names[code]) not in MAYBE_PLACEHOLDERS or len(others) < 2:
        return False
    has_control = any(_CONTROL.fullmatch(fold(names[other])) for other in others)
    return has_control or not 0.9 < counts[code] / counts[others].mean() < 1.1
