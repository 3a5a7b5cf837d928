"""One way of reading a look's data: the arms ranked, compared, and one of them chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design import Design
from ..status import Comparison
from ..support.arrays import rounded
from .candidate import Candidate, Strictness
from .gaps import EARLY_GUARD, Trend
from .intervals import Contrast
from .judgement import Judgement
from .sample import Sample


@dataclass(frozen=True)
class Reading:
    """A sample of each metric, with the main one first, to be judged as they are.

    `stage` is the number of periods in a stage. If the main sample is only the last stage, too
    short to show swings or a trend, those are taken from the longer `history`.
    """

    design: Design
    samples: Sequence[Sample]
    strictness: Strictness
    stage: int
    history: Sample | None = None

    @property
    def main(self) -> Sample:
        return self.samples[0]

    @cached_property
    def ranking(self) -> list[int]:
        """The arms that are still in the test and can be compared, from the best down."""
        arms = np.flatnonzero(self.design.used & (self.main.counts >= 2))
        ranking: list[int] = arms[np.argsort(-self.main.values[arms], kind="stable")].tolist()
        return ranking

    @property
    def reference(self) -> int | None:
        """The control, or without one the runner-up. It is None if nothing can be compared."""
        control = self.design.control
        if len(self.ranking) < 2 or control not in (None, *self.ranking):
            return None
        return self.ranking[1] if control is None else control

    @property
    def rivals(self) -> list[int]:
        """The arms other than the reference, from the best down."""
        return [arm for arm in self.ranking if arm != self.reference]

    def contrast(self, arm: int, reference: int) -> Contrast:
        return self.main.contrast(arm, reference, self.strictness.early, self.history)

    def trend(self, arm: int, reference: int) -> Trend | None:
        sample = self.history or self.main
        return sample.trend(arm, reference, self.stage) if sample.has_periods else None

    def judgement(self) -> Judgement:
        """Compare the arms with the control, or without one the best with the runner-up."""
        names, reference = self.design.names, self.reference
        if reference is None:
            return self._without_comparisons()
        has_control = self.design.control is not None
        candidates = self._against(reference) if has_control else [self._best_of_all(reference)]
        shippable = [each for each in candidates if each.result == "better"]
        subject = shippable[0] if shippable else candidates[0]
        runner_up = shippable[1] if len(shippable) > 1 else None
        forecast = subject.trend if subject.result == "fading" else None
        # Without a control the best arm is shipped anyway, unless the runner-up has overtaken it.
        is_chosen = bool(shippable) if has_control else subject.result != "turned"
        return Judgement(
            arm=subject.name if is_chosen else names[reference],
            subject=subject.name,
            result=subject.result,
            settled=not self.strictness.early or _is_settled(candidates),
            results={each.name: each.result for each in candidates},
            against=names[reference],
            comparisons=_by_metric(candidates),
            counts=self._counts(),
            means=self._means(),
            passing=tuple(each.name for each in candidates if each.passes_gate),
            has_control=has_control,
            by_periods=(self.history or self.main).has_periods,
            periods_differ=subject.is_widened,
            turn=subject.late_turn if subject.result == "turned" else None,
            falling=EARLY_GUARD.sees_fading(subject.trend),
            ahead=None if forecast is None else rounded(self.main.metric.sign * forecast.ahead),
            runner_up=None if runner_up is None else runner_up.name,
            beats_runner_up=runner_up is not None and self._beats(subject.arm, runner_up.arm),
        )

    def _candidate(self, arm: int, reference: int) -> Candidate:
        """Return an arm as it would be judged if it were the only one."""
        contrast = self.contrast(arm, reference)
        return Candidate(
            design=self.design,
            samples=self.samples,
            strictness=self.strictness,
            arm=arm,
            reference=reference,
            contrast=contrast,
            trend=self.trend(arm, reference),
            p_value=contrast.p_value(),
            stage=self.stage,
            level=self.strictness.level,
        )

    def _against(self, control: int) -> list[Candidate]:
        """Compare each arm with the control, and share the level among them by Holm's method.

        From the least p-value up, each shares it with those that are not yet shown to differ. An
        arm that was dropped stays among those, since its data may be why it was.
        """
        level, alone = self.strictness.level, [self._candidate(a, control) for a in self.rivals]
        untested = not_shown = int((self.design.weights > 0).sum()) - 1
        adjusted_p, adjusted = 0.0, {}
        for each in sorted(alone, key=lambda candidate: candidate.p_value):
            adjusted_p = max(adjusted_p, min(untested * each.p_value, 1))
            adjusted[each.arm] = replace(each, p_value=adjusted_p, level=level / not_shown)
            untested -= 1
            if adjusted_p < level:
                not_shown -= 1
        return [adjusted[arm] for arm in self.rivals]

    def _best_of_all(self, runner_up: int) -> Candidate:
        """Compare the best arm with the runner-up. It is shown best only if it beats every arm.

        That needs no correction for their number, since a wrong winner must beat the true one.
        """
        best, *others = self.ranking
        p_value = max(self.contrast(best, other).p_value() for other in others)
        return replace(self._candidate(best, runner_up), p_value=p_value)

    def _beats(self, arm: int, rival: int) -> bool:
        return self.contrast(arm, rival).p_value() < self.strictness.level

    def _without_comparisons(self) -> Judgement:
        names, control = self.design.names, self.design.control
        seen = np.flatnonzero(self.design.used & (self.main.counts > 0)).tolist()
        best = max(self.ranking or seen, key=lambda arm: self.main.values[arm], default=None)
        arm = best if control is None else control
        return Judgement(
            arm=None if arm is None else names[arm],
            subject=None,
            result="too_few",
            settled=not self.strictness.early,
            against=None if control is None else names[control],
            counts=self._counts(),
            means=self._means(),
            has_control=control is not None,
        )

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


def _is_settled(candidates: list[Candidate]) -> bool:
    """Return whether the best arm can be shipped now, or every arm can be given up."""
    best = next((each for each in candidates if not each.is_hopeless), None)
    return best is None or (best.result == "better" and not best.has_silent_guardrail)


def _by_metric(candidates: list[Candidate]) -> tuple[Comparison, ...]:
    """Return the comparisons by metric and then by arm, as a status has them."""
    by_arm = [each.comparisons for each in sorted(candidates, key=lambda each: each.arm)]
    return tuple(each for of_metric in zip(*by_arm, strict=True) for each in of_metric)
