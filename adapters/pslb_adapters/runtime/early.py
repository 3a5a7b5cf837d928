"""Outcomes that wait on disk for an exposure that they can follow."""

import sqlite3

from .assignments import Pending
from .reports import Outcome

# An outcome that comes so little before its exposure may owe that to two clocks, or to a delay.
SKEW = 60.0


class EarlyOutcomes:
    """`key` is that of the experiment's first phase."""

    def __init__(self, db: sqlite3.Connection, key: int) -> None:
        self._db, self._key = db, key

    def add(self, unit: bytes, metric: str, outcome: Outcome, now: float) -> bool:
        """False if it is there already."""
        fields = outcome.id, outcome.value, outcome.time, outcome.timing
        query = "INSERT OR IGNORE INTO early VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        return self._db.execute(query, (self._key, unit, metric, *fields, now)).rowcount > 0

    def of(self, unit: bytes) -> list[tuple[int, Outcome]]:
        """Each with its place, in the order of their times. `unit` may be the start of a hash."""
        query = """SELECT rowid, metric, value, id, time, timing FROM early
            WHERE experiment = ? AND unit BETWEEN ? AND ? ORDER BY time, rowid"""
        rows = self._db.execute(query, (self._key, unit, unit.ljust(16, b"\xff")))
        return [(place, Outcome("", *fields)) for place, *fields in rows]

    def just_before(self, row: Pending) -> list[Outcome]:
        if row.unit is None:
            return []
        return [outcome for _, outcome in self.of(row.unit) if outcome.time >= row.at - SKEW]

    def remove(self, place: int) -> None:
        self._db.execute("DELETE FROM early WHERE rowid = ?", (place,))

    def forget(self, before: float) -> None:
        query = "DELETE FROM early WHERE experiment = ? AND arrived < ?"
        self._db.execute(query, (self._key, before))
