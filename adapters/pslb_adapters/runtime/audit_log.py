"""The record of what has happened to each experiment: every change, decision, stop and hold."""

import logging
import sqlite3
from typing import Literal, NamedTuple

import msgspec

from pslb_stream.status import Conclusion

log = logging.getLogger("pslb")


class Author(NamedTuple):
    """Who makes a change, and what our clock says then."""

    name: Literal["api", "file", "pslb"]
    time: float


class AuditEntry(msgspec.Struct):
    """One entry of the record. `events` is how many its phase had counted by then.

    The entry of an end, and that of a plan's answer, have the `conclusion`.
    """

    experiment: str
    time: str
    type: str
    text: str
    by: str
    phase: int
    events: int
    arm: str | None = None
    id: int = 0
    conclusion: Conclusion | None = None


class AuditLog:
    """The table `record`. An entry goes to the process's log only once it is on disk."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._uncommitted: list[AuditEntry] = []

    def add(self, entry: AuditEntry) -> None:
        """Write an entry, in the open transaction."""
        values = entry.experiment, msgspec.json.encode(entry)
        self._db.execute("INSERT INTO record VALUES (NULL, ?, ?)", values)
        self._uncommitted.append(entry)

    def committed(self) -> None:
        """Log the entries of the transaction that has just been committed."""
        for entry in self._uncommitted:
            text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in entry.text)
            level = logging.WARNING if entry.type in ("stop", "hold", "refusal") else logging.INFO
            log.log(level, "%s: %s (%s)", entry.experiment, text, entry.by)
        self._uncommitted.clear()

    def rolled_back(self) -> None:
        """Forget the entries of a transaction that failed."""
        self._uncommitted.clear()

    def of(self, name: str, most: int = -1) -> list[AuditEntry]:
        """Return an experiment's latest entries in order, or all of them."""
        query = "SELECT id, entry FROM record WHERE name = ? ORDER BY id DESC LIMIT ?"
        return [_entry(*row) for row in self._db.execute(query, (name, most))][::-1]

    def after(self, number: int, most: int) -> list[AuditEntry]:
        """Return the entries of all experiments that follow the one with this id."""
        query = "SELECT id, entry FROM record WHERE id > ? ORDER BY id LIMIT ?"
        return [_entry(*row) for row in self._db.execute(query, (number, most))]

    @property
    def last(self) -> int:
        """The id of the latest entry, or 0."""
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM record").fetchone()[0])


def _entry(number: int, data: bytes) -> AuditEntry:
    return msgspec.structs.replace(msgspec.json.decode(data, type=AuditEntry), id=number)
