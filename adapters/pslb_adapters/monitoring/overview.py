"""What every output shows first, so that the terminal, the pages and a notebook say the same."""

import msgspec

from pslb_stream import Status
from pslb_stream.findings import PROVED_ONLY, REGISTRY
from pslb_stream.status import (
    Notice,
    PlanStatus,
    leading_answer,
    leading_conclusion,
    target_verdict,
)
from pslb_stream.support.times import spoken

STRONGER_CLAIM = "These verdicts are proved however often you look, so they need far more users."
_BANDS = (
    "The chart's bands are for the average so far, and allow for looking at any time. So they "
    "differ from the table's intervals, which {}."
)
_PLAN_ENDINGS = {
    "decided early": "The plan answered early, after {}.",
    "complete": "The plan is complete, after {}.",
    "ended early": "The plan was ended early, after {}.",
}


class Overview(msgspec.Struct, frozen=True, kw_only=True):
    """The one answer of a status, in words, with what a reader must know beside it.

    Attributes:
        kind: Which answer it is: a "conclusion", that of a "plan" so far, or the "proved" one.
        action, arm, headline, reason: What to do, and why.
        assumption: What a conclusion takes for granted. Other answers have none.
        plan: How far the plan has come and when it answers, if there is one.
        against: The arm that the table compares the others with, if there is one.
        intervals: What the table's intervals are, such as "95% interval, one look".
        bands: Why a chart's bands differ from them, if they do.
        warnings: Those that bear on this answer, apart from the holds.
        proved_warnings: Those that bear only on the proved verdicts, where these do not lead.
        doubtful: Whether the warnings put this answer in doubt.
    """

    kind: str
    action: str
    arm: str | None
    headline: str
    reason: str
    assumption: str
    plan: str
    against: str | None
    intervals: str
    bands: str
    warnings: tuple[Notice, ...]
    proved_warnings: tuple[Notice, ...]
    doubtful: bool

    @classmethod
    def of(cls, status: Status, ongoing: str = "--ongoing") -> "Overview":
        """Return a status's overview. `ongoing` is how its reader says that a test still runs."""
        answer, conclusion = leading_answer(status), leading_conclusion(status)
        kind = "conclusion" if conclusion else "plan" if status.plan else "proved"
        put_aside = () if kind == "proved" else PROVED_ONLY
        notices = [notice for notice in status.warnings if notice.code not in status.held]
        if answer.action == "fix":  # A fault that holds only the conclusion is its reason.
            notices = [notice for notice in notices if notice.message != answer.reason]
        warnings = tuple(notice for notice in notices if notice.code not in put_aside)
        if kind == "proved":
            doubtful = target_verdict(status).approximate
        else:
            doubtful = any(_is_doubt(notice) for notice in warnings)
        intervals, bands = _describe_intervals(status)
        return cls(
            kind=kind,
            action=answer.action,
            arm=answer.arm,
            headline=answer.headline,
            reason=answer.reason,
            assumption=_assumption(status, ongoing),
            plan=_describe_plan(status, status.plan) if status.plan else "",
            against=conclusion.against if conclusion else status.control,
            intervals=intervals,
            bands=bands,
            warnings=warnings,
            proved_warnings=tuple(notice for notice in notices if notice.code in put_aside),
            doubtful=doubtful,
        )

    @property
    def sentences(self) -> list[str]:
        """The reason, and the plan's progress unless the advice to keep running has told it."""
        is_told = self.kind == "plan" and self.action == "wait"
        return [self.reason] if is_told or not self.plan else [self.reason, self.plan]


def plan_progress(plan: PlanStatus) -> str:
    """Say how much of a plan is over.

    >>> plan_progress(PlanStatus(duration="4w", state="running", unit="day", done=9, length=28))
    '9 of 28 days'
    """
    return f"{plan.done:,} of {plan.length:,} {_counted(plan, plan.length)}"


def _describe_plan(status: Status, plan: PlanStatus) -> str:
    if plan.state in _PLAN_ENDINGS:
        return _describe_ending(status, plan)
    text = f"Plan: {plan_progress(plan)} done."
    if plan.next_look is not None and plan.next_look < plan.length:
        if plan.next_look_time:
            text += f" Next look on {spoken(plan.next_look_time)}."
        else:
            text += f" Next look after {plan.next_look:,} {_counted(plan, plan.next_look)}."
    if plan.end_time:
        text += f" It ends on {spoken(plan.end_time)}."
    return text


def _describe_ending(status: Status, plan: PlanStatus) -> str:
    """Say how a plan ended, and which users its answer rests on if that is not plain."""
    text = _PLAN_ENDINGS[plan.state].format(plan_progress(plan))
    conclusion, decision = leading_conclusion(status), status.decision
    if conclusion is None or decision is None:
        return text
    used = decision.events
    if isinstance(plan.duration, int) and used > plan.length:
        text = (
            f"The plan of {plan.length:,} users is complete. Totals cannot be split, so it has "
            f"counted {used:,}."
        )
    has_more = any(arm.events > conclusion.counts.get(arm.name, arm.events) for arm in status.arms)
    if conclusion.is_withdrawn:
        text += f" Its answer, to ship {decision.arm}, has since been withdrawn."
    elif has_more and used < status.events:
        text += f" The answer uses only the first {used:,} of the {status.events:,} users."
    return text


def _counted(plan: PlanStatus, number: int) -> str:
    return plan.unit if number == 1 else f"{plan.unit}s"


def _describe_intervals(status: Status) -> tuple[str, str]:
    """Return what the table's intervals are, and why a chart's bands differ if they do."""
    level = f"{100 * (1 - status.delta):.12g}% interval"
    if leading_conclusion(status) is None:
        return level, ""
    if status.plan is not None:
        return f"{level}, planned looks", _BANDS.format("allow only for the plan's looks")
    return f"{level}, one look", _BANDS.format("are for one look")


def _assumption(status: Status, ongoing: str) -> str:
    """Return a leading conclusion's assumption, and the way out if the test may still run."""
    conclusion = leading_conclusion(status)
    if conclusion is None or conclusion.action == "fix":
        return ""
    if status.plan is not None or status.state in ("ended", "archived"):
        return conclusion.assumption
    return f"{conclusion.assumption} If it still runs, pass {ongoing}."


def _is_doubt(notice: Notice) -> bool:
    """Return whether a warning is more than a note. A later release's may be anything."""
    kind = REGISTRY.get(notice.code)
    return kind is None or kind.effect != "note"
