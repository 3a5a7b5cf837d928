"""The period table: events summed by calendar period, whatever their order within it."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, stored
from .cells import COUNT, ROWS, WEIGHT_SQUARE
from .clock import NEVER, QUORUM
from .closed_period import FullTraffic, Period, score_periods
from .extremes import Extremes
from .last_period import Extent, SlotHistory, last_real_period
from .open_period import OpenPeriod
from .ramps import RampHistory
from .rounds import Rounds
from .tallies import hit_flags
from .total_validation import Total

KEPT_PERIODS = 200
# Open periods beyond those that the lateness needs. The furthest ahead gives way to a nearer one.
_SPARE_OPEN = 4 * QUORUM
# Numbers held at once while periods are scored.
_WORKSPACE = 200_000


class _Events(NamedTuple):
    """`hits` are their `hit_flags`, and `in_order` is by their times."""

    arms: Ints
    rewards: Floats
    logged: Floats | None
    hits: Flags | None
    in_order: bool


class _Due(NamedTuple):
    """A period that has closed, and is still to be scored. It began `delay` seconds late."""

    number: int
    period: OpenPeriod
    events: int
    delay: float
    covered: int
    closed_at: int


class PeriodTable(Stateful):
    """A period closes once the stream's time has passed its end by the lateness.

    `by_slot` holds the sums of closed periods, `recent` the first five rows for the latest ones,
    and `labels` their numbers and states. `late` events came after their period had closed, and
    count in `oldest`, the first that is open. `dropped` ones were too far ahead to keep.
    """

    saved = (
        "oldest",
        "covered",
        "late",
        "dropped",
        "by_slot",
        "recent",
        "labels",
        "rounds",
        "exposure",
    )
    added = stored(extremes="extremes", slot_history="_history")

    def __init__(self, design: Design) -> None:
        assert design.schedule is not None
        self._design, self._schedule = design, design.schedule
        self._most_open = _SPARE_OPEN + self._schedule.lateness / self._schedule.length
        self.open: dict[int, OpenPeriod] = {}
        self.oldest: int | None = None
        self.covered = self.late = self.dropped = 0
        self.by_slot: Floats = np.zeros((self._schedule.slots, ROWS, design.count))
        self.recent: Floats = np.zeros((0, WEIGHT_SQUARE, design.count))
        self.labels: Floats = np.zeros((0, 2))
        self.rounds, self.exposure = Rounds(self._schedule), RampHistory()
        self.extremes = Extremes(design)
        self._history = SlotHistory(self._schedule)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"open": [[n, self.open[n].dump()] for n in sorted(self.open)]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for number, saved in state["open"]:
            self.period(number).load(saved)
        if "slot_history" not in state:  # Formats 1 and 2 tell only the latest periods' sizes.
            for number, events in self._recent_counts().items():
                last_second = self._schedule.start(number + 1) - 1
                self._history.add(Extent(number, events, last_time=last_second))

    def period(self, number: int) -> OpenPeriod:
        if number not in self.open:
            self.open[number] = OpenPeriod(self._design)
        return self.open[number]

    def add(
        self, seen: int, arms: Ints, rewards: Floats, logged: Floats | None, times: Floats,
        reached: Floats,
    ) -> list[Period]:  # fmt: skip
        """Add the events after number `seen`, and return the periods that they close.

        `reached` is the stream's time after each of them.
        """
        schedule, closed, begin, done = self._schedule, list[_Due](), 0, 0
        hits = hit_flags(arms, rewards, self._design.count) if logged is None else None
        events = _Events(arms, rewards, logged, hits, bool((times[1:] >= times[:-1]).all()))
        while begin < len(arms):
            due = NEVER / 2 if self.oldest is None else schedule.start(self.oldest + 1)
            closer = begin + int(reached[begin:].searchsorted(due + schedule.lateness))
            if closer >= done:
                ahead = events.in_order and closer < len(arms)
                end = self._reach(closer, times, reached) if ahead else closer + 1
                self._tally(events, done, times[done:end])
                done = end
            if closer < len(arms):
                closed += self._close(reached[closer] - schedule.lateness, seen + closer + 1)
            begin = closer + 1
        return self._scored(closed)

    def add_total(self, total: Total) -> None:
        """One for a closed period is left out: a whole day's events fit no other day."""
        assert total.time is not None
        number, time = self._schedule.number(total.time), total.time
        if self.oldest is not None and number < self.oldest:
            self.late += total.count
        elif total.count:
            period, (share,) = self.period(number), self.exposure.at(np.array([time])).tolist()
            period.last = max(period.last, time)
            for part in (period, period.at_share(share)) if share < 1 else (period,):
                part.add_total(total.arm, total.tallies[0], total.propensity, time)

    def close(self, until: float, seen: int) -> list[Period]:
        """Close the periods that end by `until`."""
        if self.oldest is None and not self.open:
            return []
        return self._scored(list(self._close(until, seen)))

    def whole_until(self, latest: float | None, summed: Iterable[int] | None) -> float | None:
        """Return the time up to which the periods are whole, given that the stream has ended.

        `latest` is the clock's latest time. For totals, `summed` has the numbers of the periods
        for which some are waiting, even with a count of 0. Returns None if no period has begun.
        """
        schedule = self._schedule
        counts = dict.fromkeys(summed or (), 0) | self._recent_counts()
        counts |= {number: period.events for number, period in self.open.items()}
        if not counts:
            return None
        total = self.covered + sum(period.events for period in self.open.values())
        if self.dropped:  # They lay beyond every open period.
            counts[max(counts)] += self.dropped
        number = last_real_period(counts, total + self.dropped, schedule)
        start, end = schedule.start(number), schedule.start(number + 1)
        last = _extent(number, self.open.get(number) or OpenPeriod(self._design))
        if latest is not None and max(start, last.last_time) <= latest < end:
            last = last._replace(last_time=latest)  # Formats 1 and 2 lack a period's last time.
        earlier = [_extent(n, self.open[n]) for n in sorted(self.open) if n < number]
        return end if self._history.is_whole(last, earlier, summed is not None) else start

    def _recent_counts(self) -> dict[int, int]:
        """Return the events of each recent closed period that had any, by its number."""
        counts = zip(self.labels[:, 0], self.recent[:, COUNT].sum(axis=1), strict=True)
        return {int(number): int(events) for number, events in counts if events}

    def _reach(self, event: int, times: Floats, reached: Floats) -> int:
        """Where to stop after this event. The rest of its period can go with it, in one piece, if
        nothing can happen to the period meanwhile."""
        number = self._schedule.number(float(times[event]))
        if self.oldest is None or not 0 <= number - self.oldest < self._most_open - len(self.open):
            return event + 1
        ends = self._schedule.start(number + 1)
        end = int(times.searchsorted(ends))
        return end if reached[end - 1] < ends else event + 1

    def _tally(self, events: _Events, begin: int, times: Floats) -> None:
        """The events from `begin` on that have these times."""
        if not len(times):
            return
        earliest = times[0] if events.in_order else times.min()
        if self.oldest is not None and earliest < (opens := self._schedule.start(self.oldest)):
            self.late += int(np.count_nonzero(times < opens))
            times = np.maximum(times, opens)
        whole = self.exposure.whole
        for number, first, last, rows in self._groups(times, events.in_order):
            period = self.period(number)
            period.last = max(period.last, last)
            if not (
                whole
                and events.hits is not None
                and period.add_hits(events.hits[:, begin:][:, rows], first)
            ):
                arms, rewards = events.arms[begin:][rows], events.rewards[begin:][rows]
                shares = None if events.logged is None else events.logged[begin:][rows]
                period.add(arms, rewards, shares, first)
                if not whole:
                    self._thin(period, arms, rewards, shares, times[rows])
            if len(self.open) > self._most_open:
                self.dropped += self.open.pop(max(self.open)).events

    def _thin(
        self, period: OpenPeriod, arms: Ints, rewards: Floats, logged: Floats | None, times: Floats
    ) -> None:
        shares = self.exposure.at(times)
        for share in np.unique(shares[shares < 1]).tolist():
            rows = shares == share
            own = None if logged is None else logged[rows]
            period.at_share(share).add(arms[rows], rewards[rows], own, period.first)

    def _groups(
        self, times: Floats, in_order: bool
    ) -> Iterator[tuple[int, float, float, slice | Ints]]:
        """Each period among these times, its first and last time, and its rows in order."""
        ordered, found, begin = times if in_order else np.sort(times), [], 0
        while begin < len(times):
            number = self._schedule.number(float(ordered[begin]))
            end = int(ordered.searchsorted(self._schedule.start(number + 1)))
            found.append(
                (number, float(ordered[begin]), float(ordered[end - 1]), slice(begin, end))
            )
            begin = end
        if in_order or len(found) == 1:
            yield from found
            return
        places = np.searchsorted([first for _, first, _, _ in found], times, side="right")
        order = np.argsort(places.astype(np.min_scalar_type(len(found))), kind="stable")
        yield from ((number, first, last, order[rows]) for number, first, last, rows in found)

    def _close(self, until: float, seen: int) -> Iterator[_Due]:
        schedule, silent = self._schedule, 0
        last = schedule.number(float(until))
        if self.oldest is None:
            self.oldest = min([last, *self.open])
        while self.oldest < last:
            silent = 0 if self.oldest in self.open else silent + 1
            if silent > 2 * schedule.slots:  # Whole cycles of nothing change nothing more.
                cycles, silent = (min([last, *self.open]) - self.oldest) // schedule.slots, 0
                self.oldest += cycles * schedule.slots
                continue
            if self.covered or not silent:
                yield self._closed(self.oldest, seen)
            self.oldest += 1

    def _closed(self, number: int, seen: int) -> _Due:
        period = self.open.pop(number, None) or OpenPeriod(self._design)
        self.covered += (events := period.events)
        self._history.add(_extent(number, period))
        # A shop that opens at nine is not late if it opens at nine in the next period too.
        start, following = self._schedule.start, self.open.get(number + 1)
        opening = 0.0 if following is None else following.first - start(number + 1)
        return _Due(
            number, period, events, period.first - start(number) - opening, self.covered, seen
        )

    def _scored(self, closed: list[_Due]) -> list[Period]:
        stride, periods = max(_WORKSPACE // self.by_slot.size, 1), list[Period]()
        for begin in range(0, len(closed), stride):
            part = closed[begin : begin + stride]
            slots = [due.number % self._schedule.slots for due in part]
            *rows, self.by_slot = score_periods(
                self._design, self.by_slot, slots, [due.period for due in part]
            )
            periods += map(self._judged, part, *rows)
        return self._remember(periods)

    def _judged(self, due: _Due, guess: Floats, sums: Floats, usual: Floats) -> Period:
        full = FullTraffic.of(due.period, due.events, sums, guess)
        state, ends_round = self.rounds.take(due.number, full.events, due.delay, self.exposure)
        if not self.exposure.whole:
            self.exposure.forget(self._schedule.start(due.number + 1))
        return Period(
            due.number, state, ends_round, due.events, sums, usual, due.period.shrink, due.covered,
            due.closed_at, full, self.rounds.scale,
        )  # fmt: skip

    def _remember(self, closed: list[Period]) -> list[Period]:
        if closed:
            sums = np.concatenate([self.recent, [period.sums[:WEIGHT_SQUARE] for period in closed]])
            labels = np.concatenate([self.labels, [(p.number, p.state) for p in closed]])
            if len(sums) > KEPT_PERIODS:
                self.extremes.add(sums[:-KEPT_PERIODS], labels[:-KEPT_PERIODS, 0])
            self.recent, self.labels = sums[-KEPT_PERIODS:].copy(), labels[-KEPT_PERIODS:].copy()
        return closed


def _extent(number: int, period: OpenPeriod) -> Extent:
    return Extent(number, period.full_events, period.first, period.last)
