"""Reading chosen partitions from chosen offsets, and noticing when those are gone."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from kafka import TopicPartition
from kafka.errors import CorruptRecordError, OffsetOutOfRangeError, UnsupportedCodecError

from pslb_stream import StateError

from . import clients
from .clients import TIMEOUT_MS
from .errors import Retry
from .settings import KafkaSettings

log = logging.getLogger("pslb")

_CHECK_SECONDS = 0.5
_REST_SECONDS = 0.04


class PartitionReader:
    """A consumer outside any group's control, which reads from the offsets that it is given.

    Attributes:
        next_offsets: Each partition's next offset.
        ends: How far each partition could be read at `checked_at`, a monotonic time.
        lost: By partition, how many offsets were deleted unread. The caller empties it.
    """

    def __init__(self, settings: KafkaSettings, topic: str, **options: Any) -> None:
        self.client = clients.consumer(settings, **options)
        self._topic = topic
        self.next_offsets: dict[int, int] = {}
        self.ends: dict[int, int] = {}
        self.lost: dict[int, int] = {}
        self.checked_at = 0.0
        self._paused: set[int] = set()
        self._last_poll_was_empty = False

    def close(self) -> None:
        clients.close(self.client)

    @property
    def lag(self) -> int:
        """The number of offsets that were unread at the last check, and still are."""
        return sum(max(self.ends.get(p, 0) - offset, 0) for p, offset in self.next_offsets.items())

    def at_end(self, partition: int) -> bool:
        return partition in self.ends and self.next_offsets[partition] >= self.ends[partition]

    def partitions(self) -> set[int]:
        return set(self.client.partitions_for_topic(self._topic) or ())

    def start_of(self, partition: int, start: str | float) -> int:
        """Return the offset for "earliest", "latest" or a Unix time."""
        key = self._key(partition)
        if start == "earliest":
            return int(self.client.beginning_offsets([key], TIMEOUT_MS)[key])
        end = int(self.client.end_offsets([key], TIMEOUT_MS)[key])
        if isinstance(start, str):
            return end
        found = self.client.offsets_for_times({key: max(round(start * 1000), 0)}, TIMEOUT_MS)[key]
        return end if found is None else int(found.offset)

    def follow(self, offsets: Mapping[int, int]) -> None:
        """Read exactly these partitions, from these offsets."""
        self.next_offsets = dict(offsets)
        self.checked_at = 0.0
        self.ends = {p: end for p, end in self.ends.items() if p in offsets}
        self.client.assign([self._key(partition) for partition in offsets])
        for partition, offset in offsets.items():
            self.client.seek(self._key(partition), offset)
        self._paused &= offsets.keys()
        self.client.resume(*map(self._key, offsets))
        self.client.pause(*map(self._key, self._paused))

    def hold_back(self, partitions: set[int]) -> None:
        """Pause these partitions, and resume the rest."""
        self.client.pause(*map(self._key, partitions - self._paused))
        self.client.resume(*map(self._key, self._paused - partitions))
        self._paused = set(partitions)

    def poll(self, patient: bool = True) -> dict[int, list[Any]]:
        """Return the next records, by partition.

        Unless `patient`, it does not wait for records that were not there at the last check.
        """
        if not self.next_offsets:
            if patient:
                time.sleep(0.1)
            return {}
        if time.monotonic() > self.checked_at + _CHECK_SECONDS:
            self._check_offsets()
        caught_up = all(map(self.at_end, self.next_offsets.keys() - self._paused))
        if caught_up and not patient:
            return {}
        timeout_ms = 30 if caught_up else 100
        # Some brokers answer an empty fetch at once, and a long poll would then keep a core busy.
        if caught_up and self._last_poll_was_empty:
            time.sleep(_REST_SECONDS)
            timeout_ms = 2
        try:
            fetched = self.client.poll(timeout_ms=timeout_ms)
        except OffsetOutOfRangeError:
            self._check_offsets()
            return {}
        except (CorruptRecordError, UnsupportedCodecError) as error:
            raise Retry(f"Cannot read a batch of {self._topic}: {error}") from None
        for key, records in fetched.items():
            self.next_offsets[key.partition] = records[-1].offset + 1
        self._last_poll_was_empty = not fetched
        if not fetched:
            self._step_over_gaps()
        return {key.partition: records for key, records in fetched.items()}

    def _step_over_gaps(self) -> None:
        """Move past transaction markers and aborted messages, which the client skips in silence."""
        for partition in self.next_offsets.keys() - self._paused:
            if not self.at_end(partition):
                position = self.client.position(self._key(partition), TIMEOUT_MS) or 0
                self.next_offsets[partition] = max(self.next_offsets[partition], position)

    def _check_offsets(self) -> None:
        """Compare our offsets with each log's two ends. This also shows that the broker answers."""
        now = time.monotonic()
        keys = [self._key(partition) for partition in self.next_offsets]
        firsts = self.client.beginning_offsets(keys, TIMEOUT_MS)
        ends = self.client.end_offsets(keys, TIMEOUT_MS)
        self.ends = {key.partition: int(ends[key]) for key in keys}
        self._step_over_gaps()
        for key in keys:
            partition = key.partition
            offset = self.next_offsets[partition]
            if (gone := firsts[key] - offset) > 0:
                log.error(
                    "%d messages of %s partition %d were deleted unread.",
                    gone,
                    self._topic,
                    partition,
                )
                self.lost[partition] = self.lost.get(partition, 0) + gone
                self._seek(partition, firsts[key])
            elif offset > ends[key] and self._still_beyond(key, offset):
                self._on_rewritten(
                    partition, f"ends at offset {ends[key]}, but was read up to {offset}"
                )
        self.checked_at = now

    def _on_rewritten(self, partition: int, symptom: str) -> None:
        raise StateError(
            f"{self._topic} partition {partition} {symptom}. If the topic was recreated, start "
            "with a new --group."
        )

    def _still_beyond(self, key: Any, offset: int) -> bool:
        """Ask again after a pause, since a new leader can briefly report an outdated end."""
        time.sleep(2)
        return bool(offset > self.client.end_offsets([key], TIMEOUT_MS)[key])

    def _seek(self, partition: int, offset: int) -> None:
        self.client.seek(self._key(partition), offset)
        self.next_offsets[partition] = offset

    def _key(self, partition: int) -> Any:
        return TopicPartition(self._topic, partition)
