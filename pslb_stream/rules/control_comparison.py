"""One metric's arms against the control, on average over the events so far.

docs/guarantees.md has the proofs. Features play no part: an arm is judged by its own events.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, SCORE, SPREAD, SQUARE, TOTAL, Moments
from ..support.arrays import Flags, Floats
from .boundary import Boundary

# Of δ, for the differences. The rest bounds the means, which a lift is divided by.
_DIFFERENCES = 0.8
# The asymptotic sequence is tightest near this many events.
_TUNED_AT = 5000
# A normal approximation needs this many events in each arm, and as many with weight in its total.
_LEAST_EVENTS = 500
_LEAST_SIGNALS = 20


class Estimates(NamedTuple):
    """Each arm's estimate and its interval. What is unknown is NaN or infinite."""

    value: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class ControlBounds:
    """Each arm against the control, in the user's units and direction.

    `asymptotic` marks the arms whose intervals rest on a normal approximation.
    """

    difference: Estimates
    lift: Estimates
    asymptotic: Flags


class ControlComparison:
    """Confidence sequences for one metric's differences from the control, and for its lifts.

    The tests take `sums` as one table of sums, or as one for each cell. `shrink` is below 1 once a
    propensity has fallen under its promised floor.
    """

    def __init__(self, design: Design, control: int) -> None:
        self._design = design
        self._control = control
        self._metric = metric = design.metric
        count = design.count
        step = design.span * float(design.inverse(design.floors).max())
        usual_variance = design.span**2 * design.usual_spread[design.weights > 0].mean()
        focus = metric.resolution * 2 / (usual_variance + 1e-300)
        self._pairs = Boundary(step, focus, _DIFFERENCES * metric.delta / (2 * (count - 1)))
        self._arms = Boundary(step, focus, (1 - _DIFFERENCES) * metric.delta / (2 * count))

    def within(self, sums: Floats, shrink: float, margin: float) -> Flags:
        """Return which arms are shown to be less than `margin` behind the control."""
        return self._shown(sums, shrink, own=1, other=-1, least=-margin)

    def passes(self, sums: Floats, shrink: float, tolerance: float) -> Flags:
        """Return which arms are within a tolerance. One of 0 asks only that no harm is shown."""
        if tolerance:
            return self.within(sums, shrink, tolerance)
        return self._known(sums) & ~self.behind(sums, shrink, 0.0)

    def behind(self, sums: Floats, shrink: float, margin: float) -> Flags:
        """Return which arms are shown to be more than `margin` behind the control."""
        return self._shown(sums, shrink, own=-1, other=1, least=margin)

    def behind_by_half(self, sums: Floats, shrink: float) -> Flags:
        """Return which are shown to be behind by over half of its mean, whichever its sign."""
        if_positive = self._shown(sums, shrink, own=-1, other=0.5, least=0)
        if_negative = self._shown(sums, shrink, own=-1, other=1.5, least=0)
        return if_positive & if_negative

    def bounds(self, sums: Floats, shrink: float) -> ControlBounds:
        """Return each arm's difference and lift with their intervals, from one table of sums."""
        control = self._control
        known, normal = self._known(sums), self._normal(sums)
        means = self._design.sign * self._metric.means(Moments(sums))
        base = means[control]
        gaps = means - base
        with np.errstate(divide="ignore", invalid="ignore"):
            lifts = gaps / abs(base)
            difference = lift = open_ends = np.array([[-np.inf], [np.inf]]) + 0 * known
            if self._metric.bounded:
                difference, lift = self._exact(sums, shrink, means)
            if normal.any():
                variances = self._metric.variances(Moments(sums))
                reach = self._reach(sums) * np.array([[-1], [1]])
                error = np.sqrt(variances + variances[control])
                relative = np.sqrt(variances + (means / base) ** 2 * variances[control]) / abs(base)
                difference = np.where(normal, gaps + reach * error, difference)
                signed = abs(base) > reach[1] * np.sqrt(variances[control])
                lift = np.where(normal, np.where(signed, lifts + reach * relative, open_ends), lift)
        return ControlBounds(_around(gaps, difference, known), _around(lifts, lift, known), normal)

    def _exact(self, sums: Floats, shrink: float, means: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the differences, and those of the lifts.

        A lift is bounded twice: by the difference, and by the arm's mean, over the control's.
        """
        design, control = self._design, self._control
        events = max(sums[COUNT].sum(), 1)
        centres = design.sign * (design.low + design.span * sums[SCORE] / events)
        spreads = design.span**2 * sums[SPREAD]
        ends = np.array([[-1], [1]]) / events
        low, high = self._metric.reward_range
        own = centres + ends * self._arms.radius(spreads, shrink)
        own = np.array([np.fmin(own[0], means), np.fmax(own[1], means)]).clip(low, high)
        radius = self._pairs.radius(spreads + spreads[control], shrink)
        gaps = centres - centres[control] + ends * radius
        base = own[:, control]
        gaps = gaps.clip(own[0] - base[1], own[1] - base[0])
        # A mean that cannot be negative may come as near to 0 as it likes, from above.
        sign = 1 if base[0] >= 0 else -1 if base[1] <= 0 else 0
        sizes = np.abs(base).clip(1e-300)[:, None, None]
        ways = np.array([gaps / sizes, own / sizes - sign])
        lift = np.array(
            [ways[:, :, 0].min(axis=1).max(axis=0), ways[:, :, 1].max(axis=1).min(axis=0)]
        )
        return gaps, np.where((np.abs(lift) < 1e100) & bool(sign), lift, np.inf * ends)

    def _shown(self, sums: Floats, shrink: float, own: float, other: float, least: float) -> Flags:
        """Return where `own` · an arm's value + `other` · the control's exceeds `least`."""
        design, control = self._design, [self._control]
        scale = max(abs(own), abs(other))
        own, other, least = own / scale, other / scale, least / scale
        shown: Flags = np.zeros(sums[..., COUNT, :].shape, bool)
        if self._metric.bounded:
            events = sums[..., COUNT, :].sum(axis=-1, keepdims=True)
            totals = design.low * events + design.span * sums[..., SCORE, :]
            spreads = design.span**2 * sums[..., SPREAD, :]
            shown = self._pairs.crossed(
                own * totals + other * totals[..., control] - least * events,
                own**2 * spreads + other**2 * spreads[..., control],
                shrink,
            )
        if (normal := self._normal(sums)).any():
            means = self._metric.means(Moments(sums))
            variances = self._metric.variances(Moments(sums))
            error = np.sqrt(own**2 * variances + other**2 * variances[..., control])
            lead = own * means + other * means[..., control] - least
            shown = np.where(normal, lead > self._reach(sums) * error, shown)
        return shown & self._known(sums)

    def _known(self, sums: Floats) -> Flags:
        """Return where both the arm and the control have data."""
        seen = (sums[..., COUNT, :] > 0) & self._design.used
        known: Flags = seen & seen[..., [self._control]]
        return known

    def _normal(self, sums: Floats) -> Flags:
        """Return where the asymptotic sequence is wanted, and both arms have enough data."""
        count = sums[..., COUNT, :]
        if self._metric.intervals == "exact":
            return np.zeros(count.shape, bool)
        total, square = sums[..., TOTAL, :], sums[..., SQUARE, :]
        enough = count >= _LEAST_EVENTS
        # Rare rewards lie at one end of the range, so measure from both. Without a range, from 0.
        for origin in (0, 1) if self._metric.bounded else (-self._metric.low / self._metric.span,):
            squares = square - origin * (2 * total - count)
            enough &= (total - origin * count) ** 2 > _LEAST_SIGNALS * squares + 1e-18
        normal: Flags = enough & enough[..., [self._control]]
        return normal

    def _reach(self, sums: Floats) -> Floats:
        """Return the radius, in standard errors, of Waudby-Smith et al.'s asymptotic sequence."""
        count = sums[..., COUNT, :]
        level = -2 * math.log(self._metric.delta)
        events = (count + count[..., [self._control]]).clip(1)
        time = events * (level + math.log(level + 1)) / _TUNED_AT
        reach: Floats = np.sqrt((time + 1) / time * (np.log(time + 1) + level))
        return reach


def _around(values: Floats, ends: Floats, known: Flags) -> Estimates:
    """Return the values with intervals that hold them, and NaN where they are not `known`."""
    lower, upper = ends
    table = [values, np.minimum(lower, values), np.maximum(upper, values)]
    return Estimates(*np.where(known, table, np.nan))
