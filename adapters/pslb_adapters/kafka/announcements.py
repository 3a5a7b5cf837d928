"""What goes to the output topic."""

import zlib
from typing import Any

import msgspec
from msgspec.structs import asdict

from pslb_stream import Status

from ..ingest.counters import Counters
from .clients import Outgoing


def announcements(topic: str, status: Status, counters: Counters) -> list[Outgoing]:
    """Return the messages for all that has not been announced, and one with the allocation.

    A message that is sent twice has the same `id` both times.
    """
    name, messages = status.experiment, []
    phase = f"{status.phase}:" if status.phase > 1 else ""

    def add(kind: str, number: int | str, body: dict[str, Any]) -> None:
        head = {"type": kind, "experiment": name, "id": f"{name}/{kind}/{phase}{number}"}
        messages.append(Outgoing(topic, msgspec.json.encode(head | body), name.encode()))

    first = status.changepoint_count - len(status.changepoints) + 1
    for number, point in enumerate(status.changepoints, first):
        if number > counters.announced_changes:
            add("changepoint", number, asdict(point))
    if status.decision is not None and not counters.announced_decision:
        winners = {regime.id: regime.winner for regime in status.regimes if regime.winner}
        about = {"summary": status.summary, "regimes": winners, "conclusion": status.conclusion}
        add("decision", 1, asdict(status.decision) | about)
    holds = counters.announced_holds
    if status.held != counters.announced_held:
        holds += 1
        add("hold", holds, {"held": status.held, "summary": status.summary})
    advice = status.recommendation
    if (advice.action, advice.arm) != counters.announced_action:
        body = asdict(advice) | {"comparisons": status.comparisons, "conclusion": status.conclusion}
        add("recommendation", counters.announced_actions + 1, body)
    add("allocation", _allocation_number(status, holds), _allocation(status))
    return messages


def mark_announced(status: Status, counters: Counters) -> None:
    """Remember that the messages for this status have been sent."""
    counters.announced_changes = status.changepoint_count
    counters.announced_decision |= status.decision is not None
    counters.announced_holds += status.held != counters.announced_held
    counters.announced_held = status.held
    action = status.recommendation.action, status.recommendation.arm
    counters.announced_actions += action != counters.announced_action
    counters.announced_action = action


def _allocation(status: Status) -> dict[str, Any]:
    long_run, advice = status.verdicts.long_run, status.recommendation
    return {
        "events": status.events,
        "allocation": {arm.name: arm.allocation for arm in status.arms},
        "decision": status.decision,
        "safe_gap": long_run.safe_gap,
        "safe_arm": long_run.safe_arm,
        "held": status.held,
        "recommendation": {"action": advice.action, "arm": advice.arm},
        "conclusion": status.conclusion,
        "plan": status.plan,
        **{key: getattr(status, key) for key in ("state", "exposure", "serve", "dropped", "phase")},
    }


def _allocation_number(status: Status, holds: int) -> str:
    """Return the end of an allocation's id. A hold or the steering can change with no new event."""
    number = f"{status.events}.{holds}" if holds else str(status.events)
    steering = status.state, status.exposure, status.serve, status.dropped
    if steering != ("running", 1, None, ()):
        number += f"-{zlib.crc32(msgspec.json.encode(steering)):x}"
    return number
