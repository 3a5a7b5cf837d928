"""The Prometheus metrics that each experiment has, and how they are read from its snapshot."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from itertools import product
from typing import NamedTuple

from pslb_stream import Status
from pslb_stream.diagnostics.rejections import CAUSES
from pslb_stream.findings import LIVE_CODES, LIVE_HOLDS
from pslb_stream.status import Arm
from pslb_stream.support.config import DAY

from ..runtime.snapshot import Snapshot

# Series for these exist at 0 from the start, so that an alert sees them rise. Only a log's split
# can change unannounced, but that series has been released.
_WARNINGS = (*LIVE_CODES, "allocation_changed")
_ACTIONS = ("ship", "keep", "stop", "fix", "wait")
_CONCLUDED_ACTIONS = ("ship", "keep", "fix")
_PLAN_STATES = ("running", "decided early", "complete", "ended early")
_LIFT_BOUNDS = {"estimate": "lift", "lower": "lift_lower", "upper": "lift_upper"}
_GATES = {"pass": 1, "open": 0, "fail": -1}

# Each series of a metric, as the values of its labels and its number. None is shown as NaN.
Samples = Iterable[tuple[Sequence[str], float | None]]


class Family(NamedTuple):
    """One metric. Its name gains the prefix pslb_, and its labels follow `experiment`.

    A name that ends in _total makes it a counter.
    """

    name: str
    help: str
    labels: Sequence[str]
    samples: Callable[[Snapshot], Samples]


def _single(name: str, text: str, value: Callable[[Snapshot], float | None]) -> Family:
    return Family(name, text, [], lambda snapshot: [([], value(snapshot))])


def _by_arm(name: str, text: str, value: Callable[[Arm, Status], float | None]) -> Family:
    def samples(snapshot: Snapshot) -> Samples:
        return (([arm.name], value(arm, snapshot.status)) for arm in snapshot.status.arms)

    return Family(name, text, ["arm"], samples)


def _with_bounds(name: str, text: str, **fields: str) -> Family:
    """Return a figure of each comparison. `fields` names the field for each value of `bound`."""

    def samples(snapshot: Snapshot) -> Samples:
        for comparison in snapshot.status.comparisons:
            for bound, field in fields.items():
                yield [comparison.metric, comparison.arm, bound], getattr(comparison, field)

    return Family(name, text, ["metric", "arm", "bound"], samples)


def _flags(always: Sequence[str], raised: Sequence[str]) -> Samples:
    """Return 1 for each code that is raised, and 0 for the rest of those that are always shown."""
    return (([code], code in raised) for code in sorted({*always, *raised}))


def _is_to_ship(arm: Arm, status: Status) -> bool:
    advice = status.recommendation
    return advice.action in ("ship", "keep") and arm.name == advice.arm


def _of_plan(name: str, text: str, field: str) -> Family:
    """Return a count of the plan, in its unit. An experiment without a duration has no series."""

    def samples(snapshot: Snapshot) -> Samples:
        if plan := snapshot.status.plan:
            yield [plan.unit], getattr(plan, field)

    return Family(name, text, ["unit"], samples)


def _plan_time(name: str, text: str, field: str) -> Family:
    def samples(snapshot: Snapshot) -> Samples:
        if plan := snapshot.status.plan:
            time = getattr(plan, field)
            yield [], datetime.fromisoformat(time).timestamp() if time else None

    return Family(name, f"{text} NaN if that is unknown.", [], samples)


def _plan_state(snapshot: Snapshot) -> Samples:
    if plan := snapshot.status.plan:
        for state in _PLAN_STATES:
            yield [state], state == plan.state


def _concluded_action(snapshot: Snapshot) -> Samples:
    conclusion = snapshot.status.conclusion
    for action in _CONCLUDED_ACTIONS:
        yield [action], conclusion is not None and action == conclusion.action


def _concluded_lifts(snapshot: Snapshot) -> Samples:
    """Yield series for every arm beside the control, which exist before the conclusion does."""
    status = snapshot.status
    comparisons = status.conclusion.comparisons if status.conclusion else ()
    known = {(each.metric, each.arm): each for each in comparisons}
    arms = [arm.name for arm in status.arms if arm.name != status.control]
    for metric, arm in product((metric.name for metric in status.metrics), arms):
        for bound, field in _LIFT_BOUNDS.items():
            yield [metric, arm, bound], getattr(known.get((metric, arm)), field, None)


FAMILIES = [
    _single("events_total", "Events observed.", lambda s: s.status.events),
    Family(
        "rejected_events_total",
        "Events and rewards that could not be used, by cause.",
        ["cause"],
        lambda s: (([cause], s.status.rejected.get(cause, 0)) for cause in CAUSES),
    ),
    Family(
        "duplicates_total",
        "Repeated events and rewards, none of them applied twice.",
        ["kind"],
        lambda s: (([kind], s.duplicates.get(kind, 0)) for kind in ("event", "reward")),
    ),
    _by_arm("arm_events_total", "Events for each arm.", lambda arm, _: arm.events),
    _by_arm("arm_mean", "Mean reward so far. NaN without data.", lambda arm, _: arm.mean),
    _by_arm("arm_lower_bound", "Lower bound on the mean so far.", lambda arm, _: arm.lower),
    _by_arm("arm_upper_bound", "Upper bound on the mean so far.", lambda arm, _: arm.upper),
    _by_arm("arm_allocation_ratio", "Current share of the traffic.", lambda arm, _: arm.allocation),
    _by_arm(
        "leading_arm", "1 for the best mean so far.", lambda arm, status: arm.name == status.leader
    ),
    _by_arm(
        "recommended_arm",
        "1 for the arm that the experiment decided on.",
        lambda arm, status: status.decision is not None and arm.name == status.decision.arm,
    ),
    Family(
        "decided",
        "1 once the question in the target label is decided.",
        ["target"],
        lambda s: [([s.status.target], s.status.decision is not None)],
    ),
    _single(
        "safe_gap",
        "The leader is epsilon-best unless a regime can put it further behind. NaN if not shown.",
        lambda s: s.status.verdicts.long_run.safe_gap,
    ),
    _single(
        "time_left_seconds",
        "A rough forecast of the wait for a decision. NaN if there is none.",
        lambda s: s.status.days_left and s.status.days_left * DAY,
    ),
    Family(
        "rule_progress_ratio",
        "Part of the evidence that each rule needs. 1 once it has fired.",
        ["rule", "target"],
        lambda s: (([rule.name, rule.target], rule.progress) for rule in s.status.rules),
    ),
    _single(
        "current_regime",
        "Id of the current regime. NaN if unknown.",
        lambda s: s.status.current_regime,
    ),
    Family(
        "regime_share_ratio",
        "Part of the events in each regime.",
        ["regime"],
        lambda s: [([str(r.id)], r.share) for r in s.status.regimes] or [(["0"], 0)],
    ),
    Family(
        "regime_recommended_arm",
        "1 for each regime's arm, under the per-regime target.",
        ["regime", "arm"],
        lambda s: (([str(r.id), r.winner], 1) for r in s.status.regimes if r.winner),
    ),
    _single("changepoints_total", "Regime changes found.", lambda s: s.status.changepoint_count),
    Family(
        "held",
        "1 while this warning keeps back the decision and the verdicts.",
        ["code"],
        lambda s: _flags(LIVE_HOLDS, s.status.held),
    ),
    _by_arm(
        "arm_capped_total", "Rewards that were capped to the range.", lambda arm, _: arm.capped
    ),
    _single(
        "waiting_events", "Timed events that wait to be put in order.", lambda s: s.waiting_events
    ),
    Family(
        "recommendation",
        "1 for what to do: ship, keep, stop, fix or wait.",
        ["action"],
        lambda s: (([action], action == s.status.recommendation.action) for action in _ACTIONS),
    ),
    _by_arm(
        "ship_arm",
        "1 for the arm to ship or keep: it is decided, and has passed its guardrails.",
        _is_to_ship,
    ),
    Family(
        "gate",
        "1 if the arm may replace the control, -1 if it may not, and 0 while that is unknown.",
        ["arm"],
        lambda s: (([gate.arm], _GATES[gate.result]) for gate in s.status.gates),
    ),
    Family(
        "metric_mean",
        "Each metric's mean so far. NaN without data.",
        ["metric", "arm"],
        lambda s: (
            ([m.name, arm], mean) for m in s.status.metrics for arm, mean in m.means.items()
        ),
    ),
    _with_bounds(
        "difference",
        "An arm's mean less the control's, with its bounds. NaN if unknown.",
        estimate="difference",
        lower="lower",
        upper="upper",
    ),
    _with_bounds(
        "lift_ratio",
        "The same as a part of the control's mean.",
        **_LIFT_BOUNDS,
    ),
    Family(
        "harmful",
        "1 while an arm is shown to be past the harm, or past a guardrail.",
        ["metric", "arm"],
        lambda s: (
            ([c.metric, c.arm], c.limit == "past" and c.arm not in s.status.dropped)
            for c in s.status.comparisons
            if c.limit
        ),
    ),
    _of_plan("plan_done", "How much of the plan is over, not counting pauses.", "done"),
    _of_plan("plan_length", "How long the plan is.", "length"),
    _plan_time("plan_next_look_timestamp_seconds", "When the plan next looks.", "next_look_time"),
    _plan_time("plan_end_timestamp_seconds", "When the plan ends.", "end_time"),
    Family(
        "plan_state",
        "1 for the plan's state: running, decided early, complete or ended early.",
        ["state"],
        _plan_state,
    ),
    Family(
        "conclusion",
        "1 for what to do if the test stops here: ship, keep or fix. All 0 until then.",
        ["action"],
        _concluded_action,
    ),
    _by_arm(
        "conclusion_arm",
        "1 for the arm that the conclusion says to ship or keep.",
        lambda arm, status: status.conclusion is not None and arm.name == status.conclusion.arm,
    ),
    _single(
        "conclusion_shown",
        "1 if the difference that the conclusion rests on is established.",
        lambda s: s.status.conclusion is not None and s.status.conclusion.shown,
    ),
    Family(
        "conclusion_lift_ratio",
        "The conclusion's lift, with its bounds. NaN if there is none.",
        ["metric", "arm", "bound"],
        _concluded_lifts,
    ),
    Family(
        "state",
        "1 for its state: running, paused or ended.",
        ["state"],
        lambda s: (([state], state == s.status.state) for state in ("running", "paused", "ended")),
    ),
    _single("exposure_ratio", "Share of the new units that enter.", lambda s: s.status.exposure),
    _single("phase", "Number of the present phase.", lambda s: s.status.phase),
    Family(
        "served_arm",
        "1 for the arm that everyone gets.",
        ["arm"],
        lambda s: (([a.name], a.name == s.serving) for a in s.status.arms),
    ),
    _by_arm(
        "dropped_arm",
        "1 for an arm that has been dropped.",
        lambda arm, status: arm.name in status.dropped,
    ),
    Family(
        "warning",
        "1 while a warning stands.",
        ["code"],
        lambda s: _flags(_WARNINGS, [notice.code for notice in s.status.warnings]),
    ),
    _single(
        "last_event_timestamp_seconds",
        "When an event last arrived. 0 if none has.",
        lambda s: s.last_event_at,
    ),
    _single("pending_rewards", "Assignments that have not matured.", lambda s: s.pending_rewards),
]
