"""Which closed periods count, given ramps and outages, so that every slot counts equally often."""

import numpy as np

from ..design.schedule import EDGE, Schedule
from ..support.arrays import Floats
from ..support.saving import Stateful, stored
from .clock import NEVER

# What became of a closed period. The numbers are stored. A partial period was cut short or had a
# ramp in it, a paused one fell in a pause or an outage, and a spare one's slot had had its turn.
COUNTED, PARTIAL, PAUSED, SPARE = range(4)
STATES = ("counted", "partial", "paused", "spare")

# A slot that averages this many events is not empty by chance.
_BUSY = 20
# Until a period has this much weight, it may hold no more than trial runs or wrong timestamps.
_STRAY_WEIGHT = 0.01


class RampHistory(Stateful):
    """A step function of time: `_shares[i]` holds from `_times[i]` on, and 0 is a pause."""

    saved = stored(times="_times", shares="_shares")

    def __init__(self) -> None:
        self._times: Floats = np.array([NEVER])
        self._shares: Floats = np.ones(1)

    @property
    def whole(self) -> bool:
        """Whether all of the traffic has entered throughout."""
        return len(self._shares) == 1 and self._shares[0] == 1

    def change(self, share: float, time: float) -> None:
        """Let this share hold from `time` on, in place of any later changes."""
        earlier = self._times < time
        self._times = self._times[earlier]
        self._shares = self._shares[earlier]
        if not earlier.any() or self._shares[-1] != share:
            self._times = np.append(self._times, time)
            self._shares = np.append(self._shares, share)

    def at(self, times: Floats) -> Floats:
        """Return the share for events at these times.

        An event that is dated inside a pause was on its way, and has the share from before.
        """
        running = self._shares > 0
        if not running.any():
            return np.ones(len(times))
        places = np.searchsorted(self._times[running], times, side="right") - 1
        shares: Floats = self._shares[running][places.clip(0)]
        return shares

    def share_at(self, time: float) -> float:
        return float(self.at(np.array([time]))[0])

    def paused_part(self, start: float, end: float) -> float:
        """Return the part of this stretch of time that lies in a pause."""
        lengths = np.diff(np.append(self._times, np.inf).clip(start, end))
        return float(lengths[self._shares == 0].sum()) / max(end - start, 1e-9)

    def is_steady(self, start: float, end: float) -> bool:
        """Return whether the share stays the same over this stretch, pauses apart."""
        inside = self._times[(self._times > start) & (self._times < end)]
        return not np.ptp(self.at(np.append(start, inside)))

    def forget(self, before: float) -> None:
        """Drop the steps before this time, which nobody will ask about."""
        kept = np.flatnonzero((self._times <= before) & (self._shares > 0))
        if len(kept):
            self._times = self._times[kept[-1] :].copy()
            self._shares = self._shares[kept[-1] :]
            self._times[0] = NEVER


class Rounds(Stateful):
    """Gathers closed periods into rounds, each with one whole period of every slot, in any order.

    Attributes:
        completed: How many rounds are complete.
        outages: How many periods were empty in a slot that is usually busy.
        unexcused: How many of those counted all the same.
        scale: The share of the traffic that entered when the open round began.
    """

    saved = stored(
        completed="completed",
        outages="outages",
        unexcused="unexcused",
        silent="_empty_in_a_row",
        excused="_excused",
        taken="_in_round",
        turns="_turns",
        events="_events",
        resuming="_resuming",
        scale="scale",
    )

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self.completed = self.outages = self.unexcused = 0
        self.scale = 1.0
        self._empty_in_a_row = 0
        self._resuming = True  # No period has had events since the start, or since an outage.
        # By slot. The first two are 1 or 0, and the last two give a slot's average traffic.
        self._in_round: Floats = np.zeros(schedule.slots)
        self._excused: Floats = np.zeros(schedule.slots)
        self._turns: Floats = np.zeros(schedule.slots)
        self._events: Floats = np.zeros(schedule.slots)

    @property
    def waiting(self) -> list[int]:
        """The slots that the open round still lacks."""
        slots: list[int] = np.flatnonzero(self._in_round == 0).tolist()
        return slots

    def take(
        self, number: int, events: float, delay: float, exposure: RampHistory
    ) -> tuple[int, bool]:
        """Return the state of the next closed period, and whether it ends a round.

        `events` is its size at full traffic, and they began `delay` seconds late.
        """
        start, end = self._schedule.start(number), self._schedule.start(number + 1)
        if not exposure.whole and exposure.paused_part(start, end) > EDGE:
            return PAUSED, False
        slot = number % self._schedule.slots
        state = self._judge(slot, end - start, events, delay)
        if state != COUNTED:
            return state, False
        if self._in_round[slot]:
            return SPARE, False
        slots_taken = np.count_nonzero(self._in_round)
        if not slots_taken:
            # A round that began in a ramp would count for little, so it waits for the ramp's end.
            if not (exposure.whole or exposure.is_steady(start, end)):
                return PARTIAL, False
            self.scale = 1.0 if exposure.whole else exposure.share_at(start)
        self._in_round[slot] = 1
        if slots_taken + 1 < self._schedule.slots:
            return COUNTED, False
        self._in_round = np.zeros(self._schedule.slots)
        self.completed += 1
        return COUNTED, True

    def _judge(self, slot: int, length: float, events: float, delay: float) -> int:
        """Return a period's state as far as its own events tell."""
        if not length:  # The clocks skipped it.
            return PAUSED
        if not events:
            self._empty_in_a_row += 1
            return self._judge_empty(slot)
        self._empty_in_a_row = 0
        if self._resuming and events < _STRAY_WEIGHT * self._schedule.full_weight:
            return PARTIAL
        self._turns[slot] += 1
        self._events[slot] += events
        began_late = self._resuming and delay > EDGE * length
        self._resuming = False
        return PARTIAL if began_late else COUNTED

    def _judge_empty(self, slot: int) -> int:
        """Give a slot the benefit of the doubt once. If it is empty again, that is its nature."""
        busy = self._events * self.scale >= _BUSY * np.maximum(self._turns, 1)
        if busy[slot]:
            self.outages += 1
        if self._empty_in_a_row >= self._schedule.slots:
            # A whole cycle of nothing says nothing about which slots are quiet.
            self._turns = np.where(busy, self._turns, 0)
            self._events = np.where(busy, self._events, 0)
        elif not self._turns[slot]:
            self._turns[slot] = 1
        elif busy[slot] and not self._excused[slot]:
            self._excused[slot] = 1
        else:
            self._turns[slot] += 1
            if busy[slot]:
                self.unexcused += 1
            return COUNTED
        self._resuming = True
        return PAUSED
