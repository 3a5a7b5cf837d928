"""Which regime each event of a simulated run falls in, and when it happens."""

import numpy as np

from ..design import Design
from ..design.sampler import choose
from ..support.arrays import Floats, Ints
from .scenario import Scenario

_SPELLS_AT_ONCE = 1024


class Timeline:
    """The spells of one run, drawn as far as they are needed. They depend only on the seed.

    It is kept in pieces. A piece is a spell, or under a calendar a period, over which the events
    are spread evenly. Piece i holds the events after `edges[i]`, and has the regime `regimes[i]`.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        self._almanac = scenario.almanac
        self._schedule = Design.of(scenario.experiment).schedule
        self._random = np.random.default_rng([seed, 1])
        self.edges: Ints = np.zeros(1, np.int64)
        self.regimes: Ints = np.zeros(0, np.intp)

    def reach(self, events: int) -> None:
        """Draw pieces until they hold more than this many events."""
        while self.edges[-1] <= events:
            self._extend()

    def after_periods(self, periods: int) -> int:
        """Return the events in the first so many periods."""
        while len(self.regimes) < periods:
            self._extend()
        return int(self.edges[periods])

    def pieces_begun(self, events: int) -> int:
        """Return how many pieces have begun within this many events."""
        self.reach(events)
        return int(np.searchsorted(self.edges, events))

    def pieces(self, start: int, end: int) -> tuple[Ints, Ints]:
        """Return the regime and the length of each piece, cut to lie between two event counts."""
        self.reach(end)
        low, high = np.searchsorted(self.edges, [start, end], side="right")
        edges = self.edges[low - 1 : high + 1].clip(start, end)
        return self.regimes[low - 1 : high], np.diff(edges)

    def occupancy(self, start: int, step: int, steps: int) -> Ints:
        """Return how many events fall in each regime, for consecutive blocks of `step` events."""
        regimes, lengths = self.pieces(start, start + step * steps)
        edges = np.append(0, lengths.cumsum())
        block_edges = step * np.arange(steps + 1)
        spent = [
            np.interp(block_edges, edges, np.append(0, (lengths * (regimes == regime)).cumsum()))
            for regime in range(len(self._scenario.shares))
        ]
        return np.rint(np.diff(np.array(spent))).astype(np.int64).T

    def times(self, start: int, end: int) -> Floats | None:
        """Return the time of each event between two event counts, if there is a calendar."""
        if self._schedule is None or self._almanac is None:
            return None
        self.reach(end)
        low, high = np.searchsorted(self.edges, [start, end], side="right").tolist()
        times = np.arange(start, end, dtype=float)
        for period in range(low - 1, high):
            first, last = self.edges[period : period + 2].tolist()
            opens = self._schedule.start(self._almanac.first + period)
            closes = self._schedule.start(self._almanac.first + period + 1)
            part = times[max(first - start, 0) : last - start]  # A view, to turn into times.
            part -= first
            part *= (closes - opens) / max(last - first, 1)
            part += opens
        return times

    def days(self, events: int) -> float | None:
        """Return how long this many events take, if there is a calendar."""
        if self._almanac is None:
            return None
        periods = max(self.pieces_begun(events), 1)
        first, last = self.edges[periods - 1 : periods + 1].tolist()
        elapsed = periods - 1 + (events - first) / max(last - first, 1)
        return round(float(elapsed) * self._almanac.period_days, 6)

    def _extend(self) -> None:
        """Draw more spells, at least as many as there are pieces already."""
        scenario = self._scenario
        spells = max(len(self.regimes), _SPELLS_AT_ONCE)
        length_draws, regime_draws = self._random.random((spells, 2)).T
        lengths = np.array(scenario.lengths)[choose(scenario.length_shares, length_draws)]
        first_regime = None if len(self.regimes) else scenario.world.first_regime
        if self._almanac is None:
            regimes = choose(scenario.shares, regime_draws)
            if first_regime is not None:
                regimes[0] = first_regime
            sizes = lengths
        else:
            # A spell's periods share one draw, which picks among the regimes of each one's slot.
            uniforms = np.repeat(regime_draws, lengths)
            periods = self._almanac.first + len(self.regimes) + np.arange(len(uniforms))
            slots = periods % len(self._almanac.chances)
            regimes = np.zeros(len(slots), np.intp)
            for slot, chances in enumerate(self._almanac.chances):
                regimes[slots == slot] = choose(chances, uniforms[slots == slot])
            if first_regime is not None:
                regimes[: lengths[0]] = first_regime
            sizes = self._almanac.traffic[slots, regimes]
        self.edges = np.append(self.edges, self.edges[-1] + sizes.cumsum())
        self.regimes = np.append(self.regimes, regimes)
