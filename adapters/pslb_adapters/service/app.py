"""The routes, their guard and their error answers, as one ASGI application."""

from collections.abc import Awaitable, Callable, Sequence

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from pslb_stream import EventError, PslbError, StateError

from ..errors import Conflict
from ..runtime.files import Files
from ..runtime.running import RunningExperiments
from ..runtime.snapshot import ProcessHealth
from .answers import Refusal, refuse
from .control_routes import control_routes
from .guard import Access, Guard
from .ofrep import ofrep_routes
from .read_routes import Directory, read_routes
from .write_routes import write_routes

Endpoint = Callable[[Request], Awaitable[Response]]

_EXPLAINED = (Refusal, PslbError, HTTPException)


def build_app(
    directory: Directory, process: Callable[[], ProcessHealth], access: Access, files: Files
) -> ASGIApp:
    """Return the application. That of a scale-out worker only shows its experiments."""
    busy: list[Route] = []
    if isinstance(directory, RunningExperiments):
        busy = write_routes(directory)
        writing = [*busy, *ofrep_routes(directory), *control_routes(directory, files)]
    else:
        writing = [Route("/{path:path}", _read_only, methods=["POST", "PUT", "PATCH"])]
    health, *reading = read_routes(directory, process)  # Routes are tried in turn: busy ones first.
    app = Starlette(
        routes=[health, *writing, *reading],
        exception_handlers=dict.fromkeys(_EXPLAINED, _explain),
    )
    app.router.redirect_slashes = False
    return Guard(_with_shortcuts(app, busy), access)


def _with_shortcuts(app: ASGIApp, routes: Sequence[Route]) -> ASGIApp:
    """Return `app`, with a direct way to its routes of the form POST /v1/experiments/{name}/ACTION.

    Every visitor calls these, and Starlette's layers would add some 5% to the cost of each call.
    """
    endpoints = {
        route.path.removeprefix("/v1/experiments/{name}/"): route.endpoint for route in routes
    }

    async def respond(endpoint: Endpoint, request: Request, send: Send) -> None:
        try:
            response = await endpoint(request)
        except _EXPLAINED as error:
            response = await _explain(request, error)
        await response(request.scope, request.receive, send)

    def dispatch(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        if scope["method"] == "POST":
            match scope["path"].split("/"):
                case ["", "v1", "experiments", name, action] if name and action in endpoints:
                    scope["path_params"] = {"name": name}
                    return respond(endpoints[action], Request(scope, receive), send)
        return app(scope, receive, send)

    return dispatch


async def _read_only(_: Request) -> Response:
    return refuse(
        409,
        "read_only",
        "A scale-out worker takes events from Kafka, and experiments from its files.",
    )


async def _explain(_: Request, error: Exception) -> Response:
    """Turn an error that a route has raised into its response."""
    if isinstance(error, Refusal):
        return refuse(error.status, error.code, str(error))
    if isinstance(error, EventError):
        return refuse(400, error.cause, str(error))
    if isinstance(error, HTTPException):
        response = refuse(
            error.status_code, "no_route", f"{error.detail}. /openapi.json lists the routes."
        )
        response.headers.update(error.headers or {})
        return response
    if isinstance(error, StateError):
        return refuse(503, "state_unavailable", str(error))
    if isinstance(error, Conflict):
        return refuse(409, "conflict", str(error))
    return refuse(400, "invalid_body", str(error))
