"""A judgement as a conclusion: what to do if the test stops here, in words."""

from dataclasses import dataclass

from msgspec.structs import replace

from ..one_look.judgement import Judgement, LateTurn
from ..status import Comparison, Conclusion, MetricStatus, Status
from .phrases import (
    amount,
    change,
    direction,
    figure,
    label,
    level,
    listing,
    metric_of,
    passed_guardrails,
    percent,
    proved_claim,
    tolerances,
)
from .recommendation import recommend


@dataclass(frozen=True)
class Timing:
    """When a conclusion's data were gathered, in words.

    Attributes:
        span: How long that took, as in "after 14 days".
        time: Its end, in ISO 8601.
        unit: What a period is called, or None where blocks of events stand in for periods.
        stage: What a stage is called, such as "week".
        missing: The names of the slots that had no events.
    """

    span: str
    time: str | None
    unit: str | None = None
    stage: str = "quarter of the test"
    missing: tuple[str, ...] = ()


def conclude(status: Status, judgement: Judgement, timing: Timing) -> Conclusion:
    """Return the conclusion of a status that has its figures and verdicts."""
    ships = judgement.arm is not None and judgement.arm != status.control
    conclusion = Conclusion(
        action="ship" if ships else "keep",
        arm=judgement.arm,
        shown=_is_shown(judgement),
        basis="periods" if judgement.by_periods and timing.unit else "events",
        events=sum(judgement.counts.values()),
        time=timing.time,
        headline="",
        reason="",
        assumption=_assumption(status, judgement, timing),
        comparisons=judgement.comparisons,
        against=judgement.against,
        counts=judgement.counts,
        means=judgement.means,
        passing=judgement.passing,
    )
    wording = _Wording(as_concluded(status, conclusion), judgement, timing)
    if _is_proved_better(status, judgement):
        arm = judgement.subject
        assert arm is not None
        reason = (
            f"It is proved better than {status.control} in the long run, given what you declared. "
            "That rules out more than one look can, whose interval here is wider."
        )
        conclusion = replace(conclusion, action="ship", arm=arm, shown=True, passing=(arm,))
        return replace(conclusion, headline=wording.shipping(), reason=reason)
    long_run = status.verdicts.long_run
    proved_arm = long_run.arm or (long_run.safe_arm if status.plan else None)
    # The proof is about the main metric without a trend, so it says nothing of these doubts.
    is_doubted = judgement.result in ("fading", "turned", "guardrail_open", "guardrail_past")
    is_doubted |= judgement.part != "all" or "gap_trend" in {n.code for n in status.warnings}
    stronger = proved_claim(status) if proved_arm == judgement.arm and not is_doubted else ""
    reason = wording.reason() + (stronger or _other_decision(status, judgement))
    return replace(conclusion, headline=wording.headline(), reason=reason)


def as_concluded(status: Status, conclusion: Conclusion) -> Status:
    """Return the status with the conclusion's figures in place of its own, for a table to show."""
    main = conclusion.means[status.metrics[0].name]
    return replace(
        status,
        control=conclusion.against,
        comparisons=conclusion.comparisons,
        arms=tuple(
            replace(arm, events=conclusion.counts[arm.name], mean=main[arm.name])
            if arm.name in main
            else arm
            for arm in status.arms
        ),
        metrics=tuple(replace(m, means=conclusion.means[m.name]) for m in status.metrics),
    )


def _other_decision(status: Status, judgement: Judgement) -> str:
    """Say why a proved decision for another arm does not contradict the conclusion."""
    decision = status.decision
    if status.plan is not None or decision is None or decision.arm in (None, judgement.arm):
        return ""
    scope = "among the users until then" if decision.target == "observed" else "if it has no trend"
    return (
        f" The earlier decision for {decision.arm} says only that no arm was more than "
        f"{amount(status.metrics[0], status.epsilon)} ahead of it on {label(status.metrics[0])}, "
        f"{scope}."
    )


def _is_shown(judgement: Judgement) -> bool:
    """Keeping the control rests on a shown difference only if every arm is shown to do harm."""
    results = set(judgement.results.values())
    return judgement.result == "better" or (
        bool(results) and results <= {"worse", "guardrail_past"}
    )


def _is_proved_better(status: Status, judgement: Judgement) -> bool:
    """Return whether the open-ended rules have proved what one look could not show."""
    if status.plan is not None or judgement.result != "no_difference" or judgement.falling:
        return False
    advice, arm = recommend(status), judgement.subject
    if (advice.action, advice.arm) != ("ship", arm) or status.verdicts.long_run.caveats:
        return False
    main = next((each for each in status.comparisons if each.arm == arm), None)
    return main is not None and main.standing(status.goal, long_run=True) == "better"


def _assumption(status: Status, judgement: Judgement, timing: Timing) -> str:
    plan = status.plan
    if plan is None:
        opening = "This takes the test as finished, at a time not chosen by its results"
    elif plan.done < plan.length and plan.state != "decided early":
        opening = f"This stops the test after {plan.done:,} of its {plan.length:,} {plan.unit}s"
        opening += ", which asks for stronger evidence"
    else:
        opening = "This is the planned answer"
    coming = f"{timing.unit}s" if timing.unit else "users"
    text = f"{opening}. It is approximate, and assumes that the coming {coming} resemble those seen"
    if not judgement.by_periods and judgement.comparisons:
        lack = "no dates"
        if timing.unit:
            lack = f"too few {timing.unit}s"
        elif status.plan:
            lack = "too few blocks of users"
        text += f": with {lack}, it cannot allow for days that differ"
    if timing.missing and judgement.comparisons:
        when = "on a" if timing.unit == "day" else "at"
        text += f". It had no users {when} {listing(timing.missing, 'or')}"
    return f"{text}."


@dataclass(frozen=True)
class _Wording:
    """The sentences of a conclusion. `view` is the status with the conclusion's figures.

    Those that may be empty begin with a space when they are not.
    """

    view: Status
    judgement: Judgement
    timing: Timing

    def headline(self) -> str:
        judgement, span = self.judgement, self._span
        if judgement.arm is None:
            return "Nothing to ship: there are no users"
        if judgement.result == "too_few":
            if judgement.against is None:
                return f"{judgement.arm} leads, but there are too few users to compare, {span}"
            return f"Keep {judgement.arm}: there are too few users to compare, {span}"
        if judgement.result == "better":
            return self.shipping()
        subject = judgement.subject
        if judgement.turn is not None:
            verb = "Keep" if judgement.has_control else "Ship"
            lately = self._lately(judgement.turn)
            return f"{verb} {judgement.arm}: {subject} has turned worse, {lately}, {span}"
        if judgement.arm == subject:  # There is no control.
            doubt = "may be fading" if judgement.result == "fading" else "may be chance"
            return f"Ship {subject}, though its lead {doubt}: {self._figures()}, {span}"
        if judgement.result == "guardrail_past":
            harm = figure(self.view, self._guardrails("past")[0])
            return f"Keep {judgement.arm}: {subject} harms a guardrail, with {harm}, {span}"
        is_ahead = self._is_gain(self._main.difference)
        trend = "gain may be fading" if is_ahead else "effect is getting worse"
        finding = {
            "no_difference": f"no difference is shown. {subject} has",
            "worse": f"{subject} is worse, with",
            "fading": f"{subject}'s {trend}. So far it has",
            "guardrail_open": f"a guardrail is in doubt. {subject} has",
        }[judgement.result]
        return f"Keep {judgement.arm}: {finding} {self._figures()}, {span}"

    def shipping(self) -> str:
        return f"Ship {self.judgement.subject}: {self._figures()}, {self._span}"

    def reason(self) -> str:
        if self.judgement.result == "too_few":
            return "A comparison needs at least two users in each of two arms."
        explain = {
            "better": self._better,
            "no_difference": self._no_difference,
            "worse": self._worse,
            "fading": self._fading,
            "turned": self._turned,
            "guardrail_open": self._guardrail_open,
            "guardrail_past": self._guardrail_past,
        }[self.judgement.result]
        return explain() + self._other_arms() + self._method()

    @property
    def _span(self) -> str:
        """How long the test took, and for which part of that the figures are."""
        stage = self.timing.stage
        parts = {
            "last stage": f"in the last {stage}",
            "after first stage": f"without the first {stage}",
        }
        part = parts.get(self.judgement.part)
        return self.timing.span if part is None else f"{part}, {self.timing.span}"

    @property
    def _metric(self) -> MetricStatus:
        return self.view.metrics[0]

    @property
    def _main(self) -> Comparison:
        return next(c for c in self.view.comparisons if c.arm == self.judgement.subject)

    def _figures(self) -> str:
        figures = figure(self.view, self._main)
        return figures if self.judgement.has_control else f"{figures} over {self.judgement.against}"

    def _guardrails(self, limit: str) -> list[Comparison]:
        subject = self.judgement.subject
        return [c for c in self.view.comparisons if c.arm == subject and c.limit == limit]

    def _better(self) -> str:
        judgement, rival = self.judgement, self.judgement.against
        if not self.judgement.has_control:
            rival = f"the runner-up, {rival}"
        text = f"It is shown to be better than {rival} ({direction(self._metric)})."
        if judgement.runner_up and judgement.beats_runner_up:
            text += f" It also beats {judgement.runner_up}."
        elif judgement.runner_up:
            text += f" {judgement.runner_up} also beats {rival}, and the two cannot be told apart."
        return text + passed_guardrails(
            [metric_of(self.view, c) for c in self._guardrails("within")]
        )

    def _no_difference(self) -> str:
        subject, against, way = (
            self.judgement.subject,
            self.judgement.against,
            direction(self._metric),
        )
        gain, loss = self._most(self._metric.goal == "max"), self._most(self._metric.goal == "min")
        if not self.judgement.has_control:
            if self._main.standing(self._metric.goal):
                return f"It is ahead of {against}, but not shown to beat every arm ({way})."
            return (
                f"{subject} is not shown to be better than the runner-up, {against} "
                f"({way}). Choosing it risks a loss of at most {loss} beside that arm."
            )
        return (
            f"A gain of over {gain} is ruled out, and so is a loss of over {loss} ({way}). "
            f"Shipping {subject} anyway would risk that loss{self._worst_case()}."
        )

    def _most(self, upwards: bool) -> str:
        """Write how far the interval reaches in one direction, as a lift if that is known."""
        main = self._main
        lift, difference = (
            (main.lift_upper, main.upper) if upwards else (main.lift_lower, main.lower)
        )
        text = change(self._metric, difference) if lift is None else percent(lift)
        return text.lstrip("+-")

    def _worst_case(self) -> str:
        metric, main = self._metric, self._main
        base = metric.means[self.judgement.against or ""]
        worst = main.lower if metric.goal == "max" else main.upper
        if base is None or worst is None or main.lift_lower is None:
            return ""
        worst_lift = main.lift_lower if metric.goal == "max" else main.lift_upper
        worst_mean = level(metric, base + (worst_lift or 0) * abs(base))
        if worst_mean == level(metric, base):
            return ""
        return f": {label(metric)} at {worst_mean} in place of {level(metric, base)}"

    def _worse(self) -> str:
        subject, against = self.judgement.subject, self.judgement.against
        return f"{subject} is shown to be worse than {against} ({direction(self._metric)})."

    def _fading(self) -> str:
        judgement, stage = self.judgement, self.timing.stage
        text = f"Its effect has been getting worse ({direction(self._metric)})."
        if self._as_lift(judgement.lately) != self._as_lift(self._main.difference):
            text += f" It was {self._as_lift(judgement.lately)} in the last {stage}."
        text += (
            f" A straight line puts it at {self._as_lift(judgement.ahead)} in the next {stage}, "
            "so no lasting gain is shown."
        )
        if self._is_gain(self._main.difference):
            text += " If this is a novelty, test it again on users who have got used to it."
        return text

    def _turned(self) -> str:
        subject, turn = self.judgement.subject, self.judgement.turn
        assert turn is not None
        own = self._comparison_on(turn.metric)
        metric = metric_of(self.view, own)
        return (
            f"{subject} has lately done clearly worse on {label(metric)} than before "
            f"({direction(metric)}), so find out what changed. Over the whole test it has "
            f"{figure(self.view, own)}."
        )

    def _lately(self, turn: LateTurn) -> str:
        """Write a turn, as in "with refunds 1.0% → 1.4% in the last 7 days"."""
        metric = metric_of(self.view, self._comparison_on(turn.metric))
        unit = self.timing.unit or "block"
        periods = unit if turn.periods == 1 else f"{turn.periods} {unit}s"
        periods += "" if self.timing.unit else " of users"
        means = f"{level(metric, turn.reference_mean)} → {level(metric, turn.mean)}"
        return f"with {label(metric)} {means} in the last {periods}"

    def _comparison_on(self, metric: str) -> Comparison:
        subject = self.judgement.subject
        return next(c for c in self.view.comparisons if (c.arm, c.metric) == (subject, metric))

    def _is_gain(self, difference: float | None) -> bool:
        return (difference or 0) * (1 if self._metric.goal == "max" else -1) > 0

    def _as_lift(self, difference: float | None) -> str:
        """Write a difference on the main metric, as a lift if the table has those."""
        base = self._metric.means[self.judgement.against or ""]
        if difference is None or not base or self._main.lift_lower is None:
            return change(self._metric, difference)
        return percent(difference / abs(base))

    def _guardrail_open(self) -> str:
        doubted = [metric_of(self.view, each) for each in self._guardrails("open")]
        worst = [
            change(metric, each.lower if metric.goal == "max" else each.upper)
            for metric, each in zip(doubted, self._guardrails("open"), strict=True)
        ]
        return (
            f"{self.judgement.subject} is shown to be better on {label(self._metric)} "
            f"({direction(self._metric)}), but is not shown to be within "
            f"{tolerances(doubted)}. Ship it only if you can accept {listing(worst)} there."
        )

    def _guardrail_past(self) -> str:
        harmed = metric_of(self.view, self._guardrails("past")[0])
        limit = f"by more than {amount(harmed, harmed.tolerance)} " if harmed.tolerance else ""
        return (
            f"{self.judgement.subject} is shown to be worse {limit}on the guardrail "
            f"{label(harmed)} ({direction(harmed)}). It has {self._figures()}."
        )

    def _other_arms(self) -> str:
        """Say why any arm that is further ahead than the subject was passed over."""
        arms = list(self.judgement.results)
        ahead = arms[: arms.index(self.judgement.subject or "")]
        fading = [arm for arm in ahead if self.judgement.results[arm] == "fading"]
        turned = [arm for arm in ahead if self.judgement.results[arm] == "turned"]
        unproved = [arm for arm in ahead if self.judgement.results[arm] == "no_difference"]
        guarded = [arm for arm in ahead if arm not in (*fading, *turned, *unproved)]
        causes = (
            (fading, "a fading gain"),
            (turned, "a late turn for the worse"),
            (guarded, "a guardrail"),
            (unproved, "a lead that may be chance"),
        )
        return "".join(
            f" Further ahead, but passed over for {cause}: {listing(names)}."
            for names, cause in causes
            if names
        )

    def _method(self) -> str:
        """Say where the figures are not the plain ones of an ordinary test."""
        judgement, timing, text = self.judgement, self.timing, ""
        if judgement.part != "all":
            text += (
                f" The effect on {label(self._metric)} has grown, so only that part counts. Over "
                f"the whole test it is {self._as_lift(judgement.overall)}."
            )
        if judgement.one_value_dominates and judgement.result == "no_difference":
            text += (
                " One huge value makes up most of the spread. To cap it, declare a smaller "
                'reward_range with out_of_range = "cap" (--reward-range, --cap).'
            )
        if judgement.periods_differ:
            over = f"from {timing.unit} to {timing.unit}" if timing.unit else "over the test"
            text += f" The effect varies {over}, which widens the interval."
        if judgement.balanced:
            text += f" The means are reweighted to whole {timing.stage}s."
        return text
