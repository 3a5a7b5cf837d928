"""A live experiment in memory: its engine, its history, and what it turned away."""

from array import array
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from pslb_stream import Engine, EventError
from pslb_stream.arrays import Floats
from pslb_stream.status import Notice, annotated

from .history import History
from .json_events import Event, EventReader, Fields, read_key
from .recent_ids import RecentIds, id_hash
from .rejections import too_many
from .snapshot import Snapshot


class Ledger:
    """`offer` and `accept` queue events, and `settle` gives them to the engine."""

    def __init__(
        self, engine: Engine, history: History, ids: RecentIds, counters: dict[str, Any]
    ) -> None:
        self.engine, self.history, self.ids = engine, history, ids
        self.reader = EventReader(engine.experiment)
        self.rejected: Counter[str] = Counter(counters.get("rejected", {}))
        self.duplicates: Counter[str] = Counter(counters.get("duplicates", {}))
        self.last_event_at: float = counters.get("last_event_at", 0.0)
        self.lost_offsets: int = counters.get("lost_offsets", 0)
        self._queue: list[Event] = []
        self._new_ids = array("Q")

    def counters(self) -> dict[str, Any]:
        return {
            "rejected": self.rejected,
            "duplicates": self.duplicates,
            "last_event_at": self.last_event_at,
            "lost_offsets": self.lost_offsets,
        }

    def offer(self, record: Any, fields: Fields, now: float) -> bool:
        """Queue a JSON event. Returns False for a repeated id, and raises for a bad event."""
        key = None
        try:
            if type(record) is not dict:
                raise EventError("malformed", "An event must be a JSON object.")
            if (given := record.get(fields.id)) is not None:
                key = read_key(given, "id")
            event = self.reader.read(record, fields, now)
        except EventError as error:
            # A retry must not count it again, yet a corrected event with its id must get in.
            if key is None or self._is_new("rejected\0" + key):
                self.rejected[error.cause] += 1
            raise
        if key is not None and not self._is_new(key):
            self.duplicates["event"] += 1
            return False
        self._queue.append(event)
        return True

    def accept(self, events: Iterable[Event]) -> None:
        """Queue events that are known to be valid."""
        self._queue.extend(events)

    def settle(self, now: float) -> tuple[Floats, "array[int]"]:
        """Apply the queue. Returns its events as rows, and the hashes of the ids it brought."""
        rows, ids = np.array(self._queue, float).reshape(-1, 4), self._new_ids
        self._queue, self._new_ids = [], array("Q")
        if len(rows):
            self.replay(rows)
            self.last_event_at = now
        return rows, ids

    def replay(self, rows: Floats) -> None:
        given = ~np.isnan(rows[:, 2])
        edges = [0, *np.flatnonzero(np.diff(given)) + 1, len(rows)]
        for begin, end in pairwise(edges):
            arms, rewards, logged, _ = rows[begin:end].T
            self.history.observe(
                self.engine, arms.astype(np.intp), rewards, logged if given[begin] else None
            )

    def snapshot(self, pending: int = 0) -> Snapshot:
        doubts = list(too_many(self.rejected, self.engine.events))
        if self.lost_offsets:
            message = (
                f"Kafka deleted {self.lost_offsets:,} messages before they were read, so events may "
                "be missing. Lengthen the topic's retention."
            )
            doubts.append(Notice("offsets_lost", message))
        status = annotated(self.engine.status(), rejected=self.rejected, caveats=doubts)
        return Snapshot(status, self.last_event_at, pending, dict(self.duplicates))

    def _is_new(self, key: str) -> bool:
        value = id_hash(key)
        if is_new := self.ids.add(value):
            self._new_ids.append(value)
        return is_new
