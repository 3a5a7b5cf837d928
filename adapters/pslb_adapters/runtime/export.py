"""`pslb export`: a phase's stored events as CSV, with all that a replay needs to agree with it."""

import sqlite3
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
import pyarrow as pa

from pslb_stream import Engine
from pslb_stream.design import Design
from pslb_stream.spec.steering import Steering
from pslb_stream.support.config import suggest

from ..errors import InputError
from ..formats import csv_log
from ..formats.steering_text import write_change, write_start
from ..ingest.counters import Counters
from ..ingest.deduplicator import Deduplicator
from ..ingest.records import UNIT_BYTES, EventColumns
from .definition import Definition
from .ingestor import Ingestor
from .journal import read_checkpoint, read_chunks
from .lifecycle_state import LifecycleState
from .migration import steering_on_record
from .phase import row_name
from .store import columns_of, connect


def export(folder: Path, name: str | None, phase: int | None, out: BinaryIO) -> tuple[int, int]:
    """Write a phase's events, and return how many were written and how many it has had.

    It only reads, so it can run beside the service, and on a state of any format.
    """
    with closing(connect(folder, read_only=True)) as db:
        db.execute("BEGIN")
        name, phase = _choose_phase(db, name, phase)
        query = "SELECT id, events, counters, fingerprint FROM experiments WHERE name = ?"
        key, total, counters, fingerprint = db.execute(query, (row_name(name, phase),)).fetchone()
        engine, history = read_checkpoint(db, key)
        if engine.takes_totals:
            raise InputError(f"{name} takes totals, so it has no events to export.")
        definition = Definition.recovered(engine.experiment, msgspec.json.decode(fingerprint))
        counters = msgspec.json.decode(counters, type=Counters)
        ingestor = Ingestor(definition, engine, history, Deduplicator(), counters)

        window = definition.policy.window if counters.assigned else None
        writer = _Writer(
            engine,
            with_units="units" in columns_of(db, "chunks") and _has_units(db, key),
            held=" ".join(_holds(db, key, ingestor)),
            steering=_steering_notes(
                *_steering(db, name, phase), window, _kept(db, key, engine), total
            ),
        )
        writer.write(out, EventColumns.of([], len(engine.experiment.metrics)), header=True)
        for chunk in read_chunks(db, key):
            writer.write(out, chunk.unpack(engine))
    return writer.rows, total


@dataclass
class _Writer:
    """Writes rows with the same columns. `steering` has the text for some rows, by their number."""

    engine: Engine
    with_units: bool
    held: str
    steering: dict[int, str]
    rows: int = 0

    def write(self, out: BinaryIO, events: EventColumns, header: bool = False) -> None:
        columns = _event_columns(events, self.engine, self.with_units)
        if self.held:
            columns[csv_log.EXPORTED_HOLDS] = pa.repeat(self.held, len(events))
        if self.steering:
            cells = map(self.steering.get, range(self.rows, self.rows + len(events)))
            columns[csv_log.EXPORTED_STEERING] = pa.array(cells, pa.string())
        csv_log.write_columns(out, columns, header)
        self.rows += len(events)


def _choose_phase(db: sqlite3.Connection, name: str | None, phase: int | None) -> tuple[str, int]:
    """Return the experiment and phase that are meant: the only one and its last, by default."""
    phases: dict[str, int] = defaultdict(int)
    for (row,) in db.execute("SELECT name FROM experiments ORDER BY id"):
        phases[row.partition("/")[0]] += 1
    if name is None and len(phases) == 1:
        (name,) = phases
    if name is None or name not in phases:
        raise InputError(
            f"Name an experiment of this state with --experiment. {suggest(name or '', phases)}"
        )
    if phase is not None and not 1 <= phase <= phases[name]:
        raise InputError(f"{name} has no phase {phase}.")
    return name, phase or phases[name]


def _kept(db: sqlite3.Connection, key: int, engine: Engine) -> int:
    """Return how many events the journal still has."""
    return sum(len(chunk.unpack(engine)) for chunk in read_chunks(db, key))


def _has_units(db: sqlite3.Connection, key: int) -> bool:
    query = "SELECT 1 FROM chunks WHERE experiment = ? AND length(units) LIMIT 1"
    return db.execute(query, (key,)).fetchone() is not None


def _holds(db: sqlite3.Connection, key: int, ingestor: Ingestor) -> list[str]:
    """Return the service's holds that a replay could not find, as they come from what it lacks."""
    engine = ingestor.engine
    for chunk in read_chunks(db, key, after=engine.events):
        ingestor.observe(chunk.unpack(engine), charted=False)
    engine.accept_warnings([])  # Whether to accept one is for the replay to say.
    own = engine.status().held
    unaccepting = Definition(engine.experiment, ingestor.definition.settings)
    status = Ingestor(
        unaccepting, engine, ingestor.history, ingestor.ids, ingestor.counters
    ).status()
    return [code for code in status.held if code not in own or code in ingestor.counters.held]


def _steering(db: sqlite3.Connection, name: str, phase: int) -> tuple[Steering, list[str]]:
    """Return a phase's steering, and the arms that had been dropped before it began."""
    state = LifecycleState.load(db, name) if columns_of(db, "lifecycles") else None
    if state is None:
        return Steering(), []
    gone = [arm for arm in state.dropped if arm not in state.phases[phase - 1]["arms"]]
    return (state.steering or steering_on_record(db, state))[phase - 1], gone


def _steering_notes(
    steering: Steering, dropped: list[str], window: float | None, kept: int, total: int
) -> dict[int, str]:
    """Return the steering's text by row: each change on the first row after it, or on the last.

    The export has the last `kept` of the phase's `total` events. Without anything to say, it has
    no such column.
    """
    if steering == Steering() and not dropped and window is None:
        return {}
    notes = {0: write_start(steering, window, dropped)}
    for change in steering.changes:
        rows_before = max((change.events or 0) - (total - kept), 0)
        text = write_change(msgspec.structs.replace(change, events=rows_before))
        row = min(rows_before, kept - 1)
        notes[row] = f"{notes[row]} {text}" if row in notes else text
    return {row: csv_log.as_text(text) for row, text in notes.items()}


def _event_columns(events: EventColumns, engine: Engine, with_units: bool) -> dict[str, Any]:
    experiment = engine.experiment
    weights = Design.of(experiment).weights[events.arms]
    columns = {
        csv_log.EXPORTED_TIME: csv_log.time_column(events.times),
        "arm": csv_log.arm_column(experiment.names, events.arms),
        "reward": events.rewards,
        "propensity": np.where(np.isnan(events.propensities), weights, events.propensities),
    }
    for name, values in zip(experiment.metrics, events.metrics.T.copy(), strict=True):
        columns[f"metrics.{name}"] = values
    if with_units:
        starts = range(0, UNIT_BYTES * len(events), UNIT_BYTES)
        units = (events.units[start : start + UNIT_BYTES] for start in starts)
        columns["unit"] = pa.array([f"u{u.hex()}" if any(u) else "" for u in units], pa.string())
    return columns
