"""The answer to the experiment's own question, in one sentence."""

from ..status import QUESTIONS, Decision, Status, target_verdict
from ..support.times import spoken
from .phrases import direction, regime_word
from .recommendation import contrary_codes


def summarise(status: Status) -> str:
    """Return the whole status in one plain sentence, or the cause and remedy of a hold."""
    if status.held:
        return f"Held ({', '.join(status.held)}): {status.warnings[0].message}"
    if status.decision is not None:
        return _decided(status, status.decision)
    if status.leader is None:
        return "No decision: there are no events yet."
    observed, long_run = status.verdicts.observed, status.verdicts.long_run
    if status.target == "long-run" and long_run.safe_gap is not None:
        return (
            f"No decision yet, but {long_run.safe_arm} {_claim(status)} in the long run, unless "
            f"some {regime_word(status)} can put it more than {long_run.safe_gap:g} behind "
            f"{_aside(status, long_run.approximate)}."
        )
    if observed.arm is not None:
        aside = _aside(status, observed.approximate)
        so_far = f"{observed.arm} {_claim(status)} {QUESTIONS['observed']} {aside}"
        if status.target == "observed":
            return f"{so_far}."
        return f"No {status.target} decision yet, though {so_far}."
    return (
        f"No decision yet on which arm is best {QUESTIONS[status.target]}; {status.leader} leads "
        f"so far {_aside(status)}."
    )


def _decided(status: Status, decision: Decision) -> str:
    aside = _aside(status, target_verdict(status).approximate)
    if contrary := contrary_codes(status):
        aside = f"{_aside(status)}, but the data now put that in doubt ({', '.join(contrary)})"
    when = "" if decision.time is None else f" on {spoken(decision.time)}"
    question = QUESTIONS[status.target]
    if decision.arm is None:
        return f"Decided{when}: an arm that {_claim(status)} is known {question} {aside}."
    if status.target == "observed":
        question = f"on average over the first {decision.events:,} events"
    return f"Decided{when}: {decision.arm} {_claim(status)} {question} {aside}."


def _claim(status: Status) -> str:
    return f"is within {status.epsilon:g} of the best"


def _aside(status: Status, approximate: bool = False) -> str:
    """Say which way is better. A reader who sees the wrong word knows not to trust the rest."""
    way = direction(status.metrics[0])
    return f"({way}; approximate: see the warnings)" if approximate else f"({way})"
