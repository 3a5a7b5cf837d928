"""The arms' means as a status shows them, and the calendar's tables of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, WEIGHT, WEIGHT_SQUARE, WEIGHTED
from ..stats.periods import PeriodTable
from ..stats.rounds import STATES
from ..status import CalendarStatus, PeriodStatus, Slot
from ..support.arrays import Floats, rounded

_LISTED_PERIODS = 60


class ArmMeans(NamedTuple):
    """Each arm's mean over some events, or None without data, and the arm with the best."""

    best: str | None
    means: dict[str, float | None]


def arm_means(design: Design, totals: Floats, counts: Floats) -> Iterator[ArmMeans]:
    """Yield the means for each row of totals of rescaled rewards, and their counts or weights."""
    values = design.project(totals * design.inverse(counts))
    known = design.known(counts)
    leaders = np.where(known, values, -np.inf).argmax(axis=1).tolist()
    for leader, row, flags in zip(leaders, values.tolist(), known.tolist(), strict=True):
        means = {
            name: rounded(design.sign * value) if has_data else None
            for name, value, has_data in zip(design.names, row, flags, strict=True)
        }
        yield ArmMeans(design.names[leader] if any(flags) else None, means)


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
