"""The status: the one immutable value that every output renders, and its parts.

Every time in it is ISO 8601 in the calendar's time zone, or None if the events have none.
"""

from typing import Any

import msgspec

# For each target, how the question "Which arm is within epsilon of the best ...?" ends.
QUESTIONS = {
    "long-run": "in the long run",
    "observed": "on average over the users so far",
    "per-regime": "inside each regime that is not rare",
}


class Value(msgspec.Struct, frozen=True):
    """A part of a status."""


class Decision(Value, frozen=True):
    """The answer to the experiment's `target`, as one `rule` gave it on the first `events`.

    `arm` is None for the per-regime target, whose answers are in the status's regimes. With a
    duration the plan decides, and `target` and `rule` are "planned".
    """

    arm: str | None
    target: str
    rule: str
    events: int
    time: str | None = None


class Verdict(Value, frozen=True):
    """The answer to one question. `arm` is None while it is open, and `note` then says why.

    `caveats` lists the codes of the warnings that make it `approximate`. `has_forecast` says
    whether the note tells how long the wait may be.
    """

    arm: str | None
    progress: float
    question: str
    note: str
    approximate: bool = False
    caveats: tuple[str, ...] = ()
    has_forecast: bool = False


class LongRunVerdict(Verdict, frozen=True):
    """The verdict on the long run, with what is safe to say before it is in.

    `safe_arm` is ε-best unless a period or regime can put it more than `safe_gap` behind.
    """

    safe_gap: float | None = None
    safe_arm: str | None = None


class Verdicts(Value, frozen=True, omit_defaults=True):
    """A verdict for each question. `per_regime` is there only under that target."""

    observed: Verdict
    long_run: LongRunVerdict
    per_regime: Verdict | None = None

    def on(self, target: str) -> Verdict:
        """Return the verdict on the question of an experiment's `target`."""
        if target == "per-regime" and self.per_regime is not None:
            return self.per_regime
        return self.observed if target == "observed" else self.long_run


class Arm(Value, frozen=True):
    """One arm on the main metric. `lower` and `upper` bound its average over the events so far.

    `capped` of its rewards lay outside the range. Without the cap its mean is `uncapped_mean`.
    """

    name: str
    events: int
    mean: float | None
    lower: float
    upper: float
    allocation: float
    capped: int = 0
    uncapped_mean: float | None = None


class MetricStatus(Value, frozen=True):
    """One metric, with each arm's mean on it.

    `role` is "main", "guardrail" or "shown". A `rate` lies from 0 to 1. `tolerance` is epsilon for
    the main metric, and `capped` counts the values that lay outside the range.
    """

    name: str
    role: str
    goal: str
    rate: bool
    threshold: float | None
    tolerance: float | None
    capped: int
    means: dict[str, float | None]


class Comparison(Value, frozen=True):
    """An arm's mean less the control's, and that as a part of the control's. None is unknown.

    `limit` is "within" or "past" once the arm is shown to be so, "open" until then, and None for a
    metric that is only shown. The main metric is within epsilon, or past the harm. Only a
    conclusion's comparisons have a `p_value`.
    """

    metric: str
    arm: str
    difference: float | None
    lower: float | None = None
    upper: float | None = None
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None
    long_run_lower: float | None = None
    long_run_upper: float | None = None
    limit: str | None = None
    approximate: bool = False
    p_value: float | None = None

    def standing(self, goal: str, long_run: bool = False) -> str | None:
        """Return "better" or "worse" if the interval leaves out 0, and otherwise None."""
        lower, upper = (
            (self.long_run_lower, self.long_run_upper) if long_run else (self.lower, self.upper)
        )
        if lower is None or upper is None:
            return None
        if not long_run and (self.lift_lower or 0) < 0 < (self.lift_upper or 0):
            return None
        # A long-run bound is a margin that has been refuted, so the truth lies strictly inside.
        if lower > 0 or (long_run and lower == 0):
            return "better" if goal == "max" else "worse"
        if upper < 0 or (long_run and upper == 0):
            return "worse" if goal == "max" else "better"
        return None


class Gate(Value, frozen=True):
    """Whether an arm may replace the control.

    `result` is "pass", "fail" or "open", and `basis` is "observed", "long-run" or "planned".
    """

    arm: str
    result: str
    basis: str


class Recommendation(Value, frozen=True):
    """What to do now. `action` is "ship", "keep", "stop", "fix" or "wait"."""

    action: str
    arm: str | None
    reason: str
    headline: str


class Conclusion(Value, frozen=True, kw_only=True):
    """What to do if the test stops here. Its intervals are for one look, and are approximate.

    Attributes:
        action: "ship" or "keep", or "fix" if the data are held.
        arm: The arm to ship or to keep.
        shown: Whether the difference that it rests on is established.
        basis: "periods" if it allows for days that differ, and otherwise "events".
        events, time: How many events it rests on, and up to when.
        headline, reason: What to do and why, in words.
        assumption: What it takes for granted, in words.
        comparisons: Each arm on each metric, against the arm `against`.
        against: The control, or without one the runner-up.
        counts, means: Each arm's events, and by metric its mean, as they were compared.
        passing: The arms that may replace the control.
        is_withdrawn: Whether the figures would ship an arm, which was since dropped or proved bad.
    """

    action: str
    arm: str | None
    shown: bool
    basis: str
    events: int
    time: str | None
    headline: str
    reason: str
    assumption: str
    comparisons: tuple[Comparison, ...]
    against: str | None
    counts: dict[str, int]
    means: dict[str, dict[str, float | None]]
    passing: tuple[str, ...]
    is_withdrawn: bool = False


class PlanStatus(Value, frozen=True, kw_only=True):
    """How far a test with a duration has come.

    Attributes:
        duration: As it was declared.
        state: "running", then "decided early" or "complete", or "ended early" by a person.
        unit: What `done` and `length` count, such as "day" or "user".
        done, length: How many are over, not counting pauses, and how many are planned.
        next_look: After how many of them it next looks at the data, while it runs.
        epsilon: The shortfall with which an arm still passes the gate, if one is declared.
        next_look_time, end_time: When that look and the last one are due, unless it is paused.
    """

    duration: str | int
    state: str
    unit: str
    done: int
    length: int
    next_look: int | None = None
    next_look_time: str | None = None
    end_time: str | None = None
    epsilon: float | None = None


class Regime(Value, frozen=True):
    """One set of conditions that the tracker has told apart, and its `share` of the events.

    `best` has the best mean in it. `winner` and `rare` are the per-regime target's answers.
    """

    id: int
    share: float
    best: str | None
    means: dict[str, float | None]
    winner: str | None = None
    rare: bool = False


class Changepoint(Value, frozen=True):
    """A change to `regime`, which seems to be at `event` and was seen at `detected_at`."""

    event: int
    detected_at: int
    regime: int
    time: str | None = None
    detected_time: str | None = None


class Slot(Value, frozen=True):
    """All the periods at one place in the cycle, such as Mondays."""

    name: str
    events: int
    best: str | None
    means: dict[str, float | None]


class PeriodStatus(Value, frozen=True):
    """One period of the calendar.

    `state` is "counted" or "open", or says why it was left out: "partial", "paused" or "spare".
    """

    start: str
    state: str
    events: int
    best: str | None
    means: dict[str, float | None]


class CalendarStatus(Value, frozen=True):
    """The calendar as declared, with its latest `periods`.

    `unit` is what a period is called, and `cycles` counts the whole ones.
    """

    period: str
    cycle: str | None
    timezone: str
    unit: str
    full_weight: float
    cycles: int
    periods: tuple[PeriodStatus, ...]


class RuleStatus(Value, frozen=True):
    """One stopping rule. `state` is "running", "fired" or "off"."""

    name: str
    target: str
    state: str
    progress: float


class Notice(Value, frozen=True):
    """A finding as a status shows it. The message says what happened and what to do about it."""

    code: str
    message: str


class Status(Value, frozen=True, kw_only=True):
    """Where an experiment stands. docs/status.md describes each field.

    >>> from pslb_stream import Engine, Experiment
    >>> keys = {"arms": ["control", "new"], "epsilon": 0.1, "target": "observed"}
    >>> engine = Engine(Experiment.from_dict(keys), seed=1)
    >>> engine.observe_many(["control", "new"] * 200, [0.4, 0.7] * 200)
    >>> status = engine.status()
    >>> status.recommendation.action, status.decision.arm, status.held
    ('ship', 'new', ())
    """

    experiment: str
    summary: str = ""
    recommendation: Recommendation = Recommendation("wait", None, "", "")
    held: tuple[str, ...] = ()
    events: int
    target: str
    goal: str
    epsilon: float
    delta: float
    leader: str | None
    decision: Decision | None
    progress: float
    verdicts: Verdicts
    rules: tuple[RuleStatus, ...]
    arms: tuple[Arm, ...]
    regimes: tuple[Regime, ...]
    current_regime: int | None
    changepoints: tuple[Changepoint, ...]
    changepoint_count: int
    rejected: dict[str, int] = {}
    warnings: tuple[Notice, ...] = ()
    start: str | None = None
    time: str | None = None
    days_left: float | None = None
    calendar: CalendarStatus | None = None
    slots: tuple[Slot, ...] = ()
    control: str | None = None
    harm: float | None = None
    metrics: tuple[MetricStatus, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    gates: tuple[Gate, ...] = ()
    guardrails_passed: bool = False
    dropped: tuple[str, ...] = ()
    state: str = "running"
    exposure: float = 1.0
    serve: str | None = None
    phase: int = 1
    conclusion: Conclusion | None = None
    plan: PlanStatus | None = None
    leads_with: str = "recommendation"

    def to_dict(self) -> dict[str, Any]:
        """Return the status as plain JSON values."""
        data: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return data


def leading_conclusion(status: Status) -> Conclusion | None:
    """Return the conclusion if that is what outputs lead with, and not the recommendation."""
    return status.conclusion if status.leads_with == "conclusion" else None


def leading_answer(status: Status) -> Conclusion | Recommendation:
    """Return the one answer whose headline and reason an output shows."""
    return leading_conclusion(status) or status.recommendation


def target_verdict(status: Status) -> Verdict:
    """Return the verdict on the question that ends the experiment."""
    return status.verdicts.on(status.target)


def has_answer(status: Status) -> bool:
    """Return whether the status makes any claim that someone could act on."""
    verdicts = status.verdicts
    gated = any(gate.result != "open" for gate in status.gates)
    proved = verdicts.observed.arm or verdicts.long_run.safe_arm
    concluded = status.conclusion is not None and status.conclusion.comparisons
    return bool(status.decision or concluded or proved or gated)
