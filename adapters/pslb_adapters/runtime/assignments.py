"""Assignments that wait for their rewards, and leave in the order in which they were made."""

import hmac
import sqlite3
from hashlib import blake2b
from typing import NamedTuple

from ..ingest.counters import Counters

_AT_ONCE = 5000
_SELECT = """SELECT number, arm, reward, propensity, at, timing, unit FROM assignments
    WHERE experiment = ? AND"""
# Where a time comes from: our clock at arrival, a message's timestamp, or the sender.
ARRIVAL, STAMPED, OWN = range(3)
# In place of an assignment's number: one that is not followed up; a unit that was kept out; and
# one that has its arm, but counts only once it is exposed. That is lower by one for each drop.
UNTRACKED, OUTSIDE, UNEXPOSED = -1, -2, -3


class Unit(NamedTuple):
    number: int
    arm: int
    propensity: float
    held_back: bool


class Pending(NamedTuple):
    """An assignment's row. It stays for a while after it has matured."""

    number: int
    arm: int
    reward: float | None
    propensity: float
    at: float
    timing: int
    unit: bytes | None


class Assignments:
    """Assignments are numbered from 0. Those below `counters.matured` have gone to the engine.

    An id is the number and a signature, so ids cannot be guessed and an old one is recognised
    after its row is gone.
    """

    def __init__(self, db: sqlite3.Connection, key: int, secret: bytes, counters: Counters) -> None:
        self._db, self._key, self._secret, self._counters = db, key, secret, counters

    def id_of(self, number: int) -> str:
        signature = blake2b(b"%d %d" % (self._key, number), key=self._secret, digest_size=8)
        return f"{number + 1:x}-{signature.hexdigest()}"

    def id_of_unit(self, unit: bytes) -> str:
        """For a unit whose assignment has no number yet."""
        return f"u{unit.hex()}-{blake2b(unit, key=self._secret, digest_size=8).hexdigest()}"

    def unit_of(self, assignment_id: str) -> bytes | None:
        try:
            unit = bytes.fromhex(assignment_id[1:33])
        except ValueError:
            return None
        signed = hmac.compare_digest(self.id_of_unit(unit).encode(), assignment_id.encode())
        return unit if signed else None

    def number_of(self, assignment_id: str) -> int | None:
        try:
            number = int(assignment_id.partition("-")[0][:16], 16) - 1
        except ValueError:
            return None
        return (
            number
            if hmac.compare_digest(self.id_of(number).encode(), assignment_id.encode())
            else None
        )

    def find_unit(self, unit: bytes) -> Unit | None:
        query = (
            "SELECT number, arm, propensity, held_back FROM units WHERE experiment = ? AND unit = ?"
        )
        row = self._db.execute(query, (self._key, unit)).fetchone()
        return None if row is None else Unit(*row)

    def add(self, arm: int, propensity: float, at: float, timing: int, unit: bytes | None) -> int:
        values = (
            self._key,
            self._counters.assigned,
            arm,
            propensity,
            at,
            timing,
            unit and unit[:8],
        )
        self._db.execute("INSERT INTO assignments VALUES (?, ?, ?, ?, ?, NULL, ?, ?)", values)
        self._counters.assigned += 1
        return self._counters.assigned - 1

    def put_unit(self, unit: bytes, record: Unit) -> None:
        self._db.execute("REPLACE INTO units VALUES (?, ?, ?, ?, ?, ?)", (self._key, unit, *record))

    def find(self, number: int) -> Pending | None:
        row = self._db.execute(f"{_SELECT} number = ?", (self._key, number)).fetchone()
        return None if row is None else Pending(*row)

    def backdate(self, number: int, at: float) -> None:
        query = "UPDATE assignments SET at = ? WHERE experiment = ? AND number = ?"
        self._db.execute(query, (at, self._key, number))

    def outcomes(self, number: int) -> dict[str, float]:
        """What has been reported for the other metrics."""
        query = "SELECT metric, value FROM outcomes WHERE experiment = ? AND number = ?"
        return dict(self._db.execute(query, (self._key, number)))

    def set_outcome(self, number: int, metric: str, value: float | None) -> None:
        place = self._key, number, metric
        if value is None:
            query = "DELETE FROM outcomes WHERE experiment = ? AND number = ? AND metric = ?"
            self._db.execute(query, place)
        else:
            self._db.execute("REPLACE INTO outcomes VALUES (?, ?, ?, ?)", (*place, value))

    def set_reward(self, number: int, reward: float | None) -> None:
        query = "UPDATE assignments SET reward = ? WHERE experiment = ? AND number = ?"
        self._db.execute(query, (reward, self._key, number))

    def sign(self, number: int, key: str, reward: float | None = None) -> bool:
        """Note that something was reported for an assignment. False if it had been already."""
        query = "INSERT OR IGNORE INTO receipts VALUES (?, ?, ?, ?)"
        return self._db.execute(query, (self._key, number, key, reward)).rowcount > 0

    def signed(self, number: int, key: str) -> bool:
        query = "SELECT 1 FROM receipts WHERE experiment = ? AND number = ? AND key = ?"
        return self._db.execute(query, (self._key, number, key)).fetchone() is not None

    def unsign(self, number: int, key: str) -> None:
        query = "DELETE FROM receipts WHERE experiment = ? AND number = ? AND key = ?"
        self._db.execute(query, (self._key, number, key))

    def receipts(self, number: int, prefix: str) -> list[tuple[str, float]]:
        """The keys that are `prefix`, or go on from it in ASCII, with their values."""
        query = """SELECT key, reward FROM receipts
            WHERE experiment = ? AND number = ? AND key BETWEEN ? AND ?"""
        return self._db.execute(query, (self._key, number, prefix, f"{prefix}\x7f")).fetchall()

    def unused(self, number: int, tag: str) -> list[float | None]:
        """The values that were refused, repeated or late, among the receipts with this `tag`."""
        query = "SELECT key, reward FROM receipts WHERE experiment = ? AND number = ?"
        rows = self._db.execute(query, (self._key, number))
        kinds = f"{tag}refused ", f"{tag}repeat ", f"{tag}late "
        return [value for key, value in rows if key.startswith(kinds)]

    def mature(
        self, deadlines: tuple[float, float], early: bool, settled: float, others: int, keep: int
    ) -> list[Pending]:
        """Take assignments from the front while each was made by its deadline: the first for those
        that are dated by their arrival, and the second for the others.

        If a reward is final, one that has it, and its `others` metrics, may leave `early`. One
        whose own time is after `settled` may not, as an earlier exposure can still move its window.
        """
        query, rows = f"{_SELECT} number >= ? ORDER BY number LIMIT ?", []
        for row in self._db.execute(query, (self._key, self._counters.matured, _AT_ONCE)):
            pending = Pending(*row)
            if pending.at > deadlines[pending.timing != ARRIVAL] and not (
                early
                and (pending.timing != OWN or pending.at <= settled)
                and pending.reward is not None
                and (not others or len(self.outcomes(pending.number)) == others)
            ):
                break
            rows.append(pending)
        self._counters.matured += len(rows)
        if rows and self._counters.matured > keep:
            for table in ("assignments", "receipts", "outcomes"):
                self._db.execute(
                    f"DELETE FROM {table} WHERE experiment = ? AND number < ?",
                    (self._key, self._counters.matured - keep),
                )
        return rows
