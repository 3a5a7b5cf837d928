"""Reading the topic of events, whose log may be recreated or truncated under us."""

import logging
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from kafka.errors import LogTruncationError

from pslb_stream import StateError

from . import clients
from .continuity import ContinuityCheck, Mark
from .partitions import PartitionReader
from .settings import KafkaSettings
from .topics import TopicLayout

log = logging.getLogger("pslb")

# The pause between two checks of the log is at least this long, and so many times a check's length.
_LEAST_PAUSE_SECONDS = 0.2
_PAUSE_FACTOR = 50


class _Goal(NamedTuple):
    """Once a partition has been read up to `offset`, all that came before `time` has been read."""

    time: float
    offset: int


class EventLog(PartitionReader):
    """A reader that makes sure that it is still reading the log that it began with.

    Attributes:
        marks: Each partition's last record read, to be stored and given to `follow`.
        high_watermarks: Where each partition ended at `checked_at`, open transactions included.
        complete_until: For each partition, the Unix time before which all messages have been read.
        rewritten: The partitions that went on in another log. The caller empties it.
    """

    def __init__(
        self, settings: KafkaSettings, layout: TopicLayout, group: str | None = None
    ) -> None:
        super().__init__(settings, settings.topic, group_id=group)
        try:
            self._continuity = ContinuityCheck(settings, layout.topic_id)
        except BaseException:
            clients.close(self.client)
            raise
        self._resume_by_time = settings.resume_by_time
        self.marks: dict[int, Mark] = {}
        self.high_watermarks: dict[int, int] = {}
        self.rewritten: set[int] = set()
        self.complete_until: dict[int, float] = {}
        self._goals: dict[int, _Goal] = {}
        # The marks as of the last check. While they are in place, what was read since is ours too.
        self._verified_marks: dict[int, Mark] = {}
        self._verify_at = 0.0

    def close(self) -> None:
        super().close()
        self._continuity.close()

    def follow(
        self, offsets: Mapping[int, int], marks: Mapping[int, Mark | None] | None = None
    ) -> None:
        """Read these partitions from these offsets, after checking the new ones' stored `marks`."""
        new = {p: mark for p, mark in (marks or {}).items() if mark}
        self.marks = {p: mark for p, mark in self.marks.items() if p in offsets} | new
        self._verified_marks = {
            p: mark for p, mark in self._verified_marks.items() if p in offsets
        } | new
        self._goals = {p: goal for p, goal in self._goals.items() if p in offsets}
        self.complete_until = {
            p: moment for p, moment in self.complete_until.items() if p in offsets
        }
        super().follow(offsets)
        self._verify(new)

    def forget(self, partitions: set[int]) -> None:
        """Deal with partitions that were read before, and that the topic no longer has."""
        for partition in sorted(partitions):
            self._fail_unless_resuming(partition, "was read, and no longer exists")

    def poll(self, patient: bool = True) -> dict[int, list[Any]]:
        try:
            fetched = super().poll(patient)
        except LogTruncationError as error:
            for key in error.divergent_offsets:
                self._on_rewritten(key.partition, "lost records when its leader changed")
            return {}
        # The check comes after the fetch, so that a mark in its place vouches for the new records.
        check_is_due = time.monotonic() >= self._verify_at
        if check_is_due:
            read_beyond = {
                partition: mark
                for partition, mark in self._verified_marks.items()
                if partition in fetched or mark != self.marks[partition]
            }
            for partition in self._verify(read_beyond):
                fetched.pop(partition, None)
        self.marks |= {p: self._continuity.mark(records[-1]) for p, records in fetched.items()}
        if check_is_due:
            self._verified_marks = dict(self.marks)
        else:  # A partition's first mark has nothing earlier to be checked against.
            self._verified_marks = self.marks | self._verified_marks
        for partition, goal in list(self._goals.items()):
            if self.next_offsets.get(partition, goal.offset) >= goal.offset:
                self.complete_until[partition] = goal.time
                del self._goals[partition]
        return fetched

    def _verify(self, marks: Mapping[int, Mark]) -> set[int]:
        """Deal with the partitions that no longer have their marks, and return them."""
        if not marks:
            return set()
        start = time.monotonic()
        changed = self._continuity.rewritten(marks)
        took = time.monotonic() - start
        self._verify_at = start + took + max(_LEAST_PAUSE_SECONDS, _PAUSE_FACTOR * min(took, 0.1))
        for partition in changed:
            offset = marks[partition].offset
            self._on_rewritten(partition, f"no longer has the record that was read at {offset}")
        return changed

    def _check_offsets(self) -> None:
        super()._check_offsets()
        now = time.time()
        self.high_watermarks = self._continuity.high_watermarks(self.next_offsets)
        self._goals = {p: _Goal(now, end) for p, end in self.high_watermarks.items()} | self._goals

    def _on_rewritten(self, partition: int, symptom: str) -> None:
        """Go on with the first message that is newer than the last one known to be ours."""
        self._fail_unless_resuming(partition, symptom)
        mark = self._verified_marks.pop(partition, None)
        self._goals.pop(partition, None)
        self.marks.pop(partition, None)
        after = "earliest" if mark is None else (mark.timestamp + 1) / 1000
        self._seek(partition, self.start_of(partition, after))
        log.warning("Partition %d goes on from offset %d.", partition, self.next_offsets[partition])

    def _fail_unless_resuming(self, partition: int, symptom: str) -> None:
        found = f"{self._topic} partition {partition} {symptom}: it was recreated or truncated."
        if not self._resume_by_time:
            raise StateError(
                f"{found} To keep the state and go on with the messages that are newer than those "
                "read, pass --resume-by-time. Or start afresh, with a new --state or --group."
            )
        log.error("%s", found)
        self.rewritten.add(partition)
