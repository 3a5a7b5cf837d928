"""A whole topic as one stream in time order."""

import logging
import math
import time
from collections.abc import Collection, Mapping

from .event_log import EventLog
from .merge import TimeMerge, TopicPosition
from .messages import Decoder, Message
from .settings import KafkaSettings

log = logging.getLogger("pslb")

# Releasing costs time in proportion to the buffer, so a large one is released less often.
_LEAST_WAIT = 0.1
_WAIT_PER_MESSAGE = 1e-5
# After so many seconds, an open transaction that holds everything up is logged.
_LONG_TRANSACTION = 60.0


class MergedTopic:
    """Reads all the partitions, and returns their messages by time.

    `position` covers exactly the messages that `read` has returned, and those include all that
    were sent before `complete_until`. `rewrites` counts the partitions that went on in another
    log, until the caller resets it. While the caller sets `hurry_to`, a partition that has been
    read up to its offset there keeps no other paused.
    """

    def __init__(
        self, settings: KafkaSettings, decoder: Decoder, reader: EventLog, position: TopicPosition
    ) -> None:
        self._settings, self._decoder = settings, decoder
        self.reader, self.position = reader, position
        self.complete_until = -math.inf
        self.rewrites = 0
        self.hurry_to: Mapping[int, int] | None = None
        self._merge = TimeMerge(settings.lateness, position)
        self._started = time.monotonic()
        self._heard_at: dict[int, float] = {}
        self._blocked_since: dict[tuple[int, int], float] = {}

        existing = reader.partitions() or position.keys()
        reader.forget(position.keys() - existing)
        places = {
            partition: place for partition, place in position.items() if partition in existing
        }
        offsets = {partition: place.first for partition, place in places.items()}
        reader.follow(offsets, {partition: place.mark for partition, place in places.items()})

    @property
    def lag(self) -> int:
        """How many records are unread, and messages wait."""
        return self.reader.lag + len(self._merge.waiting)

    def end_offsets(self) -> dict[int, int]:
        """Ask the broker where each partition ends now."""
        return {p: self.reader.start_of(p, "latest") for p in self.reader.partitions()}

    def has_read(self, ends: Mapping[int, int]) -> bool:
        """Return whether every partition has been read up to its offset in `ends`."""
        return not self._short_of(ends)

    def read(
        self, ends: Mapping[int, int] | None = None, all_of: Collection[str] = ()
    ) -> list[Message]:
        """Poll for a moment, and return what is ready.

        A partition holds the others up until it is idle, or with `ends` until it has been read
        that far. The experiments in `all_of` get all that has been read for them.
        """
        reader, merge = self.reader, self._merge
        self._find_partitions()
        self._poll()
        if ends is None:
            busy = [partition for partition in reader.next_offsets if not self._is_idle(partition)]
        else:
            busy = self._short_of(ends)
        # What waits from a log that has been rewritten cannot be read again.
        ready = merge.release([] if reader.rewritten and merge.waiting else busy, all_of)
        while reader.rewritten:
            merge.forget(reader.rewritten.pop())
            self.rewrites += 1
        reader.hold_back(merge.ahead(self._short_of(self.hurry_to) if self.hurry_to else busy))
        self.position = merge.position(reader.next_offsets, reader.marks)
        if reader.checked_at and all(map(self._is_drained, reader.next_offsets)):
            checked = time.time() - (time.monotonic() - reader.checked_at)
            self.complete_until = min([checked, *(first.time for first in merge.waiting[:1])])
        self._report_long_transactions()
        return ready

    def _poll(self) -> None:
        reader, merge = self.reader, self._merge
        until = time.monotonic() + max(_LEAST_WAIT, _WAIT_PER_MESSAGE * len(merge.waiting))
        while time.monotonic() < until and not reader.rewritten:
            fetched = reader.poll()
            for partition in reader.rewritten:
                merge.forget(partition)
            for partition, records in fetched.items():
                merge.add(partition, self._decoder.decode_all(records), time.time())
                self._heard_at[partition] = time.monotonic()

    def _short_of(self, ends: Mapping[int, int]) -> list[int]:
        return [p for p, end in ends.items() if self.reader.next_offsets.get(p, -1) < end]

    def _is_drained(self, partition: int) -> bool:
        """Behind an open transaction there are messages that cannot be read yet."""
        return self.reader.next_offsets[partition] >= self.reader.high_watermarks.get(
            partition, math.inf
        )

    def _is_idle(self, partition: int) -> bool:
        """Return whether a partition is drained, and was so `lateness` after its last message."""
        heard_at = self._heard_at.get(partition, self._started)
        quiet = self.reader.checked_at >= heard_at + self._settings.lateness
        return quiet and self._is_drained(partition)

    def _report_long_transactions(self) -> None:
        reader, now = self.reader, time.monotonic()
        stuck = (p for p in reader.high_watermarks if reader.at_end(p) and not self._is_drained(p))
        places = [(partition, reader.next_offsets[partition]) for partition in stuck]
        self._blocked_since = {place: self._blocked_since.get(place, now) for place in places}
        for place, since in self._blocked_since.items():
            if now > since + _LONG_TRANSACTION:
                log.warning("All waits for a transaction in partition %d at offset %d.", *place)
                self._blocked_since[place] = math.inf

    def _find_partitions(self) -> None:
        reader = self.reader
        if new := reader.partitions() - reader.next_offsets.keys():
            start = "earliest" if reader.next_offsets else self._settings.start
            reader.follow(reader.next_offsets | {p: reader.start_of(p, start) for p in new})
