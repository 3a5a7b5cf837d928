"""The routes by which a person creates and steers an experiment."""

from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..runtime.definition import Definition
from ..runtime.files import Files
from ..runtime.lifecycle_state import Change
from ..runtime.running import RunningExperiments
from .answers import Refusal, answer, read_body, unknown_experiment
from .read_routes import entry_of


def control_routes(running: RunningExperiments, files: Files) -> list[Route]:
    """Return the routes that create, change and steer an experiment."""

    async def summary(name: str, status: int = 200) -> Response:
        view = await running.view(name)
        assert view is not None
        return answer(entry_of(view[0]), status)

    async def put(request: Request) -> Response:
        name, data = request.path_params["name"], await read_body(request, dict[str, Any])
        if data.setdefault("name", name) != name:
            raise Refusal(400, "invalid_body", "The name in the body is not that in the address.")
        definition = files.with_flags(Definition.from_dict(data))
        new_phase = request.query_params.get("new_phase") in ("true", "1")
        is_new = await running.define(definition, new_phase)
        return await summary(name, 201 if is_new else 200)

    async def patch(request: Request) -> Response:
        name, change = request.path_params["name"], await read_body(request, Change)
        if not await running.steer(name, change):
            raise unknown_experiment(name)
        return await summary(name)

    path = "/v1/experiments/{name}"
    return [Route(path, put, methods=["PUT"]), Route(path, patch, methods=["PATCH"])]
