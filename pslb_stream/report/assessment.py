"""The last step of every path: findings applied to a status, by one policy on holds."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime, tzinfo
from typing import TypeVar

from msgspec.structs import asdict, replace

from ..diagnostics.rejections import Rejections, check_rejections
from ..findings import BREACHES, Finding
from ..rules.base import ALMOST
from ..spec.experiment import Experiment, zone_of
from ..status import Conclusion, Decision, Notice, Status, Verdict, Verdicts
from ..support.times import iso
from .planned import as_planned, fallen_behind
from .recommendation import harmful_arms, recommend, stop_of, summarise

V = TypeVar("V", bound=Verdict)

_SHOWN_IN_ORDER = ("caveat", "long_run_caveat", "rule_caveat", "note")
_HELD_NOTE = "Held: the data cannot support an answer. The warnings say why, and what to do."
_NO_RANGE_NOTE = (
    "A proof needs to know where one reward can lie, and some are not from 0 to 1. Declare "
    "reward_range."
)
_NO_ORDER_NOTE = (
    "The log does not show the order of its events, so nothing can be said of the long run."
)


def assess(
    status: Status,
    experiment: Experiment,
    rejections: Rejections,
    findings: Iterable[Finding] = (),
    lasting: Mapping[str, str] | None = None,
    decided_at: float | None = None,
) -> Status:
    """Return the status with these findings, held back if they require it, and worded afresh.

    Args:
        status: The engine's status.
        experiment: A hold under its `accept_warnings` only makes the verdicts approximate.
        rejections: What the source left out. It is shown, and checked for findings of its own.
        findings: What else was found. Of several holds with one code, the first is shown.
        lasting: The message of each hold that `lasting_holds` has put on the decision.
        decided_at: In Unix seconds, to replace the decision's time. A source that waits for
            outcomes knows a decision only when the last attribution window behind it has closed.

    >>> from pslb_stream import Engine
    >>> keys = {"arms": ["a", "b"], "epsilon": 0.1, "target": "observed"}
    >>> engine = Engine(Experiment.from_dict(keys), seed=1)
    >>> engine.observe_many([0, 1] * 200, [0.4, 0.7] * 200)
    >>> zeros = Finding("missing_zeros", "Only orders are listed.")
    >>> assess(engine.status(), engine.experiment, Rejections(), [zeros]).summary
    'Held (missing_zeros): Only orders are listed.'
    """
    found = [*findings, *check_rejections(status, experiment, rejections)]
    found += [Finding(code, message, "hold") for code, message in (lasting or {}).items()]
    if decided_at is not None and status.decision is not None:
        dated = replace(status.decision, time=decision_stamp(decided_at, zone_of(experiment)))
        status = replace(status, decision=dated)
    if rejections.counts:
        rejected = {cause: count for cause, count in rejections.counts.items() if count}
        status = replace(status, rejected=status.rejected | rejected)
    if found:
        milder = [each for effect in _SHOWN_IN_ORDER for each in found if each.effect == effect]
        holds = [each for each in found if each.effect == "hold"]
        status = _with_holds(with_warnings(status, milder), holds, experiment.accept_warnings)
    return _worded(status)


def lasting_holds(
    status: Status,
    experiment: Experiment,
    rejections: Rejections,
    findings: Iterable[Finding] = (),
) -> dict[str, str]:
    """Return the holds that stand against a decision now, as messages by code.

    The decision rests on the bad data, so the caller keeps these whatever good data follow.
    """
    # A breach of the regimes' declarations can end, when a second rule confirms the decision.
    engine_holds = set(status.held) - BREACHES
    holds = {each.code: each.message for each in status.warnings if each.code in engine_holds}
    for finding in (*findings, *check_rejections(status, experiment, rejections)):
        if finding.effect == "hold":
            holds.setdefault(finding.code, finding.message)
    return holds


def decision_seconds(decision: Decision | None) -> float | None:
    """Return a decision's time in Unix seconds, or None without a decision or without times.

    >>> decision_seconds(Decision("b", "observed", "observed", 256, "1970-01-01T02:00:00+01:00"))
    3600.0
    """
    if decision is None or decision.time is None:
        return None
    return datetime.fromisoformat(decision.time).timestamp()


def decision_stamp(seconds: float, zone: tzinfo) -> str:
    """Return a decision's time as a status has it.

    It is rounded up to the second, so that a log cut there keeps every event behind the decision.
    """
    return iso(math.ceil(seconds), zone)


def with_warnings(
    status: Status,
    findings: Sequence[Finding],
    undercut_by: Mapping[str, Collection[str]] | None = None,
) -> Status:
    """Show the findings as warnings, and mark the verdicts that they make approximate.

    `undercut_by` has, for each of the `Verdicts` by name, the rule caveats that apply to it.
    """
    if not findings:
        return status
    verdicts = {}
    for name, verdict in asdict(status.verdicts).items():
        if verdict is not None:
            rule_caveats = undercut_by[name] if undercut_by else ()
            codes = (each.code for each in findings if _marks(each, name, rule_caveats))
            caveats = tuple(dict.fromkeys((*verdict.caveats, *codes)))
            verdicts[name] = replace(verdict, caveats=caveats, approximate=bool(caveats))
    notices = [*(Notice(each.code, each.message) for each in findings), *status.warnings]
    notices.sort(key=lambda notice: notice.code not in status.held)
    return replace(status, warnings=tuple(notices), verdicts=Verdicts(**verdicts))


def without_order(status: Status, reason: Finding) -> Status:
    """Keep of a status only what follows from all its events together, in whatever order."""
    verdicts, observed = status.verdicts, status.verdicts.observed
    if status.plan is None:
        decision = None
        if status.target == "observed" and observed.arm is not None:
            decision = Decision(observed.arm, "observed", "observed", status.events)
        progress = observed.progress if status.target == "observed" else 0.0
        status = replace(status, decision=decision, progress=progress)
    status = replace(
        status,
        verdicts=Verdicts(
            observed,
            _reopened(verdicts.long_run, 0.0, _NO_ORDER_NOTE),
            verdicts.per_regime and _reopened(verdicts.per_regime, 0.0, _NO_ORDER_NOTE),
        ),
        rules=(),
        regimes=(),
        current_regime=None,
        changepoints=(),
        changepoint_count=0,
    )
    return _worded(with_warnings(status, [reason]))


def without_proofs(status: Status) -> Status:
    """Reopen every verdict, since each rests on a range that the rewards have left."""
    return replace(status, verdicts=_all_reopened(status.verdicts, 0.0, _NO_RANGE_NOTE))


def with_conclusion_held(
    status: Status, faults: Sequence[Finding], accepted: Collection[str]
) -> Status:
    """Hold the conclusion alone, for faults in data that came after a proved decision."""
    shown = {notice.code for notice in status.warnings}
    status = with_warnings(
        status, [Finding(f.code, f.message, "caveat") for f in faults if f.code not in shown]
    )
    fault = next((each for each in faults if each.code not in accepted), None)
    if fault is None or status.conclusion is None:
        return status
    headline = f"Fix the data: {fault.code.replace('_', ' ')}"
    return replace(status, conclusion=_unanswered(status.conclusion, headline, fault.message))


def _unanswered(conclusion: Conclusion, headline: str, reason: str) -> Conclusion:
    """Take out all that names a winner or a loser. The figures stay."""
    return replace(
        conclusion,
        action="fix",
        arm=None,
        shown=False,
        headline=headline,
        reason=reason,
        comparisons=tuple(replace(c, limit=c.limit and "open") for c in conclusion.comparisons),
        passing=(),
    )


def _marks(finding: Finding, verdict: str, rule_caveats: Collection[str]) -> bool:
    """Whether a finding makes the verdict of this name approximate."""
    if finding.effect == "rule_caveat":
        return finding.code in rule_caveats
    if finding.effect == "long_run_caveat":
        return verdict == "long_run"
    return finding.effect != "note"


def _with_holds(status: Status, holds: Iterable[Finding], accepted: Collection[str]) -> Status:
    """Show each new hold in place of any warning of its code, and withhold unless accepted."""
    new: dict[str, Finding] = {}
    for finding in holds:
        if finding.code not in status.held:
            new.setdefault(finding.code, finding)
    if not new:
        return status
    status = replace(
        status,
        held=(*status.held, *(code for code in new if code not in accepted)),
        warnings=tuple(notice for notice in status.warnings if notice.code not in new),
    )
    if status.held:
        status = _without_answer(status)
    return with_warnings(status, list(new.values()))


def _without_answer(status: Status) -> Status:
    """Take out all that names a winner or a loser. The means and the leader stay."""
    return replace(
        status,
        decision=None,
        progress=min(status.progress, ALMOST),
        days_left=None,
        gates=tuple(replace(gate, result="open") for gate in status.gates),
        comparisons=tuple(replace(c, limit=c.limit and "open") for c in status.comparisons),
        verdicts=_all_reopened(status.verdicts, ALMOST, _HELD_NOTE),
        regimes=tuple(replace(regime, winner=None) for regime in status.regimes),
    )


def _all_reopened(verdicts: Verdicts, most_progress: float, note: str) -> Verdicts:
    long_run = replace(verdicts.long_run, safe_gap=None, safe_arm=None)
    return Verdicts(
        _reopened(verdicts.observed, most_progress, note),
        _reopened(long_run, most_progress, note),
        verdicts.per_regime and _reopened(verdicts.per_regime, most_progress, note),
    )


def _reopened(verdict: V, most_progress: float, note: str) -> V:
    progress = min(verdict.progress, most_progress)
    return replace(verdict, arm=None, progress=progress, note=note, has_forecast=False)


def _worded(status: Status) -> Status:
    """Return the status with its summary and recommendation, and a conclusion that fits them."""
    if status.plan is None or status.held:
        status = replace(status, summary=summarise(status), recommendation=recommend(status))
    conclusion, advice = status.conclusion, status.recommendation
    if conclusion is not None and status.held:
        status = replace(status, conclusion=_unanswered(conclusion, advice.headline, advice.reason))
    elif conclusion is not None and conclusion.action == "ship":
        status = replace(status, conclusion=_unless_withdrawn(status, conclusion))
    return status if status.plan is None else as_planned(status, status.plan)


def _unless_withdrawn(status: Status, conclusion: Conclusion) -> Conclusion:
    """Keep the control after all, if the arm to ship has been dropped or has proved to be bad."""
    arm = conclusion.arm or ""
    if arm in status.dropped:
        finding, reason = (
            f"{arm} has been dropped",
            f"Otherwise it would be: {conclusion.headline}.",
        )
    elif arm in harmful_arms(status):
        finding, reason = f"{arm} is harmful", stop_of(status, arm).reason
    elif status.plan is not None and (later := fallen_behind(status, arm)):
        finding, reason = f"{arm} has fallen behind since it won", later
    else:
        return conclusion
    return replace(
        conclusion,
        action="keep",
        arm=status.control,
        shown=False,
        headline=f"Keep {status.control}: {finding}" if status.control else f"Wait: {finding}",
        reason=reason,
        passing=tuple(other for other in conclusion.passing if other != arm),
        is_withdrawn=True,
    )
