"""The period table: events summed by calendar period, whatever their order within it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import ROWS, WEIGHT_SQUARE, Moments
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, stored
from .clock import NEVER, QUORUM
from .closed_period import FullTraffic, Period, score_periods
from .extremes import Extremes
from .last_period import Extent, SlotHistory, last_real_period
from .open_period import OpenPeriod
from .period_history import PeriodSums
from .rounds import COUNTED, SPARE, RampHistory, Rounds
from .tallies import hit_flags, tally_hits
from .total_validation import Total

KEPT_PERIODS = 200
# The columns of `PeriodTable.labels`.
NUMBER, STATE = 0, 1

# Open periods beyond those that the lateness needs. The furthest ahead gives way to a nearer one.
_SPARE_OPEN = 4 * QUORUM
# The most numbers that are held at once while periods are scored.
_WORKSPACE = 200_000


class _Arrivals(NamedTuple):
    """Events with rescaled values. `hits` are their `hit_flags`, if they have any."""

    arms: Ints
    rewards: Floats
    propensities: Floats | None
    others: Sequence[Floats]
    hits: Flags | None
    in_time_order: bool


class _PeriodRows(NamedTuple):
    """The `rows` of some events that fall in one period, and the first and last of their times."""

    number: int
    first_time: float
    last_time: float
    rows: slice | Ints


class _Unscored(NamedTuple):
    """A period that has closed, and is still to be scored. It began `delay` seconds late."""

    number: int
    period: OpenPeriod
    events: int
    delay: float
    covered: int
    closed_at: int


class PeriodTable(Stateful):
    """Sums events by period, and closes one when the stream has passed its end by the lateness.

    Attributes:
        open: The open periods that have events, by number.
        oldest: The number of the first period that is still open, once the stream has a time.
        covered: How many events lie in closed periods.
        late: How many came after their period had closed. Single events then count in `oldest`.
        dropped: How many were too far ahead to keep.
        by_slot: A table of sums for each slot, over its closed periods.
        recent: The latest closed periods' tables of sums, up to the row `WEIGHTED`.
        labels: The `NUMBER` and `STATE` of each of those periods.
        exposure: The share of the traffic that entered, over time.
    """

    saved = stored(
        oldest="oldest",
        covered="covered",
        late="late",
        dropped="dropped",
        by_slot="by_slot",
        recent="recent",
        labels="labels",
        rounds="rounds",
        exposure="exposure",
    )
    added = stored(extremes="extremes", slot_history="_history", last_closed="_last_closed")

    def __init__(self, design: Design) -> None:
        assert design.schedule is not None
        self._design = design
        self.schedule = design.schedule
        self._most_open = _SPARE_OPEN + self.schedule.lateness / self.schedule.length
        self.open: dict[int, OpenPeriod] = {}
        self.oldest: int | None = None
        self.covered = self.late = self.dropped = 0
        self.by_slot: Floats = np.zeros((self.schedule.slots, ROWS, design.count))
        self.recent: Floats = np.zeros((0, WEIGHT_SQUARE, design.count))
        self.labels: Floats = np.zeros((0, 2))
        self.rounds = Rounds(self.schedule)
        self.exposure = RampHistory()
        self.extremes = Extremes(design)
        self._history = SlotHistory(self.schedule)
        self._last_closed: int | None = None

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"open": [[n, self.open[n].dump()] for n in sorted(self.open)]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for number, saved in state["open"]:
            self.period(number).load(saved)
        if "slot_history" not in state:  # Formats 1 and 2 tell only the latest periods' sizes.
            for number, events in self._recent_counts().items():
                last_second = self.schedule.start(number + 1) - 1
                self._history.add(number, events, last_second)

    def period(self, number: int) -> OpenPeriod:
        """Return the open period with this number, which is created if need be."""
        if number not in self.open:
            self.open[number] = self._new_period()
        return self.open[number]

    @property
    def unfinished(self) -> list[PeriodSums]:
        """The open periods, in order."""
        return [PeriodSums(n, p.full_events, False, p) for n, p in sorted(self.open.items())]

    def add(
        self,
        seen: int,
        arms: Ints,
        rewards: Floats,
        propensities: Floats | None,
        times: Floats,
        reached: Floats,
        others: Sequence[Floats] = (),
    ) -> list[Period]:
        """Add the events after number `seen`, and return the periods that they close.

        `rewards` are rescaled, as are the other metrics' values in `others`. `reached` is the
        stream's time after each event.
        """
        schedule = self.schedule
        hits = hit_flags(arms, rewards, self._design.count) if propensities is None else None
        in_time_order = bool((times[1:] >= times[:-1]).all())
        events = _Arrivals(arms, rewards, propensities, others, hits, in_time_order)
        closed: list[_Unscored] = []
        begin = tallied = 0
        while begin < len(arms):
            # Find the event that closes the oldest period, or the first to give the stream a time.
            due = NEVER / 2 if self.oldest is None else schedule.start(self.oldest + 1)
            closer = begin + int(reached[begin:].searchsorted(due + schedule.lateness))
            closes = closer < len(arms)
            if closer >= tallied:
                end = closer + 1
                if closes and in_time_order:
                    end = self._end_of_piece(closer, times, reached)
                self._tally(events, tallied, times[tallied:end])
                tallied = end
            if closes:
                closed += self._close(reached[closer] - schedule.lateness, seen + closer + 1)
            begin = closer + 1
        return self._score(closed)

    def add_total(self, total: Total) -> None:
        """Add a total. One for a closed period is left out: a day's events fit no other day."""
        assert total.time is not None
        number = self.schedule.number(total.time)
        if self.oldest is not None and number < self.oldest:
            self.late += total.count
        elif total.count:
            period = self.period(number)
            period.last = max(period.last, total.time)
            share = self.exposure.share_at(total.time)
            for part in (period, period.at_share(share)) if share < 1 else (period,):
                part.add_total(total.arm, total.tallies[0], total.propensity, total.time)
            for part, tallies in zip(period.others, total.tallies[1:], strict=True):
                part.add_total(total.arm, tallies, total.propensity, total.time)

    def close(self, until: float, seen: int) -> list[Period]:
        """Close the periods that end by `until`, after `seen` events, and return them."""
        if self.oldest is None and not self.open:
            return []
        return self._score(self._close(until, seen))

    def whole_until(self, latest: float | None, summed: Iterable[int] | None) -> float | None:
        """Return the time up to which the periods are whole, given that the stream has ended.

        `latest` is the clock's latest time. For totals, `summed` has the numbers of the periods
        for which some are waiting, even with a count of 0. Returns None if no period has begun.
        """
        schedule = self.schedule
        counts = dict.fromkeys(summed or (), 0) | self._recent_counts()
        counts |= {number: period.events for number, period in self.open.items()}
        if not counts:
            return None
        total = self.covered + self.dropped + sum(period.events for period in self.open.values())
        counts[max(counts)] += self.dropped  # They lay beyond every open period.
        number = last_real_period(counts, total, schedule)
        start, end = schedule.start(number), schedule.start(number + 1)
        last = _extent(number, self.open.get(number) or OpenPeriod(self._design))
        if latest is not None and max(start, last.last_time) <= latest < end:
            last = last._replace(last_time=latest)  # Formats 1 and 2 lack a period's last time.
        earlier = [_extent(n, self.open[n]) for n in sorted(self.open) if n < number]
        return end if self._history.is_whole(last, earlier, summed is not None) else start

    def _new_period(self) -> OpenPeriod:
        return OpenPeriod(self._design, len(self._design.experiment.metrics))

    def _recent_counts(self) -> dict[int, int]:
        """Return the events of each recent closed period that had any, by its number."""
        counts = zip(self.labels[:, NUMBER], Moments(self.recent).count.sum(axis=1), strict=True)
        return {int(number): int(events) for number, events in counts if events}

    def _end_of_piece(self, event: int, times: Floats, reached: Floats) -> int:
        """Return where to stop tallying after this event of an ordered batch.

        The rest of its period can go with it, which is quicker, if nothing can close or evict the
        period meanwhile.
        """
        number = self.schedule.number(float(times[event]))
        if self.oldest is None or not 0 <= number - self.oldest < self._most_open - len(self.open):
            return event + 1
        period_end = self.schedule.start(number + 1)
        end = int(times.searchsorted(period_end))
        return end if reached[end - 1] < period_end else event + 1

    def _tally(self, events: _Arrivals, begin: int, times: Floats) -> None:
        """Add to their periods the events from `begin` on, as many as there are `times`."""
        if not len(times):
            return
        earliest = times[0] if events.in_time_order else times.min()
        if self.oldest is not None and earliest < (opens := self.schedule.start(self.oldest)):
            self.late += int(np.count_nonzero(times < opens))
            times = np.maximum(times, opens)
        full_traffic = self.exposure.whole
        hits = events.hits if full_traffic else None
        for number, first_time, last_time, rows in self._by_period(times, events.in_time_order):
            period = self.period(number)
            period.last = max(period.last, last_time)
            if hits is not None and period.takes_hits:
                period.add_tallies(tally_hits(hits[:, begin:][:, rows]), first_time)
            else:
                arms, rewards = events.arms[begin:][rows], events.rewards[begin:][rows]
                given = None if events.propensities is None else events.propensities[begin:][rows]
                period.add(arms, rewards, given, first_time)
                if not full_traffic:
                    period.add_thinned(arms, rewards, given, self.exposure.at(times[rows]))
            for part, column in zip(period.others, events.others, strict=True):
                given = None if events.propensities is None else events.propensities[begin:][rows]
                part.add(events.arms[begin:][rows], column[begin:][rows], given, first_time)
            if len(self.open) > self._most_open:
                self.dropped += self.open.pop(max(self.open)).events

    def _by_period(self, times: Floats, in_order: bool) -> list[_PeriodRows]:
        """Group these times by period. Each period's rows keep their order."""
        ordered = times if in_order else np.sort(times)
        groups: list[_PeriodRows] = []
        begin = 0
        while begin < len(times):
            first_time = float(ordered[begin])
            number = self.schedule.number(first_time)
            end = int(ordered.searchsorted(self.schedule.start(number + 1)))
            groups.append(_PeriodRows(number, first_time, ordered.item(end - 1), slice(begin, end)))
            begin = end
        if in_order or len(groups) == 1:
            return groups
        places = np.searchsorted([group.first_time for group in groups], times, side="right")
        order = np.argsort(places.astype(np.min_scalar_type(len(groups))), kind="stable")
        return [group._replace(rows=order[group.rows]) for group in groups]

    def _close(self, until: float, seen: int) -> list[_Unscored]:
        """Take out the periods that end by `until`, with the empty ones after the first event."""
        slots = self.schedule.slots
        stays_open = self.schedule.number(float(until))
        if self.oldest is None:
            self.oldest = min([stays_open, *self.open])
        closed: list[_Unscored] = []
        silent = 0
        while self.oldest < stays_open:
            silent = 0 if self.oldest in self.open else silent + 1
            if silent > 2 * slots:  # Whole cycles of nothing change nothing more.
                self.oldest += (min([stays_open, *self.open]) - self.oldest) // slots * slots
                silent = 0
                continue
            if self.covered or not silent:
                closed.append(self._take_out(self.oldest, seen))
            self.oldest += 1
        return closed

    def _take_out(self, number: int, seen: int) -> _Unscored:
        period = self.open.pop(number, None) or self._new_period()
        events = period.events
        self.covered += events
        # A shop that opens at nine is not late if it opens at nine in the next period too.
        start, following = self.schedule.start, self.open.get(number + 1)
        opening = 0.0 if following is None else following.first - start(number + 1)
        delay = period.first - start(number) - opening
        return _Unscored(number, period, events, delay, self.covered, seen)

    def _score(self, closed: list[_Unscored]) -> list[Period]:
        """Score closed periods in order, add them to their slots, and remember the latest."""
        stride = max(_WORKSPACE // self.by_slot.size, 1)
        periods: list[Period] = []
        for begin in range(0, len(closed), stride):
            part = closed[begin : begin + stride]
            slots = [each.number % self.schedule.slots for each in part]
            scored = score_periods(self._design, self.by_slot, slots, [e.period for e in part])
            self.by_slot = scored.by_slot
            periods += map(self._place_in_round, part, scored.guesses, scored.sums, scored.usual)
        if periods:
            self._remember(periods)
        return periods

    def _place_in_round(
        self, closed: _Unscored, guess: Floats, sums: Floats, usual: Floats
    ) -> Period:
        """Settle whether a scored period counts, and return it as the rules take it."""
        full = FullTraffic.of(closed.period, closed.events, sums, guess)
        self._history.add(closed.number, full.events, closed.period.last)
        state, ends_round = self.rounds.take(
            closed.number, full.events, closed.delay, self.exposure
        )
        paused = 0.0
        if not self.exposure.whole:
            since = closed.number if self._last_closed is None else self._last_closed + 1
            start, end = self.schedule.start(since), self.schedule.start(closed.number + 1)
            paused = self.exposure.paused_part(start, end) * (end - start)
            self.exposure.forget(end)
        self._last_closed = closed.number
        whole = state in (COUNTED, SPARE)
        return Period(
            number=closed.number,
            state=state,
            ends_round=ends_round,
            events=closed.events,
            sums=sums,
            usual=usual,
            shrink=closed.period.shrink,
            covered=closed.covered,
            closed_at=closed.closed_at,
            full=full,
            scale=self.rounds.scale,
            paused=paused,
            for_history=PeriodSums(closed.number, full.events, whole, closed.period),
        )

    def _remember(self, closed: list[Period]) -> None:
        sums = np.concatenate([self.recent, [period.sums[:WEIGHT_SQUARE] for period in closed]])
        labels = np.concatenate([self.labels, [(period.number, period.state) for period in closed]])
        if len(sums) > KEPT_PERIODS:
            self.extremes.add(sums[:-KEPT_PERIODS], labels[:-KEPT_PERIODS, NUMBER])
        self.recent = sums[-KEPT_PERIODS:].copy()
        self.labels = labels[-KEPT_PERIODS:].copy()


def _extent(number: int, period: OpenPeriod) -> Extent:
    return Extent(number, period.full_events, period.first, period.last)
