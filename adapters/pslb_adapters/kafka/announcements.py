"""What goes to the output topic."""

import zlib
from typing import Any

import msgspec

from pslb_stream import Status

from ..ingest.counters import Counters
from .clients import Outgoing


def announcements(topic: str, status: Status, counters: Counters) -> list[Outgoing]:
    """The changepoints, decision and holds that have not been announced, and the allocation.

    A message that is sent twice has the same `id` both times.
    """

    def message(kind: str, number: int | str, body: dict[str, Any]) -> Outgoing:
        name, phase = status.experiment, f"{status.phase}:" * (status.phase > 1)
        head = {"type": kind, "experiment": name, "id": f"{name}/{kind}/{phase}{number}"}
        return Outgoing(topic, msgspec.json.encode(head | body), name.encode())

    first = status.changepoint_count - len(status.changepoints) + 1
    messages = [
        message("changepoint", number, msgspec.structs.asdict(point))
        for number, point in enumerate(status.changepoints, first)
        if number > counters.announced_changes
    ]
    if status.decision is not None and not counters.announced_decision:
        body = msgspec.structs.asdict(status.decision)
        winners = {regime.id: regime.winner for regime in status.regimes if regime.winner}
        messages.append(
            message("decision", 1, body | {"summary": status.summary, "regimes": winners})
        )
    if status.held != counters.announced_held:
        body = {"held": status.held, "summary": status.summary}
        messages.append(message("hold", counters.announced_holds + 1, body))
    advice = status.recommendation
    if (advice.action, advice.arm) != counters.announced_action:
        body = msgspec.structs.asdict(advice) | {"comparisons": status.comparisons}
        messages.append(message("recommendation", counters.announced_actions + 1, body))
    allocation = {arm.name: arm.allocation for arm in status.arms}
    body = {"events": status.events, "allocation": allocation, "decision": status.decision}
    long_run = status.verdicts.long_run
    body |= {"safe_gap": long_run.safe_gap, "safe_arm": long_run.safe_arm, "held": status.held}
    body |= {"recommendation": {"action": advice.action, "arm": advice.arm}}
    body |= {
        key: getattr(status, key) for key in ("state", "exposure", "serve", "dropped", "phase")
    }
    steering = status.state, status.exposure, status.serve, status.dropped
    steered = (
        ""
        if steering == ("running", 1, None, ())
        else f"-{zlib.crc32(msgspec.json.encode(steering)):x}"
    )
    # A hold can come or go with no new event.
    holds = counters.announced_holds + (status.held != counters.announced_held)
    return [
        *messages,
        message("allocation", f"{status.events}" + f".{holds}" * bool(holds) + steered, body),
    ]


def mark_announced(status: Status, counters: Counters) -> None:
    counters.announced_changes = status.changepoint_count
    counters.announced_decision |= status.decision is not None
    counters.announced_holds += status.held != counters.announced_held
    counters.announced_held = status.held
    action = status.recommendation.action, status.recommendation.arm
    counters.announced_actions += action != counters.announced_action
    counters.announced_action = action
