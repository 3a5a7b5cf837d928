"""The records in a checkpoint topic. docs/state.md describes them."""

import zlib
from typing import Any, TypeVar

import msgspec

from pslb_stream import Engine, StateError
from pslb_stream.spec.steering import Steering

from ..ingest.counters import Counters
from ..ingest.deduplicator import Deduplicator, StoredIds
from ..ingest.steering import tell_exposure
from ..runtime.definition import Definition
from ..runtime.history import History
from ..runtime.ingestor import Ingestor
from .continuity import Mark

S = TypeVar("S", bound="Saved")

FORMAT = 3
# Ids travel in every checkpoint, so fewer are remembered than in SQLite.
REMEMBERED_IDS = 1000


class Saved(msgspec.Struct):
    """Anything that the workers store in Kafka."""

    format: int


class SavedProgress(Saved):
    """How far a partition has been read, and what has gone wrong with it."""

    offset: int | None = None
    strays: dict[str, int] = {}
    lost: int = 0
    mark: Mark | None = None
    rewrites: int = 0
    forwarded: int = 0  # The next offset in the topic of forwarded messages.
    # By partition, the rewrites and the offset of the last record that was taken from there.
    received: dict[int, tuple[int, int]] = {}
    # By partition, its lost offsets and its rewrites, as it last reported them.
    gaps: dict[int, tuple[int, int]] = {}


class SavedExperiment(Saved):
    """One experiment's checkpoint. Before format 3, `ids` had three parts and no contents."""

    fingerprint: dict[str, Any]
    engine: msgspec.Raw
    history: list[list[Any]]
    ids: list[bytes]
    counters: Counters
    waiting: list[list[Any]] = []
    id_contents: bytes = b""


def pack(saved: Saved) -> bytes:
    """Return the value of a Kafka record."""
    saved.format = FORMAT
    return zlib.compress(msgspec.json.encode(saved), 1)


def unpack(value: bytes, kind: type[S]) -> S:
    """Return what `pack` stored in any format so far, or raise a `StateError`."""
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


def id_capacity(counters: Counters) -> int:
    """Return how many ids a worker remembers. A list that is sent again must be known whole."""
    events = max(REMEMBERED_IDS, counters.longest_list)
    return 2 * events if counters.has_marked_rewards else events


def new_ingestor(definition: Definition, remembered_ids: int = REMEMBERED_IDS) -> Ingestor:
    """Return an experiment that has had no events, and is not stored in SQLite."""
    engine = Engine(definition.experiment, 0)
    tell_exposure(engine, Steering(exposure=definition.settings.exposure))
    return Ingestor(definition, engine, History(), Deduplicator(remembered_ids), Counters())


def save_ingestor(ingestor: Ingestor, waiting: list[list[Any]] | None = None) -> bytes:
    """Return an experiment's checkpoint, with the messages that wait for other partitions."""
    ids = ingestor.ids.dump()
    saved = SavedExperiment(
        FORMAT,
        fingerprint=ingestor.definition.fingerprint,
        engine=msgspec.Raw(ingestor.engine.save()),
        history=ingestor.history.dump(),
        ids=[ids.hashes],
        counters=ingestor.counters,
        waiting=waiting or [],
        id_contents=ids.contents,
    )
    return pack(saved)


def restore_ingestor(saved: SavedExperiment, definition: Definition) -> Ingestor:
    """Return a saved experiment. It keeps its definition if this one would void its evidence."""
    engine, counters = Engine.restore(bytes(saved.engine)), saved.counters
    ids = Deduplicator(id_capacity(counters), marks_rewards=counters.has_marked_rewards)
    ids.load(StoredIds(b"".join(reversed(saved.ids)), saved.id_contents))
    if definition.changes_from(saved.fingerprint):
        definition = Definition.recovered(engine.experiment, saved.fingerprint)
    return Ingestor(definition, engine, History(saved.history), ids, counters)
