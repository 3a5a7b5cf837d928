"""The power of a test that has a duration: what its plan will find, and how soon."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy.special import ndtr

from ..design import Design
from ..one_look.intervals import ArmMean, Contrast
from ..one_look.spending import look_levels, where_falls_to
from ..spec.experiment import Experiment
from ..support.arrays import Floats
from ..support.config import DAY
from .hurdles import SimulatedLooks
from .traffic import Traffic

# An effect counts as one that will be found if it is found with this chance.
WANTED_POWER = 0.8
# A plan gets as many runs as keep its runs times its looks near this, within the two limits.
_LOOKS_TO_DRAW, _FEWEST_RUNS, _MOST_RUNS = 2400, 100, 1500
# No effect is sought beyond this many standard deviations of one user's value.
_FARTHEST = 100.0


@dataclass(frozen=True)
class UsualValues:
    """A metric in the control: its `mean`, and the standard `deviation` of one user's value.

    Without a deviation it is a rate, whose spread follows from its mean. `sign` is 1 if higher is
    better, and otherwise -1. A *gain* is a difference in that direction, and a harm the opposite.
    """

    mean: float
    deviation: float | None = None
    sign: float = 1.0

    def after(self, gain: float) -> float:
        """Return the mean of an arm that is better by this much."""
        return self.mean + self.sign * gain

    def room(self, direction: int) -> float:
        """Return the largest possible gain, or with a `direction` of -1 the largest harm."""
        rises = direction * self.sign > 0
        if self.deviation is None:
            return 1 - self.mean if rises else self.mean
        return self.mean if self.mean > 0 and not rises else _FARTHEST * self.deviation

    def arm(self, mean: float, users: float) -> ArmMean:
        """Return an arm with this mean, as a look would see it."""
        if self.deviation is not None:
            return ArmMean(mean, self.deviation**2 / users, users, never_negative=self.mean > 0)
        rate = min(max(mean, 0.0), 1.0)
        return ArmMean(rate, rate * (1 - rate) / users, users, two_values=(0.0, 1.0))


class PlannedTest:
    """An experiment with a duration, and the traffic that it can expect.

    Its figures are for a steady effect in one arm, the one with the least traffic, while any
    others are like the control. A duration in users needs no `traffic`, but then has no days.

    Attributes:
        users: By each look, the users in all arms.
        days: By each look, the days that have gone by, if they are known.
        first_stop: The first look at which it may answer, which `min_events` can put off.

    >>> experiment = Experiment.from_dict({"arms": ["control", "new"], "duration": "4w"})
    >>> test = PlannedTest(experiment, Traffic((8000.0,)))
    >>> test.days, round(test.power(UsualValues(0.03), gain=0.0015), 1)
    ([14.0, 21.0, 28.0], 0.5)
    """

    def __init__(self, experiment: Experiment, traffic: Traffic | None, seed: int = 0) -> None:
        design = Design.of(experiment)
        assert design.plan is not None
        self.experiment = experiment
        self._plan = plan = design.plan
        self._seed = seed
        self._cycle = 1
        self.days: list[float] | None = None
        if plan.events is not None:
            self._sizes = np.ones(plan.steps)
            self.users = [float(plan.events_by(step)) for step in plan.looks]
            if traffic is not None:
                self.days = [traffic.days_for(users) for users in self.users]
        else:
            assert traffic is not None and design.schedule is not None
            period_days, self._cycle = design.schedule.length / DAY, design.schedule.slots
            self._sizes = traffic.by_period(plan.steps, period_days)
            self.users = [float(self._sizes[:step].sum()) for step in plan.looks]
            self.days = [step * period_days for step in plan.looks]
        self.first_stop = sum(users < design.min_events for users in self.users[:-1])
        shares = design.weights[design.used].tolist()
        control = max(shares) if design.control is None else design.weights[design.control]
        if control in shares:
            shares.remove(control)
        self._control_share, self._arm_share = float(control), min(shares)
        self._comparisons = len(shares)

    # The main metric.

    def power(self, usual: UsualValues, gain: float) -> float:
        """Return the chance that an arm with this gain is shown to be better, and is shipped."""
        return float(self._shipped_by_look(usual, gain)[-1])

    def most_power(self, usual: UsualValues, gain: float) -> float:
        """Return quickly a little more than `power` can be: that of one plain look at the end."""
        level = self.experiment.delta / self._comparisons
        needed = -NormalDist().inv_cdf(level / 2) * self._stretch(usual, gain, level, look=-1)
        return float(ndtr(gain / self._error(usual, gain, look=-1) - needed))

    def stopping_chances(self, usual: UsualValues, gain: float) -> Floats:
        """Return the chance of answering at each look, with this gain."""
        early = self._shipped_by_look(usual, gain)[:-1]
        return np.diff(early, prepend=0, append=1)

    def smallest_gain(self, usual: UsualValues) -> float | None:
        """Return the least gain that will be found, or None if even the largest would not be."""
        return _least(lambda gain: self.power(usual, gain), usual.room(1))

    def false_win(self) -> float:
        """Return about the chance that some arm is shipped, if none differs from the control."""
        of_one_arm = float(ndtr(-self._hurdles[-1]).mean())
        return 1 - (1 - of_one_arm) ** self._comparisons

    # Guardrails, each at one look.

    def pass_chance(self, usual: UsualValues, tolerance: float) -> float:
        """Return the chance that an unharmed guardrail is shown within its tolerance at the end."""
        level = self._levels(comparisons=1)[-1]
        stretch = self._stretch(usual, 0.0, level, look=-1, tolerance=tolerance)
        hurdles = stretch * self._looks.to_show(-1, level)
        return float(ndtr(tolerance / self._error(usual, 0.0, look=-1) - hurdles).mean())

    def passable_tolerance(self, usual: UsualValues) -> float | None:
        """Return the least tolerance that an unharmed guardrail will pass, if there is one."""
        return _least(lambda tolerance: self.pass_chance(usual, tolerance), usual.room(-1))

    def veto_chance(self, usual: UsualValues, harm: float, look: int = -1) -> float:
        """Return the chance that a look shows a guardrail without a tolerance to be worse."""
        level = self.experiment.delta
        # Showing a harm is showing a gain in the opposite direction.
        opposite = UsualValues(usual.mean, usual.deviation, -usual.sign)
        hurdles = self._stretch(opposite, harm, level, look) * self._looks.to_show(look, level)
        return float(ndtr(harm / self._error(opposite, harm, look) - hurdles).mean())

    def smallest_harm(self, usual: UsualValues, look: int = -1) -> float | None:
        """Return the least harm that a look will catch, or None if even the largest is missed."""
        return _least(lambda harm: self.veto_chance(usual, harm, look), usual.room(-1))

    @cached_property
    def _looks(self) -> SimulatedLooks:
        runs = min(max(_LOOKS_TO_DRAW // len(self.users), _FEWEST_RUNS), _MOST_RUNS)
        return SimulatedLooks(self._plan, self._sizes, self._cycle, runs, self._seed)

    @cached_property
    def _arm_levels(self) -> list[float]:
        """Each look's level for the one arm that differs, which Holm's method tests first."""
        return [level / self._comparisons for level in self._levels(self._comparisons)]

    @cached_property
    def _hurdles(self) -> Floats:
        return self._looks.to_ship(self._arm_levels, self.first_stop)

    def _levels(self, comparisons: int) -> list[float]:
        plan = self._plan
        parts = [step / plan.steps for step in plan.looks]
        # In blocks of equal size only the proportions count, so all such plans share their levels.
        users = self.users if plan.events is None else [1e6 * part for part in parts]
        return look_levels(parts, users, self.experiment.delta, comparisons)

    def _shipped_by_look(self, usual: UsualValues, gain: float) -> Floats:
        stretch = self._stretch(usual, gain, self._arm_levels[-1], look=-1)
        chances: Floats = ndtr(gain / self._error(usual, gain, look=-1) - stretch * self._hurdles)
        shipped: Floats = chances.mean(axis=1)
        return shipped

    def _contrast(self, usual: UsualValues, arm: float, control: float, look: int) -> Contrast:
        users = self.users[look]
        return Contrast(
            usual.arm(arm, users * self._arm_share), usual.arm(control, users * self._control_share)
        )

    def _error(self, usual: UsualValues, gain: float, look: int) -> float:
        """Return the standard error of the gap that a look sees."""
        contrast = self._contrast(usual, usual.after(gain), usual.mean, look)
        return math.sqrt(contrast.arm.variance + contrast.reference.variance)

    def _stretch(
        self, usual: UsualValues, gain: float, level: float, look: int, tolerance: float = 0.0
    ) -> float:
        """Return by what factor the rule's interval is wider than a normal one, where it matters.

        That is at the gap that just shows a lead, or a shortfall within the `tolerance`. The factor
        is near 1 unless conversions are few or the split is uneven.
        """
        arm_part = self._arm_share / (self._arm_share + self._control_share)
        normal_margin = -NormalDist().inv_cdf(level / 2) * self._error(usual, gain, look)

        def lacking(margin: float) -> float:
            """Return what the interval lacks, with a gap that is `margin` above the limit."""
            # Chance moves the two means apart in such a way that the pooled mean stays.
            chance = margin - tolerance - gain
            arm, control = (
                usual.after(gain + chance * (1 - arm_part)),
                usual.after(-chance * arm_part),
            )
            interval = self._contrast(usual, arm, control, look).difference(level)
            return -tolerance - min(usual.sign * end for end in interval)

        return where_falls_to(lacking, 0.0, most=10 * normal_margin) / normal_margin


def _least(chance_of: Callable[[float], float], most: float) -> float | None:
    """Return the least amount, up to `most`, at which a rising chance reaches the wanted power."""
    if chance_of(most) < WANTED_POWER:
        return None
    return where_falls_to(lambda amount: -chance_of(amount), -WANTED_POWER, most)
