"""Timed events that wait on disk for those that may still come before them."""

import math
import sqlite3
from statistics import median_low

import msgspec

from ..ingest.counters import Counters
from ..ingest.validation import Event

_AT_ONCE = 20_000
# The stream's time is the median of so many of the latest, which a few wrong clocks cannot move.
_RECENT = 16


class WaitingRoom:
    """An event leaves once the stream has moved `lateness` beyond it, or has been silent that long.

    One that comes later than that leaves at once, out of order, where the engine takes note of it.
    """

    def __init__(
        self, db: sqlite3.Connection, key: int, lateness: float, counters: Counters
    ) -> None:
        self._db, self._key, self._lateness, self._counters = db, key, lateness, counters

    def add(self, events: list[Event], now: float) -> None:
        counters = self._counters
        rows = ((self._key, *e[:4], msgspec.json.encode(e[4:]) if e[4:] else None) for e in events)
        self._db.executemany("INSERT INTO waiting VALUES (?, ?, ?, ?, ?, ?)", rows)
        counters.waiting, counters.last_timed_at = counters.waiting + len(events), now
        counters.recent_times = [*counters.recent_times, *(e[3] for e in events[-_RECENT:])][
            -_RECENT:
        ]

    def release(self, now: float) -> list[Event]:
        """Some of those that are ready, in order."""
        counters = self._counters
        if not counters.waiting:
            return []
        silent = now >= counters.last_timed_at + self._lateness
        until = math.inf if silent else median_low(counters.recent_times) - self._lateness
        query = """SELECT rowid, arm, reward, propensity, time, metrics FROM waiting
            WHERE experiment = ? AND time <= ? ORDER BY time, rowid LIMIT ?"""
        rows = self._db.execute(query, (self._key, until, _AT_ONCE)).fetchall()
        if rows:
            self._db.executemany("DELETE FROM waiting WHERE rowid = ?", (row[:1] for row in rows))
            counters.waiting -= len(rows)
        # SQLite keeps NaN as NULL.
        return [
            (arm, reward, math.nan if p is None else p, time, *msgspec.json.decode(rest or b"[]"))
            for _, arm, reward, p, time, rest in rows
        ]
