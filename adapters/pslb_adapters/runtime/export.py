"""The stored event log, as CSV."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from pslb_stream import Engine
from pslb_stream.design import Design
from pslb_stream.diagnostics.rejections import judge_rejections
from pslb_stream.support.config import suggest

from ..errors import InputError
from ..formats.csv_log import write_events
from ..ingest.counters import Counters
from .journal import read_chunks
from .phase import row_name
from .rows import UNIT_BYTES, as_batches, row_width
from .store import connect, has_units


def export(folder: Path, name: str | None, phase: int | None, out: BinaryIO) -> tuple[int, int]:
    """Write an experiment's events. Returns how many were written, and how many it has had.

    This can run beside the service.
    """
    with closing(connect(folder, read_only=True)) as db:
        db.execute("BEGIN")
        rows_by_name = dict(db.execute("SELECT name, id FROM experiments ORDER BY id"))
        keys = {row.partition("/")[0]: key for row, key in rows_by_name.items()}
        if name is None and len(keys) == 1:
            (name,) = keys
        if name is None or name not in keys:
            raise InputError(
                f"Name an experiment of this state with --experiment. {suggest(name or '', keys)}"
            )
        if phase is not None:
            if row_name(name, phase) not in rows_by_name:
                raise InputError(f"{name} has no phase {phase}.")
            keys[name] = rows_by_name[row_name(name, phase)]
        query = "SELECT engine FROM checkpoints WHERE experiment = ?"
        engine = Engine.restore(db.execute(query, (keys[name],)).fetchone()[0])
        if engine.takes_totals:
            raise InputError(f"{name} takes totals, so it has no events to export.")
        names, weights = engine.experiment.names, Design.of(engine.experiment).weights
        nothing, others = np.zeros(0), engine.experiment.metrics
        query = "SELECT 1 FROM chunks WHERE experiment = ? AND length(units) LIMIT 1"
        with_units = has_units(db) and bool(db.execute(query, (keys[name],)).fetchone())
        held = " ".join(_holds(db, keys[name], engine))
        write_events(
            out,
            names,
            nothing.astype(int),
            nothing,
            nothing,
            nothing,
            header=True,
            exported=True,
            metrics=dict.fromkeys(others, nothing),
            held=held,
            units=[] if with_units else None,
        )
        written = total = 0
        for last, (rows, _, units) in read_chunks(db, keys[name], row_width(engine.experiment)):
            arms = rows[:, 0].astype(np.intp)
            propensities = np.where(np.isnan(rows[:, 2]), weights[arms], rows[:, 2])
            write_events(
                out,
                names,
                arms,
                rows[:, 1].copy(),
                propensities,
                rows[:, 3],
                header=False,
                exported=True,
                metrics=dict(zip(others, rows[:, 4:].T.copy(), strict=True)),
                held=held,
                units=_as_text(units, len(rows)) if with_units else None,
            )
            written, total = written + len(rows), last
    return written, total


def _as_text(units: bytes, count: int) -> list[str]:
    hashes = (units[UNIT_BYTES * row : UNIT_BYTES * (row + 1)] for row in range(count))
    return [f"u{unit.hex()}" if any(unit) else "" for unit in hashes]


def _holds(db: sqlite3.Connection, key: int, engine: Engine) -> list[str]:
    """The service's holds. A replay could not find those that come from what the log lacks."""
    (saved,) = db.execute("SELECT counters FROM experiments WHERE id = ?", (key,)).fetchone()
    counters = msgspec.json.decode(saved, type=Counters)
    if counters.reviewed or not counters.rejected:
        return list(counters.held)
    for _, (rows, *_) in read_chunks(db, key, row_width(engine.experiment), engine.events):
        for b in as_batches(rows, engine.experiment):
            engine.observe_many(b.arms, b.rewards, b.propensities, b.times, b.metrics)
    holds, _ = judge_rejections(
        engine.status(), engine.experiment, counters.losses, counters.rejected
    )
    return [notice.code for notice in holds]
