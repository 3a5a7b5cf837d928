"""Bringing a service's state from an older format to the present one. docs/state.md has both.

A new state is made at format 1 and goes through the same steps, so there is one schema.
"""

import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import msgspec

from pslb_stream import Engine
from pslb_stream.spec.attribution import MetricAttribution, Report
from pslb_stream.spec.steering import RunState, Steering, SteeringChange

from ..attribution.tables import Assignment, AssignmentTable
from .audit_log import AuditLog
from .definition import Definition
from .lifecycle_state import LifecycleState
from .phase import row_name
from .store import FORMAT, columns_of, damaged

_TABLES_OF_FORMAT_2 = (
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
        experiment INTEGER, unit BLOB, metric TEXT, id TEXT, value REAL, time REAL, timing INTEGER,
        arrived REAL)""",
)
_COLUMNS_OF_FORMAT_2 = (
    "ALTER TABLE chunks ADD COLUMN units BLOB NOT NULL DEFAULT x''",
    "ALTER TABLE assignments ADD COLUMN timing INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE assignments ADD COLUMN unit BLOB",
    """UPDATE assignments SET unit = substr(units.unit, 1, 8) FROM units
        WHERE units.experiment = assignments.experiment AND units.number = assignments.number""",
)
_ADDED_IN_FORMAT_3 = (
    "ALTER TABLE chunks ADD COLUMN id_contents BLOB NOT NULL DEFAULT x''",
    "ALTER TABLE assignments ADD COLUMN several_arms INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE assignments ADD COLUMN left_out INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE assignments ADD COLUMN counted_at REAL",
    """CREATE TABLE reports (
        experiment INTEGER, number INTEGER, metric TEXT, sequence INTEGER, value REAL, time REAL,
        id TEXT, after_count INTEGER NOT NULL,
        PRIMARY KEY (experiment, number, metric, sequence)) WITHOUT ROWID""",
    """CREATE TABLE older_ids (
        experiment INTEGER, number INTEGER, metric TEXT, id TEXT,
        PRIMARY KEY (experiment, number, metric, id)) WITHOUT ROWID""",
    # An id may come back with another value, and a value may be unreadable.
    "ALTER TABLE early RENAME TO early_of_format_2",
    """CREATE TABLE early (
        experiment INTEGER NOT NULL, unit BLOB NOT NULL, metric TEXT NOT NULL, id TEXT,
        value REAL, time REAL NOT NULL, timing INTEGER NOT NULL, arrived REAL NOT NULL,
        UNIQUE (experiment, unit, metric, id, value))""",
    "INSERT INTO early SELECT * FROM early_of_format_2 ORDER BY rowid",
    "DROP TABLE early_of_format_2",
    "CREATE INDEX early_by_arrival ON early (experiment, arrived)",
)
_REMOVED_IN_FORMAT_3 = ("DROP TABLE receipts", "DROP TABLE outcomes")

_RAMP = re.compile(r"Exposure went from (\S+)% to (\S+)%\.")
_TIME = re.compile(r"\d{9,10}\.\d+")
_STATES: dict[str, RunState] = {
    "Resumed": "running",
    "Paused": "paused",
    "Ended": "ended",
    "Archived": "ended",
}


def upgrade(db: sqlite3.Connection) -> None:
    """Begin a transaction, and bring the state in it to the present format."""
    db.execute("BEGIN")
    if db.execute("PRAGMA user_version").fetchone()[0] == FORMAT:
        return
    try:
        _to_format_2(db)
        _to_format_3(db)
    except (msgspec.DecodeError, KeyError, TypeError) as error:
        raise damaged(repr(error)) from None
    db.execute(f"PRAGMA user_version = {FORMAT}")


def steering_on_record(db: sqlite3.Connection, state: LifecycleState) -> list[Steering]:
    """Return each phase's steering for a state of format 2, which has it only in its record."""
    entries = AuditLog(db).of(state.declared["name"])
    ramps = [found for entry in entries if (found := _RAMP.fullmatch(entry.text))]
    phases = [Steering(exposure=float(ramps[0][1]) / 100 if ramps else state.exposure)]
    for entry in entries:
        time, steering = datetime.fromisoformat(entry.time).timestamp(), phases[-1]
        if entry.type == "phase":
            if "since the evidence rested on" in entry.text:  # That drop ended the phase.
                del steering.changes[-1:]
            phases.append(Steering(steering.latest.state, steering.latest.exposure))
        elif entry.type == "exposure" and (ramp := _RAMP.fullmatch(entry.text)):
            steering.add(SteeringChange(time, exposure=float(ramp[2]) / 100, events=entry.events))
        elif entry.type == "state":
            run_state = _STATES[entry.text.partition(".")[0]]
            steering.add(SteeringChange(time, state=run_state, events=entry.events))
        elif entry.type == "drop":
            steering.add(SteeringChange(time, drop=entry.arm, events=entry.events))
    last = phases[-1]
    if len(state.phases[-1]["arms"]) - len(last.drops) < 2:  # The engine keeps two arms.
        last.changes.remove([change for change in last.changes if change.drop][-1])
    return phases


def _to_format_2(db: sqlite3.Connection) -> None:
    """Add its tables. Format 1 kept no definitions, but its engines and fingerprints suffice."""
    for statement in _TABLES_OF_FORMAT_2:
        db.execute(statement)
    if "units" not in columns_of(db, "chunks"):
        for statement in _COLUMNS_OF_FORMAT_2:
            db.execute(statement)
    query = """SELECT fingerprint, engine FROM experiments LEFT JOIN checkpoints ON experiment = id
        WHERE name NOT LIKE '%/%' AND name NOT IN (SELECT name FROM lifecycles)"""
    for fingerprint, engine in db.execute(query).fetchall():
        if engine is None:
            raise damaged("a checkpoint is missing")
        experiment = Engine.restore(engine).experiment
        declared = Definition.recovered(experiment, msgspec.json.decode(fingerprint)).to_dict()
        LifecycleState(declared, [declared], state="archived", dormant=True).save(db)


def _to_format_3(db: sqlite3.Connection) -> None:
    """Give each phase its steering, and each assignment its reports."""
    for statement in _ADDED_IN_FORMAT_3:
        db.execute(statement)
    for (name,) in db.execute("SELECT name FROM lifecycles").fetchall():
        state = LifecycleState.load(db, name)
        assert state is not None
        state.steering = steering_on_record(db, state)
        state.save(db)
        for number, declared in enumerate(state.phases, 1):
            _convert_receipts(db, row_name(name, number), Definition.from_dict(declared))
    for statement in _REMOVED_IN_FORMAT_3:
        db.execute(statement)


class _Receipt(NamedTuple):
    """What format 2 noted about one metric of an assignment, such as "late" and "5.0 order-7"."""

    kind: str
    detail: str
    value: float | None


def _convert_receipts(db: sqlite3.Connection, name: str, definition: Definition) -> None:
    """Turn a phase's combined values and receipts into the reports that would have led to them."""
    row = db.execute("SELECT id, counters FROM experiments WHERE name = ?", (name,)).fetchone()
    if row is None:
        raise damaged("a phase is missing")
    key, counters = row[0], msgspec.json.decode(row[1])
    table, sequence = AssignmentTable(db, key), 0
    table.leave_out(range(*counters.pop("cut_short", (0, 0))))
    query = """SELECT number, reward FROM assignments WHERE experiment = ?1 AND (reward IS NOT NULL
        OR number IN (SELECT number FROM receipts WHERE experiment = ?1)
        OR number IN (SELECT number FROM outcomes WHERE experiment = ?1))"""
    for number, reward in db.execute(query, (key,)).fetchall():
        assignment, place = table.find(number), (key, number)
        assert assignment is not None
        query = "SELECT metric, value FROM outcomes WHERE experiment = ? AND number = ?"
        values = dict(db.execute(query, place)) | {definition.experiment.metric: reward}
        query = "SELECT key, reward FROM receipts WHERE experiment = ? AND number = ?"
        receipts = _by_metric(db.execute(query, place).fetchall(), definition)
        if any(receipt.kind == "another" for receipt in receipts[definition.experiment.metric]):
            table.add(assignment._replace(several_arms=True))
        for metric, policy in definition.policy.metrics.items():
            reports = list(_reports(assignment, policy, values.get(metric), receipts[metric]))
            for report in reports:
                sequence += 1
                table.add_report(number, metric, sequence, report)
            # Of undated rewards, only the ids were kept, and not each one's value.
            ids = {receipt.detail for receipt in receipts[metric] if receipt.kind == "id"}
            for report_id in ids - {report.id for report in reports}:
                db.execute("INSERT INTO older_ids VALUES (?, ?, ?, ?)", (*place, metric, report_id))
    counters["reports"] = sequence
    query = "UPDATE experiments SET counters = ? WHERE id = ?"
    db.execute(query, (msgspec.json.encode(counters), key))


def _by_metric(rows: list[Any], definition: Definition) -> dict[str, list[_Receipt]]:
    """Return receipts by their metric. The keys of all but the main one begin with its name."""
    experiment, receipts = definition.experiment, defaultdict(list)
    for key, value in rows:
        tagged = (name for name in experiment.metrics if key.startswith(f"{name!r} "))
        metric = next(tagged, experiment.metric)
        kind, _, detail = key.removeprefix(f"{metric!r} ").partition(" ")
        receipts[metric].append(_Receipt(kind, detail, value))
    return receipts


def _reports(
    assignment: Assignment, policy: MetricAttribution, value: float | None, receipts: list[_Receipt]
) -> Iterator[Report]:
    """Yield one metric's reports: first those that count, and then those that were lost."""
    used = []
    for receipt in (each for each in receipts if each.kind == "used"):
        time, report_id = msgspec.json.decode(receipt.detail)
        used.append(Report(receipt.value, time, report_id))
    # A value that came after the count was stored all the same, and the counted one beside it.
    instead_of = [float(r.detail.removeprefix("of ")) for r in receipts if r.kind == "instead"]
    if value is not None and instead_of and instead_of[0] != policy.metric.clip(value):
        counted = instead_of[0]
        if counted != policy.default:
            yield Report(counted)
        adds = policy.adds and counted != policy.default
        yield Report(value - counted if adds else value, after_count=True)
        used = []
    elif used:
        yield from used
    elif value is not None:
        yield Report(value)

    lost = []
    for receipt in receipts:
        # After the value comes the report's id, or else its time or "None".
        mark = receipt.detail.partition(" ")[2]
        is_time = policy.combine != "first" and _TIME.fullmatch(mark) is not None
        report_id = None if is_time or mark == "None" else mark
        if receipt.kind == "refused":
            lost.append(Report(receipt.value))
        elif receipt.kind == "repeat":
            lost.append(Report(receipt.value, None, report_id))
        elif receipt.kind == "late":
            time = float(mark) if is_time else assignment.at + policy.window + 1
            lost.append(Report(receipt.value, time, report_id))
    yield from lost
