"""A whole topic as one stream in time order."""

import logging
import math
import time
from collections.abc import Callable

from .event_log import EventLog
from .merge import TimeMerge, TopicPosition
from .messages import Decoder, Message
from .settings import KafkaSettings

log = logging.getLogger("pslb")

# Releasing costs time in proportion to the buffer, so a large one is released less often.
_LEAST_WAIT, _WAIT_PER_MESSAGE = 0.1, 1e-5
_LONG_TRANSACTION = 60.0


class MergedTopic:
    """`position` covers exactly the messages that `read` has returned, and those include
    all that were sent before `complete_until`.

    `rewrites` counts the partitions that went on in another log. The caller resets it.
    """

    def __init__(
        self, settings: KafkaSettings, decoder: Decoder, reader: EventLog, position: TopicPosition
    ) -> None:
        self._settings, self._decoder = settings, decoder
        self.reader, self.position, self.rewrites = reader, position, 0
        self._merge = TimeMerge(settings.lateness, position)
        self._heard: dict[int, float] = {}
        self._blocked: dict[tuple[int, int], float] = {}
        self._started, self.complete_until = time.monotonic(), -math.inf
        existing = reader.partitions() or position.keys()
        reader.forget(position.keys() - existing)
        places = {p: place for p, place in position.items() if p in existing}
        reader.follow(
            {p: at.first for p, at in places.items()}, {p: at.mark for p, at in places.items()}
        )

    @property
    def lag(self) -> int:
        return self.reader.lag + len(self._merge.waiting)

    def read(self, finished: Callable[[int], bool] | None = None) -> list[Message]:
        """Poll for a moment and return what is ready. `finished` replaces the idleness test."""
        reader, merge = self.reader, self._merge
        self._find_partitions()
        until = time.monotonic() + max(_LEAST_WAIT, _WAIT_PER_MESSAGE * len(merge.waiting))
        while time.monotonic() < until and not reader.rewritten:
            fetched = reader.poll()
            for partition in reader.rewritten:
                merge.forget(partition)
            for partition, records in fetched.items():
                merge.add(partition, self._decoder.decode_all(records), time.time())
                self._heard[partition] = time.monotonic()
        busy = [p for p in reader.next if not (finished or self._is_idle)(p)]
        # What waits from the old log cannot be read again.
        ready = merge.release([] if reader.rewritten and merge.waiting else busy)
        while reader.rewritten:
            merge.forget(reader.rewritten.pop())
            self.rewrites += 1
        reader.hold_back(merge.ahead(busy))
        self.position = merge.position(reader.next, reader.marks)
        if reader.checked_at and all(map(self._is_drained, reader.next)):
            read = time.time() - (time.monotonic() - reader.checked_at)
            self.complete_until = min([read, *(m.time for m in merge.waiting[:1])])
        self._report_transactions()
        return ready

    def _is_drained(self, partition: int) -> bool:
        """Behind an open transaction there are messages that cannot be read yet."""
        return self.reader.next[partition] >= self.reader.high.get(partition, math.inf)

    def _is_idle(self, partition: int) -> bool:
        """Drained, and still so `lateness` after its last message."""
        heard = self._heard.get(partition, self._started)
        quiet = self.reader.checked_at >= heard + self._settings.lateness
        return quiet and self._is_drained(partition)

    def _report_transactions(self) -> None:
        reader, now = self.reader, time.monotonic()
        stuck = (p for p in reader.high if reader.at_end(p) and not self._is_drained(p))
        places = ((p, reader.next[p]) for p in stuck)
        self._blocked = {place: self._blocked.get(place, now) for place in places}
        for place, since in self._blocked.items():
            if now > since + _LONG_TRANSACTION:
                log.warning("All waits for a transaction in partition %d at offset %d.", *place)
                self._blocked[place] = math.inf

    def _find_partitions(self) -> None:
        reader = self.reader
        if new := reader.partitions() - reader.next.keys():
            start = "earliest" if reader.next else self._settings.start
            reader.follow(reader.next | {p: reader.start_of(p, start) for p in new})
