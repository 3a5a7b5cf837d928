"""The SQLite tables in which assignments and their reports wait. docs/state.md describes them."""

import math
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

from pslb_stream.spec.attribution import Report

from ..ingest.records import Outcome, TimeSource


class Assignment(NamedTuple):
    """One unit's place in the experiment. Its row stays for a while after it has matured.

    `at` is the time of its first exposure. If an earlier one came after it had been counted,
    `time_when_counted` is what `at` was then. One that is `left_out` never counts.
    """

    number: int
    arm: int
    propensity: float
    at: float
    time_source: int
    unit: bytes | None
    several_arms: bool = False
    left_out: bool = False
    time_when_counted: float | None = None


_SELECT = """
    SELECT number, arm, propensity, at, timing, unit, several_arms, left_out, counted_at
    FROM assignments WHERE experiment = ? AND"""


class AssignmentTable:
    """The assignments of the phase with the row `key`, and what has been reported for each."""

    def __init__(self, db: sqlite3.Connection, key: int) -> None:
        self._db, self._key = db, key

    def add(self, assignment: Assignment) -> None:
        """Store an assignment, in place of any that has its number."""
        query = """REPLACE INTO assignments (experiment, number, arm, propensity, at, timing, unit,
            several_arms, left_out, counted_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"""
        self._db.execute(query, (self._key, *assignment))

    def find(self, number: int) -> Assignment | None:
        """Return an assignment, or None if it is so old that its row is gone."""
        row = self._db.execute(f"{_SELECT} number = ?", (self._key, number)).fetchone()
        return None if row is None else Assignment(*row)

    def starting_at(self, number: int, most: int) -> Iterator[Assignment]:
        """Yield assignments in the order in which they were made."""
        query = f"{_SELECT} number >= ? ORDER BY number LIMIT ?"
        return (Assignment(*row) for row in self._db.execute(query, (self._key, number, most)))

    def latest_time(self, first: int) -> float | None:
        """Return the latest time among the assignments from number `first` on."""
        query = "SELECT max(at) FROM assignments WHERE experiment = ? AND number >= ?"
        latest: float | None = self._db.execute(query, (self._key, first)).fetchone()[0]
        return latest

    def move_back(self, first: int, later_than: float, to: float) -> None:
        """Give a new time to the assignments from number `first` on that are dated too late."""
        query = "UPDATE assignments SET at = ? WHERE experiment = ? AND number >= ? AND at > ?"
        self._db.execute(query, (to, self._key, first, later_than))

    def leave_out(self, numbers: range) -> None:
        """Mark assignments as left out."""
        query = """UPDATE assignments SET left_out = 1
            WHERE experiment = ? AND number >= ? AND number < ?"""
        self._db.execute(query, (self._key, numbers.start, numbers.stop))

    def forget_before(self, number: int) -> None:
        """Delete the older assignments with their reports."""
        for table in ("assignments", "reports", "older_ids"):
            query = f"DELETE FROM {table} WHERE experiment = ? AND number < ?"
            self._db.execute(query, (self._key, number))

    def add_report(self, number: int, metric: str, sequence: int, report: Report) -> None:
        """Store a report. `sequence` gives the order of arrival."""
        query = "INSERT INTO reports VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._db.execute(query, (self._key, number, metric, sequence, *report))

    def reports(self, number: int, metric: str) -> list[Report]:
        """Return an assignment's reports of one metric, in the order of their arrival."""
        query = """SELECT value, time, id, after_count FROM reports
            WHERE experiment = ? AND number = ? AND metric = ? ORDER BY sequence"""
        return [Report(*row) for row in self._db.execute(query, (self._key, number, metric))]

    def has_report(self, number: int, metric: str, report_id: str) -> bool:
        """Return whether an assignment has had a report with this id."""
        query = (
            "SELECT 1 FROM reports WHERE experiment = ? AND number = ? AND metric = ? AND id = ?"
        )
        values = self._key, number, metric, report_id
        return self._db.execute(query, values).fetchone() is not None

    def had_id_before_upgrade(self, number: int, metric: str, report_id: str) -> bool:
        """Return whether format 2 had seen this id. It did not keep the value."""
        query = """SELECT 1 FROM older_ids
            WHERE experiment = ? AND number = ? AND metric = ? AND id = ?"""
        values = self._key, number, metric, report_id
        return self._db.execute(query, values).fetchone() is not None

    def mark_after_count(self, number: int, before: float) -> None:
        """Record that an assignment was counted without its reports from before a time."""
        query = """UPDATE reports SET after_count = 1
            WHERE experiment = ? AND number = ? AND time < ?"""
        self._db.execute(query, (self._key, number, before))


class EarlyOutcomes:
    """Outcomes that wait for their unit's exposure, whichever phase that comes in.

    `key` is the row of the experiment's first phase.
    """

    def __init__(self, db: sqlite3.Connection, key: int) -> None:
        self._db, self._key = db, key

    def __bool__(self) -> bool:
        query = "SELECT 1 FROM early WHERE experiment = ? LIMIT 1"
        return self._db.execute(query, (self._key,)).fetchone() is not None

    def add(self, unit: bytes, outcome: Outcome, value: float | None, now: float) -> bool:
        """Store an outcome, and return False if one with its id and value is there already.

        The `value` is None if it could not be read.
        """
        fields: Any = outcome.metric, outcome.id, value, outcome.time, int(outcome.time_source)
        query = "INSERT OR IGNORE INTO early VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        return self._db.execute(query, (self._key, unit, *fields, now)).rowcount > 0

    def take(self, unit: bytes) -> list[Outcome]:
        """Remove and return a unit's outcomes, as they arrived. `unit` may be a hash's start."""
        where = "WHERE experiment = ? AND unit BETWEEN ? AND ?"
        values = self._key, unit, unit.ljust(16, b"\xff")
        query = f"SELECT metric, value, id, time, timing FROM early {where} ORDER BY rowid"
        rows = self._db.execute(query, values).fetchall()
        if rows:
            self._db.execute(f"DELETE FROM early {where}", values)
        return [
            Outcome("", metric, math.nan if value is None else value, key, time, TimeSource(source))
            for metric, value, key, time, source in rows
        ]

    def forget(self, arrived_before: float) -> None:
        """Delete those that have waited too long. Most are of units that never come."""
        query = "DELETE FROM early WHERE experiment = ? AND arrived < ?"
        self._db.execute(query, (self._key, arrived_before))
