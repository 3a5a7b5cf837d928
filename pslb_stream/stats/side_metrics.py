"""The metrics beside the main one. They are summed in the same cells, and decide nothing."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..design import Design
from ..design.measures import measures_of
from ..errors import EventError
from ..spec.experiment import Experiment
from ..spec.metrics import metrics_of
from ..support.arrays import Floats, Ints
from ..support.config import suggest
from ..support.saving import Stateful
from .cells import Cells, Scorer
from .event_validation import EventValidator
from .reward_transform import RewardTransform


class MetricCheck:
    """Turns an event's other metrics into floats in their declared order, or raises."""

    def __init__(self, experiment: Experiment) -> None:
        _, *others = measures_of(experiment).values()
        self.checks = {measure.metric: EventValidator(measure) for measure in others}

    def one(self, metrics: Any) -> list[float]:
        given = self._given(metrics)
        return [check.reward(given.get(name)) for name, check in self.checks.items()]

    def many(self, metrics: Any, count: int) -> list[Floats]:
        given = self._given(metrics)
        return [check.rewards(given.get(name), count) for name, check in self.checks.items()]

    def _given(self, metrics: Any) -> Mapping[str, Any]:
        if metrics is None:
            return {}
        if not isinstance(metrics, Mapping):
            raise EventError("malformed", "Give metrics by name, as in {'refunded': 0}.")
        for name in metrics.keys() - self.checks.keys():
            remedy = suggest(str(name), self.checks) if self.checks else "Declare it."
            raise EventError("malformed", f"{name!r:.80} is not among the [metrics]. {remedy}")
        return metrics


class SideMetric(Stateful):
    """`waiting` holds its values for the events in the engine's backlog."""

    saved = ("scorer", "gauge", "waiting")

    def __init__(self, design: Design, adjusted: bool) -> None:
        self.design, self.adjusted = design, adjusted
        self.scorer, self.gauge = Scorer(design), RewardTransform(design.experiment)
        self.waiting: Floats = np.zeros(0)


class SideMetrics(Stateful):
    def __init__(self, design: Design) -> None:
        self.check = MetricCheck(design.experiment)
        measures = metrics_of(design.experiment)
        self.each = [
            SideMetric(design.for_metric(measures[name]), check.adjusts)
            for name, check in self.check.checks.items()
        ]
        self._singles: list[list[float]] = []

    def dump(self) -> dict[str, Any]:
        self._gather()
        return {"each": [metric.dump() for metric in self.each]}

    def load(self, state: dict[str, Any]) -> None:
        for metric, saved in zip(self.each, state["each"], strict=True):
            metric.load(saved)

    def add_one(self, arm: int, values: Sequence[float]) -> None:
        pairs = zip(self.each, values, strict=True)
        self._singles.append([m.gauge.one(arm, v) if m.adjusted else v for m, v in pairs])

    def add(self, arms: Ints, columns: Sequence[Floats]) -> None:
        self._gather()
        for metric, values in zip(self.each, columns, strict=True):
            values = metric.gauge.many(arms, values) if metric.adjusted else values
            metric.waiting = np.append(metric.waiting, values) if len(metric.waiting) else values

    def score(self, cells: Cells, weights: Floats) -> list[Floats]:
        """Work through the waiting events of these cells. Returns each metric's running sums."""
        self._gather()
        running = []
        for metric in self.each:
            values, metric.waiting = np.split(metric.waiting, [len(cells.arms)])
            running.append(
                metric.scorer.score_beside(cells, metric.design.rescale(values), weights)
            )
        return running

    def keep(self) -> None:
        """Let go of the caller's arrays."""
        for metric in self.each:
            metric.waiting = metric.waiting.copy()

    def peek(self, unfinished: Cells | None, weights: Floats) -> list[Floats]:
        """Each metric's sums with the `unfinished` cell, whose events go on waiting."""
        self._gather()
        return [
            m.scorer.sums
            if unfinished is None
            else copy.copy(m.scorer).score_beside(unfinished, m.design.rescale(m.waiting), weights)[
                0
            ]
            for m in self.each
        ]

    def _gather(self) -> None:
        if self._singles:
            for metric, values in zip(self.each, np.array(self._singles).T, strict=True):
                metric.waiting = np.append(metric.waiting, values)
            self._singles = []
