"""Dated events that wait on disk for those that may still come before them."""

import math
import sqlite3

import msgspec

from ..ingest.counters import Counters
from ..ingest.records import Event, pack_event, unpack_event
from ..ingest.stream_time import stream_time, with_latest

_AT_ONCE = 20_000


class DelayedEvents:
    """The reorder buffer of events that came over HTTP, which must outlast a restart.

    An event leaves once the stream has moved `lateness` beyond it, or has been silent that long.
    One that comes later than that leaves at once, out of order, where the engine takes note of it.
    """

    def __init__(
        self, db: sqlite3.Connection, key: int, lateness: float, counters: Counters
    ) -> None:
        self._db, self._key, self._lateness, self._counters = db, key, lateness, counters

    def add(self, events: list[Event], now: float) -> None:
        """Let events wait."""
        rows = []
        for arm, reward, propensity, time, *metrics in map(pack_event, events):
            stored_metrics = msgspec.json.encode(metrics) if metrics else None
            rows.append((self._key, arm, reward, propensity, time, stored_metrics))
        self._db.executemany("INSERT INTO waiting VALUES (?, ?, ?, ?, ?, ?)", rows)
        counters = self._counters
        counters.waiting += len(events)
        counters.last_dated_at = now
        # A sender whose clock is always ahead must still move the stream, or nothing would leave.
        times = [event.time for event in events]
        counters.recent_times = with_latest(counters.recent_times, times, now=math.inf)

    def release_ready(self, now: float) -> list[Event]:
        """Return some of those that have waited enough, in the order of their times."""
        counters = self._counters
        counters.last_dated_at = min(counters.last_dated_at, now)  # Our clock may have been fast.
        if now >= counters.last_dated_at + self._lateness:
            return self.release(math.inf)
        return self.release(stream_time(counters.recent_times) - self._lateness)

    def release(self, until: float) -> list[Event]:
        """Return some of those that are dated up to a time, in order."""
        if not self._counters.waiting:
            return []
        query = """SELECT rowid, arm, reward, propensity, time, metrics FROM waiting
            WHERE experiment = ? AND time <= ? ORDER BY time, rowid LIMIT ?"""
        rows = self._db.execute(query, (self._key, until, _AT_ONCE)).fetchall()
        if rows:
            self._db.executemany("DELETE FROM waiting WHERE rowid = ?", (row[:1] for row in rows))
            self._counters.waiting -= len(rows)
        return [
            unpack_event([*numbers, *msgspec.json.decode(metrics or b"[]")])
            for _, *numbers, metrics in rows
        ]

    def latest_time(self) -> float | None:
        """Return the latest time among those that wait."""
        query = "SELECT max(time) FROM waiting WHERE experiment = ?"
        latest: float | None = self._db.execute(query, (self._key,)).fetchone()[0]
        return latest
