"""What to do, from a status alone."""

from ..diagnostics.contradictions import BREACHES
from ..status import (
    QUESTIONS,
    Comparison,
    Gate,
    MetricStatus,
    Recommendation,
    Status,
    target_verdict,
)
from ..support.times import spoken_days
from .phrases import amount, direction, elapsed, figure, label, level, metric_of, spell

# Warnings that speak against a decision itself, and not merely against its guarantee.
CONTRARY = ("winner_behind", "gap_trend")
_SO_FAR = "over the events so far"
_LISTED = 3


def recommend(status: Status) -> Recommendation:
    """A decision that can be acted on comes before an arm that should stop, and names it too."""
    if status.held:
        causes = ", ".join(code.replace("_", " ") for code in status.held)
        what = "declaration" if BREACHES.issuperset(status.held) else "data"
        return Recommendation("fix", None, status.warnings[0].message, f"Fix the {what}: {causes}")
    winner, stopped = status.decision.arm if status.decision else None, _stopped(status)
    guarded = status.guardrails_passed or not _unproved(status, winner)
    # Where every other arm is harmful, that says more than to keep the control.
    rivals = sum(gate.arm not in status.dropped for gate in status.gates)
    stopped = {arm: breach for arm, breach in stopped.items() if arm not in status.dropped}
    sound = (winner not in stopped and len(stopped) < rivals) or not stopped
    if winner in status.dropped:
        reason = f"{winner} won, but has been dropped."
        return Recommendation("wait", None, reason, f"Dropped {winner}, {elapsed(status)}")
    if winner and sound and guarded and not _overtaker(status, winner):
        action = "keep" if winner == status.control else "ship"
        shown = _main(status, winner) or _challenger(status)
        reason = (_keep if action == "keep" else _ship)(status, winner) + _others(stopped)
        facts = _facts(status, shown, winner)
        headline = f"{action.title()} {winner}: {facts}, {elapsed(status)}"
        return Recommendation(action, winner, reason + _doubts(status), headline)
    if stopped:
        arm = winner if winner and winner in stopped else next(iter(stopped))
        return stop_of(status, arm)
    if status.leader is None:
        waiting = (n.message for n in status.warnings if n.code == "totals_waiting")
        return Recommendation(
            "wait", None, next(waiting, "There are no events yet."), "Waiting for events"
        )
    facts = _facts(status, _main(status, winner) or _challenger(status), None)
    headline = f"No decision yet: {facts}, {elapsed(status)}"
    return Recommendation("wait", None, _wait(status, winner) + _doubts(status), headline)


def stop_of(status: Status, arm: str) -> Recommendation:
    """For an arm that is shown to be harmful."""
    stopped = _stopped(status)
    breach = stopped.pop(arm)
    stopped = {other: each for other, each in stopped.items() if other not in status.dropped}
    reason = f"It is {_breach(status, breach)}.{_others(stopped)}{_doubts(status)}"
    if (best := _challenger(status)) and best.arm not in (arm, *stopped):
        reason += f" Of the others, {_facts(status, best, None)}."
    headline = f"Stop {arm}: {figure(status, breach)}, {elapsed(status)}"
    return Recommendation("stop", arm, reason, headline)


def explain_gate(status: Status, gate: Gate) -> str:
    """A sentence on why an arm passes, fails or must wait."""
    main, span = _main(status, gate.arm), _SO_FAR if gate.basis == "observed" else "in the long run"
    if status.held or main is None or main.difference is None:
        return status.summary if status.held else f"{gate.arm} and the control both need events."
    if breach := _stopped(status).get(gate.arm):
        return f"{gate.arm} is {_breach(status, breach)}.{_doubts(status)}"
    margin = f"no more than {amount(status.metrics[0], status.epsilon)} worse than {status.control}"
    claim = {
        "pass": f"shown to be {margin}",
        "fail": f"shown to be worse than {status.control}",
        "open": f"not yet shown to be {margin}",
    }[gate.result]
    if gate.result == "open" and gate.basis == "observed" and main.limit == "within":
        early = not _unproved(status, gate.arm)
        claim, span = f"shown to be {margin}", span + ", but it is too early to pass" * early
    guardrails = "" if gate.result == "fail" else _guardrails(status, gate.arm)
    way = direction(status.metrics[0])
    return f"{gate.arm} is {claim} {span} ({way}).{guardrails}{_doubts(status)}"


def _main(status: Status, arm: str | None) -> Comparison | None:
    return next((comparison for comparison in status.comparisons if comparison.arm == arm), None)


def _challenger(status: Status) -> Comparison | None:
    """The best arm beside the control."""
    name = status.metrics[0].name
    main = [c for c in status.comparisons if c.metric == name and c.difference is not None]
    main = [comparison for comparison in main if comparison.arm not in status.dropped] or main
    best = max if status.goal == "max" else min
    return best(main, key=lambda comparison: comparison.difference or 0) if main else None


def _stopped(status: Status) -> dict[str, Comparison]:
    stopped: dict[str, Comparison] = {}
    for comparison in status.comparisons:
        if comparison.limit == "past":
            stopped.setdefault(comparison.arm, comparison)
    return stopped


def _unproved(status: Status, arm: str | None) -> list[Comparison]:
    others = (c for c in status.comparisons if c.metric != status.metrics[0].name)
    return [c for c in others if c.arm == arm and c.limit == "open"]


def _overtaker(status: Status, winner: str) -> str | None:
    """An arm that all the events so far show to be more than ε ahead of the decision's."""
    comparison = _main(status, winner) or _challenger(status)
    if comparison is None or comparison.lower is None or comparison.upper is None:
        return None
    ahead, behind = comparison.lower, -comparison.upper
    ahead, behind = (ahead, behind) if status.goal == "max" else (behind, ahead)
    if comparison.arm == winner:
        return status.control if behind > status.epsilon else None
    return comparison.arm if ahead > status.epsilon else None


def _decided(status: Status, arm: str) -> str:
    margin = amount(status.metrics[0], status.epsilon)
    if status.target == "observed" and status.decision is not None:
        span = f"over the first {status.decision.events:,} events"
        return f"No arm was more than {margin} ahead of {arm} {span}"
    return f"No arm is more than {margin} ahead of {arm} {QUESTIONS[status.target]}"


def _facts(status: Status, comparison: Comparison | None, subject: str | None) -> str:
    if comparison is not None and comparison.difference is not None:
        return f"{comparison.arm} has " * (comparison.arm != subject) + figure(status, comparison)
    metric, arm = status.metrics[0], subject or status.leader
    mean = next(each.mean for each in status.arms if each.name == arm)
    return f"{arm} leads with " * (subject is None) + f"{label(metric)} {level(metric, mean)}"


def _ship(status: Status, arm: str) -> str:
    metric, main = status.metrics[0], _main(status, arm)
    way, best = direction(metric), _decided(status, "it")
    if main is None:
        return f"{best} ({way})."
    if main.standing(status.goal, long_run=True) == "better":
        claim = f"It is shown to be better than {status.control} in the long run"
    elif main.standing(status.goal) == "better":
        claim = f"It is shown to be better than {status.control} {_SO_FAR}"
    else:
        claim = f"It is only shown to be no worse than {status.control}, and may be no better"
    return f"{claim} ({way}). {best}.{_guardrails(status, arm)}"


def _keep(status: Status, arm: str) -> str:
    return f"{_decided(status, arm)} ({direction(status.metrics[0])})."


def _wait(status: Status, winner: str | None) -> str:
    metric, verdicts, shown = status.metrics[0], status.verdicts, _challenger(status)
    way, margin = direction(metric), amount(metric, status.epsilon)
    if winner is not None and (rival := _overtaker(status, winner)):
        return (
            f"{winner} won, but {rival} is now shown to be more than {margin} ahead of it "
            f"{_SO_FAR} ({way}). Conditions have changed: start a new experiment."
        )
    if winner is not None:
        return f"{winner} has won on {label(metric)} ({way}).{_guardrails(status, winner)}"
    if shown is not None and (standing := shown.standing(status.goal)):
        known = f"{shown.arm} is shown to be {standing} than {status.control} {_SO_FAR}"
    elif verdicts.observed.arm is not None:
        known = f"No arm is more than {margin} ahead of {verdicts.observed.arm} {_SO_FAR}"
    else:
        known = "No arm is shown to be ahead yet"
    lasting, safe = verdicts.long_run, ""
    if lasting.safe_gap is not None:
        safe = (
            f" In the long run no arm is more than {margin} ahead of {lasting.safe_arm}, unless "
            f"some {spell(status)} can put it more than {amount(metric, lasting.safe_gap)} "
            "behind (the safe gap)."
        )
    note = target_verdict(status).note
    if status.target == "observed" and verdicts.observed.arm is not None:
        note = (
            "The decision is taken at the next check: in a few hundred events, or for totals when "
        )
        note += "those of a later time are in."
    elif status.days_left is not None and "roughly" not in note:
        note += f" Expect very roughly {spoken_days(status.days_left)} more."
    return f"{known} ({way}).{safe} {note}"


def _breach(status: Status, comparison: Comparison) -> str:
    metric = metric_of(status, comparison)
    if metric.role == "guardrail":
        limit = f"its guardrail of {amount(metric, metric.tolerance)}"
    else:
        limit = (
            f"half of {status.control}'s mean"
            if status.harm is None
            else amount(metric, status.harm)
        )
    where = f"behind {status.control} on {label(metric)} by more than {limit}"
    return f"shown to be {where} {_SO_FAR} ({direction(metric)})"


def _guardrails(status: Status, arm: str) -> str:
    def listing(metrics: list[MetricStatus]) -> str:
        return ", ".join(
            f"{amount(m, m.tolerance)} on {label(m)} ({direction(m)})" for m in metrics
        )

    if unproved := _unproved(status, arm):
        again = status.guardrails_passed and status.decision and status.decision.arm == arm
        text = listing([metric_of(status, comparison) for comparison in unproved])
        blind = [c.metric for c in unproved if c.difference is not None and c.lower is None]
        hint = (
            f" Until it has a reward_range, {blind[0]} has too few rewards for an interval."
            if blind
            else ""
        )
        return f" It is {'no longer' if again else 'not yet'} shown to be within {text}.{hint}"
    guardrails = [metric for metric in status.metrics if metric.role == "guardrail"]
    return f" It is within {listing(guardrails)}." * bool(guardrails)


def _others(stopped: dict[str, Comparison]) -> str:
    names = ", ".join(list(stopped)[:_LISTED]) + ", ..." * (len(stopped) > _LISTED)
    return f" Also stop {names}: shown to be harmful." * bool(stopped)


def _doubts(status: Status) -> str:
    if contrary := [notice.code for notice in status.warnings if notice.code in CONTRARY]:
        return f" The data now put the decision in doubt ({', '.join(contrary)})."
    rough = target_verdict(status).approximate or any(
        c.approximate and c.limit for c in status.comparisons
    )
    return " This is approximate." * rough
