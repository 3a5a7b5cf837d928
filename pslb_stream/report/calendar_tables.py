"""The period table as a status shows it: by slot, and period by period."""

from collections.abc import Iterator

import numpy as np

from ..design import Design
from ..stats.cells import COUNT, WEIGHT, WEIGHT_SQUARE, WEIGHTED
from ..stats.periods import PeriodTable
from ..stats.rounds import STATES
from ..status import CalendarStatus, PeriodStatus, Slot
from ..support.arrays import Floats
from .means import best_and_means

LISTED_PERIODS = 60


def read_calendar(design: Design, table: PeriodTable) -> tuple[CalendarStatus, tuple[Slot, ...]]:
    """Both include the periods that are still open. Without a cycle there are no slots."""
    calendar, schedule = design.experiment.calendar, design.schedule
    assert calendar is not None and schedule is not None

    def rows(tables: Floats) -> Iterator[tuple[int, str | None, dict[str, float | None]]]:
        events = tables[:, COUNT].sum(axis=1).astype(int).tolist()
        means = best_and_means(design, tables[:, WEIGHTED], tables[:, WEIGHT])
        return ((count, *row) for count, row in zip(events, means, strict=True))

    labels = [(number, STATES[state]) for number, state in table.labels.astype(int).tolist()]
    tables, by_slot = [table.recent], table.by_slot.copy()
    for number in sorted(table.open):
        sums = table.open[number].sums(np.zeros(design.count))
        labels.append((number, "open"))
        tables.append(sums[None, :WEIGHT_SQUARE])
        by_slot[number % schedule.slots] += sums
    latest = zip(
        labels[-LISTED_PERIODS:], rows(np.concatenate(tables)[-LISTED_PERIODS:]), strict=True
    )
    listed = tuple(
        PeriodStatus(schedule.stamp(number), state, *row)
        for (number, state), row in latest
        if schedule.start(number) < schedule.start(number + 1)
    )
    slots = tuple(Slot(schedule.slot_name(slot), *row) for slot, row in enumerate(rows(by_slot)))
    overview = CalendarStatus(
        calendar.period, calendar.cycle, calendar.timezone, schedule.unit, schedule.full_weight,
        table.rounds.completed, listed,
    )  # fmt: skip
    return overview, slots if schedule.slots > 1 else ()
