"""The parts of a calendar that declarations are checked on. A tracker can miss them, and totals
have none."""

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, SQUARE, TOTAL, WEIGHT, WEIGHT_SQUARE, WEIGHTED
from ..stats.extremes import excesses, steady
from ..stats.periods import PeriodTable
from ..support.arrays import Flags, Floats
from ..support.times import spoken


def stretches(design: Design, table: PeriodTable) -> dict[str, Floats]:
    """The tallies of the slots and closed periods that are suspect, named as in a text."""
    schedule = design.schedule
    assert schedule is not None
    slots, found = evened(table.by_slot), {}
    for slot in np.flatnonzero(_suspect(design, slots)).tolist():
        named = schedule.slots > 1
        where = f"in the slot {schedule.slot_name(slot)}" if named else "over all the events"
        found[where] = slots[slot]
    periods = np.concatenate([table.extremes.sums, table.recent])
    numbers = np.concatenate([table.extremes.numbers, table.labels[:, 0]])
    for row in np.flatnonzero(_suspect(design, periods) & steady(periods)).tolist():
        found[f"on {spoken(schedule.stamp(int(numbers[row])))}"] = periods[row, :WEIGHT]
    return found


def _suspect(design: Design, tallies: Floats) -> Flags:
    """Any row can misfit the features."""
    return np.asarray((excesses(design, tallies) > 0).any(axis=1) | (design.mixing is not None))


def evened(sums: Floats) -> Floats:
    """Tallies with the means that a constant split would have given, and as much noise as the
    weights leave."""
    each = Design.inverse(sums[:, COUNT])
    variance = sums[:, SQUARE] * each - (sums[:, TOTAL] * each) ** 2
    mean = sums[:, WEIGHTED] * Design.inverse(sums[:, WEIGHT])
    worth = sums[:, WEIGHT] ** 2 * Design.inverse(sums[:, WEIGHT_SQUARE])
    return np.stack([worth, worth * mean, worth * (variance + mean**2)], axis=1)
