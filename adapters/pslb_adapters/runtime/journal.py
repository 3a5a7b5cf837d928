"""An experiment's events on disk: a checkpoint, and a bounded log of chunks around it."""

import sqlite3
import zlib
from collections.abc import Iterator

import msgspec
import numpy as np

from pslb_stream import Engine

from ..ingest.counters import Counters
from ..ingest.deduplication import MAX_IDS, PLACES, RecentIds, unpack
from .definition import Definition
from .history import History
from .ingestor import Ingestor
from .rows import UNIT_BYTES, Applied
from .store import damaged, has_units

_CHECKPOINT_EVENTS, _CHECKPOINT_CHUNKS = 20_000, 1000


def read_chunks(
    db: sqlite3.Connection, key: int, width: int, after: int = -1
) -> Iterator[tuple[int, Applied]]:
    """Each chunk that ends after event `after`, with its last event's number."""
    query = f"""SELECT last_event, crc, ids, events, {"units" if has_units(db) else "x''"}
        FROM chunks WHERE experiment = ? AND last_event > ? ORDER BY last_event, id"""
    for last, crc, ids, events, units in db.execute(query, (key, after)):
        if zlib.crc32(units, zlib.crc32(events, zlib.crc32(ids))) != crc:
            raise damaged(f"the events up to number {last} fail their checksum")
        yield last, Applied(np.frombuffer(events, "<f8").reshape(-1, width), ids, units)


class Journal:
    def __init__(self, db: sqlite3.Connection, key: int, keep: int, width: int) -> None:
        self._db, self._key, self._keep, self._width = db, key, keep, width
        self.remembered = min(keep, MAX_IDS)
        self._checkpoint = self._chunks = 0

    def recover(self, definition: Definition, counters: Counters, events: int) -> Ingestor:
        """The checkpoint, and then the events logged after it."""
        row = self._db.execute(
            "SELECT engine, history FROM checkpoints WHERE experiment = ?", (self._key,)
        ).fetchone()
        if row is None:
            raise damaged("a checkpoint is missing")
        engine, history = Engine.restore(row[0]), History(msgspec.json.decode(row[1]))
        intake = Ingestor(
            definition, engine, history, RecentIds(PLACES * self.remembered), counters
        )
        self._checkpoint = engine.events
        hashes = bytearray()
        for last, (rows, ids, _) in read_chunks(self._db, self._key, self._width):
            hashes += ids
            del hashes[: -8 * PLACES * self.remembered]
            if last > self._checkpoint and len(rows):
                intake.replay(rows)
                self._chunks += 1
        intake.ids.add(unpack(bytes(hashes)))
        if engine.events != events:
            raise damaged(f"it holds {engine.events:,} events where there were {events:,}")
        return intake

    def append(self, intake: Ingestor, applied: Applied) -> None:
        events = intake.engine.events
        self._insert(events, applied)
        self._chunks += 1
        crowded = self._chunks >= _CHECKPOINT_CHUNKS
        if crowded:
            self._merge_chunks(events)
        if crowded or events - self._checkpoint >= min(_CHECKPOINT_EVENTS, self._keep):
            self.checkpoint(intake.engine, intake.history)

    def checkpoint(self, engine: Engine, history: History) -> None:
        saved = (self._key, engine.save(), msgspec.json.encode(history.dump()))
        self._db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", saved)
        self._db.execute(
            "DELETE FROM chunks WHERE experiment = ? AND last_event <= ?",
            (self._key, engine.events - self._keep),
        )
        self._checkpoint, self._chunks = engine.events, 0

    def _merge_chunks(self, events: int) -> None:
        """One event to a request would otherwise leave one row for each event."""
        chunks = list(read_chunks(self._db, self._key, self._width, self._checkpoint))
        if chunks:
            self._db.execute(
                "DELETE FROM chunks WHERE experiment = ? AND last_event > ?",
                (self._key, self._checkpoint),
            )
            rows, ids, units = zip(*(chunk for _, chunk in chunks), strict=True)
            padded = (u or bytes(UNIT_BYTES * len(r)) for r, u in zip(rows, units, strict=True))
            joined = b"".join(padded) if any(units) else b""
            self._insert(events, Applied(np.concatenate(rows), b"".join(ids), joined))

    def _insert(self, last: int, applied: Applied) -> None:
        events, ids, units = applied.rows.astype("<f8", copy=False).tobytes(), *applied[1:]
        crc = zlib.crc32(units, zlib.crc32(events, zlib.crc32(ids)))
        values = self._key, last, crc, ids, events, units
        self._db.execute("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?)", values)
