"""Every metric's sums for each of the latest periods, from which one look is taken."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import TALLY_ROWS, Moments
from ..support.arrays import Flags, Floats, Ints
from ..support.saving import Stateful, decode_array, encode_array, stored
from .open_period import WEIGHTED_ROWS, OpenPeriod, weighted_tallies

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

    Adding replaces its arrays, so a shallow copy can go on by itself.
    """

    saved = stored(labels="_labels", plain="_on_design")

    def __init__(self, design: Design, most: int) -> None:
        self._design = design
        self._most = most
        metrics = 1 + len(design.experiment.metrics)
        self._labels: Floats = np.zeros((0, len(_LABELS)))
        # Those of each `OpenPeriod`, by period and metric.
        self._on_design: Floats = np.zeros((0, metrics, TALLY_ROWS, design.count))
        self._off_design: Floats = np.zeros((0, metrics, WEIGHTED_ROWS, design.count))

    def dump(self) -> dict[str, Any]:
        """Most experiments keep to their design, and are spared three quarters of the room."""
        others = encode_array(self._off_design) if self._off_design.any() else None
        return super().dump() | {"others": others}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if state["others"] is None:
            self._off_design = np.zeros((len(self._labels), *self._off_design.shape[1:]))
        else:
            self._off_design = decode_array(state["others"])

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
        return int(Moments(self.tallies(0)).count.sum())

    def tallies(self, metric: int) -> Floats:
        """Return each period's `weighted_tallies` for the metric at this position."""
        on_design, off_design = self._on_design[:, metric], self._off_design[:, metric]
        return weighted_tallies(self._design, on_design, off_design)

    def add(self, periods: Sequence[PeriodSums]) -> None:
        """Take the next periods."""
        if periods := [period for period in periods if period.traffic][-self._most :]:
            self._append(periods)
            self._keep(np.arange(len(self._labels))[-self._most :])

    def insert(self, period: PeriodSums) -> None:
        """Take a period that may be older than some that it has."""
        self._append([period])
        self._keep(self.numbers.argsort()[-self._most :])

    def edit(self, number: int) -> list[OpenPeriod]:
        """Return for each metric sums that write through to this period, if it has it."""
        by_metric = []
        for row in np.flatnonzero(self.numbers == number):
            for on_design, off_design in zip(
                self._on_design[row], self._off_design[row], strict=True
            ):
                sums = OpenPeriod(self._design)
                sums.on_design, sums.off_design = on_design, off_design
                by_metric.append(sums)
        return by_metric

    def clear(self) -> None:
        self._keep(np.arange(0))

    def _append(self, periods: Sequence[PeriodSums]) -> None:
        labels = [(period.number, period.traffic, period.whole) for period in periods]
        by_period = [[period.sums, *period.sums.others] for period in periods]
        on_design = [[metric.on_design for metric in period] for period in by_period]
        off_design = [[metric.off_design for metric in period] for period in by_period]
        self._labels = np.concatenate([self._labels, labels])
        self._on_design = np.concatenate([self._on_design, on_design])
        self._off_design = np.concatenate([self._off_design, off_design])

    def _keep(self, rows: Ints) -> None:
        self._labels = self._labels[rows]
        self._on_design, self._off_design = self._on_design[rows], self._off_design[rows]
