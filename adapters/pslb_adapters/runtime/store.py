"""The SQLite file under --state. docs/state.md describes it."""

import secrets
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import msgspec

from pslb_stream import StateError

FORMAT = 2
FILE = "state.sqlite"
_APPLICATION = int.from_bytes(b"pslb")

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (key TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE experiments (
    id INTEGER PRIMARY KEY, name TEXT UNIQUE NOT NULL, events INTEGER NOT NULL,
    counters BLOB NOT NULL, fingerprint BLOB NOT NULL);
CREATE TABLE checkpoints (
    experiment INTEGER PRIMARY KEY, engine BLOB NOT NULL, history BLOB NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, experiment INTEGER NOT NULL, last_event INTEGER NOT NULL,
    crc INTEGER NOT NULL, ids BLOB NOT NULL, events BLOB NOT NULL);
CREATE INDEX chunks_in_order ON chunks (experiment, last_event);
CREATE TABLE assignments (
    experiment INTEGER, number INTEGER, arm INTEGER NOT NULL, propensity REAL NOT NULL,
    at REAL NOT NULL, reward REAL, PRIMARY KEY (experiment, number)) WITHOUT ROWID;
CREATE TABLE units (
    experiment INTEGER, unit BLOB, number INTEGER NOT NULL, arm INTEGER NOT NULL,
    propensity REAL NOT NULL, held_back INTEGER NOT NULL,
    PRIMARY KEY (experiment, unit)) WITHOUT ROWID;
"""

# Format 2 added these.
_ADDED = (
    """CREATE TABLE IF NOT EXISTS receipts (
        experiment INTEGER, number INTEGER, key TEXT, reward REAL,
        PRIMARY KEY (experiment, number, key)) WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS waiting (
        experiment INTEGER NOT NULL, arm REAL NOT NULL, reward REAL NOT NULL, propensity REAL,
        time REAL NOT NULL, metrics BLOB)""",
    """CREATE TABLE IF NOT EXISTS outcomes (
        experiment INTEGER, number INTEGER, metric TEXT, value REAL NOT NULL,
        PRIMARY KEY (experiment, number, metric)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS waiting_in_order ON waiting (experiment, time)",
    "CREATE TABLE IF NOT EXISTS lifecycles (name TEXT PRIMARY KEY, state TEXT, data BLOB NOT NULL)",
    """CREATE TABLE IF NOT EXISTS record (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, entry BLOB NOT NULL)""",
    "CREATE INDEX IF NOT EXISTS record_by_name ON record (name)",
    """CREATE TABLE IF NOT EXISTS early (
        experiment INTEGER NOT NULL, unit BLOB NOT NULL, metric TEXT NOT NULL, id TEXT,
        value REAL NOT NULL, time REAL NOT NULL, timing INTEGER NOT NULL, arrived REAL NOT NULL,
        UNIQUE (experiment, unit, metric, id))""",
    "CREATE INDEX IF NOT EXISTS early_by_arrival ON early (experiment, arrived)",
)
_COLUMNS = (
    "ALTER TABLE chunks ADD COLUMN units BLOB NOT NULL DEFAULT x''",
    "ALTER TABLE assignments ADD COLUMN timing INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE assignments ADD COLUMN unit BLOB",
    """UPDATE assignments SET unit = substr(units.unit, 1, 8) FROM units
        WHERE units.experiment = assignments.experiment AND units.number = assignments.number""",
)


def damaged(detail: object) -> StateError:
    return StateError(
        f"The state is damaged ({detail}). Nothing was overwritten: restore the folder from a "
        "backup, or start afresh with another --state."
    )


def explain(error: sqlite3.Error) -> StateError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
        return damaged(error)
    return StateError(
        f"The state cannot be written ({error}). Is the disk full? Everything acknowledged is "
        "safe. Make room and try again."
    )


def connect(folder: Path, *, read_only: bool = False) -> sqlite3.Connection:
    """Open an existing state, after checking that it is pslb's and of a format known here."""
    path = folder / FILE
    if not path.exists():
        raise StateError(f"There is no state in {folder}.")
    db = sqlite3.connect(f"{path.resolve().as_uri()}?mode={'ro' if read_only else 'rw'}", uri=True)
    try:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise damaged(f"{path} is not a pslb state")
        if not 1 <= (version := db.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT:
            raise StateError(
                f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade pslb."
            )
    except BaseException:
        db.close()
        raise
    return db


def has_units(db: sqlite3.Connection) -> bool:
    """Whether the events' units are kept, which they were not in format 1."""
    return any(column[1] == "units" for column in db.execute("PRAGMA table_info(chunks)"))


class Store:
    """One writer's connection. Without a folder, the state lives in memory."""

    def __init__(self, folder: Path | None) -> None:
        with ExitStack() as stack:
            if folder is None:
                self.db = stack.enter_context(closing(_create(":memory:")))
            else:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(closing(_lock(folder)))
                self.db = stack.enter_context(closing(_open(folder)))
            self.secret = bytes.fromhex(self.get("secret"))
            self.close = stack.pop_all().close

    def upgrade(self) -> None:
        """Add what format 1 lacks. The number keeps its release from misreading the rest."""
        self.db.execute("BEGIN")
        for statement in _ADDED if has_units(self.db) else (*_ADDED, *_COLUMNS):
            self.db.execute(statement)
        if self.db.execute("PRAGMA user_version").fetchone()[0] < FORMAT:
            self.db.execute(f"PRAGMA user_version = {FORMAT}")

    def get(self, key: str) -> Any:
        row = self.db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return None if row is None else msgspec.json.decode(row[0])

    def put(self, key: str, value: Any) -> None:
        self.db.execute("REPLACE INTO meta VALUES (?, ?)", (key, msgspec.json.encode(value)))


def _create(path: str | Path) -> sqlite3.Connection:
    db = sqlite3.connect(path)
    db.executescript(_SCHEMA)
    with db:
        db.execute(
            "INSERT INTO meta VALUES ('secret', ?)", (msgspec.json.encode(secrets.token_hex(16)),)
        )
    return db


def _lock(folder: Path) -> sqlite3.Connection:
    """SQLite's own lock on a second file: it is portable, and it dies with the process."""
    lock = sqlite3.connect(folder / "lock", timeout=1)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.DatabaseError as error:
        lock.close()
        if error.sqlite_errorcode not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise
        raise StateError(
            f"Another pslb process is using {folder}. Stop it, or choose another --state."
        ) from None
    return lock


def _open(folder: Path) -> sqlite3.Connection:
    if not (folder / FILE).exists():
        if (folder / f"{FILE}-wal").exists():
            raise damaged(f"{FILE} is missing, but its write-ahead log is there")
        # Built aside, so that a file of this name is always a whole state.
        draft = folder / f"{FILE}.new"
        draft.unlink(missing_ok=True)
        _create(draft).close()
        draft.replace(folder / FILE)
    if (folder / FILE).stat().st_size == 0:
        raise damaged(f"{FILE} is empty")
    with closing(connect(folder, read_only=True)) as db:
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise damaged(" ".join(verdict.split()))
    db = connect(folder)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA cache_size = -16000")  # In KB.
    db.execute("PRAGMA wal_autocheckpoint = 8000")  # Pages. Units touch the same ones again.
    return db
