"""From the rows of one or more files to valid events."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa

from pslb_stream import Experiment
from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.stats.event_validation import MIN_PROPENSITY
from pslb_stream.support.arrays import Flags, Ints
from pslb_stream.support.checks import MAX_EVENTS, MAX_MAGNITUDE

from ..formats.timestamps import time_of_day
from .arms import MISSING, PLACEHOLDER, UNKNOWN, Arms, fold
from .bad_rows import BadRows
from .keys import NO_UNIT
from .names import MADE_UP, metric_role
from .numbers import BLANKS, NumberReader, distinct
from .options import LogOptions
from .roles.chooser import Roles
from .roles.placing import place
from .shape import Inspector
from .spool import Chunk, pick
from .tables.rows import Rows
from .tables.scan import scan
from .tables.table import Table
from .times import BAD, TimeReader, quick_times

_NUMBERS = ("propensity", "count", "squares")
# An arm with fewer rows than this may turn out to be a typing error, so its rows are remembered.
STRAY_ROWS = 20
# The causes that cost a known arm a reward.
_LOSSES = {"missing_reward", "bad_reward", "reward_out_of_range", "bad_propensity", "bad_time"}


class LogReader:
    """Yields chunks with a column for each role that the log has, such as arm, reward and time.

    Only the rewards of "events" are final, and so are held to a range or a threshold. Among
    "units", a row with no arm is an outcome, NaN is a blank, and infinity is unreadable.
    `notes` says how the log was understood.
    """

    def __init__(
        self, roles: Roles, kind: str, options: LogOptions, arms: Arms, measures: list[Experiment],
        bad: BadRows,
    ) -> None:  # fmt: skip
        self.arms, self.bad, self.measures, self.columns = arms, bad, measures, roles.columns
        self.values = [
            r for r in ("reward", *map(metric_role, options.metrics)) if r in self.columns
        ]
        self.times, self._later = TimeReader(options.date_order), TimeReader(options.date_order)
        self.notes: dict[str, None] = {}
        self.first_rows: dict[int, list[tuple[str, int, str]]] = defaultdict(list)
        self.bytes_read = 0
        self.inspector = Inspector(options, kind)
        self._roles, self._kind, self._options = roles, kind, options
        self._ids: dict[str, tuple[str, float]] = {}

    def chunks(self) -> Iterator[Chunk | None]:
        """None marks the present end of a file that is being followed."""
        for table in self._roles.tables:
            with closing(table):
                yield from self._table(table)
                self.notes |= table.notes

    def _table(self, table: Table) -> Iterator[Chunk | None]:
        (log, chosen), before = place(table, self._roles), self.bytes_read
        blanks = {role: None for role in chosen if role.startswith(_NUMBERS)}
        given = None if self._kind == "units" else self._options.missing_reward
        numbers = {
            role: NumberReader(self._options.mark, log.delimiter, blank, role == "count")
            for role, blank in (blanks | dict.fromkeys(self.values, given)).items()
        }
        for piece in scan(log, chosen | self.inspector.columns(table, log, chosen)):
            source = table.source
            self.bytes_read = before + (source.position if source else 0)
            chunk = None if piece is None else self._events(*piece, numbers, table.name)
            if source and source.guessed_encoding:
                note = f"{table.name} is not UTF-8 and was read as Windows-1252 (--encoding)."
                self.notes[note] = None
            if any(reader.mark == "," for reader in numbers.values()):
                self.notes["Numbers have a decimal comma (--decimal)."] = None
            if piece is None or chunk is not None:
                yield chunk

    def _events(
        self, rows: Rows, quick: dict[str, Any], numbers: dict[str, NumberReader], file: str
    ) -> Chunk | None:
        if not len(rows.lines):
            self._reject(rows, {}, {}, file)
            return None

        def where(row: int) -> str:
            return f"{file}, line {rows.lines[row]}"

        chunk: Chunk = {}
        for role, reader in numbers.items():
            if "count" in chunk and reader.mark is None:  # The counts have shown the mark.
                reader.mark = numbers["count"].mark
            chunk[role] = reader.read(rows.columns[role], quick[role], where)
        faults = self._number_faults(chunk)
        if "time" in quick:
            chunk |= self._times(rows, quick, where)
            faults["bad_time"] = chunk["time"] == BAD
        if "outcome_time" in rows.columns:
            chunk["outcome_time"] = self._outcome_times(rows.columns["outcome_time"], chunk, where)
        if "unit" in quick:
            chunk["unit"] = quick["unit"]
            faults["missing_unit"] = (chunk["unit"] == NO_UNIT) & (self._kind == "units")
        if self._kind == "units":
            faults["bad_reward"] = _mark_unreadable(chunk, rows, self.values)
        usable = ~np.logical_or.reduce([f for c, f in faults.items() if not self._survives(c)])
        codes = self._arms(rows, quick["arm"], chunk, usable)
        outcome = (chunk["arm"] == MISSING) & (self._kind == "units")
        faults = {
            "missing_arm": (chunk["arm"] == MISSING) & ~outcome,
            "placeholder_arm": chunk["arm"] == PLACEHOLDER,
            **faults,
            "unknown_arm": chunk["arm"] == UNKNOWN,
        }
        usable &= (chunk["arm"] >= 0) | outcome
        if parts := [
            cells.to_numpy() == 0
            for role, cells in rows.columns.items()
            if role.startswith("whole ")
        ]:
            usable &= ~np.logical_or.reduce(parts)
        if "id" in rows.columns:
            faults |= self._repeats(rows.columns["id"].to_pylist(), chunk, usable)
            usable &= ~faults["duplicate"] & ~faults["conflicting_id"]
        self.inspector.add(rows, chunk, usable & ~outcome)
        self._remember(rows, chunk["arm"], usable, codes, file)
        if rows.broken or not usable.all() or faults["bad_reward"].any():
            self._reject(rows, faults, chunk, file)
        for role, measure in zip(self.values, self.measures, strict=False):
            if measure.threshold is not None and self._kind == "events":
                chunk[role] = (chunk[role] > measure.threshold).astype(float)
        if usable.all():
            return chunk
        return pick(chunk, usable) if usable.any() else None

    def _survives(self, cause: str) -> bool:
        """A unit's row still shows its arm when its outcome cannot be read."""
        return cause == "bad_reward" and self._kind == "units"

    def _number_faults(self, chunk: Chunk) -> dict[str, Flags]:
        faults = {
            c: np.zeros(len(chunk["reward"]), bool) for c in ("bad_reward", "reward_out_of_range")
        }
        for role, measure in zip(self.values, self.measures, strict=False):
            adjusted = measure.out_of_range == "cap" or measure.threshold is not None
            free = adjusted or self._kind != "events"
            low, high = (-MAX_MAGNITUDE, MAX_MAGNITUDE) if free else measure.reward_range
            faults["bad_reward"] |= ~np.isfinite(chunk[role])
            faults["reward_out_of_range"] |= (chunk[role] < low) | (chunk[role] > high)
        if "count" in chunk:
            sizes = chunk["count"]
            faults["bad_count"] = ~((sizes >= 0) & (sizes <= MAX_EVENTS) & (sizes == sizes.round()))
            for role in (role for role in chunk if role.startswith("squares")):
                faults["bad_reward"] |= ~(chunk[role] >= 0) & (sizes > 1)
            # A rate of no events is rightly blank.
            faults["bad_reward"] &= sizes != 0
        if "propensity" in chunk:
            shares = chunk["propensity"]
            faults["bad_propensity"] = ~((shares >= MIN_PROPENSITY) & (shares <= 1))
        return faults

    def _arms(self, rows: Rows, cells: Any, chunk: Chunk, usable: Flags) -> set[int]:
        """Adds them to the chunk, and returns the codes that occur."""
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
        if shown is not None:
            chunk["arm"][~shown] = MISSING
        return set(codes)

    def _times(self, rows: Rows, quick: dict[str, Any], where: Callable[[int], str]) -> Chunk:
        role, clock = "time", rows.columns.get("clock")
        column, converted = rows.columns["time"], quick["time"]
        if clock is not None:
            sample = [text for text in clock[:50].to_pylist() if text.strip()]
            if sample and all(time_of_day(text.removesuffix(".0")) is None for text in sample):
                # Beside a date, a column called "time" may hold the whole time.
                role, column, converted, clock = "clock", clock, quick_times(clock), None
        times, other = self.times.read(column, converted, clock, self.columns[role], where)
        return {"time": times} if other is None else {"time": times, "day_first": other}

    def _outcome_times(self, cells: Any, chunk: Chunk, where: Callable[[int], str]) -> Ints:
        """A row that has none is dated by its exposure."""
        times, other = self._later.read(
            cells, quick_times(cells), None, self.columns["outcome_time"], where
        )
        if other is not None and self.times.day_first is None:
            raise self._later.question()
        times = other if other is not None and self.times.day_first else times
        return np.where(times == BAD, chunk["time"], times)

    def _repeats(self, ids: list[str], chunk: Chunk, usable: Flags) -> dict[str, Flags]:
        """A repeat with another arm or reward is no mere copy, and leaving it out loses data."""
        repeats = {cause: np.zeros(len(ids), bool) for cause in ("duplicate", "conflicting_id")}
        names = [*map(fold, self.arms.names), ""]  # The last is for a row with no arm.
        arms, rewards = chunk["arm"].tolist(), np.nan_to_num(chunk["reward"]).tolist()
        for row in np.flatnonzero(usable).tolist():
            key, content = ids[row].strip(), (names[arms[row]], rewards[row])
            if key in self._ids:
                repeats["duplicate" if self._ids[key] == content else "conflicting_id"][row] = True
                if self._ids[key][1] != content[1] and self._kind == "events":
                    arm, first = self._ids[key]
                    self.bad.losses[0].repeat(arm, self.measures[0], first, content[1])
            elif key.casefold() not in BLANKS:
                self._ids[key] = content
        return repeats

    def _remember(self, rows: Rows, arms: Ints, usable: Flags, codes: set[int], file: str) -> None:
        for code in codes:
            room = STRAY_ROWS - len(self.first_rows[code])
            if code >= 0 and room and not self.arms.closed:
                found = np.flatnonzero((arms == code) & usable)[:room].tolist()
                self.first_rows[code] += [(file, int(rows.lines[r]), rows.text(r)) for r in found]

    def _reject(self, rows: Rows, faults: dict[str, Flags], chunk: Chunk, file: str) -> None:
        """Report the bad rows in the order of the file, each under its first fault."""
        causes: dict[int, str] = {}
        for cause, flags in reversed(faults.items()):
            causes |= dict.fromkeys(np.flatnonzero(flags).tolist(), cause)
        found, made_up = list(rows.broken), (*MADE_UP, *self._roles.matches)
        roles = ("arm", *self.values, "unit", "time")
        own = [r for r in roles if r in rows.columns and self.columns[r] not in made_up]
        for row, cause in causes.items():
            cells = {role: str(rows.columns[role][row].as_py()).strip() for role in own}
            text, arm = rows.text(row), str(rows.columns["arm"][row].as_py()).strip()
            repeated_header = all(fold(cells[role]) == fold(self.columns[role]) for role in own[:2])
            summary = "count" in chunk and any(map(self.arms.is_summary, cells.values()))
            if (own and repeated_header) or summary or not text.strip(' ,;|\t"'):
                continue
            blank = any(cells.get(role, "0").casefold() in BLANKS for role in self.values)
            if cause == "bad_reward" and blank and self._kind != "units":
                cause = "missing_reward"
            self.bad.by_arm[fold(arm)[:200]] += cause != "duplicate"
            judged = self._kind in ("events", "orders") and cause in _LOSSES
            if judged and len(self.bad.losses[0].arms) < 4 * MAX_ARMS:
                self._lose(arm, [float(chunk[role][row]) for role in self.values])
            found.append((int(rows.lines[row]), cause, text))
        for line, cause, text in sorted(found):
            self.bad.add(file, line, cause, text)

    def _lose(self, arm: str, values: list[float]) -> None:
        for metric, value in enumerate(values if self.arms.could_be(arm) else ()):
            known = None if math.isnan(value) else value
            self.bad.losses[metric].add(fold(arm), self.measures[metric], known)


def _mark_unreadable(chunk: Chunk, rows: Rows, roles: Sequence[str]) -> Flags:
    """Makes infinite each value that is neither a number nor blank, and returns their rows."""
    found = np.zeros(len(rows.lines), bool)
    for role in roles:
        wrong = np.isinf(chunk[role])
        if np.isnan(chunk[role]).any() and not pa.types.is_floating(rows.columns[role].type):
            texts, places = distinct(rows.columns[role])
            filled = np.array([t.strip().casefold() not in {*BLANKS, "nan"} for t in texts])
            wrong |= np.isnan(chunk[role]) & filled[places]
        chunk[role], found = np.where(wrong, np.inf, chunk[role]), found | wrong
    return found
