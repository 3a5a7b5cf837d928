"""A phase's events on disk: a checkpoint of its engine, and a bounded log of chunks around it."""

import sqlite3
import zlib
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from pslb_stream import Engine

from ..ingest.deduplicator import Deduplicator, StoredIds
from ..ingest.records import UNIT_BYTES, EventColumns, pack_columns, unpack_columns
from .history import History
from .ingestor import Ingestor
from .store import columns_of, damaged

# The most ids that the service remembers, and the most matured assignments that it keeps.
MOST_REMEMBERED = 1_000_000
_CHECKPOINT_EVENTS = 20_000
_CHECKPOINT_CHUNKS = 1000


class Chunk(NamedTuple):
    """One row of the log, in its stored form. `last_event` is the number of its last event."""

    last_event: int
    ids: bytes
    events: bytes
    units: bytes
    id_contents: bytes

    @property
    def checksum(self) -> int:
        """The CRC of its four parts. Older formats lack the last two, which then add nothing."""
        crc = 0
        for part in (self.ids, self.events, self.units, self.id_contents):
            crc = zlib.crc32(part, crc)
        return crc

    @property
    def stored_ids(self) -> StoredIds:
        """The ids that came with its events."""
        return StoredIds(self.ids, self.id_contents)

    def unpack(self, engine: Engine) -> EventColumns:
        """Return its events."""
        return unpack_columns(self.events, len(engine.experiment.metrics), self.units)


def read_chunks(db: sqlite3.Connection, key: int, after: int = -1) -> Iterator[Chunk]:
    """Yield the chunks of a phase that end after event number `after`, from any format."""
    present = columns_of(db, "chunks")
    columns = ", ".join(name if name in present else "x''" for name in Chunk._fields)
    query = f"""SELECT crc, {columns} FROM chunks
        WHERE experiment = ? AND last_event > ? ORDER BY last_event, id"""
    for crc, *values in db.execute(query, (key, after)):
        chunk = Chunk(*values)
        if chunk.checksum != crc:
            raise damaged(f"the events up to number {chunk.last_event} fail their checksum")
        yield chunk


def read_checkpoint(db: sqlite3.Connection, key: int) -> tuple[Engine, History]:
    """Return a phase's engine and its chart, as they were at the last checkpoint."""
    query = "SELECT engine, history FROM checkpoints WHERE experiment = ?"
    row = db.execute(query, (key,)).fetchone()
    if row is None:
        raise damaged("a checkpoint is missing")
    return Engine.restore(row[0]), History(msgspec.json.decode(row[1]))


class Journal:
    """Writes the events of the phase with the row `key`, and keeps the latest `keep` of them."""

    def __init__(self, db: sqlite3.Connection, key: int, keep: int) -> None:
        self._db, self._key, self._keep = db, key, keep
        self._checkpointed_events = 0
        self._chunks_since_checkpoint = 0

    def recover(self, ingestor: Ingestor, expected_events: int) -> None:
        """Bring an ingestor from the checkpoint to where it was, with the ids that it knew."""
        engine = ingestor.engine
        self._checkpointed_events = engine.events
        latest_ids = _LatestIds(ingestor.ids)
        for chunk in read_chunks(self._db, self._key):
            latest_ids.add(chunk.stored_ids)
            if chunk.last_event > self._checkpointed_events and chunk.events:
                ingestor.observe(chunk.unpack(engine))
                self._chunks_since_checkpoint += 1
        latest_ids.load()
        if engine.events != expected_events:
            raise damaged(f"it holds {engine.events:,} events where there were {expected_events:,}")

    def append(self, ingestor: Ingestor, events: EventColumns | None) -> None:
        """Write the events that the ingestor has just settled, and its new ids."""
        ids, count = ingestor.ids.take_unsaved(), ingestor.engine.events
        if events is None and not ids.hashes:
            return
        packed, units = (b"", b"") if events is None else (pack_columns(events), events.units)
        self._insert(Chunk(count, ids.hashes, packed, units, ids.contents))
        self._chunks_since_checkpoint += 1
        crowded = self._chunks_since_checkpoint >= _CHECKPOINT_CHUNKS
        if crowded:
            self._merge_chunks(ingestor.engine)
        if crowded or count - self._checkpointed_events >= min(_CHECKPOINT_EVENTS, self._keep):
            self.checkpoint(ingestor.engine, ingestor.history)

    def checkpoint(self, engine: Engine, history: History) -> None:
        """Save the engine, and delete the chunks that are no longer to be kept."""
        saved = (self._key, engine.save(), msgspec.json.encode(history.dump()))
        self._db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", saved)
        query = "DELETE FROM chunks WHERE experiment = ? AND last_event <= ?"
        self._db.execute(query, (self._key, engine.events - self._keep))
        self._checkpointed_events, self._chunks_since_checkpoint = engine.events, 0

    def _merge_chunks(self, engine: Engine) -> None:
        """Make one row of those since the checkpoint, or single events would each leave a row."""
        chunks = list(read_chunks(self._db, self._key, self._checkpointed_events))
        if not chunks:
            return
        query = "DELETE FROM chunks WHERE experiment = ? AND last_event > ?"
        self._db.execute(query, (self._key, self._checkpointed_events))
        units = b""
        if any(chunk.units for chunk in chunks):
            padded = (c.units or bytes(UNIT_BYTES * len(c.unpack(engine))) for c in chunks)
            units = b"".join(padded)
        merged = Chunk(
            engine.events,
            ids=b"".join(chunk.ids for chunk in chunks),
            events=b"".join(chunk.events for chunk in chunks),
            units=units,
            id_contents=b"".join(chunk.stored_ids.whole_contents for chunk in chunks),
        )
        self._insert(merged)

    def _insert(self, chunk: Chunk) -> None:
        query = f"""INSERT INTO chunks (experiment, crc, {", ".join(Chunk._fields)})
            VALUES (?, ?, ?, ?, ?, ?, ?)"""
        self._db.execute(query, (self._key, chunk.checksum, *chunk))


class _LatestIds:
    """Gathers as many of a log's last ids as a de-duplicator remembers, to load only those."""

    def __init__(self, deduplicator: Deduplicator) -> None:
        self._deduplicator = deduplicator
        self._parts: deque[StoredIds] = deque()
        self._count = 0

    def add(self, ids: StoredIds) -> None:
        self._parts.append(ids)
        self._count += ids.size
        while self._count - self._parts[0].size >= self._deduplicator.capacity:
            self._count -= self._parts.popleft().size

    def load(self) -> None:
        for ids in self._parts:
            self._deduplicator.load(ids)
