"""Everything the engine derives from an experiment before the first event."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache

import msgspec
import numpy as np

from ..errors import ConfigError
from ..spec.experiment import Experiment, control_of, epsilon_of, in_events, zone_of
from ..spec.metrics import Metric, metrics_of
from ..support.arrays import Flags, Floats, Ints
from .optimal import g_optimal, hat_matrix, span_coordinates, xy_optimal
from .plan import Plan
from .schedule import Schedule

# The adaptive sampler never takes an arm below this part of its starting share.
ADAPTIVE_FLOOR = 0.2
# Propensities are logged with few digits: 0.333 must count as a third.
ROUNDING = 0.01


class Design:
    """The allocation λ, the units, and the map from the pulled arms to all arms.

    Inside the engine a reward is rescaled to [0, 1] with larger always better, and `project`
    turns per-arm means on that scale into *values*: the user's units, negated when minimising.
    Designs are shared among engines, so they are copied and never changed.

    Attributes:
        count: The number of arms.
        control: The control's index, if there is a control.
        epsilon: The declared ε, or the one that stands in for it.
        plan: When a test with a duration looks at its data.
        max_length, min_length, min_events: The experiment's lengths, as numbers of events.
        cell: The number of events between checks of the rules.
        schedule: The calendar's periods, if there is a calendar.
        features, rank: The arms in a basis of their span, and its dimension.
        weights: The allocation λ, which is each arm's share of the traffic at the start.
        floors: The least probability that each arm is promised at any event.
        used, dropped: Which arms get traffic, and which have been taken out.
        learns: Whether the learned rule may run.
        mixing: H = X A(λ)⁻¹ X' diag(λ), or None where the arms say nothing about each other.
        has_intercept: Whether the features can express a constant.
        dimension: The paper's d, which is the largest ‖x‖² in A(λ)⁻¹.
        step_bound: How far one event can move an arm's score, or the difference of two arms'.
        metric: The metric on whose scale it works. The attributes below follow from that.
        sign, low, span: A rescaled reward y stands for the value `low + span * y`, and for `sign`
            times that in the user's units.
        mean_range: Where an arm's value can lie.
        first_guess: The rescaled prediction of a mean, before any event.
        usual_spread: Each arm's expected spread per event, before any event.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.names = experiment.names
        self.count = len(self.names)
        control = control_of(experiment)
        self.control = None if control is None else self.names.index(control)
        self.epsilon = epsilon_of(experiment)
        self.learns = True
        self._set_lengths()
        self.schedule = None if experiment.calendar is None else Schedule(experiment)
        self.plan = Plan.of(experiment)
        self.zone = zone_of(experiment)

        self.features: Floats = np.eye(self.count)
        if isinstance(experiment.arms, dict):
            self.features = span_coordinates(np.array(list(experiment.arms.values())))
        self.rank = self.features.shape[1]
        self.adaptive = experiment.sampler == "adaptive"
        self.weights = self._starting_weights()
        self.floors = self._floors()
        self.used = self.weights > 0
        self.dropped = np.zeros(self.count, bool)
        self._set_metric(metrics_of(experiment)[experiment.metric])

        self.mixing: Floats | None = None
        if self.rank < self.count:
            self.mixing = hat_matrix(self.features, self.weights) * self.weights
        matrix = self.matrix
        self.has_intercept = bool(np.allclose(matrix.sum(axis=1), 1))
        self.dimension = float((matrix**2 @ self.inverse(self.weights)).max())
        reach = np.maximum(matrix.max(axis=0), 0) - np.minimum(matrix.min(axis=0), 0)
        self.step_bound = self.span * float((reach * self.inverse(self.floors)).max())

    @staticmethod
    def of(experiment: Experiment) -> "Design":
        """Return a shared design, so that repeated trials do not solve for the same weights."""
        return _named(msgspec.json.encode(experiment))

    def for_metric(self, metric: Metric) -> "Design":
        """Return the same arms and split, on another metric's scale and without features."""
        design = copy.copy(self)
        design.mixing = None
        design._set_metric(metric)
        return design

    def of_each_metric(self) -> list["Design"]:
        """Return a design for each metric, beginning with this one, which is the main metric's."""
        _, *others = metrics_of(self.experiment).values()
        return [self, *map(self.for_metric, others)]

    def without(self, arms: Sequence[int]) -> "Design":
        """Return it with these arms dropped. What was tuned to the weights stays as it was."""
        design = copy.copy(self)
        design.dropped = np.isin(np.arange(self.count), arms)
        design.used = (self.weights > 0) & ~design.dropped
        return design

    def without_learning(self) -> "Design":
        """Return it for an engine whose δ was shared out before there was a learned rule."""
        design = copy.copy(self)
        design.learns = False
        return design

    @property
    def beaten(self) -> float:
        """A value below any that an arm can have."""
        return self.low - self.span

    @property
    def matrix(self) -> Floats:
        """H, which is the identity where there is no `mixing`."""
        return np.eye(self.count) if self.mixing is None else self.mixing

    @staticmethod
    def inverse(probabilities: Floats) -> Floats:
        """Return 1/p, and 0 for an arm that is never pulled."""
        out = np.zeros(probabilities.shape)
        return np.divide(1.0, probabilities, out=out, where=probabilities > 0)

    def rescale(self, rewards: Floats) -> Floats:
        """Return counted rewards in [0, 1], with larger better."""
        return self.metric.rescale(rewards)

    def mix(self, pulled: Floats) -> Floats:
        """Apply H along the last axis. Unlike BLAS, einsum rounds alike for any batch size."""
        return pulled if self.mixing is None else np.einsum("...k,ak->...a", pulled, self.mixing)

    def project(self, means: Floats) -> Floats:
        """Return every arm's value, from the rescaled means of the pulled arms."""
        return self.mix(self.low + self.span * means)

    def arm_variance(self, pulled: Floats) -> Floats:
        """Return the variance of each arm's value, from the pulled arms' rescaled variances."""
        return self.span**2 * (pulled if self.mixing is None else self.mixing**2 @ pulled)

    def gap_variance(self, pulled: Floats, leaders: Ints) -> Floats:
        """Return the variance of each arm's gap to a leader, with a row of `pulled` for each."""
        if self.mixing is None:
            return self.span**2 * (pulled + np.take_along_axis(pulled, leaders[:, None], axis=1))
        variance = np.empty(pulled.shape)
        for leader in np.unique(leaders):
            rows = leaders == leader
            variance[rows] = pulled[rows] @ ((self.mixing[leader] - self.mixing) ** 2).T
        return self.span**2 * variance

    def pair_variance(self, pulled: Floats) -> Floats:
        """Return the variance of the gap between each two arms, in the last two axes."""
        if self.mixing is None:
            return self.span**2 * (pulled[..., :, None] + pulled[..., None, :])
        rows = [np.einsum("...k,bk->...b", pulled, (row - self.mixing) ** 2) for row in self.mixing]
        variance: Floats = self.span**2 * np.stack(rows, axis=-2)
        return variance

    def known(self, counts: Floats) -> Flags:
        """Return for each arm whether all the pulled arms that its value rests on have data."""
        lacking: Flags = counts == 0
        return ~lacking if self.mixing is None else lacking @ np.abs(self.mixing).T < 1e-9

    def _set_lengths(self) -> None:
        experiment, regimes = self.experiment, self.experiment.regimes
        self.max_length: int | None = None
        if regimes.max_length is not None:
            self.max_length = in_events(experiment, regimes.max_length, "regimes.max_length")
        if isinstance(regimes.min_length, str):
            raise ConfigError(
                "regimes.min_length must be a number of users here: events_per_day is the busiest "
                "day's traffic, and this length must hold on the quietest."
            )
        self.min_length = regimes.min_length
        self.min_events = in_events(experiment, experiment.min_events, "min_events")
        self.cell = experiment.check_every or self._default_cell()

    def _set_metric(self, metric: Metric) -> None:
        self.metric = metric
        self.sign = metric.sign
        self.low = metric.low
        self.span = metric.span
        self.mean_range = metric.signed(metric.mean_range or metric.reward_range)
        usual = metric.baseline
        if usual is None and metric.mean_range is not None:
            usual = sum(metric.mean_range) / 2
        # With nothing to go by, predict a reward of zero: most rates lie near it.
        self.first_guess = float(self.rescale(np.array(usual or 0.0)).clip(0, 1))
        # Take the variance of two-valued rewards, or else a quarter of the most possible.
        variance = 1 / 16 if usual is None else self.first_guess * (1 - self.first_guess)
        self.usual_spread: Floats = variance * self.inverse(self.weights)

    def _default_cell(self) -> int:
        """Return a size that makes the work per event constant, and is short beside a spell."""
        cell = max(256, 1 << math.ceil(math.log2(32 * self.count)))
        if self.max_length is not None:
            cell = min(cell, 1 << max(4, self.max_length.bit_length() - 4))
        return cell

    def _starting_weights(self) -> Floats:
        sampler = self.experiment.sampler
        if isinstance(sampler, dict):
            sampler = tuple(sampler[name] for name in self.names)
        if isinstance(sampler, tuple):
            return np.array([weight / sum(sampler) for weight in sampler])
        if self.rank == self.count:
            return np.full(self.count, 1 / self.count)
        return (xy_optimal if sampler == "xy" else g_optimal)(self.features)

    def _floors(self) -> Floats:
        declared = self.experiment.min_propensity
        if declared is not None:
            return np.minimum(self.weights, declared)
        return self.weights * (ADAPTIVE_FLOOR if self.adaptive else 1)


@lru_cache(maxsize=16)
def _named(encoded: bytes) -> Design:
    """Return an encoded experiment's design. Those that differ only in name share the work."""
    experiment = msgspec.json.decode(encoded, type=Experiment)
    name = msgspec.json.encode({"name": experiment.name})[1:-1]
    design = copy.copy(_nameless(encoded.replace(name, b'"name":"-"', 1)))
    design.experiment = experiment
    return design


@lru_cache(maxsize=16)
def _nameless(encoded: bytes) -> Design:
    return Design(msgspec.json.decode(encoded, type=Experiment))
