"""What is stored about an experiment as a whole, and what a person may change of it."""

import sqlite3
from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType

from pslb_stream import Engine

from .definition import Definition
from .store import damaged
from .watermark import Watermark

State = Literal["running", "paused", "ended", "archived"]


class Change(msgspec.Struct, forbid_unknown_fields=True):
    """`serve` may be None, to end a rollout. `new_phase` starts the evidence afresh."""

    state: State | None = None
    exposure: float | None = None
    drop: list[str] = []
    serve: str | UnsetType | None = UNSET
    new_phase: bool = False


class LifecycleState(msgspec.Struct):
    """`declared` is the latest definition, and `phases` has each phase's, less any dropped arms.

    `file` is the definition as its file had it when that was last applied.
    """

    declared: dict[str, Any]
    phases: list[dict[str, Any]]
    file: dict[str, Any] | None = None
    state: State = "running"
    exposure: float = 1.0
    serve: str | None = None
    dropped: list[str] = []
    # It comes from format 1, where an experiment whose file was gone did not run.
    dormant: bool = False
    # Whether an arm has ever been asked for, and whether a unit may ever have been kept out.
    asked: bool = False
    partial: bool = False
    # What the record has been told of the present phase.
    decided: bool = False
    shipped: str | None = None
    stopped: list[str] = []
    held: list[str] = []
    serving: str | None = None
    watermark: Watermark = msgspec.field(default_factory=Watermark)

    @property
    def over(self) -> bool:
        return self.state in ("ended", "archived")

    @classmethod
    def load(cls, db: sqlite3.Connection, name: str) -> "LifecycleState | None":
        row = db.execute("SELECT data FROM lifecycles WHERE name = ?", (name,)).fetchone()
        return None if row is None else msgspec.json.decode(row[0], type=cls)

    def save(self, db: sqlite3.Connection) -> None:
        values = self.declared["name"], self.state, msgspec.json.encode(self)
        db.execute("REPLACE INTO lifecycles VALUES (?, ?, ?)", values)


def adopt_format_1(db: sqlite3.Connection) -> None:
    """It kept no definitions, but its engines and fingerprints have all that the results need."""
    query = """SELECT fingerprint, engine FROM experiments LEFT JOIN checkpoints ON experiment = id
        WHERE name NOT LIKE '%/%' AND name NOT IN (SELECT name FROM lifecycles)"""
    for fingerprint, engine in db.execute(query).fetchall():
        if engine is None:
            raise damaged("a checkpoint is missing")
        experiment = Engine.restore(engine).experiment
        declared = Definition.recovered(experiment, msgspec.json.decode(fingerprint)).to_dict()
        LifecycleState(declared, [declared], state="archived", dormant=True).save(db)
