"""The records in a checkpoint topic. docs/state.md describes them."""

import zlib
from typing import Any, TypeVar

import msgspec

from pslb_stream import Engine, StateError

from ..ingest.counters import Counters
from ..ingest.deduplication import PLACES, RecentIds
from ..runtime.definition import Definition
from ..runtime.history import History
from ..runtime.ingestor import Ingestor
from .continuity import Mark

S = TypeVar("S", bound="Saved")

FORMAT = 2
# Ids travel in every checkpoint, so fewer are remembered than in SQLite.
REMEMBERED_IDS = 1000 * PLACES


class Saved(msgspec.Struct):
    format: int


class SavedProgress(Saved):
    offset: int | None = None
    strays: dict[str, int] = {}
    lost: int = 0
    mark: Mark | None = None
    rewrites: int = 0
    forwarded: int = 0  # The next offset in the topic of forwarded messages.
    # By partition, the rewrites and the offset of the last record that was taken from there.
    received: dict[int, tuple[int, int]] = {}
    gaps: dict[int, tuple[int, int]] = {}  # As each last reported them.


class SavedIntake(Saved):
    fingerprint: dict[str, Any]
    engine: msgspec.Raw
    history: list[list[Any]]
    ids: list[bytes]
    counters: Counters
    waiting: list[list[Any]] = []


def pack(saved: Saved) -> bytes:
    return zlib.compress(msgspec.json.encode(saved), 1)


def unpack(value: bytes, kind: type[S]) -> S:
    try:
        data = zlib.decompress(value)
        if not 1 <= (version := msgspec.json.decode(data, type=Saved).format) <= FORMAT:
            raise StateError(
                f"A checkpoint has format {version}, and this release reads up to {FORMAT}. "
                "Upgrade pslb."
            )
        return msgspec.json.decode(data, type=kind)
    except (zlib.error, msgspec.DecodeError) as error:
        raise StateError(
            f"A checkpoint is damaged ({error}). Use a new --group to start again."
        ) from None


def restore_intake(saved: SavedIntake, definition: Definition) -> Ingestor:
    """Under the stored definition, if this one would void its evidence."""
    engine, ids = Engine.restore(bytes(saved.engine)), RecentIds(REMEMBERED_IDS, saved.ids)
    ids.widen(PLACES * saved.counters.longest_list)
    if definition.changes_from(saved.fingerprint):
        definition = Definition.recovered(engine.experiment, saved.fingerprint)
    return Ingestor(definition, engine, History(saved.history), ids, saved.counters)


def save_intake(intake: Ingestor, waiting: list[list[Any]] | None = None) -> bytes:
    engine, history = msgspec.Raw(intake.engine.save()), intake.history.dump()
    return pack(
        SavedIntake(
            FORMAT,
            intake.definition.fingerprint(),
            engine,
            history,
            intake.ids.dump(),
            intake.counters,
            waiting or [],
        )
    )


def new_intake(definition: Definition, remembered: int = REMEMBERED_IDS) -> Ingestor:
    engine, counters = Engine(definition.experiment, 0), Counters(compares_ids=True)
    return Ingestor(definition, engine, History(), RecentIds(remembered), counters)
