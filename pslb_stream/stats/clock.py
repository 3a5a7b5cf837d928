"""The stream's own time, which no single wrong timestamp can move."""

import numpy as np

from ..support.arrays import Floats
from ..support.config import DAY, YEAR
from ..support.saving import Stateful, stored

# The stream has reached a time once this many events in a row are that late or later, or over
# three quarters of a block of twice as many, which is sooner where events are shuffled.
QUORUM = 16
_BLOCK = 2 * QUORUM
# The stream's time before it has reached any. Its negative stands for a time after all others.
NEVER = -1e18
# A first look for leaps takes one in so many times.
_SAMPLED = 64
# The stream's time trails its latest event by at most so many of the usual gaps between events.
_LONGEST_TRAIL = 3 * QUORUM
# Among so few events, a time is shown unless it follows a longer lull than this.
_SHORT_STREAM = 100
_LONGEST_LULL = 7 * DAY


class Clock(Stateful):
    """Follows the time that the stream has reached, from its events' times in order of arrival.

    A leap of over two days and two periods is believed only once a usual period's events have
    followed it, and one of over a year once they outnumber all those before it.
    The time at the end of each recent cell is kept, to date what rules and trackers find.

    Attributes:
        now: The stream's time, which never goes back.
        start: Its first value.
        events: How many events have come since then.
    """

    saved = stored(
        now="now",
        start="start",
        events="events",
        recent="_recent",
        count="_place_in_block",
        doubted="_doubted",
        cells="_cell_numbers",
        marks="_cell_times",
    )

    def __init__(self, cell: int, period: float) -> None:
        self._cell = cell
        self._period = period
        self._leap = 2 * max(period, DAY)
        self.now = self.start = NEVER
        self.events = 0
        self._recent: Floats = np.full(_BLOCK - 1, NEVER)  # The latest events' own times.
        self._place_in_block = 0
        self._doubted = 0  # Events in a row beyond a leap that is not yet believed.
        self._cell_numbers: Floats = np.zeros(0)
        self._cell_times: Floats = np.zeros(0)

    @property
    def last(self) -> float:
        """The time of the event that came last, believed or not."""
        return float(self._recent[-1])

    @property
    def latest(self) -> float | None:
        """The latest time worth showing: `now` trails it by a few events.

        Those take longer in a thin stream. A short one has not shown its pace yet.
        """
        if self.now == NEVER:
            return None
        usual_gap = (self.now - self.start) / max(self.events - QUORUM, 1)
        reach = max(DAY, _LONGEST_TRAIL * usual_gap)
        latest = float(self._recent[self._recent <= self.now + reach].max(initial=self.now))
        if self.events <= _SHORT_STREAM:
            for time in np.sort(self._recent).tolist():
                if latest < time <= latest + _LONGEST_LULL:
                    latest = time
        return latest

    def advance(self, seen: int, times: Floats) -> Floats:
        """Return the stream's time after each of these events, which follow event number `seen`."""
        reached: Floats
        window = np.concatenate([self._recent, times])
        self._recent = window[1 - _BLOCK :].copy()
        if (window[1:] >= window[:-1]).all():  # In order, the quorum's earliest is its first.
            candidates = reached = window[QUORUM : QUORUM + len(times)]
            reached[: np.searchsorted(reached, self.now)] = self.now
        else:
            candidates = self._candidates(window)
            reached = np.maximum.accumulate(np.maximum(candidates, self.now))
        self._place_in_block = (self._place_in_block + len(times)) % _BLOCK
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
        """Set the clock outright. This is for totals, whose times are taken on trust."""
        self.start, self.now, self.events = start, now, events
        self._recent = np.full(_BLOCK - 1, last)

    def time_at(self, event: int) -> float | None:
        """Return the stream's time at the end of the cell that holds this event, if it is known."""
        cell = (max(event, 1) - 1) // self._cell
        place = int(np.searchsorted(self._cell_numbers, cell))
        known = place < len(self._cell_numbers) and self._cell_numbers[place] == cell
        time = float(self._cell_times[place]) if known else NEVER
        return time if time > NEVER else None

    def forget(self, before: int) -> None:
        """Drop the times of the cells before this event, which nobody will ask about."""
        place = int(np.searchsorted(self._cell_numbers, before // self._cell - 1))
        self._cell_numbers = self._cell_numbers[place:]
        self._cell_times = self._cell_times[place:]

    def _candidates(self, window: Floats) -> Floats:
        """Return the time that each new event shows to have been reached, whatever came before."""
        least = window[QUORUM:]
        for shift in (1, 2, 4, 8):  # Doubling the reach gives the least of each 16 in a row.
            least = np.minimum(least[shift:], least[:-shift])
        first_end = _BLOCK - 1 - self._place_in_block
        block_ends = least[first_end::_BLOCK]
        blocks = window[first_end:][: len(block_ends) * _BLOCK].reshape(-1, _BLOCK)
        lower_quartiles = np.sort(blocks, axis=1)[:, _BLOCK // 4 - 1]
        np.maximum(block_ends, lower_quartiles, out=block_ends)
        return least

    def _leaps(self, reached: Floats) -> bool:
        """Return whether the time leaps anywhere among these."""
        before = max(self.now, self.start)
        if reached[-1] <= before + self._leap:
            return False
        started = reached[reached.searchsorted(NEVER, side="right") :]
        # Time never goes back, so a leap would show between some of these few too.
        few = np.append(started[::_SAMPLED], reached[-1])
        return all(np.diff(times, prepend=before).max() > self._leap for times in (few, started))

    def _one_by_one(self, candidates: Floats) -> Floats:
        """Return the stream's time after each event, doubting every leap until it is borne out."""
        now = self.now
        reached = []
        for time in candidates.tolist():
            if now > NEVER and time > now + self._leap:
                self._doubted += 1
                within_a_year = time < now + YEAR
                periods = max((now - self.start) / self._period, 1) if within_a_year else 1
                if self._doubted > self.events / periods:
                    if not within_a_year:  # What came before was not this stream.
                        self.start = time
                        self.events = 0
                    now = time
                    self.events += self._doubted
                    self._doubted = 0
            else:
                now = max(now, time)
                self.events += 1
                self._doubted = 0
            reached.append(now)
        return np.array(reached)

    def _mark(self, seen: int, reached: Floats) -> None:
        """Keep the stream's time at the end of each cell that these events touch."""
        cells = np.arange(seen // self._cell, (seen + len(reached) - 1) // self._cell + 1)
        lasts = np.minimum((cells + 1) * self._cell - seen, len(reached)) - 1
        older = self._cell_numbers < cells[0]
        self._cell_numbers = np.append(self._cell_numbers[older], cells)
        self._cell_times = np.append(self._cell_times[older], reached[lasts])
