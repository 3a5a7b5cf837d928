"""Which closed periods count, so that every slot of the cycle counts equally often."""

import numpy as np

from ..design.schedule import EDGE, Schedule
from ..support.arrays import Floats
from ..support.saving import Stateful
from .ramps import RampHistory

# What became of a closed period. The numbers are stored.
COUNTED, PARTIAL, PAUSED, SPARE = range(4)
STATES = ("counted", "partial", "paused", "spare")

# A slot that averages this many events is not empty by chance.
_BUSY = 20
# Until a period has this much weight, it may hold no more than trial runs or wrong timestamps.
_STRAY_WEIGHT = 0.01


class Rounds(Stateful):
    """A round takes one whole period of each slot, in whatever order they come. A period whose
    slot is already in the round is spare.

    `completed` counts the rounds, and `outages` the empty periods of slots that are usually busy.
    `unexcused` of those counted all the same. `scale` is the share of the traffic that entered
    when the round began.
    """

    saved = (
        "completed",
        "outages",
        "unexcused",
        "_silent",
        "_excused",
        "_taken",
        "_turns",
        "_events",
        "_resuming",
        "scale",
    )

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self.completed = self.outages = self.unexcused = self._silent = 0
        self._excused: Floats = np.zeros(schedule.slots)
        self._taken: Floats = np.zeros(schedule.slots)
        self._turns: Floats = np.zeros(schedule.slots)
        self._events: Floats = np.zeros(schedule.slots)
        self._resuming, self.scale = True, 1.0

    @property
    def waiting(self) -> list[int]:
        """The slots that the open round still lacks."""
        slots: list[int] = np.flatnonzero(self._taken == 0).tolist()
        return slots

    def take(
        self, number: int, events: float, delay: float, exposure: RampHistory
    ) -> tuple[int, bool]:
        """The state of a period whose events began `delay` seconds late, and whether it ends a
        round."""
        span = self._schedule.start(number), self._schedule.start(number + 1)
        if not exposure.whole and exposure.paused_part(*span) > EDGE:
            return PAUSED, False
        slot, taken = number % self._schedule.slots, np.count_nonzero(self._taken)
        state = self._judge(slot, span[1] - span[0], events, delay)
        if state == COUNTED and not taken:
            # A round that began in a ramp would count for little, so it waits for the ramp's end.
            if not (exposure.whole or exposure.is_steady(*span)):
                return PARTIAL, False
            self.scale = 1.0 if exposure.whole else float(exposure.at(np.array(span[:1]))[0])
        if state != COUNTED or self._taken[slot]:
            return SPARE if state == COUNTED else state, False
        self._taken[slot] = 1
        if taken + 1 < len(self._taken):
            return COUNTED, False
        self._taken, self.completed = np.zeros(len(self._taken)), self.completed + 1
        return COUNTED, True

    def _judge(self, slot: int, length: float, events: float, delay: float) -> int:
        if not length:  # The clocks skipped it.
            return PAUSED
        self._silent = 0 if events else self._silent + 1
        if not events:
            return self._judge_empty(slot)
        if self._resuming and events < _STRAY_WEIGHT * self._schedule.full_weight:
            return PARTIAL
        self._turns[slot] += 1
        self._events[slot] += events
        resuming, self._resuming = self._resuming, False
        return PARTIAL if resuming and delay > EDGE * length else COUNTED

    def _judge_empty(self, slot: int) -> int:
        """A slot gets the benefit of the doubt once. If it is empty again, that is its nature."""
        turns, busy = (
            self._turns[slot],
            self._events * self.scale >= _BUSY * np.maximum(self._turns, 1),
        )
        self.outages += bool(busy[slot])
        if self._silent >= self._schedule.slots:
            # A whole cycle of nothing says nothing about which slots are quiet.
            self._turns, self._events = self._turns * busy, self._events * busy
        elif not turns:
            self._turns[slot] = 1
        elif busy[slot] and not self._excused[slot]:
            self._excused[slot] = 1
        else:
            self._turns[slot] += 1
            self.unexcused += bool(busy[slot])
            return COUNTED
        self._resuming = True
        return PAUSED
