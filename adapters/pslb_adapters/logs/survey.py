"""One pass over the events in order, for what an experiment file would otherwise declare."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np

from pslb_stream.support.arrays import Flags, Floats, Ints

from ..formats.timestamps import DAY, MICROS
from .spool import Chunk

HOUR = DAY // 24
WEEK_HOURS = 168

_MOST_BLOCKS = 2048
_LEAST_BLOCK_SIZE = 16


class Survey:
    """Summaries of a log's rewards, times and split, in memory that does not grow with it.

    `blocks` counts each arm's events in consecutive blocks of `block_size` events, and `hours`
    those in each hour of the week. The rewards lie from `low` to `high`, and are `binary` if all
    are 0 or 1. Neighbours are events that follow each other at the same time, or anywhere if there
    are no times.
    """

    # The usual time from one total to the next, in microseconds. None for single events.
    step: int | None = None

    def __init__(self, chunks: Iterable[Chunk], arms: int, events: int) -> None:
        self.events = events
        self.block_size = max(_LEAST_BLOCK_SIZE, -(-events // _MOST_BLOCKS))
        self.blocks: Ints = np.zeros((-(-events // self.block_size), arms), np.int64)
        self.hours: Ints = np.zeros((WEEK_HOURS, arms), np.int64)
        self.low, self.high = np.inf, -np.inf
        self.binary = True
        self.least_propensity: Floats = np.full(arms, np.inf)
        self.steady_propensity = True
        self.dates_only = True
        self._on_quarter_hours = True
        self._block_times: list[int] = []
        # Rewards are summed as their distance from the first, which keeps the variance exact.
        self._origin = self._sum = self._squares = 0.0
        self._neighbours = self._arm_switches = self._rises = self._falls = 0
        seen, previous = 0, None
        for chunk in chunks:
            self._add_blocks(chunk["arm"], seen)
            self._add_rewards(chunk["reward"], seen)
            if "propensity" in chunk:
                self._add_propensities(chunk["arm"], chunk["propensity"])
            if "time" in chunk:
                self._add_times(chunk["time"], chunk["arm"], seen)
            if previous is not None:
                self._add_neighbours({r: np.append(previous[r][-1], chunk[r][0]) for r in chunk})
            self._add_neighbours(chunk)
            seen += len(chunk["arm"])
            previous = chunk

    @property
    def counts(self) -> Ints:
        """Each arm's events."""
        counts: Ints = self.blocks.sum(axis=0)
        return counts

    @property
    def starts(self) -> Ints:
        """The events before each block."""
        sizes = self.blocks.sum(axis=1)
        starts: Ints = sizes.cumsum() - sizes
        return starts

    @property
    def mean(self) -> float:
        return self._origin + self._sum / self.events

    @property
    def deviation(self) -> float:
        return float(np.sqrt(max(self._squares / self.events - (self._sum / self.events) ** 2, 0)))

    @property
    def span(self) -> float:
        """Seconds from the first event to the last, apart from a hundredth at either end."""
        first, last = np.quantile(self._block_times or [0], [0.01, 0.99], method="nearest")
        return float(last - first) / MICROS

    @property
    def one_row_each(self) -> bool:
        """Whether each day, or each quarter of an hour that occurs, has one row for each arm."""
        times, arms = self.events - self._neighbours, self.blocks.shape[1]
        regular = 0.8 * arms * times <= self.events <= arms * times
        regular = regular and self._arm_switches == self._neighbours
        return bool(self._block_times) and self._on_quarter_hours and times >= 3 and regular

    @property
    def sorted_by_reward(self) -> bool:
        """Whether neighbours' rewards only ever rise, or only ever fall, against all odds."""
        spread = self.deviation / max(self.high - self.low, 1e-300)
        one_way = (self._rises == 0) != (self._falls == 0)
        return one_way and self._neighbours * spread**2 > 10

    def grouped_by_arm(self, below: float) -> bool:
        """Return whether neighbours switch arms under `below` times as often as chance would."""
        switches = self._arm_switches
        expected = self._neighbours * (1 - float(((self.counts / self.events) ** 2).sum()))
        one_run_each = switches < np.count_nonzero(self.counts) and expected >= 4 * switches + 2
        return one_run_each or switches < min(below * expected, expected - 4 * expected**0.5)

    def share_older_than(self, seconds: Floats) -> Floats:
        """Return roughly the part of the events that lie at least this long before the last."""
        times = np.array(self._block_times or [0])
        older: Ints = np.searchsorted(times, times[-1] - seconds * MICROS, side="right")
        return older / len(times)

    def only(self, arms: Flags) -> Self:
        """Return a survey that counts only these arms. Its rewards keep their mean and spread."""
        fewer = copy.copy(self)
        fewer.blocks, fewer.hours = self.blocks[:, arms], self.hours[:, arms]
        fewer.events = max(int(fewer.blocks.sum()), 1)
        fewer._sum *= fewer.events / self.events
        fewer._squares *= fewer.events / self.events
        return fewer

    def _add_blocks(self, arms: Ints, seen: int) -> None:
        first, last = seen // self.block_size, (seen + len(arms) - 1) // self.block_size
        edges = np.arange(first, last + 2) * self.block_size - seen
        self.blocks[first : last + 1] += self._count_runs(arms, edges.clip(0, len(arms)))

    def _add_times(self, times: Ints, arms: Ints, seen: int) -> None:
        self._block_times += times[-seen % self.block_size :: self.block_size].tolist()
        self._on_quarter_hours = self._on_quarter_hours and not (times % (HOUR // 4)).any()
        self.dates_only = self.dates_only and self._on_quarter_hours and not (times % DAY).any()
        hours, edges = _hour_runs(times)
        np.add.at(self.hours, hours % WEEK_HOURS, self._count_runs(arms, edges))

    def _count_runs(self, arms: Ints, edges: Ints) -> Ints:
        """Return each arm's events in each run of rows between two edges."""
        width, runs = self.blocks.shape[1], len(edges) - 1
        bins = np.repeat(np.arange(runs) * width, np.diff(edges)) + arms
        return np.bincount(bins, minlength=runs * width).reshape(runs, width)

    def _add_rewards(self, rewards: Floats, seen: int) -> None:
        self.low = min(self.low, float(rewards.min()))
        self.high = max(self.high, float(rewards.max()))
        self.binary = self.binary and bool(((rewards == 0) | (rewards == 1)).all())
        if not seen:
            self._origin = float(rewards[0])
        centred = rewards - self._origin if self._origin else rewards
        self._sum += float(centred.sum())
        self._squares += float(np.einsum("i,i", centred, centred))

    def _add_propensities(self, arms: Ints, logged: Floats) -> None:
        before = self.least_propensity.copy()
        if (logged != before.take(arms)).any():
            np.minimum.at(self.least_propensity, arms, logged)
            fell = (np.isfinite(before) & (self.least_propensity < before)).any()
            if fell or (logged != self.least_propensity[arms]).any():
                self.steady_propensity = False

    def _add_neighbours(self, chunk: Chunk) -> None:
        arms, rewards, times = chunk["arm"], chunk["reward"], chunk.get("time")
        tied = np.ones(len(arms) - 1, bool) if times is None else times[1:] == times[:-1]
        if tied.any():
            self._neighbours += int(np.count_nonzero(tied))
            self._arm_switches += int(np.count_nonzero(tied & (arms[1:] != arms[:-1])))
            self._rises += int(np.count_nonzero(tied & (rewards[1:] > rewards[:-1])))
            self._falls += int(np.count_nonzero(tied & (rewards[1:] < rewards[:-1])))


class TotalsSurvey(Survey):
    """A survey whose blocks are the buckets of some totals.

    `block_means` has each bucket's mean reward, and `places` for each total the events before its
    bucket. The totals cannot show the rewards' `bounds` or whether they are `binary`.
    """

    def __init__(
        self, totals: Chunk, arms: int, step: int, bounds: tuple[float, float], binary: bool
    ) -> None:
        super().__init__([totals], arms, len(totals["arm"]))
        buckets = np.unique(totals["bucket"], return_inverse=True)[1]
        self.blocks = np.zeros((buckets.max() + 1, arms), np.int64)
        np.add.at(self.blocks, (buckets, totals["arm"]), totals["count"].astype(np.int64))
        self.block_means: Floats = np.bincount(buckets, totals["reward"]) / self.blocks.sum(axis=1)
        self.places: Ints = self.starts[buckets]
        self.events = int(self.blocks.sum())
        self.step = step
        self.binary = binary
        self.low, self.high = bounds
        self._origin = 0.0
        self._sum = float(totals["reward"].sum())
        if "squares" in totals:
            self._squares = float(totals["squares"].sum())
        else:
            self._squares = self._sum if binary else 0.0


def week_hours(times: Ints) -> Ints:
    """Return each time's hour of the week in UTC. The times are in order."""
    hours, edges = _hour_runs(times)
    return np.repeat(hours % WEEK_HOURS, np.diff(edges))


def _hour_runs(times: Ints) -> tuple[Ints, Ints]:
    """Return the hours since 1970 that times in order cover, and the rows at which they change."""
    first, last = times[[0, -1]] // HOUR
    if last - first > len(times):
        return times // HOUR, np.arange(len(times) + 1)
    hours = np.arange(first, last + 1)  # Searching for these is much quicker than dividing.
    return hours, np.append(np.searchsorted(times, hours * HOUR), len(times))


def traffic_range(chunks: Iterable[Chunk], micros: int) -> tuple[int, int]:
    """Return the fewest and the most events in any stretch of this duration."""
    window: Ints = np.zeros(0, np.int64)
    fewest, most, start = 2**62, 0, None
    for chunk in chunks:
        times = chunk["time"]
        start = times[0] if start is None else start
        window = np.concatenate([window, times])
        opens = np.searchsorted(window, times - micros, side="right")
        counts = np.arange(len(window) - len(times), len(window)) + 1 - opens
        # A stretch is whole if it lies inside the log, and ends with the last event of its time.
        whole = (times - micros >= start) & (np.diff(times, append=times[-1]) > 0)
        fewest = int(counts[whole].min(initial=fewest))
        most = max(most, int(counts.max()))
        window = window[opens[-1] :]
    return min(fewest, most), most
