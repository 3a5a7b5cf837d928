"""The one immutable value that every output renders."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

QUESTIONS = {
    "long-run": "in the long run",
    "observed": "on average over the events so far",
    "per-regime": "inside each regime that is not rare",
}


class Value(msgspec.Struct, frozen=True):
    """A part of a status."""


class Decision(Value, frozen=True):
    """The answer to the experiment's target. `arm` is None for the per-regime target."""

    arm: str | None
    target: str
    rule: str
    events: int


class Verdict(Value, frozen=True):
    """The answer to one question. `arm` is None while it is open, and `note` then says why.

    `caveats` lists the codes of the warnings that make it `approximate`.
    """

    arm: str | None
    progress: float
    question: str
    note: str
    approximate: bool = False
    caveats: tuple[str, ...] = ()


class Verdicts(Value, frozen=True, omit_defaults=True):
    observed: Verdict
    long_run: Verdict
    per_regime: Verdict | None = None


class Arm(Value, frozen=True):
    """`lower` and `upper` bound the arm's average over the events so far."""

    name: str
    events: int
    mean: float | None
    lower: float
    upper: float
    allocation: float


class Regime(Value, frozen=True):
    """`best` has the best mean. `winner` and `rare` are the per-regime target's answers."""

    id: int
    share: float
    best: str | None
    means: dict[str, float | None]
    winner: str | None = None
    rare: bool = False


class Changepoint(Value, frozen=True):
    event: int
    detected_at: int
    regime: int


class RuleStatus(Value, frozen=True):
    """`state` is "running", "fired" or "off"."""

    name: str
    target: str
    state: str
    progress: float


class Notice(Value, frozen=True):
    """A warning. The message says what happened and what to do about it."""

    code: str
    message: str


class Status(Value, frozen=True, kw_only=True):
    """Where an experiment stands. docs/status.md describes each field."""

    experiment: str
    summary: str = ""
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

    def to_dict(self) -> dict[str, Any]:
        """The status as plain JSON values."""
        data: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return data


def target_verdict(status: Status) -> Verdict:
    """The verdict on the question that ends the experiment."""
    verdict: Verdict = getattr(status.verdicts, status.target.replace("-", "_"))
    return verdict


def with_caveats(verdict: Verdict, codes: Iterable[str]) -> Verdict:
    caveats = (*verdict.caveats, *codes)
    return replace(verdict, caveats=caveats, approximate=bool(caveats))


def annotated(
    status: Status,
    *,
    rejected: Mapping[str, int] | None = None,
    warnings: Iterable[Notice] = (),
    caveats: Iterable[Notice] = (),
) -> Status:
    """Add what only a source can know. `caveats` are warnings that make verdicts approximate."""
    caveats = tuple(caveats)
    verdicts = {
        name: with_caveats(verdict, (notice.code for notice in caveats))
        for name, verdict in msgspec.structs.asdict(status.verdicts).items()
        if verdict is not None
    }
    status = replace(
        status,
        rejected=status.rejected | {cause: n for cause, n in (rejected or {}).items() if n},
        warnings=(*caveats, *warnings, *status.warnings),
        verdicts=Verdicts(**verdicts),
    )
    return replace(status, summary=_summary(status))


def without_verdicts(status: Status, reason: Notice, reward_range: tuple[float, float]) -> Status:
    """Only the counts and means, for events whose order is unknown."""
    observed, long_run = (
        replace(verdict, arm=None, progress=0.0, note=reason.message)
        for verdict in (status.verdicts.observed, status.verdicts.long_run)
    )
    return replace(
        status,
        summary="No verdict: the log does not show the order of its events.",
        decision=None,
        progress=0.0,
        verdicts=Verdicts(observed, long_run),
        rules=(),
        arms=tuple(
            replace(arm, lower=reward_range[0], upper=reward_range[1]) for arm in status.arms
        ),
        regimes=(),
        current_regime=None,
        changepoints=(),
        changepoint_count=0,
        warnings=(reason, *status.warnings),
    )


def _summary(status: Status) -> str:
    """The whole status in one plain sentence."""
    question, decision, observed = (
        QUESTIONS[status.target],
        status.decision,
        status.verdicts.observed,
    )
    claim = f"is within {status.epsilon:g} of the best"
    if decision is not None:
        hedge = " (approximate: see the warnings)" if target_verdict(status).approximate else ""
        if decision.arm is None:
            return f"Decided: an arm that {claim} is known {question}{hedge}."
        if status.target == "observed":
            question = f"on average over the first {decision.events:,} events"
        return f"Decided: {decision.arm} {claim} {question}{hedge}."
    if status.leader is None:
        return "No decision: there are no events yet."
    if observed.arm is not None:
        hedge = " (approximate)" if observed.approximate else ""
        so_far = f"{observed.arm} {claim} {QUESTIONS['observed']}{hedge}"
        if status.target == "observed":
            return f"{so_far}."
        return f"No {status.target} decision yet, though {so_far}."
    return f"No decision yet on which arm is best {question}; {status.leader} leads so far."
