"""The answer to the experiment's own question, in one sentence."""

from ..status import QUESTIONS, Status, target_verdict
from ..support.times import spoken
from .phrases import spell
from .recommendation import CONTRARY


def _safe_claim(status: Status) -> str | None:
    """What the safe gap says, as a clause."""
    verdict = status.verdicts.long_run
    if verdict.safe_gap is None:
        return None
    return (
        f"{verdict.safe_arm} is within {status.epsilon:g} of the best in the long run, unless some "
        f"{spell(status)} can put it more than {verdict.safe_gap:g} behind"
        + _aside(status, verdict.approximate)
    )


def _aside(status: Status, approximate: bool = False) -> str:
    """Which way is better. A reader who sees the wrong word here knows not to trust the rest."""
    direction = "higher" if status.goal == "max" else "lower"
    return f" ({direction} is better{'; approximate: see the warnings' * approximate})"


def summarise(status: Status) -> str:
    """The whole status in one plain sentence, or the cause and remedy of a hold."""
    if status.held:
        return f"Held ({', '.join(status.held)}): {status.warnings[0].message}"
    question, decision = QUESTIONS[status.target], status.decision
    observed, claim = status.verdicts.observed, f"is within {status.epsilon:g} of the best"
    if decision is not None:
        hedge = _aside(status, target_verdict(status).approximate)
        if contrary := [notice.code for notice in status.warnings if notice.code in CONTRARY]:
            hedge = f"{_aside(status)}, but the data now put that in doubt ({', '.join(contrary)})"
        when = "" if decision.time is None else f" on {spoken(decision.time)}"
        if decision.arm is None:
            return f"Decided{when}: an arm that {claim} is known {question}{hedge}."
        if status.target == "observed":
            question = f"on average over the first {decision.events:,} events"
        return f"Decided{when}: {decision.arm} {claim} {question}{hedge}."
    if status.leader is None:
        return "No decision: there are no events yet."
    if status.target == "long-run" and (safe := _safe_claim(status)):
        return f"No decision yet, but {safe}."
    if observed.arm is not None:
        hedge = _aside(status, observed.approximate)
        so_far = f"{observed.arm} {claim} {QUESTIONS['observed']}{hedge}"
        if status.target == "observed":
            return f"{so_far}."
        return f"No {status.target} decision yet, though {so_far}."
    return (
        f"No decision yet on which arm is best {question}; {status.leader} leads so far"
        f"{_aside(status)}."
    )
