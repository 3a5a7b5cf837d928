"""The SQLite file under --state. docs/state.md describes it."""

import secrets
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import msgspec

from pslb_stream import StateError

FORMAT = 3
FILE = "state.sqlite"
_APPLICATION = int.from_bytes(b"pslb")

# `migration` adds to this what later formats have.
_SCHEMA_OF_FORMAT_1 = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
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


def damaged(detail: object) -> StateError:
    """Return the error for a state that cannot be trusted."""
    return StateError(
        f"The state is damaged ({detail}). Nothing was overwritten: restore the folder from a "
        "backup, or start afresh with another --state."
    )


def explain(error: sqlite3.Error) -> StateError:
    """Return an error of SQLite's in words that say what to do."""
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


def columns_of(db: sqlite3.Connection, table: str) -> set[str]:
    """Return a table's columns, which differ by format. A table that is missing has none."""
    return {name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", (table,))}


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

    def get(self, key: str) -> Any:
        """Return a value of the table `meta`, or None."""
        row = self.db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return None if row is None else msgspec.json.decode(row[0])

    def put(self, key: str, value: Any) -> None:
        """Write a value of the table `meta` as JSON, in the open transaction."""
        self.db.execute("REPLACE INTO meta VALUES (?, ?)", (key, msgspec.json.encode(value)))


def _create(path: str | Path) -> sqlite3.Connection:
    db = sqlite3.connect(path)
    db.executescript(_SCHEMA_OF_FORMAT_1)
    with db:
        db.execute(
            "INSERT INTO meta VALUES ('secret', ?)", (msgspec.json.encode(secrets.token_hex(16)),)
        )
    return db


def _lock(folder: Path) -> sqlite3.Connection:
    """Take SQLite's own lock on a second file: it is portable, and it dies with the process."""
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
