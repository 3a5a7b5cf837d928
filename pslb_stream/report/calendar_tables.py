"""The period table as a status shows it: by slot, and period by period."""

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, WEIGHT, WEIGHT_SQUARE, WEIGHTED
from ..stats.periods import PeriodTable
from ..stats.rounds import STATES
from ..status import CalendarStatus, PeriodStatus, Slot
from ..support.arrays import Floats
from .means import ArmMeans, arm_means

_LISTED_PERIODS = 60


def read_calendar(design: Design, table: PeriodTable) -> tuple[CalendarStatus, tuple[Slot, ...]]:
    """Return the calendar and its slots, both with the open periods. Slots need a cycle."""
    calendar, schedule = design.experiment.calendar, table.schedule
    assert calendar is not None
    labels = [(number, STATES[state]) for number, state in table.labels.astype(int).tolist()]
    by_period, by_slot = [table.recent], table.by_slot.copy()
    for number in sorted(table.open):
        sums = table.open[number].sums(np.zeros(design.count))
        labels.append((number, "open"))
        by_period.append(sums[None, :WEIGHT_SQUARE])
        by_slot[number % schedule.slots] += sums

    latest = _summaries(design, np.concatenate(by_period)[-_LISTED_PERIODS:])
    periods = tuple(
        PeriodStatus(schedule.stamp(number), state, events, arms.best, arms.means)
        for (number, state), (events, arms) in zip(labels[-_LISTED_PERIODS:], latest, strict=True)
        # A change of the clocks can skip a period.
        if schedule.start(number) < schedule.start(number + 1)
    )
    overview = CalendarStatus(
        period=calendar.period,
        cycle=calendar.cycle,
        timezone=calendar.timezone,
        unit=schedule.unit,
        full_weight=schedule.full_weight,
        cycles=table.rounds.completed,
        periods=periods,
    )
    if schedule.slots == 1:
        return overview, ()
    return overview, tuple(
        Slot(schedule.slot_name(slot), events, arms.best, arms.means)
        for slot, (events, arms) in enumerate(_summaries(design, by_slot))
    )


def _summaries(design: Design, sums: Floats) -> list[tuple[int, ArmMeans]]:
    """Return the events and the arms' means in each of these tables of sums."""
    events = sums[:, COUNT].sum(axis=1).astype(int).tolist()
    return list(zip(events, arm_means(design, sums[:, WEIGHTED], sums[:, WEIGHT]), strict=True))
