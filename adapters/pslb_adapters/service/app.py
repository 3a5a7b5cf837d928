"""The routes, their guard and their error answers, as one ASGI application."""

from collections.abc import Callable

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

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


def build_app(
    directory: Directory, process: Callable[[], ProcessHealth], access: Access, files: Files
) -> ASGIApp:
    if isinstance(directory, RunningExperiments):
        writing = [
            *write_routes(directory),
            *ofrep_routes(directory),
            *control_routes(directory, files),
        ]
    else:
        writing = [Route("/{path:path}", _read_only, methods=["POST", "PUT", "PATCH"])]
    health, *reading = read_routes(directory, process)  # Routes are tried in turn: busy ones first.
    handled = (Refusal, PslbError, HTTPException)
    app = Starlette(
        routes=[health, *writing, *reading],
        exception_handlers=dict.fromkeys(handled, _explain),
    )
    app.router.redirect_slashes = False
    return Guard(app, access)


async def _read_only(_: Request) -> Response:
    return refuse(
        409,
        "read_only",
        "A scale-out worker takes events from Kafka, and experiments from its files.",
    )


async def _explain(_: Request, error: Exception) -> Response:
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
    return refuse(
        *((409, "conflict") if isinstance(error, Conflict) else (400, "invalid_body")), str(error)
    )
