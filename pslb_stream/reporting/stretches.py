"""The parts of a calendar that declarations are checked on. A tracker can miss them, and totals
have none."""

import numpy as np

from ..design import Design
from ..sums.cells import COUNT, SQUARE, TOTAL, WEIGHT, WEIGHT_SQUARE, WEIGHTED
from ..sums.periods import PeriodTable
from ..support.arrays import Floats
from ..support.times import spoken
from .contradictions import suspects

_TINY = 1e-300


def stretches(design: Design, table: PeriodTable) -> dict[str, Floats]:
    """The tallies of the slots and latest periods that are suspect, named as in a text."""
    schedule = design.schedule
    assert schedule is not None
    slots, found = evened(table.by_slot), {}
    for slot in suspects(design, slots).tolist():
        named = schedule.slots > 1
        where = f"in the slot {schedule.slot_name(slot)}" if named else "over all the events"
        found[where] = slots[slot]
    periods = table.recent[:, :WEIGHT]
    for row in suspects(design, periods).tolist():
        # Where the split moved with the rewards, plain means say nothing.
        count, total, _, weight, weighted = table.recent[row]
        if np.allclose(total * weight, weighted * count, rtol=1e-3):
            found[f"on {spoken(schedule.stamp(int(table.labels[row, 0])))}"] = periods[row]
    return found


def evened(sums: Floats) -> Floats:
    """Tallies with the means that a constant split would have given, and as much noise as the
    weights leave."""
    count, weight = (np.maximum(sums[:, row], _TINY) for row in (COUNT, WEIGHT))
    variance = sums[:, SQUARE] / count - (sums[:, TOTAL] / count) ** 2
    mean = sums[:, WEIGHTED] / weight
    worth = sums[:, WEIGHT] ** 2 / np.maximum(sums[:, WEIGHT_SQUARE], _TINY)
    return np.stack([worth, worth * mean, worth * (variance + mean**2)], axis=1)
