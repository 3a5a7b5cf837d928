"""The stream's own time, which no single wrong timestamp can move."""

import numpy as np

from ..support.arrays import Floats
from ..support.config import DAY
from ..support.saving import Stateful

# The stream has reached a time once this many events in a row are that late or later, or over
# three quarters of a block of twice as many, which is sooner where events are shuffled.
QUORUM = 16
_BLOCK = 2 * QUORUM
# The stream's time until then.
NEVER = -1e18
_YEAR = 366 * DAY
_SAMPLED = 64


class Clock(Stateful):
    """`now` is the stream's time and `start` its first value. `events` have come since then.

    A leap of over two days and two periods is believed only once a usual period's events have
    followed it, and one of over a year once they outnumber all those before it.
    The time at the end of each recent cell is kept, to date what rules and trackers find.
    """

    saved = ("now", "start", "events", "_recent", "_count", "_doubted", "_cells", "_marks")

    def __init__(self, cell: int, period: float) -> None:
        self._cell, self._period, self._leap = cell, period, 2 * max(period, DAY)
        self.now = self.start = NEVER
        self.events = self._count = self._doubted = 0
        self._recent: Floats = np.full(_BLOCK - 1, NEVER)
        self._cells: Floats = np.zeros(0)
        self._marks: Floats = np.zeros(0)

    @property
    def last(self) -> float:
        """The time of the event that came last, believed or not."""
        return float(self._recent[-1])

    @property
    def latest(self) -> float | None:
        """The latest time worth showing: `now` trails it by a few events."""
        near = self._recent[self._recent <= self.now + DAY]
        return None if self.now == NEVER else float(near.max(initial=self.now))

    def advance(self, seen: int, times: Floats) -> Floats:
        """The stream's time after each of these events, which follow event number `seen`."""
        reached: Floats
        window = np.concatenate([self._recent, times])
        self._recent = window[1 - _BLOCK :].copy()
        if (window[1:] >= window[:-1]).all():
            candidates = reached = window[QUORUM : QUORUM + len(times)]
            reached[: np.searchsorted(reached, self.now)] = self.now
        else:
            candidates = self._candidates(window)
            reached = np.maximum.accumulate(np.maximum(candidates, self.now))
        self._count = (self._count + len(times)) % _BLOCK
        if self.now == NEVER and reached[-1] > NEVER:
            self.start = float(reached[np.searchsorted(reached, NEVER, side="right")])
        if self._doubted or self._leaps(reached):
            reached = self._one_by_one(candidates)
        else:
            self.events += len(times)
        self.now = float(reached[-1])
        self._mark(seen, reached)
        return reached

    def set(self, start: float, now: float, last: float, events: int) -> None:
        """For totals, whose times are taken on trust."""
        self.start, self.now, self.events = start, now, events
        self._recent = np.full(_BLOCK - 1, last)

    def time_at(self, event: int) -> float | None:
        """The stream's time at the end of the cell that holds this event."""
        cell = (max(event, 1) - 1) // self._cell
        place = int(np.searchsorted(self._cells, cell))
        known = place < len(self._cells) and self._cells[place] == cell
        return float(self._marks[place]) if known and self._marks[place] > NEVER else None

    def forget(self, before: int) -> None:
        """Nothing earlier than this event will be asked about."""
        place = int(np.searchsorted(self._cells, before // self._cell - 1))
        self._cells, self._marks = self._cells[place:], self._marks[place:]

    def _candidates(self, window: Floats) -> Floats:
        """The time that each new event shows to have been reached, were it not for the past."""
        least = window[QUORUM:]
        for shift in (1, 2, 4, 8):
            least = np.minimum(least[shift:], least[:-shift])
        first = _BLOCK - 1 - self._count
        ends = least[first::_BLOCK]
        blocks = window[first:][: len(ends) * _BLOCK].reshape(-1, _BLOCK)
        np.maximum(ends, np.sort(blocks, axis=1)[:, _BLOCK // 4 - 1], out=ends)
        return least

    def _leaps(self, reached: Floats) -> bool:
        before, started = max(self.now, self.start), reached.searchsorted(NEVER, side="right")
        if reached[-1] <= before + self._leap:
            return False
        # Time never goes back, so a leap would show between some of these few too.
        few = np.append(reached[started::_SAMPLED], reached[-1])
        return all(
            np.diff(times, prepend=before).max() > self._leap for times in (few, reached[started:])
        )

    def _one_by_one(self, candidates: Floats) -> Floats:
        now, reached = self.now, []
        for time in candidates.tolist():
            if now > NEVER and time > now + self._leap:
                self._doubted += 1
                periods = max((now - self.start) / self._period, 1) if time < now + _YEAR else 1
                if self._doubted > self.events / periods:
                    if time >= now + _YEAR:  # What came before was not this stream.
                        self.start, self.events = time, 0
                    now, self.events, self._doubted = time, self.events + self._doubted, 0
            else:
                now, self.events, self._doubted = max(now, time), self.events + 1, 0
            reached.append(now)
        return np.array(reached)

    def _mark(self, seen: int, reached: Floats) -> None:
        cells = np.arange(seen // self._cell, (seen + len(reached) - 1) // self._cell + 1)
        lasts = np.minimum((cells + 1) * self._cell - seen, len(reached)) - 1
        older = self._cells < cells[0]
        self._cells = np.append(self._cells[older], cells)
        self._marks = np.append(self._marks[older], reached[lasts])
