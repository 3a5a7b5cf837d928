"""Every metric's sums for each of the latest periods, from which one look is taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import Moments
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, stored
from .open_period import WEIGHTED_ROWS, OpenPeriod, weighted_tallies

KEPT_PERIODS = 200
# The columns of `PeriodHistory._labels`.
_NUMBER, _TRAFFIC, _WHOLE = _LABELS = range(3)


class PeriodSums(NamedTuple):
    """A period, with its `traffic` as it would be without a ramp, and whether it is `whole`."""

    number: int
    traffic: float
    whole: bool
    sums: OpenPeriod


class PeriodHistory(Stateful):
    """Keeps at `most` so many periods, in order. Those without events are left out.

    `tallies` has the `weighted_tallies` by period and metric. The arrays are replaced and never
    edited, so a shallow copy can go on by itself.
    """

    saved = stored(labels="_labels", tallies="tallies")

    def __init__(self, design: Design, most: int) -> None:
        self._design = design
        self._most = most
        metrics = 1 + len(design.experiment.metrics)
        self._labels: Floats = np.zeros((0, len(_LABELS)))
        self.tallies: Floats = np.zeros((0, metrics, WEIGHTED_ROWS, design.count))

    @property
    def numbers(self) -> Ints:
        return self._labels[:, _NUMBER].astype(np.int64)

    @property
    def traffic(self) -> Floats:
        return self._labels[:, _TRAFFIC]

    @property
    def whole(self) -> Flags:
        whole: Flags = self._labels[:, _WHOLE] > 0
        return whole

    @property
    def events(self) -> int:
        return int(Moments(self.tallies[:, 0]).count.sum())

    def add(self, periods: Sequence[PeriodSums]) -> None:
        """Take the next periods."""
        periods = [period for period in periods if period.traffic][-self._most :]
        if not periods:
            return
        labels = [(period.number, period.traffic, period.whole) for period in periods]
        parts = [[period.sums, *period.sums.others] for period in periods]
        tallies = weighted_tallies(
            self._design,
            np.array([[metric.on_design for metric in period] for period in parts]),
            np.array([[metric.off_design for metric in period] for period in parts]),
        )
        self._labels = np.concatenate([self._labels, labels])[-self._most :]
        self.tallies = np.concatenate([self.tallies, tallies])[-self._most :]

    def clear(self) -> None:
        self._labels, self.tallies = self._labels[:0], self.tallies[:0]
