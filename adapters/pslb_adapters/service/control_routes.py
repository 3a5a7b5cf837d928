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
    async def result(name: str, status: int = 200) -> Response:
        view = await running.view(name)
        assert view is not None
        return answer(entry_of(view[0]), status)

    async def put(request: Request) -> Response:
        name, data = request.path_params["name"], await read_body(request, dict[str, Any])
        if data.setdefault("name", name) != name:
            raise Refusal(400, "invalid_body", "The name in the body is not that in the address.")
        definition = files.with_flags(Definition.from_dict(data))
        afresh = request.query_params.get("new_phase") in ("true", "1")
        new = await running.apply(
            lambda: running.catalog.define(definition, running.clock(), "api", afresh)
        )
        return await result(name, 201 if new else 200)

    async def patch(request: Request) -> Response:
        name, change = request.path_params["name"], await read_body(request, Change)

        def apply() -> None:
            if (live := running.catalog.find(name)) is None:
                raise unknown_experiment(name)
            running.catalog.change(live, change, running.clock())

        await running.apply(apply)
        return await result(name)

    path = "/v1/experiments/{name}"
    return [Route(path, put, methods=["PUT"]), Route(path, patch, methods=["PATCH"])]
