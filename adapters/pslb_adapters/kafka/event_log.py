"""Reading the topic of events, whose log may be recreated or truncated under us."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from kafka.errors import LogTruncationError

from pslb_stream import StateError

from . import clients
from .continuity import ContinuityCheck, Mark
from .partitions import PartitionReader
from .settings import KafkaSettings
from .topics import TopicLayout

log = logging.getLogger("pslb")

# The least time between two checks of the log, and how many times as long as a check takes.
_CHECK_SECONDS, _CHECK_SPACING = 0.2, 50


class EventLog(PartitionReader):
    """`marks` has the last record read of each partition, to be stored and given to `follow`.

    `high` is where each partition ended at `checked_at`, with the transactions that were open.
    All that came before the Unix time in `complete` has been read.
    `rewritten` collects the partitions that went on in another log. The caller empties it.
    """

    def __init__(
        self, settings: KafkaSettings, layout: TopicLayout, group: str | None = None
    ) -> None:
        super().__init__(settings, settings.topic, group_id=group)
        try:
            self._inspector = ContinuityCheck(settings, layout.topic_id)
        except BaseException:
            clients.close(self.client)
            raise
        self._resumes = settings.resume_by_time
        self.marks: dict[int, Mark] = {}
        self.high: dict[int, int] = {}
        self.rewritten: set[int] = set()
        self.complete: dict[int, float] = {}
        self._goals: dict[int, tuple[float, int]] = {}
        # Marks from a log that is known to be ours, as long as they are still in place.
        self._anchors: dict[int, Mark] = {}
        self._verify_at = 0.0

    def close(self) -> None:
        super().close()
        self._inspector.close()

    def follow(
        self, offsets: Mapping[int, int], marks: Mapping[int, Mark | None] | None = None
    ) -> None:
        """`marks` are the stored ones of the partitions that are new here."""
        new = {p: mark for p, mark in (marks or {}).items() if mark}
        self.marks = {p: mark for p, mark in self.marks.items() if p in offsets} | new
        self._anchors = {p: mark for p, mark in self._anchors.items() if p in offsets} | new
        self._goals = {p: goal for p, goal in self._goals.items() if p in offsets}
        self.complete = {p: moment for p, moment in self.complete.items() if p in offsets}
        super().follow(offsets)
        self._verify(new)

    def forget(self, partitions: set[int]) -> None:
        """They were read, and the topic no longer has them."""
        for partition in sorted(partitions):
            self._refuse_unless_asked(partition, "was read, and no longer exists")

    def poll(self, patient: bool = True) -> dict[int, list[Any]]:
        try:
            fetched = super().poll(patient)
        except LogTruncationError as error:
            for key in error.divergent_offsets:
                self._on_rewritten(key.partition, "lost records when its leader changed")
            return {}
        # After the fetch, so that an anchor in its place vouches for the new records.
        if time.monotonic() >= self._verify_at:
            moved = (p for p in self._anchors if p in fetched or self._anchors[p] != self.marks[p])
            for partition in self._verify({p: self._anchors[p] for p in moved}):
                fetched.pop(partition, None)
            vouched = True
        else:
            vouched = False
        self.marks |= {p: self._inspector.mark(records[-1]) for p, records in fetched.items()}
        self._anchors = dict(self.marks) if vouched else self.marks | self._anchors
        for partition, (moment, end) in list(self._goals.items()):
            if self.next.get(partition, end) >= end:
                self.complete[partition] = moment
                del self._goals[partition]
        return fetched

    def _verify(self, marks: Mapping[int, Mark]) -> set[int]:
        if not marks:
            return set()
        start = time.monotonic()
        changed = self._inspector.rewritten(marks)
        took = time.monotonic() - start
        self._verify_at = start + took + max(_CHECK_SECONDS, _CHECK_SPACING * min(took, 0.1))
        for partition in changed:
            offset = marks[partition].offset
            self._on_rewritten(partition, f"no longer has the record that was read at {offset}")
        return changed

    def _check(self) -> None:
        super()._check()
        now = time.time()
        self.high = self._inspector.high_watermarks(list(map(self._key, self.next)))
        self._goals = {partition: (now, end) for partition, end in self.high.items()} | self._goals

    def _on_rewritten(self, partition: int, sign: str) -> None:
        self._refuse_unless_asked(partition, sign)
        mark = self._anchors.pop(partition, None)
        self._goals.pop(partition, None)
        self.marks.pop(partition, None)
        after = "earliest" if mark is None else (mark.timestamp + 1) / 1000
        self._seek(partition, self.start_of(partition, after))
        log.warning("Partition %d goes on from offset %d.", partition, self.next[partition])

    def _refuse_unless_asked(self, partition: int, sign: str) -> None:
        found = f"{self._topic} partition {partition} {sign}: it was recreated or truncated."
        if not self._resumes:
            raise StateError(
                f"{found} To keep the state and go on with the messages that are newer than those "
                "read, pass --resume-by-time. Or start afresh, with a new --state or --group."
            )
        log.error("%s", found)
        self.rewritten.add(partition)
