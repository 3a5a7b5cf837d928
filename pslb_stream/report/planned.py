"""The recommendation and the gates of a test that has a duration, from its status alone."""

from msgspec.structs import replace

from ..status import Conclusion, Gate, PlanStatus, Recommendation, Status
from ..support.times import spoken
from .phrases import amount, direction, figure, proved_claim
from .recommendation import best_rival, explain_gate, harmful_arms, overtaken, stop_of


def as_planned(status: Status, plan: PlanStatus) -> Status:
    """Return the status with its recommendation, gates and summary as the plan has them.

    Between looks only a hold, or harm that is proved, changes what to do.
    """
    if plan.state == "running" and status.state in ("ended", "archived"):
        plan = replace(plan, state="ended early", next_look=None, next_look_time=None)
    if plan.state == "running" and (status.state == "paused" or not status.exposure):
        plan = replace(plan, next_look_time=None, end_time=None)
    answer = None if plan.state == "running" else status.conclusion
    advice = status.recommendation if status.held else _advice(status, plan, answer)
    is_answer = answer is not None and not answer.is_withdrawn
    return replace(
        status,
        plan=plan,
        recommendation=advice,
        summary=status.summary if status.held else f"{advice.headline}.",
        gates=tuple(
            Gate(g.arm, _gate(status, plan, answer, g.arm), "planned") for g in status.gates
        ),
        leads_with="conclusion" if is_answer else "recommendation",
    )


def gate_reason(status: Status, gate: Gate) -> str:
    """Return why an arm passes, fails or must wait, with or without a plan."""
    plan, answer, arm, metric = status.plan, status.conclusion, gate.arm, status.metrics[0]
    if plan is None or status.held or _is_proved_harmful(status, arm):
        return explain_gate(status, gate)
    if answer is not None and answer.is_withdrawn and gate.result != "pass":
        return f"{answer.headline}. {answer.reason}"
    if plan.state == "running" or answer is None:
        return f"The plan has not answered yet. {_next_look(plan)}"
    own = [each for each in answer.comparisons if each.arm == arm]
    if not own:
        return f"{arm} was not compared: it was dropped, or there were too few users."
    standing, way = own[0].standing(status.goal), direction(metric)
    if gate.result == "pass":
        margin = f"no more than {amount(metric, status.epsilon)} worse"
        claim = "better" if standing == "better" else margin
        return f"{arm} is shown to be {claim} than {status.control} ({way}). {answer.assumption}"
    if failed := [each.metric for each in own if each.limit in ("open", "past")]:
        cause = f"has not passed its guardrail on {', '.join(failed)}"
    elif standing == "better":
        cause = "is ahead, but its gain may be fading or it has lately done harm"
    elif standing == "worse":
        cause = f"is shown to be worse than {status.control} ({way})"
    elif plan.epsilon is not None:
        margin = amount(metric, plan.epsilon)
        cause = f"is not shown to stay within {margin} of {status.control} ({way})"
    else:
        cause = (
            f"is not shown to be better than {status.control} ({way}). To pass an arm that is "
            "merely no worse, declare the shortfall that you accept as epsilon"
        )
    return f"{arm} {cause}. {answer.assumption}"


def fallen_behind(status: Status, winner: str) -> str | None:
    """Say so if the planned winner is proved to trail, in all the data or in those since it won."""
    since = (notice.message for notice in status.warnings if notice.code == "winner_behind")
    return overtaken(status, winner) or next(since, None)


def _advice(status: Status, plan: PlanStatus, answer: Conclusion | None) -> Recommendation:
    harmful = harmful_arms(status)
    if answer is None:
        return stop_of(status, harmful[0]) if harmful else _waiting(status, plan)
    if answer.is_withdrawn and harmful:
        return stop_of(status, harmful[0])
    action = "wait" if answer.arm is None else answer.action
    return Recommendation(action, answer.arm, answer.reason, answer.headline)


def _waiting(status: Status, plan: PlanStatus) -> Recommendation:
    headline = f"Keep running: {plan.done:,} of {plan.length:,} {plan.unit}s are done"
    if (rival := best_rival(status)) is not None:
        headline += f". So far {rival.arm} has {figure(status, rival)}"
    way = direction(status.metrics[0]).capitalize()
    reason = f"{_next_look(plan)} {way}.{proved_claim(status)}"
    if not status.events:
        reason += (
            " No user counts yet. One who is assigned counts once the attribution window closes."
        )
    return Recommendation("wait", None, reason, headline)


def _next_look(plan: PlanStatus) -> str:
    def when(steps: int | None, time: str | None) -> str:
        return f"after {steps:,} {plan.unit}s" if time is None else f"on {spoken(time)}"

    end = when(plan.length, plan.end_time)
    if plan.next_look == plan.length:
        return f"The answer is due {end}."
    early = when(plan.next_look, plan.next_look_time)
    return f"It may answer early {early}, and at the latest {end}."


def _is_proved_harmful(status: Status, arm: str) -> bool:
    return any(each.arm == arm and each.limit == "past" for each in status.comparisons)


def _gate(status: Status, plan: PlanStatus, answer: Conclusion | None, arm: str) -> str:
    if status.held:
        return "open"
    if _is_proved_harmful(status, arm):
        return "fail"
    if answer is None:
        return "open"
    if arm in status.dropped:
        return "fail"
    if arm in answer.passing:
        return "pass"
    own = [each for each in answer.comparisons if each.arm == arm]
    if not own:
        return "open"
    is_harmful = own[0].standing(status.goal) == "worse" or any(c.limit == "past" for c in own)
    return "fail" if is_harmful or answer.is_withdrawn or plan.state != "ended early" else "open"
