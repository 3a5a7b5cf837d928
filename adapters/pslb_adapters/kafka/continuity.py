"""Checking that a partition's log is still the one that was read."""

import time
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from kafka import TopicPartition
from kafka.errors import OffsetOutOfRangeError

from . import clients
from .clients import TIMEOUT_MS
from .errors import Retry
from .settings import KafkaSettings

_PATIENCE_SECONDS = 20


class Mark(msgspec.Struct, array_like=True, frozen=True):
    """The identity of a record that was read. A log that still has it is the same log."""

    offset: int
    timestamp: int
    digest: int
    topic_id: str | None = None


class ContinuityCheck:
    """Looks up records and offsets through a second consumer, so that reading is not disturbed.

    Unlike the first, it also sees the records of transactions that are still open.
    """

    def __init__(self, settings: KafkaSettings, topic_id: str | None) -> None:
        self._client = clients.consumer(
            settings,
            isolation_level="read_uncommitted",
            # The broker sends a batch for each request whatever its size, and no more is needed.
            max_partition_fetch_bytes=16 << 10,
            fetch_max_wait_ms=0,
            enable_incremental_fetch_sessions=False,
        )
        self._topic = settings.topic
        self._topic_id = topic_id

    def close(self) -> None:
        clients.close(self._client)

    def mark(self, record: Any) -> Mark:
        digest = zlib.crc32(record.value or b"", zlib.crc32(record.key or b""))
        return Mark(record.offset, record.timestamp, digest, self._topic_id)

    def high_watermarks(self, partitions: Iterable[int]) -> dict[int, int]:
        """Return where each partition ends, open transactions included."""
        keys = [TopicPartition(self._topic, partition) for partition in partitions]
        ends = self._client.end_offsets(keys, TIMEOUT_MS)
        return {key.partition: int(offset) for key, offset in ends.items()}

    def rewritten(self, marks: Mapping[int, Mark]) -> set[int]:
        """Return the partitions that have another record in the place of their mark.

        Where retention or compaction has removed it, only the topic's id can tell.
        """
        found = self._records_at({partition: mark.offset for partition, mark in marks.items()})
        changed = set()
        for partition, mark in marks.items():
            if record := found.get(partition):
                now = self.mark(record)
                same = (now.timestamp, now.digest) == (mark.timestamp, mark.digest)
            else:
                same = None in (mark.topic_id, self._topic_id) or mark.topic_id == self._topic_id
            if not same:
                changed.add(partition)
        return changed

    def _records_at(self, offsets: Mapping[int, int]) -> dict[int, Any]:
        """Return the record at each partition's offset, where there still is one."""
        client = self._client
        keys = [TopicPartition(self._topic, partition) for partition in offsets]
        firsts = client.beginning_offsets(keys, TIMEOUT_MS)
        ends = self.high_watermarks(offsets)
        wanted = {k for k in keys if firsts[k] <= offsets[k.partition] < ends[k.partition]}
        found = {}
        deadline = time.monotonic() + _PATIENCE_SECONDS
        client.assign(list(wanted))
        client.resume(*wanted)
        for key in wanted:
            client.seek(key, offsets[key.partition])
        while wanted:
            try:
                fetched = client.poll(timeout_ms=50, max_records=1)
            except OffsetOutOfRangeError:
                raise Retry(f"{self._topic} changed while it was being checked.") from None
            for key, (record, *_) in fetched.items():
                if key in wanted and record.offset == offsets[key.partition]:
                    found[key.partition] = record
            for key in [k for k in wanted if client.position(k, TIMEOUT_MS) > offsets[k.partition]]:
                wanted.remove(key)
                client.seek(key, ends[key.partition])  # This drops the rest of its fetch unread.
            if time.monotonic() > deadline:
                raise Retry(f"The last records that were read of {self._topic} do not come again.")
        client.assign([])
        return found
