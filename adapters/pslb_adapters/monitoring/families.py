"""The Prometheus metrics that each experiment has, and how they are read from its snapshot."""

from collections.abc import Callable, Iterable, Sequence

from pslb_stream.diagnostics.rejections import CAUSES
from pslb_stream.support.config import DAY

from ..runtime.snapshot import Snapshot

# Series for these exist at 0 from the start, so that an alert sees them rise.
WARNINGS = (
    "sample_ratio_mismatch",
    "allocation_changed",
    "low_propensity",
    "gap_exceeded",
    "mean_out_of_range",
    "too_many_regimes",
    "regimes_too_close",
    "short_regime",
    "features_misfit",
    "rule_off",
    "winner_behind",
    "many_rejections",
    "offsets_lost",
    "log_rewritten",
    "compacted_topic",
    "several_partitions",
    "unreadable_messages",
    "out_of_order",
    "serial_correlation",
    "gap_trend",
    "above_full_weight",
    "late_events",
    "future_times",
    "empty_periods",
    "rewards_stopped",
    "capped",
    "heavy_tail",
    "totals_waiting",
    "bulk_enrolment",
    "file_refused",
)
_LIVE_HOLDS = (
    "sample_ratio_mismatch",
    "no_rewards",
    "lost_rewards",
    "late_rewards",
    "split_experiment",
    "too_many_regimes",
    "short_regime",
)
_ACTIONS = ("ship", "keep", "stop", "fix", "wait")
_GATES = {"pass": 1, "open": 0, "fail": -1}

Samples = Iterable[tuple[Sequence[str], float | None]]


def _arms(value: Callable[..., float | None]) -> Callable[[Snapshot], Samples]:
    return lambda s: (([arm.name], value(arm, s.status)) for arm in s.status.arms)


def _single(value: Callable[[Snapshot], float | None]) -> Callable[[Snapshot], Samples]:
    return lambda s: [([], value(s))]


def _compared(*fields: str) -> Callable[[Snapshot], Samples]:
    return lambda s: (
        ([comparison.metric, comparison.arm, bound], getattr(comparison, field))
        for comparison in s.status.comparisons
        for bound, field in zip(("estimate", "lower", "upper"), fields, strict=True)
    )


def _warnings(snapshot: Snapshot) -> Samples:
    raised = {notice.code for notice in snapshot.status.warnings}
    return (([code], code in raised) for code in sorted({*WARNINGS, *raised}))


# Name, help, labels beside `experiment`, and samples. A name that ends in _total is a counter.
FAMILIES: list[tuple[str, str, list[str], Callable[[Snapshot], Samples]]] = [
    ("events_total", "Events observed.", [], _single(lambda s: s.status.events)),
    (
        "rejected_events_total",
        "Events and rewards that could not be used, by cause.",
        ["cause"],
        lambda s: (([cause], s.status.rejected.get(cause, 0)) for cause in CAUSES),
    ),
    (
        "duplicates_total",
        "Repeated events and rewards, none of them applied twice.",
        ["kind"],
        lambda s: (([kind], s.duplicates.get(kind, 0)) for kind in ("event", "reward")),
    ),
    ("arm_events_total", "Events for each arm.", ["arm"], _arms(lambda a, _: a.events)),
    ("arm_mean", "Mean reward so far. NaN without data.", ["arm"], _arms(lambda a, _: a.mean)),
    ("arm_lower_bound", "Lower bound on the mean so far.", ["arm"], _arms(lambda a, _: a.lower)),
    ("arm_upper_bound", "Upper bound on the mean so far.", ["arm"], _arms(lambda a, _: a.upper)),
    (
        "arm_allocation_ratio",
        "Current share of the traffic.",
        ["arm"],
        _arms(lambda a, _: a.allocation),
    ),
    ("leading_arm", "1 for the best mean so far.", ["arm"], _arms(lambda a, s: a.name == s.leader)),
    (
        "recommended_arm",
        "1 for the arm that the experiment decided on.",
        ["arm"],
        _arms(lambda a, s: s.decision is not None and a.name == s.decision.arm),
    ),
    (
        "decided",
        "1 once the question in the target label is decided.",
        ["target"],
        lambda s: [([s.status.target], s.status.decision is not None)],
    ),
    (
        "safe_gap",
        "The leader is epsilon-best unless a regime can put it further behind. NaN if not shown.",
        [],
        _single(lambda s: s.status.verdicts.long_run.safe_gap),
    ),
    (
        "time_left_seconds",
        "A rough forecast of the wait for a decision. NaN if there is none.",
        [],
        _single(lambda s: s.status.days_left and s.status.days_left * DAY),
    ),
    (
        "rule_progress_ratio",
        "Part of the evidence that each rule needs. 1 once it has fired.",
        ["rule", "target"],
        lambda s: (([rule.name, rule.target], rule.progress) for rule in s.status.rules),
    ),
    (
        "current_regime",
        "Id of the current regime. NaN if unknown.",
        [],
        _single(lambda s: s.status.current_regime),
    ),
    (
        "regime_share_ratio",
        "Part of the events in each regime.",
        ["regime"],
        lambda s: [([str(r.id)], r.share) for r in s.status.regimes] or [(["0"], 0)],
    ),
    (
        "regime_recommended_arm",
        "1 for each regime's arm, under the per-regime target.",
        ["regime", "arm"],
        lambda s: (([str(r.id), r.winner], 1) for r in s.status.regimes if r.winner),
    ),
    (
        "changepoints_total",
        "Regime changes found.",
        [],
        _single(lambda s: s.status.changepoint_count),
    ),
    (
        "held",
        "1 while this warning keeps back the decision and the verdicts.",
        ["code"],
        lambda s: (
            ([code], code in s.status.held) for code in sorted({*_LIVE_HOLDS, *s.status.held})
        ),
    ),
    (
        "arm_capped_total",
        "Rewards that were capped to the range.",
        ["arm"],
        _arms(lambda a, _: a.capped),
    ),
    (
        "waiting_events",
        "Timed events that wait to be put in order.",
        [],
        _single(lambda s: s.waiting_events),
    ),
    (
        "recommendation",
        "1 for what to do: ship, keep, stop, fix or wait.",
        ["action"],
        lambda s: (([action], action == s.status.recommendation.action) for action in _ACTIONS),
    ),
    (
        "ship_arm",
        "1 for the arm to ship or keep: it is decided, and has passed its guardrails.",
        ["arm"],
        _arms(
            lambda a, s: s.recommendation.action in _ACTIONS[:2] and a.name == s.recommendation.arm
        ),
    ),
    (
        "gate",
        "1 if the arm may replace the control, -1 if it may not, and 0 while that is unknown.",
        ["arm"],
        lambda s: (([gate.arm], _GATES[gate.result]) for gate in s.status.gates),
    ),
    (
        "metric_mean",
        "Each metric's mean so far. NaN without data.",
        ["metric", "arm"],
        lambda s: (
            ([m.name, arm], mean) for m in s.status.metrics for arm, mean in m.means.items()
        ),
    ),
    (
        "difference",
        "An arm's mean less the control's, with its bounds. NaN if unknown.",
        ["metric", "arm", "bound"],
        _compared("difference", "lower", "upper"),
    ),
    (
        "lift_ratio",
        "The same as a part of the control's mean.",
        ["metric", "arm", "bound"],
        _compared("lift", "lift_lower", "lift_upper"),
    ),
    (
        "harmful",
        "1 while an arm is shown to be past the harm, or past a guardrail.",
        ["metric", "arm"],
        lambda s: (
            ([c.metric, c.arm], c.limit == "past" and c.arm not in s.status.dropped)
            for c in s.status.comparisons
            if c.limit
        ),
    ),
    (
        "state",
        "1 for its state: running, paused or ended.",
        ["state"],
        lambda s: (([state], state == s.status.state) for state in ("running", "paused", "ended")),
    ),
    (
        "exposure_ratio",
        "Share of the new units that enter.",
        [],
        _single(lambda s: s.status.exposure),
    ),
    ("phase", "Number of the present phase.", [], _single(lambda s: s.status.phase)),
    (
        "served_arm",
        "1 for the arm that everyone gets.",
        ["arm"],
        lambda s: (([a.name], a.name == s.serving) for a in s.status.arms),
    ),
    (
        "dropped_arm",
        "1 for an arm that has been dropped.",
        ["arm"],
        _arms(lambda a, s: a.name in s.dropped),
    ),
    ("warning", "1 while a warning stands.", ["code"], _warnings),
    (
        "last_event_timestamp_seconds",
        "When an event last arrived. 0 if none has.",
        [],
        _single(lambda s: s.last_event_at),
    ),
    (
        "pending_rewards",
        "Assignments that have not matured.",
        [],
        _single(lambda s: s.pending_rewards),
    ),
]
