"""Reading chosen partitions from chosen offsets, and noticing when those are gone."""

import logging
import time
from typing import Any

from kafka import TopicPartition
from kafka.errors import OffsetOutOfRangeError

from pslb_stream import StateError

from . import clients
from .clients import TIMEOUT_MS
from .settings import KafkaSettings

log = logging.getLogger("pslb")

_CHECK_SECONDS = 0.5


class PartitionReader:
    """`next` is each partition's next offset and `ends` its end as of `checked_at`.

    `lost` collects, by partition, the offsets that were deleted unread. The caller empties it.
    """

    def __init__(self, settings: KafkaSettings, topic: str, group: str | None = None) -> None:
        self.client = clients.consumer(settings, group_id=group, metadata_max_age_ms=10_000)
        self._topic = topic
        self.next: dict[int, int] = {}
        self.ends: dict[int, int] = {}
        self.lost: dict[int, int] = {}
        self.checked_at = 0.0

    def close(self) -> None:
        self.client.close(autocommit=False, timeout_ms=1000)

    @property
    def lag(self) -> int:
        return sum(max(self.ends.get(p, 0) - offset, 0) for p, offset in self.next.items())

    def partitions(self) -> set[int]:
        return set(self.client.partitions_for_topic(self._topic) or ())

    def start_of(self, partition: int, start: str | float) -> int:
        key = self._key(partition)
        if start == "earliest":
            return int(self.client.beginning_offsets([key], TIMEOUT_MS)[key])
        end = int(self.client.end_offsets([key], TIMEOUT_MS)[key])
        if isinstance(start, str):
            return end
        found = self.client.offsets_for_times({key: max(int(start * 1000), 0)}, TIMEOUT_MS)[key]
        return end if found is None else int(found.offset)

    def follow(self, offsets: dict[int, int]) -> None:
        """Read exactly these partitions, from these offsets."""
        self.next, self.checked_at = dict(offsets), 0.0
        self.client.assign([self._key(partition) for partition in offsets])
        for partition, offset in offsets.items():
            self.client.seek(self._key(partition), offset)

    def hold_back(self, partitions: set[int]) -> None:
        """Pause these, and resume the rest."""
        self.client.pause(*map(self._key, partitions))
        self.client.resume(*map(self._key, self.next.keys() - partitions))

    def poll(self) -> dict[int, list[Any]]:
        if not self.next:
            time.sleep(0.1)
            return {}
        if time.monotonic() > self.checked_at + _CHECK_SECONDS:
            self._check()
        try:
            fetched = self.client.poll(timeout_ms=100)
        except OffsetOutOfRangeError:
            self._check()
            return {}
        for key, records in fetched.items():
            self.next[key.partition] = records[-1].offset + 1
        return {key.partition: records for key, records in fetched.items()}

    def _check(self) -> None:
        """Also the test that the broker still answers."""
        keys, now = [self._key(partition) for partition in self.next], time.monotonic()
        firsts = self.client.beginning_offsets(keys, TIMEOUT_MS)
        ends = self.client.end_offsets(keys, TIMEOUT_MS)
        for key in keys:
            partition = key.partition
            # The client steps over transaction markers and aborted messages.
            offset = max(self.next[partition], self.client.position(key, TIMEOUT_MS) or 0)
            if offset < firsts[key]:
                gone = firsts[key] - offset
                log.error(
                    "%d messages of %s partition %d were deleted unread.",
                    gone,
                    self._topic,
                    partition,
                )
                self.lost[partition] = self.lost.get(partition, 0) + gone
                self.client.seek(key, offset := firsts[key])
            elif offset > ends[key] and self._still_beyond(key, offset):
                raise StateError(
                    f"{self._topic} partition {partition} ends at offset {ends[key]}, but the "
                    f"state has read up to {offset}. If the topic was recreated, start with a new "
                    "state."
                )
            self.next[partition], self.ends[partition] = offset, ends[key]
        self.checked_at = now

    def _still_beyond(self, key: Any, offset: int) -> bool:
        """A new leader can report an end that is briefly out of date."""
        time.sleep(2)
        return bool(offset > self.client.end_offsets([key], TIMEOUT_MS)[key])

    def _key(self, partition: int) -> Any:
        return TopicPartition(self._topic, partition)
