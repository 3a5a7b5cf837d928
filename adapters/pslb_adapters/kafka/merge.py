"""Merging partitions by time. It reads no clock and no socket."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping
from itertools import filterfalse, groupby, pairwise
from operator import attrgetter

import msgspec

from .continuity import Mark
from .messages import Message

MAX_WAITING = 300_000
_PAUSE_AT = 20_000
_LATEST, _TIME = 4, attrgetter("time")
# Times further ahead of our own clock than this are wrong, and move nothing forward.
CLOCK_SKEW = 2.0
# Before any event's time, and after that of a bad message.
BEGINNING = -1e299


class PartitionPosition(msgspec.Struct, array_like=True):
    """Where a partition stands: the first offset that is not wholly released, and the released
    runs [from, to) beyond it. For each list under way, `cuts` has the time up to which it is out.
    """

    first: int
    runs: list[tuple[int, int]] = []
    cuts: list[tuple[int, float]] = []
    mark: Mark | None = None


TopicPosition = dict[int, PartitionPosition]


class TimeMerge:
    """Holds a message until every partition that is not idle has moved `lateness` beyond it.

    Messages with the same time are released together.
    """

    def __init__(self, lateness: float, position: TopicPosition) -> None:
        self._lateness, self._resumed = lateness, dict(position)
        self.waiting: list[Message] = []
        self._latest: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_LATEST))
        self._pinned = False

    def add(self, partition: int, messages: list[Message], now: float) -> None:
        self._latest[partition].extend(_latest_times(messages, now + CLOCK_SKEW))
        place = self._resumed.get(partition)
        if place and (place.runs or place.cuts):
            starts, cuts = [start for start, _ in place.runs], dict(place.cuts)

            def is_out(message: Message) -> bool:
                run = bisect_right(starts, message.offset) - 1
                whole = run >= 0 and message.offset < place.runs[run][1]
                return whole or message.time < cuts.get(message.offset, -math.inf)

            messages = list(filterfalse(is_out, messages))
        self.waiting += messages

    def release(self, busy: Collection[int]) -> list[Message]:
        """The messages that are ready, in order. Only the `busy` partitions can hold them up."""
        waiting = self.waiting
        waiting.sort(key=_TIME)
        count = bisect_left(waiting, self._horizon(busy) - self._lateness, key=_TIME)
        if len(waiting) > MAX_WAITING:
            count = max(count, bisect_right(waiting, waiting[-MAX_WAITING // 2].time, key=_TIME))
        count = len(waiting) if self._pinned else count
        ready, self.waiting = waiting[:count], waiting[count:]
        ready.sort()
        return ready

    def forget(self, partition: int) -> None:
        """Its offsets now mean other messages."""
        self._resumed.pop(partition, None)

    def ahead(self, busy: Collection[int]) -> set[int]:
        """The partitions to pause, because reading them would only fill the buffer."""
        if len(self.waiting) < _PAUSE_AT:
            return set()
        horizon, counts = self._horizon(busy), Counter(m.partition for m in self.waiting)
        share = _PAUSE_AT / len(counts)
        return {p for p, count in counts.items() if self._reached(p) > horizon and count >= share}

    def position(self, read_to: Mapping[int, int], marks: Mapping[int, Mark]) -> TopicPosition:
        """Where to resume, given each partition's next offset to be read."""
        held: dict[int, dict[int, Message]] = {partition: {} for partition in read_to}
        for message in reversed(self.waiting):  # So that each list's earliest is left.
            held[message.partition][message.offset] = message
        position: TopicPosition = {}
        for partition, end in read_to.items():
            offsets = [*sorted(held[partition]), end]
            runs = [(a + 1, b) for a, b in pairwise(offsets) if a + 1 < b]
            cuts = [(offset, m.time) for offset, m in held[partition].items() if m.number]
            if before := self._resumed.get(partition):  # What has not yet been read again.
                ahead = [(max(a, end), b) for a, b in before.runs if b > end]
                unread = [cut for cut in before.cuts if cut[0] >= end]
                runs, cuts = runs + ahead, cuts + unread
                if not (ahead or unread):
                    del self._resumed[partition]
            position[partition] = PartitionPosition(offsets[0], runs, cuts, marks.get(partition))
        # A time far in the future would keep the position where it is.
        self._pinned = sum(read_to[p] - at.first for p, at in position.items()) > 5 * MAX_WAITING
        return position

    def _horizon(self, busy: Collection[int]) -> float:
        return min(map(self._reached, busy), default=math.inf)

    def _reached(self, partition: int) -> float:
        """The least of its latest few times, so that one wrong clock cannot open the gate."""
        return min(self._latest[partition], default=BEGINNING)


def _latest_times(messages: list[Message], limit: float) -> list[float]:
    """Those of the last few records. The next list may begin as early as this one did."""
    times: list[float] = []
    for _, items in groupby(reversed(messages), attrgetter("offset")):
        if credible := [item.time for item in items if BEGINNING < item.time <= limit]:
            times.insert(0, min(credible))
            if len(times) == _LATEST:
                break
    return times
