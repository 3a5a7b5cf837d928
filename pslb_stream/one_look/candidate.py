"""One arm against the control or the runner-up: its intervals on every metric, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import msgspec

from ..design import Design
from ..status import Comparison
from ..support.arrays import rounded
from .gaps import EARLY_GUARD, LAST_GUARD, FadeGuard, Trend
from .intervals import Contrast, Interval, Swings
from .judgement import LateTurn, Result
from .sample import Sample


@dataclass(frozen=True)
class Strictness:
    """How strict a look is.

    Attributes:
        level: The two-sided chance of a false difference that it may take, which is an α.
        early: Whether the test can go on. Doubt then costs only a wait, so it doubts sooner.
    """

    level: float
    early: bool = False

    @property
    def guard(self) -> FadeGuard:
        return EARLY_GUARD if self.early else LAST_GUARD


@dataclass(frozen=True)
class Candidate:
    """An `arm` that might be shipped in place of the `reference`.

    Attributes:
        samples: One for each metric, with the main one first.
        contrast, trend: The two arms on the main metric, and how the lead has been moving.
        p_value: That of the contrast, adjusted for the other arms.
        stage: The number of periods in a stage.
        level: That of its intervals on the main metric, which is its share of the look's.
    """

    design: Design
    samples: Sequence[Sample]
    strictness: Strictness
    arm: int
    reference: int
    contrast: Contrast
    trend: Trend | None
    p_value: float
    stage: int
    level: float

    @property
    def name(self) -> str:
        return self.design.names[self.arm]

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """One for each metric, with the main one first."""
        main, *others = self.samples
        own = self._comparison(main, self.contrast, self.level, self.p_value)
        return [own, *map(self._on_other_metric, others)]

    @cached_property
    def result(self) -> Result:
        """What, if anything, stands between the arm and being shipped."""
        is_shown = self.p_value < self.strictness.level
        is_ahead = self.samples[0].metric.sign * self.contrast.gap > 0
        if is_shown and not is_ahead:
            return "worse"
        if "past" in self._limits:
            return "guardrail_past"
        # A fading lead also makes the periods differ, which can hide that there ever was one.
        could_be_real = is_shown or self.contrast.swings.inflation > 1
        is_fading = could_be_real and self.strictness.guard.sees_fading(self.trend)
        # Without a control to keep, a fading arm is shipped anyway, so a turn then comes first.
        if self.late_turn is not None and (self.design.control is None or not is_fading):
            return "turned"
        if is_fading:
            return "fading"
        if not is_shown:
            return "no_difference"
        return "guardrail_open" if "open" in self._limits else "better"

    @property
    def late_turn(self) -> LateTurn | None:
        """Harm in the latest periods that the earlier ones hide, on any metric that is judged."""
        return next(iter(self._late_turns.values()), None)

    @property
    def passes_gate(self) -> bool:
        """Whether it is better, or else stays within a declared ε, with all its guardrails."""
        epsilon = self.design.experiment.epsilon
        if self.result == "better" or epsilon is None or self.late_turn is not None:
            return self.result == "better"
        is_within = self._lead.lower > -epsilon and self._limits <= {None, "within"}
        return is_within and not self.strictness.guard.sees_fading(self.trend, floor=-epsilon)

    @property
    def is_hopeless(self) -> bool:
        """Whether an early look may give it up. That takes harm which is shown at its own level."""
        if self.result != "worse":
            past = (each for each in self.comparisons if each.limit == "past")
            return any((each.p_value or 0) < self.strictness.level for each in past)
        epsilon = self.design.experiment.epsilon
        gate_is_open = epsilon is not None and self._lead.upper > -epsilon and not self.passes_gate
        return not gate_is_open and not self.strictness.guard.sees_recovery(self.trend)

    @property
    def has_silent_guardrail(self) -> bool:
        """Whether some guardrail has had only one value, perhaps since nobody reports it yet."""
        guardrails = (sample for sample in self.samples if sample.metric.role == "guardrail")
        contrasts = (sample.contrast(self.arm, self.reference) for sample in guardrails)
        return any(not (each.gap or each.arm.variance) for each in contrasts)

    @property
    def is_widened(self) -> bool:
        """Whether periods that differ have widened an interval that its result depends on."""
        tolerant = (sample for sample in self.samples[1:] if sample.metric.tolerance)
        contrasts = [self.contrast]
        if self.result == "guardrail_open":
            contrasts += map(self._contrast_on, tolerant)
        return any(contrast.swings.inflation > 1 for contrast in contrasts)

    @property
    def _lead(self) -> Interval:
        """The bounds of its difference on the main metric, with larger better."""
        return Interval(*self.samples[0].metric.signed(self.contrast.difference(self.level)))

    @property
    def _limits(self) -> set[str | None]:
        return {comparison.limit for comparison in self.comparisons}

    @cached_property
    def _late_turns(self) -> dict[str, LateTurn]:
        """Each turn by its metric. Any loss counts on the main one, which comes first."""
        turns = {}
        for sample in self.samples:
            tolerance = 0.0 if sample is self.samples[0] else sample.metric.tolerance
            if tolerance is None:  # The metric is only shown.
                continue
            if turn := sample.late_turn(self.arm, self.reference, tolerance, self.stage):
                turns[turn.metric] = turn
        return turns

    def _contrast_on(self, sample: Sample) -> Contrast:
        return sample.contrast(self.arm, self.reference, self.strictness.early)

    def _on_other_metric(self, sample: Sample) -> Comparison:
        """Compare on a guardrail, or on a metric that is only shown and has no tolerance."""
        contrast, tolerance = self._contrast_on(sample), sample.metric.tolerance
        asks_for_no_harm = tolerance == 0
        level = self.strictness.level if tolerance else self.design.experiment.delta
        if asks_for_no_harm:
            # A wider interval would make it easier to pass, so it gets the ordinary one.
            contrast = replace(contrast, swings=Swings())
        comparison = self._comparison(sample, contrast, level, contrast.p_value())
        if tolerance is None:
            return comparison
        lead = Interval(*sample.metric.signed(contrast.difference(level)))
        if lead.upper < -tolerance:
            limit = "past"
        elif sample.metric.name in self._late_turns:
            limit = "open"
        else:
            limit = "within" if asks_for_no_harm or lead.lower > -tolerance else "open"
        return msgspec.structs.replace(comparison, limit=limit)

    def _comparison(
        self, sample: Sample, contrast: Contrast, level: float, p_value: float
    ) -> Comparison:
        difference, lift = contrast.difference(level), contrast.lift(level)
        base = abs(contrast.reference.mean)
        return Comparison(
            metric=sample.metric.name,
            arm=self.name,
            difference=rounded(contrast.gap),
            lower=rounded(difference.lower),
            upper=rounded(difference.upper),
            lift=rounded(contrast.gap / base) if base > 1e-12 * sample.metric.span else None,
            lift_lower=None if lift is None else rounded(lift.lower),
            lift_upper=None if lift is None else rounded(lift.upper),
            approximate=True,
            p_value=rounded(p_value),
        )
