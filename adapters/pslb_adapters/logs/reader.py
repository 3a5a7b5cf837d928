"""Reading the rows of one or more files, validating them, and leaving out repeated ids."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from pslb_stream.spec.metrics import Metric
from pslb_stream.stats.event_validation import MIN_PROPENSITY
from pslb_stream.support.arrays import Flags, Ints
from pslb_stream.support.config import MAX_EVENTS, MAX_MAGNITUDE

from ..formats.timestamps import time_of_day
from ..ingest.deduplicator import Deduplicator
from ..ingest.names import KnownNames, fold
from .arms import MISSING, PLACEHOLDER, UNKNOWN, ArmCoder
from .bad_rows import BadRows
from .keys import NO_KEY, id_keys
from .ledger import LossLedger, Places
from .names import MADE_UP, NONE
from .numbers import BLANKS, NumberReader, distinct
from .options import LogOptions
from .roles.column_roles import ColumnRoles, locate_columns
from .shape import ShapeInspector
from .spool import Chunk, keep
from .tables.rows import RowBatch
from .tables.scan import scan
from .tables.table import LogTable
from .times import BAD, TimeReader, quick_times

# What a table's rows stand for. "units" are exposures and outcomes, and "orders" go with totals.
RowKind = Literal["events", "units", "totals", "orders"]
# For each cause of rejection, the rows that have that fault. A row counts under its first.
Faults = dict[str, Flags]
# Returns the file and line of a row of the batch, for a message.
RowLocator = Callable[[int], str]

# The role of the column that says which metric a row's value is of.
METRIC_NAME = "metric_name"
# An arm with fewer rows than this may turn out to be a typing error, so its rows are remembered.
STRAY_ROWS = 20

_NUMBER_ROLES = ("propensity", "count", "squares")
# The causes that cost a known arm a reward.
_LOSSES = {"missing_reward", "bad_reward", "reward_out_of_range", "bad_propensity", "bad_time"}


class QuotedRow(NamedTuple):
    file: str
    line: int
    text: str


class LogReader:
    """Yields the usable rows of some tables as chunks, and records the others.

    `metrics` has each metric under its column's role. Only the values of "events" are final, and so
    are held to a range. Among "units", a row with no arm is an outcome, NaN is a blank, infinity is
    unreadable, and attribution deals with the outcomes' ids. `notes` says how the text was read.
    """

    def __init__(
        self,
        roles: ColumnRoles,
        kind: RowKind,
        options: LogOptions,
        arms: ArmCoder,
        metrics: Mapping[str, Metric],
        bad_rows: BadRows,
        ledger: LossLedger,
    ) -> None:
        self.columns = roles.columns
        self.arms = arms
        self.metrics = metrics
        self.bad_rows = bad_rows
        self.times = TimeReader(options.date_order)
        self.inspector = ShapeInspector(options, kind)
        self.notes: dict[str, None] = {}
        self.first_rows: dict[int, list[QuotedRow]] = defaultdict(list)
        self.bytes_read = 0
        self._roles = roles
        self._kind = kind
        self.options = options
        self._ledger = ledger
        self._value_roles = [role for role in metrics if role in self.columns]
        self._outcome_times = TimeReader(options.date_order)
        self._ids = Deduplicator()
        self._usable_rows = 0

    def chunks(self) -> Iterator[Chunk | None]:
        """Yield the usable rows. None marks the present end of a file that is being followed."""
        for table in self._roles.tables:
            with closing(table):
                yield from self._read_table(table)
                self.notes |= table.notes

    def _read_table(self, table: LogTable) -> Iterator[Chunk | None]:
        reader, chosen = locate_columns(table, self._roles)
        earlier_bytes = self.bytes_read
        blanks: dict[str, float | None] = {r: None for r in chosen if r.startswith(_NUMBER_ROLES)}
        blank_value = None if self._kind == "units" else self.options.missing_reward
        blanks |= dict.fromkeys(self._value_roles, blank_value)
        numbers = {
            role: NumberReader(self.options.mark, reader.delimiter, blank, role == "count")
            for role, blank in blanks.items()
        }
        for batch in scan(reader, chosen | self.inspector.columns(table, reader, chosen)):
            source = table.source
            self.bytes_read = earlier_bytes + (source.position if source else 0)
            chunk = None if batch is None else self._usable(*batch, numbers, table.name)
            if source and source.guessed_encoding:
                note = f"{table.name} is not UTF-8 and was read as Windows-1252 (--encoding)."
                self.notes[note] = None
            if any(number.mark == "," for number in numbers.values()):
                self.notes["Numbers have a decimal comma (--decimal)."] = None
            if batch is None or chunk is not None:
                yield chunk

    def _usable(
        self, rows: RowBatch, converted: dict[str, Any], numbers: dict[str, NumberReader], file: str
    ) -> Chunk | None:
        """Parse, validate and de-duplicate one batch. Return its usable rows, if it has any."""
        if not len(rows.lines):
            for broken in sorted(rows.broken):
                self.bad_rows.add(file, *broken)
            return None
        chunk = self._parse(rows, converted, numbers, lambda r: f"{file}, line {rows.lines[r]}")
        faults = self._validate(rows, chunk)
        # A unit's row still shows its arm when its outcome cannot be read.
        tolerated = ("bad_reward", "missing_reward") if self._kind == "units" else ()
        usable = ~_any_of([flags for cause, flags in faults.items() if cause not in tolerated])

        codes = self._add_arms(rows, converted["arm"], chunk, usable)
        only_outcome = (chunk["arm"] == MISSING) & (self._kind == "units")
        if min(codes) < 0:
            faults = {
                "missing_arm": (chunk["arm"] == MISSING) & ~only_outcome,
                "placeholder_arm": chunk["arm"] == PLACEHOLDER,
                **faults,
                "unknown_arm": chunk["arm"] == UNKNOWN,
            }
            usable &= (chunk["arm"] >= 0) | only_outcome
        for role, cells in rows.columns.items():
            if role.startswith("whole "):  # Other totals are parts of these.
                usable &= cells.to_numpy() != 0

        if "id" in rows.columns and self._kind == "units" and self.columns["reward"] != NONE:
            chunk["id"] = id_keys(rows.columns["id"])
        elif "id" in rows.columns:
            repeats = self._find_repeats(rows.columns["id"].to_pylist(), chunk, usable, faults)
            usable &= ~_any_of(list(repeats.values()))
            faults = repeats | faults

        self.inspector.add(rows, chunk, usable & ~only_outcome)
        self._remember_first_rows(rows, chunk["arm"], usable, codes, file)
        if rows.broken or any(flags.any() for flags in faults.values()):
            self._reject(rows, faults, chunk, usable, file)
        self._usable_rows += int(np.count_nonzero(usable))
        return keep(chunk, usable) if usable.any() else None

    def _parse(
        self,
        rows: RowBatch,
        converted: dict[str, Any],
        numbers: dict[str, NumberReader],
        locate: RowLocator,
    ) -> Chunk:
        """Return the numbers, times and units of a batch."""
        chunk: Chunk = {}
        for role, reader in numbers.items():
            if "count" in chunk and reader.mark is None:  # The counts have shown the mark.
                reader.mark = numbers["count"].mark
            chunk[role] = reader.read(rows.columns[role], converted[role], locate)
        if "time" in converted:
            chunk |= self._parse_times(rows, converted["time"], locate)
        if "outcome_time" in rows.columns:
            chunk["outcome_time"] = self._parse_outcome_times(rows, chunk["time"], locate)
        if "unit" in converted:
            chunk["unit"] = converted["unit"]
        return chunk

    def _parse_times(self, rows: RowBatch, converted: Any, locate: RowLocator) -> Chunk:
        """Return the column "time", and "day_first" while dates can be read in two ways."""
        role, cells, clock = "time", rows.columns["time"], rows.columns.get("clock")
        if clock is not None:
            sample = [text for text in clock[:50].to_pylist() if text.strip()]
            if sample and all(time_of_day(text.removesuffix(".0")) is None for text in sample):
                # Beside a date, a column called "time" may hold the whole time.
                role, cells, converted = "clock", clock, quick_times(clock)
                clock = None
        times, day_first = self.times.read(cells, converted, clock, self.columns[role], locate)
        return {"time": times} if day_first is None else {"time": times, "day_first": day_first}

    def _parse_outcome_times(self, rows: RowBatch, exposed_at: Ints, locate: RowLocator) -> Ints:
        """Return the outcomes' own times. A row that has none is dated by its exposure."""
        cells, name = rows.columns["outcome_time"], self.columns["outcome_time"]
        times, day_first = self._outcome_times.read(cells, quick_times(cells), None, name, locate)
        if day_first is not None and self.times.day_first is None:
            raise self._outcome_times.question()
        if day_first is not None and self.times.day_first:
            times = day_first
        return np.where(times == BAD, exposed_at, times)

    def _validate(self, rows: RowBatch, chunk: Chunk) -> Faults:
        """Return the faults in all but the arms. Among units, this also marks unreadable values."""
        faults = self._check_values(chunk)
        if "count" in chunk:
            counts = chunk["count"]
            faults["bad_count"] = ~((counts >= 0) & (counts <= MAX_EVENTS) & (counts % 1 == 0))
            for role in (role for role in chunk if role.startswith("squares")):
                faults["bad_reward"] |= ~(chunk[role] >= 0) & (counts > 1)
            faults["bad_reward"] &= counts != 0  # A rate of no events is rightly blank.
        if "propensity" in chunk:
            shares = chunk["propensity"]
            faults["bad_propensity"] = ~((shares >= MIN_PROPENSITY) & (shares <= 1))
        if "time" in chunk:
            faults["bad_time"] = chunk["time"] == BAD
        if self._kind == "units":
            faults["missing_unit"] = chunk["unit"] == NO_KEY
            unreadable = [_mark_unreadable(chunk, rows, role) for role in self._value_roles]
            faults["bad_reward"] = _any_of(unreadable)
            if self._roles.row_per_metric:
                faults = self._spread_by_metric(rows.columns.get(METRIC_NAME), chunk) | faults
        return faults

    def _check_values(self, chunk: Chunk) -> Faults:
        unreadable, outside = [], []
        for role in self._value_roles:
            is_final = self._kind == "events"
            low, high = (
                self.metrics[role].accepted_range if is_final else (-MAX_MAGNITUDE, MAX_MAGNITUDE)
            )
            unreadable.append(~np.isfinite(chunk[role]))
            outside.append((chunk[role] < low) | (chunk[role] > high))
        return {"bad_reward": _any_of(unreadable), "reward_out_of_range": _any_of(outside)}

    def _spread_by_metric(self, names: Any, chunk: Chunk) -> Faults:
        """Move each value to the column of the metric that its row names, or else the main one."""
        values = chunk["reward"]
        texts, codes = ([""], np.zeros(len(values), int)) if names is None else distinct(names)
        known = KnownNames([metric.name for metric in self.metrics.values()])
        places = [known.find(text) if text.strip() else 0 for text in texts]
        named = np.array([-1 if place is None else place for place in places])[codes]
        # In a table of outcomes alone, a row says that there was a value.
        expects_values = self.columns["arm"] == NONE and self.options.missing_reward is None
        missing = np.isnan(values) & expects_values
        values = np.where(missing, np.inf, values)
        for place, role in enumerate(self.metrics):
            chunk[role] = np.where(named == place, values, np.nan)
        return {"malformed": named < 0, "missing_reward": missing}

    def _add_arms(self, rows: RowBatch, cells: Any, chunk: Chunk, usable: Flags) -> set[int]:
        """Add the column of arm codes to the chunk, and return the codes that may occur in it."""
        texts, places = distinct(cells)
        shown = rows.columns["exposure"].to_numpy() > 0 if "exposure" in rows.columns else None
        counted = usable if shown is None else usable & shown
        counts = np.bincount(places if counted.all() else places[counted], minlength=len(texts))
        codes = [
            PLACEHOLDER
            if "count" in chunk and self.arms.is_summary(text)
            else self.arms.code(text, count, self.columns["arm"])
            for text, count in zip(texts, counts.tolist(), strict=True)
        ]
        if self._kind == "units":
            codes = [MISSING if code == PLACEHOLDER else code for code in codes]
        chunk["arm"] = np.array(codes, np.int16).take(places)
        if shown is None:
            return set(codes)
        chunk["arm"][~shown] = MISSING
        return {*codes, MISSING}

    def _find_repeats(
        self, cells: list[str], chunk: Chunk, usable: Flags, faults: Faults
    ) -> Faults:
        """Flag the rows whose id has come before, and record what a corrected one would change."""
        ids = [cell.strip() for cell in cells]
        has_id = np.array([key.casefold() not in BLANKS for key in ids])
        duplicate, conflicting = np.zeros((2, len(ids)), bool)

        bad = np.flatnonzero(has_id & _any_of(list(faults.values())))
        duplicate[bad[list(self._ids.seen_rejected([ids[row] for row in bad]))]] = True

        good = np.flatnonzero(has_id & usable)
        roles = [role for role in (*self._value_roles, "count") if role in chunk]
        rewards, *others = (np.nan_to_num(chunk[role][good]).tolist() for role in roles)
        repeats = self._ids.repeats(
            [ids[row] for row in good.tolist()],
            chunk["arm"][good].tolist(),
            rewards,
            list(zip(*others, strict=True)) if others else None,
        )
        places, names = self._places(chunk, usable), self.arms.names
        for position, conflict in repeats.items():
            row = int(good[position])
            (duplicate if conflict is None else conflicting)[row] = True
            if conflict is not None and self._kind in ("events", "orders"):
                arm = names[conflict.arm]
                self._ledger.add_correction(places.of([row]), arm, conflict, rewards[position])
        return {"duplicate": duplicate, "conflicting_id": conflicting}

    def _remember_first_rows(
        self, rows: RowBatch, arms: Ints, usable: Flags, codes: set[int], file: str
    ) -> None:
        for code in codes:
            room = STRAY_ROWS - len(self.first_rows[code])
            if code >= 0 and room and not self.arms.closed:
                for row in np.flatnonzero((arms == code) & usable)[:room].tolist():
                    quoted = QuotedRow(file, int(rows.lines[row]), rows.text(row))
                    self.first_rows[code].append(quoted)

    def _reject(
        self, rows: RowBatch, faults: Faults, chunk: Chunk, usable: Flags, file: str
    ) -> None:
        """Report the bad rows in the order of the file, and record the events that were lost."""
        causes: dict[int, str] = {}
        for cause, flags in reversed(faults.items()):
            causes |= dict.fromkeys(np.flatnonzero(flags).tolist(), cause)
        made_up = (*MADE_UP, *self._roles.matches)
        own_roles = [
            role
            for role in ("arm", *self._value_roles, "unit", "time")
            if role in rows.columns and self.columns[role] not in made_up
        ]
        found: list[tuple[int, str, str]] = list(rows.broken)
        lost_arms: dict[int, str] = {}
        for row, cause in causes.items():
            cells = {role: str(rows.columns[role][row].as_py()).strip() for role in own_roles}
            text, arm = rows.text(row), str(rows.columns["arm"][row].as_py()).strip()
            if self._is_decoration(text, cells):
                continue
            blank = any(cells.get(role, "0").casefold() in BLANKS for role in self._value_roles)
            if cause == "bad_reward" and blank and self._kind != "units":
                cause = "missing_reward"
            if cause != "duplicate":
                self.bad_rows.blame(arm)
            if cause == "unknown_arm":
                self.bad_rows.count_unknown_arm(arm)
            is_lost = self._kind in ("events", "orders") and cause in _LOSSES
            if is_lost and self.arms.could_be(arm) and self.bad_rows.count_lost_event(arm):
                lost_arms[row] = arm
            found.append((int(rows.lines[row]), cause, text))
        for line, cause, text in sorted(found):
            self.bad_rows.add(file, line, cause, text)
        if lost := list(lost_arms):
            values = [chunk[role][lost] for role in self._value_roles]
            places = self._places(chunk, usable).of(lost)
            self._ledger.add_events(places, list(lost_arms.values()), values)

    def _is_decoration(self, text: str, cells: dict[str, str]) -> bool:
        """Return whether a row is no data: an empty one, the header again, or a grand total."""
        leading = list(cells)[:2]
        is_header = bool(cells) and all(fold(cells[r]) == fold(self.columns[r]) for r in leading)
        is_summary = self._kind == "totals" and any(map(self.arms.is_summary, cells.values()))
        return is_header or is_summary or not text.strip(' ,;|\t"')

    def _places(self, chunk: Chunk, usable: Flags) -> Places:
        """Return where each row lies in the log. One with a bad time lies at the row before it."""
        if "time" not in chunk:
            return Places.at(self._usable_rows + np.cumsum(usable))
        times = chunk["time"]
        dated_rows = np.maximum.accumulate(np.where(times == BAD, 0, np.arange(len(times))))
        return Places(times, chunk.get("day_first", times)).of(dated_rows)


def _any_of(flags: list[Flags]) -> Flags:
    """Return the rows that have any of these flags."""
    found = flags[0].copy()
    for each in flags[1:]:
        found |= each
    return found


def _mark_unreadable(chunk: Chunk, rows: RowBatch, role: str) -> Flags:
    """Make infinite each value that is neither a number nor blank, and return their rows."""
    values, cells = chunk[role], rows.columns[role]
    unreadable: Flags = np.isinf(values)
    if np.isnan(values).any() and not pa.types.is_floating(cells.type):
        texts, places = distinct(cells)
        filled = np.array([text.strip().casefold() not in {*BLANKS, "nan"} for text in texts])
        unreadable |= np.isnan(values) & filled[places]
    chunk[role] = np.where(unreadable, np.inf, values)
    return unreadable
