"""From the data of one look to what should be done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from ..design import Design
from ..design.plan import stage_of
from ..status import Comparison
from ..support.arrays import rounded
from .gaps import EARLY_GUARD, LAST_GUARD, FadeGuard, Trend
from .intervals import Contrast, Interval
from .judgement import Judgement, Result
from .sample import Sample

# A gap that rises by this many standard errors is judged, at the last look, by its last stage.
_RISING = 3.0


@dataclass
class _Candidate:
    """One arm against the reference, as the judgement of it is built up.

    `level` is that of its intervals, and `lead` bounds its lead on the main metric, larger better.
    """

    arm: int
    contrast: Contrast
    trend: Trend | None
    p_value: float
    level: float = 1.0
    lead: Interval = field(default_factory=lambda: Interval(-math.inf, math.inf))
    comparisons: list[Comparison] = field(default_factory=list)
    result: Result = "no_difference"
    passes: bool = False


def judge(design: Design, samples: Sequence[Sample], level: float, last: bool = True) -> Judgement:
    """Judge a sample of each metric, with the main one first.

    Args:
        design: The experiment's.
        samples: The data.
        level: The two-sided chance of a false difference that this look may take.
        last: Whether the test ends here. An earlier look is `settled` only by a clear answer.
    """
    whole = _Reading(design, samples, level, last)
    balanced = whole.balanced()
    look = balanced or whole
    judgement = look.judgement()
    if last and judgement.result != "better" and (latest := look.of_rising_arm()):
        of_latest = latest.judgement()
        if of_latest.result not in ("no_difference", "worse") or judgement.result == "worse":
            judgement = msgspec.structs.replace(of_latest, last_stage_only=True)
    return msgspec.structs.replace(judgement, balanced=balanced is not None)


@dataclass(frozen=True)
class _Reading:
    """One way of reading the data. `run` is the whole run, if the main sample is only its end."""

    design: Design
    samples: Sequence[Sample]
    level: float
    last: bool
    run: Sample | None = None

    @property
    def main(self) -> Sample:
        return self.samples[0]

    def judgement(self) -> Judgement:
        """Compare the arms with the control, or without one the best with the runner-up."""
        design, names, ranking = self.design, self.design.names, self._ranking()
        reference = self._reference(ranking)
        rivals = [arm for arm in ranking if arm != reference]
        if reference not in ranking or not rivals:
            return self._without_comparisons(ranking)
        assert reference is not None
        if design.control is None:
            candidates = [self._best_of_all(ranking)]
        else:
            candidates = self._against_control(rivals, reference)
        for candidate in candidates:
            self._judge(candidate, reference)

        shippable = [each for each in candidates if each.result == "better"]
        subject = shippable[0] if shippable else candidates[0]
        ships = bool(shippable) or design.control is None
        runner_up = shippable[1] if len(shippable) > 1 else None
        fading = subject.trend if subject.result == "fading" else None
        return Judgement(
            arm=names[subject.arm if ships else reference],
            subject=names[subject.arm],
            result=subject.result,
            settled=self.last or self._is_settled(candidates),
            results={names[each.arm]: each.result for each in candidates},
            against=names[reference],
            comparisons=self._in_order(candidates),
            counts=self._counts(),
            means=self._means(),
            passing=tuple(names[each.arm] for each in candidates if each.passes),
            by_periods=(self.run or self.main).has_periods,
            periods_differ=subject.contrast.swings.inflation > 1,
            ahead=fading and rounded(self.main.metric.sign * fading.ahead),
            falling=EARLY_GUARD.stops(subject.trend),
            has_control=design.control is not None,
            runner_up=None if runner_up is None else names[runner_up.arm],
            beats_runner_up=runner_up is not None and self._beats(subject.arm, runner_up.arm),
            missing_slots=self._missing_slots(),
        )

    def balanced(self) -> "_Reading | None":
        """Return the look with the slots in their usual mix, if that is another and it matters."""
        ranking, periods = self._ranking(), self.main.periods
        reference = self._reference(ranking)
        if reference not in ranking or not all(sample.is_all_periods for sample in self.samples):
            return None
        factors = periods.balancing_factors()
        if np.allclose(factors, 1):
            return None
        pairs = [self.main.gaps(arm, reference) for arm in ranking if arm != reference]
        by_slot = [
            replace(gaps, slots=self.main.series.slots) for gaps in pairs if gaps is not None
        ]
        if not any(gaps.slots_differ(len(pairs)) for gaps in by_slot):
            return None
        weighted = [Sample.of_periods(s.metric, s.periods.weighted(factors)) for s in self.samples]
        return replace(self, samples=weighted)

    def of_rising_arm(self) -> "_Reading | None":
        """Return the look at the last stage alone, if its best arm has been clearly rising."""
        periods, control = self.main.periods, self.design.control
        if control is None or not self.main.has_periods:
            return None
        recent = periods.numbers > self.main.series.numbers[-1] - self._stage()
        latest = Sample.of_periods(self.main.metric, periods.only(recent))
        look = replace(self, samples=[latest, *self.samples[1:]], run=self.main)
        ranking = look._ranking()
        rivals = [arm for arm in ranking if arm != control]
        if recent.all() or control not in ranking or not rivals:
            return None
        trend = self._trend(rivals[0], control)
        return look if trend and trend.slope > _RISING * trend.slope_error else None

    def _ranking(self) -> list[int]:
        """Return the arms that are still in the test and can be compared, from the best down."""
        arms = np.flatnonzero(self.design.used & (self.main.counts >= 2))
        ranking: list[int] = arms[np.argsort(-self.main.values[arms], kind="stable")].tolist()
        return ranking

    def _reference(self, ranking: list[int]) -> int | None:
        if self.design.control is not None:
            return self.design.control
        return ranking[1] if len(ranking) > 1 else None

    def _against_control(self, arms: list[int], control: int) -> list[_Candidate]:
        """Compare each arm with the control, and share the level among them by Holm's method.

        An arm that was dropped keeps its share, since its data may be why it was.
        """
        candidates = [self._candidate(arm, control) for arm in arms]
        left = int((self.design.weights > 0).sum()) - 1
        sharing, adjusted = left, 0.0
        for candidate in sorted(candidates, key=lambda each: each.p_value):
            adjusted = max(adjusted, min(left * candidate.p_value, 1))
            candidate.level, candidate.p_value = self.level / sharing, adjusted
            left -= 1
            if adjusted < self.level:
                sharing = left
        return candidates

    def _best_of_all(self, ranking: list[int]) -> _Candidate:
        """Compare the best arm with the runner-up. It is shown best only if it beats every arm.

        That needs no correction for their number, since a wrong winner must beat the true one.
        """
        best, runner_up, *others = ranking
        candidate = self._candidate(best, runner_up)
        further = [self._contrast(best, other).p_value() for other in others]
        candidate.level, candidate.p_value = self.level, max([candidate.p_value, *further])
        return candidate

    def _candidate(self, arm: int, reference: int) -> _Candidate:
        contrast = self._contrast(arm, reference)
        return _Candidate(arm, contrast, self._trend(arm, reference), contrast.p_value())

    def _contrast(self, arm: int, reference: int) -> Contrast:
        return self.main.contrast(arm, reference, early=not self.last, run=self.run)

    def _trend(self, arm: int, reference: int) -> Trend | None:
        run = self.run or self.main
        return run.trend(arm, reference, self._stage()) if run.has_periods else None

    def _stage(self) -> int:
        periods = (self.run or self.main).series
        if self.design.plan is not None:
            return self.design.plan.stage
        return stage_of(int(np.ptp(periods.numbers)) + 1, periods.cycle)

    def _judge(self, candidate: _Candidate, reference: int) -> None:
        """Fill in a candidate's comparisons on every metric, and what follows from them."""
        main, *others = self.samples
        interval = candidate.contrast.difference(candidate.level)
        candidate.lead = Interval(*main.metric.signed(interval))
        candidate.comparisons = [
            self._comparison(main, candidate.arm, candidate.contrast, candidate.level),
            *(self._on_other_metric(sample, candidate.arm, reference) for sample in others),
        ]
        candidate.comparisons[0] = msgspec.structs.replace(
            candidate.comparisons[0], p_value=rounded(candidate.p_value)
        )
        limits = {comparison.limit for comparison in candidate.comparisons}
        fading = self._guard().stops(candidate.trend)
        if "past" in limits and not candidate.lead.upper < 0:
            candidate.result = "guardrail_past"
        elif candidate.p_value >= self.level:
            candidate.result = "no_difference"
        elif candidate.lead.upper < 0 or candidate.contrast.gap * main.metric.sign < 0:
            candidate.result = "worse"
        elif fading:
            candidate.result = "fading"
        else:
            candidate.result = "guardrail_open" if "open" in limits else "better"

        epsilon = self.design.experiment.epsilon
        if epsilon is not None and candidate.lead.lower > -epsilon and limits <= {None, "within"}:
            trend = candidate.trend and candidate.trend._replace(
                ahead=candidate.trend.ahead + epsilon
            )
            candidate.passes = not self._guard().stops(trend)
        candidate.passes |= candidate.result == "better"

    def _on_other_metric(self, sample: Sample, arm: int, reference: int) -> Comparison:
        """Compare on a guardrail or a shown metric. Every guardrail must pass, so none is corrected
        for their number."""
        contrast, tolerance = sample.contrast(arm, reference), sample.metric.tolerance
        # A stricter level would make it easier to pass a guardrail that asks only for no harm.
        level = self.level if tolerance else self.design.experiment.delta
        comparison = self._comparison(sample, arm, contrast, level)
        limit = None
        if tolerance is not None:
            lead = Interval(*sample.metric.signed(contrast.difference(level)))
            if lead.upper < -tolerance:
                limit = "past"
            else:
                limit = "within" if not tolerance or lead.lower > -tolerance else "open"
        return msgspec.structs.replace(comparison, limit=limit, p_value=rounded(contrast.p_value()))

    def _comparison(self, sample: Sample, arm: int, contrast: Contrast, level: float) -> Comparison:
        difference, lift = contrast.difference(level), contrast.lift(level)
        base = abs(contrast.reference.mean)
        return Comparison(
            metric=sample.metric.name,
            arm=self.design.names[arm],
            difference=rounded(contrast.gap),
            lower=rounded(difference.lower),
            upper=rounded(difference.upper),
            lift=rounded(contrast.gap / base) if base > 1e-12 * sample.metric.span else None,
            lift_lower=lift and rounded(lift.lower),
            lift_upper=lift and rounded(lift.upper),
            approximate=True,
        )

    def _guard(self) -> FadeGuard:
        return LAST_GUARD if self.last else EARLY_GUARD

    def _is_settled(self, candidates: list[_Candidate]) -> bool:
        """Return whether the best arm can be shipped now, or every arm can be given up."""
        hopeful = [each for each in candidates if not self._is_hopeless(each)]
        return not hopeful or hopeful[0].result == "better"

    def _is_hopeless(self, candidate: _Candidate) -> bool:
        """An early look gives an arm up only on harm that is shown at its own strict level."""
        if candidate.result == "worse":
            return not self._guard().stops(candidate.trend, sign=-1)
        return any(
            comparison.limit == "past" and (comparison.p_value or 0) < self.level
            for comparison in candidate.comparisons
        )

    def _beats(self, arm: int, rival: int) -> bool:
        return self._contrast(arm, rival).p_value() < self.level

    def _without_comparisons(self, ranking: list[int]) -> Judgement:
        names, control = self.design.names, self.design.control
        seen = np.flatnonzero(self.design.used & (self.main.counts > 0)).tolist()
        best = max(ranking or seen, key=lambda arm: self.main.values[arm], default=None)
        arm = best if control is None else control
        return Judgement(
            arm=None if arm is None else names[arm],
            subject=None,
            result="too_few",
            settled=self.last,
            against=None if control is None else names[control],
            counts=self._counts(),
            means=self._means(),
        )

    def _in_order(self, candidates: list[_Candidate]) -> tuple[Comparison, ...]:
        """Return the comparisons by metric and then by arm, as a status has them."""
        by_arm = [each.comparisons for each in sorted(candidates, key=lambda each: each.arm)]
        return tuple(each for of_metric in zip(*by_arm, strict=True) for each in of_metric)

    def _counts(self) -> dict[str, int]:
        return dict(zip(self.design.names, map(int, self.main.counts), strict=True))

    def _means(self) -> dict[str, dict[str, float | None]]:
        return {
            sample.metric.name: {
                name: None if math.isnan(value) else rounded(sample.metric.sign * value)
                for name, value in zip(self.design.names, sample.values.tolist(), strict=True)
            }
            for sample in self.samples
        }

    def _missing_slots(self) -> tuple[int, ...]:
        periods = (self.run or self.main).series
        seen = set((periods.numbers % periods.cycle).tolist())
        return tuple(slot for slot in range(periods.cycle) if seen and slot not in seen)
