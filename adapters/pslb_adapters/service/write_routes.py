"""The routes by which an application asks for arms and sends its data."""

from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..ingest.validation import read_key
from ..runtime.experiment import LiveExperiment
from ..runtime.running import RunningExperiments
from .answers import MAX_BATCH, Refusal, answer, read_body, unknown_experiment

T = TypeVar("T")


class AssignBody(msgspec.Struct, forbid_unknown_fields=True):
    """The body of `assign`. Without a unit, each call is a new assignment."""

    unit: str | int | None = None


class RewardBody(msgspec.Struct, forbid_unknown_fields=True):
    """The body of `rewards`, which names its assignment by its id or by its unit."""

    reward: Any
    assignment_id: str | None = None
    id: str | int | None = None
    metric: str | None = None
    unit: str | int | None = None


def write_routes(running: RunningExperiments) -> list[Route]:
    """Return those routes. Each answers only once its change is on disk."""

    async def change(request: Request, action: Callable[[LiveExperiment, float], T]) -> T:
        name = request.path_params["name"]

        def act() -> T:
            if (live := running.experiments.get(name)) is None:
                raise unknown_experiment(name, name in running.archived())
            return action(live, running.clock())

        return await running.apply(act)

    async def assign(request: Request) -> Response:
        unit = _unit(await read_body(request, AssignBody, b"{}"))
        assignment = await change(request, lambda live, now: live.assign(unit, now))
        return answer(assignment._asdict())

    async def rewards(request: Request) -> Response:
        body = await read_body(request, RewardBody)
        if (body.assignment_id is None) == (body.unit is None):
            raise Refusal(400, "invalid_body", "Give either assignment_id or unit.")

        reward_id = None if body.id is None else read_key(body.id, "id")

        def record(live: LiveExperiment, now: float) -> str:
            target = live.find(body.assignment_id, _unit(body))
            if target is None:
                raise Refusal(404, "unknown_assignment", "This experiment made no such assignment.")
            return live.reward(target, body.reward, now, reward_id, body.metric)

        return answer({"status": await change(request, record)})

    def batch(ingest: Callable[[LiveExperiment, list[Any], float], Any]) -> Callable[..., Any]:
        async def route(request: Request) -> Response:
            records = await _batch(request)
            return answer(await change(request, lambda live, now: ingest(live, records, now)))

        return route

    routes = {
        "assign": assign,
        "rewards": rewards,
        "events": batch(LiveExperiment.ingest),
        "exposures": batch(LiveExperiment.ingest_exposures),
        "outcomes": batch(LiveExperiment.ingest_outcomes),
        "totals": batch(LiveExperiment.ingest_totals),
    }
    return [
        Route(f"/v1/experiments/{{name}}/{end}", route, methods=["POST"])
        for end, route in routes.items()
    ]


async def _batch(request: Request) -> list[Any]:
    records = await read_body(request, list[Any])
    if len(records) > MAX_BATCH:
        raise Refusal(413, "too_large", f"A batch may hold at most {MAX_BATCH:,} items.")
    return records


def _unit(body: AssignBody | RewardBody) -> str | None:
    return None if body.unit is None else read_key(body.unit, "unit")
