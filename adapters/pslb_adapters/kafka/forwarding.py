"""Messages that arrive in one partition for an experiment whose home is another."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from pslb_stream import StateError

from .checkpoints import FORMAT, Saved
from .clients import MOST_BYTES

_BUNDLE_BYTES = MOST_BYTES // 2


class Forwarded(msgspec.Struct, array_like=True):
    """A record of the topic of events, on its way to another partition.

    `rewrites` counts how often its partition's log had been replaced. With the offset, that lets
    the receiver recognise a record that is sent twice.
    """

    rewrites: int
    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


class Bundle(Saved):
    """Records that the partition `source` forwards to one home partition, in one message.

    Attributes:
        until: All that the source had for this home before this Unix time has now been sent.
        gaps: The source's count of lost offsets, and its count of rewrites.
    """

    source: int
    records: list[Forwarded]
    until: float = 0.0
    gaps: tuple[int, int] = (0, 0)

    def packed(self) -> bytes:
        return zlib.compress(msgspec.msgpack.encode(self), 1)


def as_forwarded(record: Any, rewrites: int) -> Forwarded:
    return Forwarded(
        rewrites,
        record.topic,
        record.partition,
        record.offset,
        record.timestamp,
        record.key,
        record.value,
        record.headers,
    )


def bundles(
    source: int, records: Iterable[Forwarded], until: float, gaps: tuple[int, int]
) -> Iterator[Bundle]:
    """Yield the records in bundles, and then an empty bundle that says how far the source has come.

    Only a bundle of a single record can be too large for a message.
    """
    group: list[Forwarded] = []
    size = 0
    for record in records:
        length = len(msgspec.msgpack.encode(record))
        if group and size + length > _BUNDLE_BYTES:
            yield Bundle(FORMAT, source, group)
            group = []
            size = 0
        group.append(record)
        size += length
    if group:
        yield Bundle(FORMAT, source, group)
    yield Bundle(FORMAT, source, [], until, gaps)


def read_bundle(record: Any) -> Bundle:
    try:
        bundle = msgspec.msgpack.decode(zlib.decompress(record.value), type=Bundle)
    except (zlib.error, msgspec.DecodeError, TypeError) as error:
        raise StateError(f"{record.topic} is damaged ({error}). Use a new --group.") from None
    if bundle.format > FORMAT:
        raise StateError(f"{record.topic} has format {bundle.format}. Upgrade pslb.")
    return bundle
