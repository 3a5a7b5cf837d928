"""What to do, and the answer in one sentence, both in words and from a status alone."""

from ..findings import BREACHES
from ..status import (
    QUESTIONS,
    Comparison,
    Decision,
    Gate,
    Recommendation,
    Status,
    target_verdict,
)
from ..support.times import spoken, spoken_days
from .notes import LONGEST_FORECAST_DAYS, NO_END_IN_SIGHT
from .phrases import (
    amount,
    direction,
    elapsed,
    figure,
    label,
    level,
    metric_of,
    passed_guardrails,
    regime_word,
    safe_gap,
    tolerances,
    users,
)

# Warnings that speak against a decision itself, and not merely against its guarantee.
_CONTRARY = ("winner_behind", "gap_trend")
_SO_FAR = "for the users so far"
_LISTED = 3
# Rows with an unknown arm may be a whole arm once they are this part of an average one.
_OF_AN_ARM = 0.1


def recommend(status: Status) -> Recommendation:
    """Return what to do now.

    A hold comes first. Then comes a decision that can be acted on, which also names any arm that
    should stop, and then such an arm by itself.
    """
    if status.held:
        causes = ", ".join(code.replace("_", " ") for code in status.held)
        what = "declaration" if BREACHES.issuperset(status.held) else "data"
        if misnamed_arms(status, status.rejected.get("unknown_arm", 0)):
            causes = causes.replace("sample ratio mismatch", "the arms are not named as declared")
        return Recommendation("fix", None, status.warnings[0].message, f"Fix the {what}: {causes}")
    winner = status.decision.arm if status.decision else None
    if winner in status.dropped:
        reason = f"{winner} won, but has been dropped."
        return Recommendation("wait", None, reason, f"Dropped {winner}, {elapsed(status)}")
    harmful = harmful_arms(status)
    if winner and _can_act_on(status, winner, harmful):
        if winner == status.control:
            action = "keep"
            reason = f"{_decided(status, winner)} ({direction(status.metrics[0])})."
        else:
            action = "ship"
            reason = _ship(status, winner)
        facts = _facts(status, _main(status, winner) or best_rival(status), winner)
        headline = f"{action.title()} {winner}: {facts}, {elapsed(status)}"
        reason += _also_stop(harmful) + _doubts(status)
        return Recommendation(action, winner, reason, headline)
    if harmful:
        return stop_of(status, winner if winner and winner in harmful else harmful[0])
    if status.leader is None:
        waiting = (n.message for n in status.warnings if n.code == "totals_waiting")
        return Recommendation(
            "wait", None, next(waiting, "There are no users yet."), "Waiting for users"
        )
    facts = _facts(status, _main(status, winner) or best_rival(status), None)
    headline = f"No decision yet: {facts}, {elapsed(status)}"
    return Recommendation("wait", None, _wait(status, winner) + _doubts(status), headline)


def stop_of(status: Status, arm: str) -> Recommendation:
    """Return the recommendation to stop this arm, which must have been shown to be harmful."""
    harms = _harms(status)
    others = [other for other in harms if other != arm and other not in status.dropped]
    reason = f"It is {_harm(status, harms[arm])}.{_also_stop(others)}{_doubts(status)}"
    if (best := best_rival(status)) and best.arm not in (arm, *others):
        reason += f" Of the others, {_facts(status, best, None)}."
    headline = f"Stop {arm}: {figure(status, harms[arm])}, {elapsed(status)}"
    return Recommendation("stop", arm, reason, headline)


def explain_gate(status: Status, gate: Gate) -> str:
    """Return a sentence on why an arm passes, fails or must wait."""
    if status.held:
        return status.summary
    main = _main(status, gate.arm)
    if main is None or main.difference is None:
        return f"{gate.arm} and the control both need users."
    if harm := _harms(status).get(gate.arm):
        return f"{gate.arm} is {_harm(status, harm)}.{_doubts(status)}"

    span = _SO_FAR if gate.basis == "observed" else "in the long run"
    margin = f"no more than {amount(status.metrics[0], status.epsilon)} worse than {status.control}"
    if gate.result == "pass":
        claim = f"shown to be {margin} {span}"
    elif gate.result == "fail":
        claim = f"shown to be worse than {status.control} {span}"
    elif gate.basis == "observed" and main.limit == "within":
        claim = f"shown to be {margin} {span}"
        if not _open_guardrails(status, gate.arm):
            claim += ", but it is too early to pass"
    else:
        claim = f"not yet shown to be {margin} {span}"
    guardrails = "" if gate.result == "fail" else _guardrails(status, gate.arm)
    return f"{gate.arm} is {claim} ({direction(status.metrics[0])}).{guardrails}{_doubts(status)}"


def harmful_arms(status: Status) -> list[str]:
    """Return the arms that are shown to be harmful, and have not been dropped."""
    return [arm for arm in _harms(status) if arm not in status.dropped]


def misnamed_arms(status: Status, unknown: int) -> list[str]:
    """Return the arms with no users, if enough rows named an `unknown` arm to have been theirs."""
    if not status.events or unknown <= _OF_AN_ARM * status.events / len(status.arms):
        return []
    return [arm.name for arm in status.arms if not arm.events and arm.name not in status.dropped]


def overtaken(status: Status, winner: str) -> str | None:
    """Say so if all the events so far show another arm to be more than ε ahead of the winner."""
    rival, metric = _overtaker(status, winner), status.metrics[0]
    if rival is None:
        return None
    return (
        f"{winner} won, but {rival} is now shown to be more than {amount(metric, status.epsilon)} "
        f"ahead of it {_SO_FAR} ({direction(metric)}). Conditions have changed: start a new "
        "experiment."
    )


def contrary_codes(status: Status) -> list[str]:
    """Return the codes of the status's warnings that speak against the decision itself."""
    return [notice.code for notice in status.warnings if notice.code in _CONTRARY]


# What the comparisons show.


def _can_act_on(status: Status, winner: str, harmful: list[str]) -> bool:
    """Return whether nothing stands in the way of the decision."""
    rivals = sum(gate.arm not in status.dropped for gate in status.gates)
    # Where every other arm is harmful, that says more than to keep the control.
    if harmful and (winner in harmful or len(harmful) >= rivals):
        return False
    guarded = status.guardrails_passed or not _open_guardrails(status, winner)
    return guarded and not _overtaker(status, winner)


def _main(status: Status, arm: str | None) -> Comparison | None:
    """Return this arm's comparison on the main metric. The control has none."""
    return next((comparison for comparison in status.comparisons if comparison.arm == arm), None)


def best_rival(status: Status) -> Comparison | None:
    """Return the main comparison of the best arm beside the control."""
    name = status.metrics[0].name
    main = [c for c in status.comparisons if c.metric == name and c.difference is not None]
    main = [comparison for comparison in main if comparison.arm not in status.dropped] or main
    best = max if status.goal == "max" else min
    return best(main, key=lambda comparison: comparison.difference or 0) if main else None


def _harms(status: Status) -> dict[str, Comparison]:
    """Return, for each arm that is shown to be harmful, the first comparison that shows it."""
    harms: dict[str, Comparison] = {}
    for comparison in status.comparisons:
        if comparison.limit == "past":
            harms.setdefault(comparison.arm, comparison)
    return harms


def _open_guardrails(status: Status, arm: str | None) -> list[Comparison]:
    """Return the guardrails that this arm is shown to be neither within nor past."""
    others = (c for c in status.comparisons if c.metric != status.metrics[0].name)
    return [c for c in others if c.arm == arm and c.limit == "open"]


def _overtaker(status: Status, winner: str) -> str | None:
    """Return an arm that all the events so far show to be more than ε ahead of the winner."""
    comparison = _main(status, winner) or best_rival(status)
    if comparison is None or comparison.lower is None or comparison.upper is None:
        return None
    ahead, behind = comparison.lower, -comparison.upper
    if status.goal == "min":
        ahead, behind = behind, ahead
    if comparison.arm == winner:
        return status.control if behind > status.epsilon else None
    return comparison.arm if ahead > status.epsilon else None


# The sentences. Those that may be empty begin with a space when they are not.


def _decided(status: Status, arm: str) -> str:
    margin = amount(status.metrics[0], status.epsilon)
    if status.target == "observed" and status.decision is not None:
        span = f"for the first {users(status.decision.events)}"
        return f"No arm was more than {margin} ahead of {arm} {span}"
    return f"No arm is more than {margin} ahead of {arm} {QUESTIONS[status.target]}"


def _facts(status: Status, comparison: Comparison | None, subject: str | None) -> str:
    """Give a headline's figures, and name their arm unless it is the headline's `subject`."""
    if comparison is not None and comparison.difference is not None:
        figures = figure(status, comparison)
        return figures if comparison.arm == subject else f"{comparison.arm} has {figures}"
    metric = status.metrics[0]
    arm = subject or status.leader
    mean = next(each.mean for each in status.arms if each.name == arm)
    figures = f"{label(metric)} {level(metric, mean)}"
    return f"{arm} leads with {figures}" if subject is None else figures


def _ship(status: Status, arm: str) -> str:
    main = _main(status, arm)
    way = direction(status.metrics[0])
    best = _decided(status, "it")
    if main is None:
        return f"{best} ({way})."
    if main.standing(status.goal, long_run=True) == "better":
        claim = f"It is shown to be better than {status.control} in the long run"
    elif main.standing(status.goal) == "better":
        claim = f"It is shown to be better than {status.control} {_SO_FAR}"
    else:
        claim = f"It is only shown to be no worse than {status.control}, and may be no better"
    return f"{claim} ({way}). {best}.{_guardrails(status, arm)}"


def _wait(status: Status, winner: str | None) -> str:
    """Say what is known so far, and what is still missing."""
    metric = status.metrics[0]
    way = direction(metric)
    margin = amount(metric, status.epsilon)
    if winner is not None and (later := overtaken(status, winner)):
        return later
    if winner is not None:
        return f"{winner} has won on {label(metric)} ({way}).{_guardrails(status, winner)}"

    verdicts, shown = status.verdicts, best_rival(status)
    if shown is not None and (standing := shown.standing(status.goal)):
        known = f"{shown.arm} is shown to be {standing} than {status.control} {_SO_FAR}"
    elif verdicts.observed.arm is not None:
        known = f"No arm is more than {margin} ahead of {verdicts.observed.arm} {_SO_FAR}"
    else:
        known = "No arm is shown to be ahead yet"
    return f"{known} ({way}).{safe_gap(status)} {_outlook(status)}"


def _outlook(status: Status) -> str:
    """Say why there is no decision yet, and when one may come."""
    verdict = target_verdict(status)
    if status.target == "observed" and verdict.arm is not None:
        return (
            "The decision is taken at the next check: in a few hundred users, or for totals when "
            "those of a later time are in."
        )
    if status.days_left is None or verdict.has_forecast:
        return verdict.note
    if status.days_left > LONGEST_FORECAST_DAYS:
        is_said = verdict.note.endswith(NO_END_IN_SIGHT)
        return verdict.note if is_said else f"{verdict.note} {NO_END_IN_SIGHT}"
    return f"{verdict.note} Expect very roughly {spoken_days(status.days_left)} more."


def _harm(status: Status, comparison: Comparison) -> str:
    """Finish the sentence "The arm is ...", for a comparison that is past its limit."""
    metric = metric_of(status, comparison)
    if metric.role == "guardrail" and not metric.tolerance:
        where = f"behind {status.control} on the guardrail {label(metric)}"
        return f"shown to be {where} {_SO_FAR} ({direction(metric)})"
    if metric.role == "guardrail":
        limit = f"its guardrail of {amount(metric, metric.tolerance)}"
    elif status.harm is None:
        limit = f"half of {status.control}'s mean"
    else:
        limit = amount(metric, status.harm)
    where = f"behind {status.control} on {label(metric)} by more than {limit}"
    return f"shown to be {where} {_SO_FAR} ({direction(metric)})"


def _guardrails(status: Status, arm: str) -> str:
    """Say which guardrails the arm has yet to pass, or else that it is within them all."""
    unproved = _open_guardrails(status, arm)
    if not unproved:
        return passed_guardrails([m for m in status.metrics if m.role == "guardrail"])
    had_passed = status.guardrails_passed and status.decision and status.decision.arm == arm
    listing = tolerances([metric_of(status, comparison) for comparison in unproved])
    text = f" It is {'no longer' if had_passed else 'not yet'} shown to be within {listing}."
    if blind := [c.metric for c in unproved if c.difference is not None and c.lower is None]:
        text += f" Until it has a reward_range, {blind[0]} has too few rewards for an interval."
    return text


def _also_stop(harmful: list[str]) -> str:
    if not harmful:
        return ""
    names = harmful if len(harmful) <= _LISTED else [*harmful[:_LISTED], "..."]
    return f" Also stop {', '.join(names)}: shown to be harmful."


def _doubts(status: Status) -> str:
    contrary = contrary_codes(status)
    if contrary and status.decision is None:
        return f" The gap has been moving, so this may not last ({', '.join(contrary)})."
    if contrary:
        return f" The data now put the decision in doubt ({', '.join(contrary)})."
    asymptotic = any(c.approximate and c.limit for c in status.comparisons)
    return " This is approximate." if target_verdict(status).approximate or asymptotic else ""


def summarise(status: Status) -> str:
    """Return the whole status in one plain sentence, or the cause and remedy of a hold."""
    if status.held:
        return f"Held ({', '.join(status.held)}): {status.warnings[0].message}"
    if status.decision is not None:
        return _decision_sentence(status, status.decision)
    if status.leader is None:
        return "No decision: there are no users yet."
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


def _decision_sentence(status: Status, decision: Decision) -> str:
    aside = _aside(status, target_verdict(status).approximate)
    if contrary := contrary_codes(status):
        aside = f"{_aside(status)}, but the data now put that in doubt ({', '.join(contrary)})"
    when = "" if decision.time is None else f" on {spoken(decision.time)}"
    question = QUESTIONS[status.target]
    if decision.arm is None:
        return f"Decided{when}: an arm that {_claim(status)} is known {question} {aside}."
    if status.target == "observed":
        question = f"on average over the first {users(decision.events)}"
    return f"Decided{when}: {decision.arm} {_claim(status)} {question} {aside}."


def _claim(status: Status) -> str:
    return f"is within {status.epsilon:g} of the best"


def _aside(status: Status, approximate: bool = False) -> str:
    """Say which way is better. A reader who sees the wrong word knows not to trust the rest."""
    way = direction(status.metrics[0])
    return f"({way}; approximate: see the warnings)" if approximate else f"({way})"
