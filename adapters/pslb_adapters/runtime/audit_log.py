"""What has happened to each experiment: every change, decision, stop and hold."""

import logging
import sqlite3
from datetime import UTC

import msgspec

from pslb_stream.support.times import iso

log = logging.getLogger("pslb")


class AuditEntry(msgspec.Struct):
    """`by` is "api", "file" or "pslb", and `events` are those of the phase at that time."""

    experiment: str
    time: str
    type: str
    text: str
    by: str
    phase: int
    events: int
    arm: str | None = None
    id: int = 0


class AuditLog:
    """An entry is logged only once it is on disk."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.unlogged: list[AuditEntry] = []

    def add(
        self, name: str, now: float, kind: str, text: str, by: str, phase: int, events: int,
        arm: str | None,
    ) -> None:  # fmt: skip
        entry = AuditEntry(name, iso(now, UTC), kind, text, by, phase, events, arm)
        self._db.execute(
            "INSERT INTO record VALUES (NULL, ?, ?)", (name, msgspec.json.encode(entry))
        )
        self.unlogged.append(entry)

    def log_committed(self) -> None:
        for entry in self.unlogged:
            text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in entry.text)
            level = logging.WARNING if entry.type in ("stop", "hold", "refusal") else logging.INFO
            log.log(level, "%s: %s (%s)", entry.experiment, text, entry.by)
        self.unlogged.clear()

    def of(self, name: str, most: int = -1) -> list[AuditEntry]:
        """The latest, in order."""
        query = "SELECT id, entry FROM record WHERE name = ? ORDER BY id DESC LIMIT ?"
        return [_entry(*row) for row in self._db.execute(query, (name, most))][::-1]

    def after(self, number: int, most: int) -> list[AuditEntry]:
        query = "SELECT id, entry FROM record WHERE id > ? ORDER BY id LIMIT ?"
        return [_entry(*row) for row in self._db.execute(query, (number, most))]

    @property
    def last(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM record").fetchone()[0])


def _entry(number: int, data: bytes) -> AuditEntry:
    return msgspec.structs.replace(msgspec.json.decode(data, type=AuditEntry), id=number)
