"""What is stored about an experiment as a whole, and what a person may change of it."""

import sqlite3
from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType, field

from pslb_stream.spec.steering import Steering

from ..attribution.watermark import Watermark
from ..ingest.stream_time import NOT_STARTED

State = Literal["running", "paused", "ended", "archived"]


class Change(msgspec.Struct, forbid_unknown_fields=True):
    """The body of a PATCH.

    `serve` may be None, to end a rollout. `new_phase` starts the evidence afresh. `time` says when
    a change was made in the past, for a backfill.
    """

    state: State | None = None
    exposure: float | None = None
    drop: list[str] = []
    serve: str | UnsetType | None = UNSET
    new_phase: bool = False
    time: str | float | None = None

    @property
    def ends(self) -> bool:
        """Whether it asks for the end of the experiment."""
        return self.state in ("ended", "archived")


class LifecycleState(msgspec.Struct):
    """One row of the table `lifecycles`. The fields' names are stored."""

    # The latest definition, and each phase's, which lacks the arms that were dropped before it.
    declared: dict[str, Any]
    phases: list[dict[str, Any]]
    # The definition as its file had it when that was last applied.
    file: dict[str, Any] | None = None

    # Where the steering stands now, and for each phase how it got there.
    state: State = "running"
    exposure: float = 1.0
    serve: str | None = None
    dropped: list[str] = []
    steering: list[Steering] = []

    # It comes from format 1, where an experiment whose file was gone did not run.
    dormant: bool = False
    gives_out_arms: bool = field(default=False, name="asked")
    # Whether a unit may ever have been given an arm without being stored.
    kept_units_out: bool = field(default=False, name="partial")

    # What the record has been told of the present phase.
    decided: bool = False
    shipped: str | None = None
    stopped: list[str] = []
    held: list[str] = []
    # The arm that everyone gets, if there is one, and since when.
    serving: str | None = None
    serving_since: float = NOT_STARTED

    watermark: Watermark = field(default_factory=Watermark)

    @property
    def over(self) -> bool:
        """Whether it counts nothing any more."""
        return self.state in ("ended", "archived")

    @property
    def final(self) -> bool:
        """Whether it was ended for good, and is not merely dormant."""
        return self.over and not self.dormant

    @classmethod
    def load(cls, db: sqlite3.Connection, name: str) -> "LifecycleState | None":
        """Return the stored state of an experiment, if there is one of that name."""
        row = db.execute("SELECT data FROM lifecycles WHERE name = ?", (name,)).fetchone()
        return None if row is None else msgspec.json.decode(row[0], type=cls)

    def save(self, db: sqlite3.Connection) -> None:
        """Write it, in the open transaction."""
        values = self.declared["name"], self.state, msgspec.json.encode(self)
        db.execute("REPLACE INTO lifecycles VALUES (?, ?, ?)", values)
