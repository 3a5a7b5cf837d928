"""A log as a source of events."""

import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import msgspec
import numpy as np

from pslb_stream import Batch, Experiment, Status
from pslb_stream.arrays import Ints
from pslb_stream.experiment import MAX_ARMS
from pslb_stream.status import Notice, annotated, without_verdicts

from ..errors import InputError
from ..rejections import too_many
from .arms import Arms, too_many_arms
from .bad_rows import BadRows
from .features import read_features
from .inference import Inference
from .options import LogOptions
from .ordering import Stream, is_sorted, sort_by_time
from .reader import STRAY_ROWS, LogReader
from .spool import Chunk, Spool, pick
from .survey import Survey, traffic

_POLL_SECONDS = 0.2
_BATCHES = 150


class Replay:
    """Reads the files once, works out what `declared` leaves open, and then yields the events.

    `declared` has the keys of an experiment file. Temporary files last as long as `stack`.
    A followed file gives an empty batch while it is idle, and ends when `stopping` is set.
    """

    def __init__(
        self,
        files: Sequence[str],
        options: LogOptions,
        declared: dict[str, Any],
        stack: ExitStack,
        on_read: Callable[[int], object] = lambda size: None,
    ) -> None:
        self._options, self._stack = options, stack
        self._warnings: list[Notice] = []
        self._no_order: Notice | None = None
        self._absent = 0
        self.stopping = threading.Event()
        self._reader = self._open(files, declared)
        self._incoming = self._reader.chunks(files, lambda: time.sleep(_POLL_SECONDS))
        self._spool = self._new_spool()
        counts = self._load(on_read)
        names = self._choose_arms(counts)
        self.events = int(counts[self._codes[: len(counts)] >= 0].sum())
        self._stream, survey = self._order(len(names))

        arms: Any = declared.get("arms", names)
        if options.features is not None:
            arms = read_features(options.features, names, self._reader.columns["arm"], options)
        self._doubts = list(self._totals(survey))
        declared = self._goal(declared) | declared
        dated = "time" in self._reader.columns and self._reader.times.is_calendar
        self._inference = Inference(
            declared | {"arms": arms}, survey, self._traffic if dated else None
        )
        self.experiment = self._inference.experiment
        self.notes = [*self._describe(names, "arms" in declared), *self._inference.notes]
        self._reader.arms.closed, self._reader.reward_range = True, self.experiment.reward_range

    def batches(self, position: int | None = None) -> Iterator[Batch]:
        """The position is the number of events taken from the log."""
        seen, size, periods = 0, max(self.events // _BATCHES, 256), self._inference.periods
        for whole in self._everything():
            for begin in range(0, max(len(whole["arm"]), 1), size):
                chunk = pick(whole, slice(begin + max((position or 0) - seen, 0), begin + size))
                seen += min(size, len(whole["arm"]) - begin)
                if periods is not None:
                    where = periods.locate(seen - len(chunk["arm"]), len(chunk["arm"]))
                    chunk["propensity"] = periods.shares[where, chunk["arm"]]
                    chunk = pick(chunk, periods.complete[where] & (chunk["propensity"] > 0))
                    self._absent += len(where) - len(chunk["arm"])
                yield Batch(chunk["arm"], chunk["reward"], chunk.get("propensity"), seen)

    def annotate(self, status: Status) -> Status:
        """Add what the log showed. Doubts about the data come first."""
        bad = self._reader.bad
        doubts = [
            *too_many(bad.counts, status.events),
            *bad.uneven({a.name: a.events for a in status.arms}),
        ]
        if self._no_order is not None:
            status = msgspec.structs.replace(status, warnings=())
        status = annotated(
            status,
            rejected={**bad.counts, "arm_absent": self._absent},
            caveats=[*self._doubts, *doubts, *([] if self._no_order else self._inference.caveats)],
            warnings=[*bad.notices(), *self._warnings, *self._inference.warnings],
        )
        if self._no_order is None:
            return status
        return without_verdicts(status, self._no_order, self.experiment.reward_range)

    def _open(self, files: Sequence[str], declared: dict[str, Any]) -> LogReader:
        # Check the declarations now, so that a mistake does not wait for a long read.
        stand_ins = {"arms": ["a", "b"], "epsilon": 1, "reward_range": [-1e29, 1e29]}
        undecided = {} if "arms" in declared else {"sampler": "g-optimal", "min_propensity": None}
        known = Experiment.from_dict(stand_ins | declared | undecided)
        out = None
        if self._options.bad_rows is not None:
            out = self._stack.enter_context(
                self._options.bad_rows.open("w", encoding="utf-8", newline="")
            )
        return LogReader(
            self._options,
            Arms(known.names if "arms" in declared else None),
            known.reward_range if "reward_range" in declared else None,
            BadRows(self._options.strict, out, len(files) > 1),
        )

    def _goal(self, declared: dict[str, Any]) -> dict[str, str]:
        if "goal" in declared:
            return {}
        costly = re.search("latency|cost", self._reader.columns["reward"], re.IGNORECASE)
        self._reader.notes[
            f"A {'lower' if costly else 'higher'} reward is taken as better (--goal)."
        ] = None
        return {"goal": "min" if costly else "max"}

    def _totals(self, survey: Survey) -> Iterator[Notice]:
        if self._reader.sizes_column and not survey.binary:
            yield Notice(
                "looks_like_totals",
                f"The column {self._reader.sizes_column!r} suggests that each row sums up many "
                "events. If so, the answer is wrong: pslb needs one row for each event.",
            )

    def _new_spool(self) -> Spool:
        return self._stack.enter_context(closing(Spool()))

    def _load(self, on_read: Callable[[int], object]) -> Ints:
        """Spool the log to its present end, and count each arm's events."""
        reader, counts = self._reader, np.zeros(MAX_ARMS, np.int64)
        for chunk in self._incoming:
            if chunk is not None:
                self._spool.append(chunk)
                counts += np.bincount(chunk["arm"], minlength=MAX_ARMS)
                on_read(reader.bytes_read)
            elif counts.any() and len(reader.arms.names) > 1:
                break
            else:
                time.sleep(_POLL_SECONDS)
        if not counts.any():
            rows = "".join(
                f" {n.message} The first is {reader.bad.first!r}." for n in reader.bad.notices()
            )
            columns = ", ".join(f"{role} {name!r}" for role, name in reader.columns.items())
            raise InputError(
                f"The log has no usable events.{rows} The columns used were: {columns}."
            )
        return counts[: len(reader.arms.names)]

    def _choose_arms(self, counts: Ints) -> list[str]:
        """Sort inferred arms by name, and reject those so rare that they must be typing errors."""
        reader, names = self._reader, self._reader.arms.names
        kept = list(range(len(names)))
        if not reader.arms.closed:
            if len(names) > 20 and counts.sum() < 2 * len(names):
                raise too_many_arms(
                    reader.columns["arm"], f"{len(names)} values in {counts.sum()} rows"
                )
            stray = (
                (counts < STRAY_ROWS)
                & (counts < counts.max() / 50)
                & ("propensity" not in reader.columns)
            )
            for row in sorted(
                row for code in np.flatnonzero(stray).tolist() for row in reader.first_rows[code]
            ):
                reader.bad.add(row[0], row[1], "unknown_arm", row[2])
            kept = sorted(np.flatnonzero(~stray).tolist(), key=lambda code: _natural(names[code]))
            if len(kept) < 2:
                raise InputError(
                    f"The column {reader.columns['arm']!r} has only one arm, {names[kept[0]]!r}, "
                    "so there is nothing to compare. Check --arm."
                )
            reader.arms = Arms([names[code] for code in kept])
        self._codes = np.full(len(names), -1, np.int16)
        self._codes[kept] = np.arange(len(kept))
        return [names[code] for code in kept]

    def _as_read(self) -> Iterator[Chunk]:
        for chunk in self._spool:
            other = chunk.pop("day_first", None)
            if other is not None and self._reader.times.day_first:
                chunk["time"] = other
            chunk["arm"] = self._codes.take(chunk["arm"])
            chunk = chunk if self._codes.min() >= 0 else pick(chunk, chunk["arm"] >= 0)
            if len(chunk["arm"]):
                yield chunk

    def _order(self, arms: int) -> tuple[Stream, Survey]:
        stream: Stream = self._as_read
        timed = "time" in self._reader.columns
        if timed:
            in_order = is_sorted(chunk["time"] for chunk in stream())
            self._check_dates(in_order)
            if not in_order:
                stream = self._sorted(shuffle_ties=False)
                column = self._reader.columns["time"]
                self._reader.notes[
                    f"The rows were out of order, and were sorted by {column} (--time none)."
                ] = None
        survey = Survey(stream(), arms, self.events)
        grouped = survey.grouped_by_arm(0.8 if timed else 0.1)
        if not grouped and not survey.sorted_by_reward:
            return stream, survey
        how = "grouped by arm" if grouped else "sorted by reward"
        if timed:
            self._reader.notes[f"Rows with equal times were {how}, and were shuffled."] = None
        else:
            self._no_order = Notice(
                "no_order",
                f"The rows are {how} and there is no time column, so the log carries no order. "
                "Regimes and verdicts need one: export it in time order, or with a time column.",
            )
        stream = self._sorted(shuffle_ties=True)
        return stream, Survey(stream(), arms, self.events)

    def _sorted(self, shuffle_ties: bool) -> Stream:
        out = self._new_spool()
        sort_by_time(self._as_read, out, shuffle_ties)
        return out.__iter__

    def _check_dates(self, in_order: bool) -> None:
        """Ambiguous dates are harmless only if both readings put the rows in the same order."""
        if self._ambiguity is None:
            return
        if not (in_order and is_sorted(c.get("day_first", c["time"]) for c in self._spool)):
            raise InputError(self._ambiguity)
        message = f"{self._ambiguity} The order of the rows is the same either way."
        self._warnings.append(Notice("ambiguous_dates", message))

    @property
    def _ambiguity(self) -> str | None:
        times = self._reader.times
        if times.day_first is not None or times.example is None:
            return None
        return (
            f"{times.example} is ambiguous: the day or the month could come first, and no date "
            "settles it. Pass --date-order dmy or --date-order mdy."
        )

    def _traffic(self, micros: int) -> tuple[int, int]:
        if self._ambiguity is not None:
            raise InputError(self._ambiguity)
        return traffic(self._stream(), micros)

    def _everything(self) -> Iterator[Chunk]:
        yield from self._stream()
        stopped = False
        idle: Chunk = {"arm": np.zeros(0, np.int16), "reward": np.zeros(0)}
        for chunk in self._incoming:
            yield idle if chunk is None else chunk
            if chunk is None:
                if stopped:
                    return
                # After a stop, read once more: rows may have arrived during the wait.
                stopped = self.stopping.wait(_POLL_SECONDS)

    def _describe(self, names: list[str], declared: bool) -> Iterator[str]:
        yield (
            "Columns: "
            + ", ".join(f"{role} = {name}" for role, name in self._reader.columns.items())
            + "."
        )
        if "time" not in self._reader.columns and self._no_order is None:
            yield "No time column, so the rows are taken to be in time order (--time)."
        yield from self._reader.notes
        if not declared:
            more = f" and {len(names) - 8} more" if len(names) > 8 else ""
            yield f"Inferred arms: {', '.join(names[:8])}{more}."
        if self._options.features is not None:
            yield f"Features: from {self._options.features}, with a constant added."


def _natural(name: str) -> list[str]:
    """A sort key that puts item 2 before item 10."""
    return [
        part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())
    ]
