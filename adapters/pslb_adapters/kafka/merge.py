"""Merging a topic's partitions by time. It reads no clock and no socket."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from itertools import groupby, pairwise
from operator import attrgetter

import msgspec

from ..ingest.stream_time import RECENT, ReorderBuffer, stream_time, with_latest
from .continuity import Mark
from .messages import NO_TIME, Message

# Beyond this many waiting messages, the older half goes on whatever may still come before it.
MAX_WAITING = 300_000
# From this many on, the partitions that are ahead of the others are not read for a while.
_PAUSE_AT = 20_000


class PartitionPosition(msgspec.Struct, array_like=True):
    """Where reading a partition resumes.

    `first` is the first offset that has not been wholly released, and `runs` has the released
    offsets [from, to) beyond it. For each list that is partly released, `cuts` has its offset and
    the time before which its items are.
    """

    first: int
    runs: list[tuple[int, int]] = []
    cuts: list[tuple[int, float]] = []
    mark: Mark | None = None

    def unreleased(self, messages: list[Message]) -> list[Message]:
        """Return those of the partition's messages that this position does not cover."""
        starts, cuts = [start for start, _ in self.runs], dict(self.cuts)

        def is_released(message: Message) -> bool:
            run = bisect_right(starts, message.offset) - 1
            in_run = run >= 0 and message.offset < self.runs[run][1]
            return in_run or message.time < cuts.get(message.offset, -math.inf)

        return [message for message in messages if not is_released(message)]


TopicPosition = dict[int, PartitionPosition]


class TimeMerge:
    """Keeps a message until every partition that is not idle has moved `lateness` beyond it."""

    def __init__(self, lateness: float, position: TopicPosition) -> None:
        self._lateness, self._resumed = lateness, dict(position)
        self._buffer = ReorderBuffer[Message]()
        self._recent: dict[int, list[float]] = defaultdict(list)
        self._position_is_stuck = False

    @property
    def waiting(self) -> list[Message]:
        """The messages that wait. After `release`, they are in the order of their times."""
        return self._buffer.waiting

    def add(self, partition: int, messages: list[Message], now: float) -> None:
        """Take the next messages of a partition."""
        times = _times_of_last_records(messages)
        self._recent[partition] = with_latest(self._recent[partition], times, now)
        resumed = self._resumed.get(partition)
        if resumed and (resumed.runs or resumed.cuts):
            messages = resumed.unreleased(messages)
        self._buffer.add(messages)

    def release(self, busy: Collection[int], all_of: Collection[str] = ()) -> list[Message]:
        """Return the messages that are ready, in order. Only `busy` partitions can hold them up.

        The experiments in `all_of` get all that waits for them, as when they are about to end.
        """
        before = math.inf if self._position_is_stuck else self._horizon(busy) - self._lateness
        most = MAX_WAITING // 2 if len(self.waiting) > MAX_WAITING else math.inf
        ready = self._buffer.release(before, most)
        if all_of:
            # A position can tell only whole records apart from their neighbours.
            wanted = {_place(m) for m in self.waiting if not set(all_of).isdisjoint(m.experiments)}
            ready += [message for message in self.waiting if _place(message) in wanted]
            self._buffer.waiting = [m for m in self.waiting if _place(m) not in wanted]
        ready.sort()
        return ready

    def forget(self, partition: int) -> None:
        """Forget where a partition was resumed, as its offsets now mean other messages."""
        self._resumed.pop(partition, None)

    def ahead(self, busy: Collection[int]) -> set[int]:
        """Return the partitions to pause, because reading them would only fill the buffer."""
        if len(self.waiting) < _PAUSE_AT:
            return set()
        horizon, counts = self._horizon(busy), Counter(m.partition for m in self.waiting)
        share = _PAUSE_AT / len(counts)
        return {p for p, count in counts.items() if self._reached(p) > horizon and count >= share}

    def position(self, read_to: Mapping[int, int], marks: Mapping[int, Mark]) -> TopicPosition:
        """Return where to resume, given each partition's next offset to be read."""
        earliest: dict[int, dict[int, Message]] = {partition: {} for partition in read_to}
        for message in reversed(self.waiting):
            earliest[message.partition][message.offset] = message
        position = {
            partition: self._position_of(partition, earliest[partition], end, marks.get(partition))
            for partition, end in read_to.items()
        }
        # One time far in the future would keep the position where it is.
        behind = sum(read_to[partition] - place.first for partition, place in position.items())
        self._position_is_stuck = behind > 5 * MAX_WAITING
        return position

    def _position_of(
        self, partition: int, earliest: dict[int, Message], end: int, mark: Mark | None
    ) -> PartitionPosition:
        """`earliest` has, by offset, the first message of each record that still waits."""
        offsets = [*sorted(earliest), end]
        runs = [(one + 1, other) for one, other in pairwise(offsets) if one + 1 < other]
        cuts = [(offset, message.time) for offset, message in earliest.items() if message.number]
        if resumed := self._resumed.get(partition):  # Keep what has not yet been read again.
            later_runs = [(max(start, end), stop) for start, stop in resumed.runs if stop > end]
            later_cuts = [(offset, time) for offset, time in resumed.cuts if offset >= end]
            runs, cuts = runs + later_runs, cuts + later_cuts
            if not (later_runs or later_cuts):
                del self._resumed[partition]
        return PartitionPosition(offsets[0], runs, cuts, mark)

    def _horizon(self, busy: Collection[int]) -> float:
        return min(map(self._reached, busy), default=math.inf)

    def _reached(self, partition: int) -> float:
        return stream_time(self._recent[partition])


def _place(message: Message) -> tuple[int, int]:
    return message.partition, message.offset


def _times_of_last_records(messages: list[Message]) -> list[float]:
    """Return each record's earliest time, since the next list may begin as early as one did."""
    times: list[float] = []
    for _, items in groupby(reversed(messages), attrgetter("offset")):
        if dated := [item.time for item in items if item.time > NO_TIME]:
            times.insert(0, min(dated))
            if len(times) == RECENT:
                break
    return times
