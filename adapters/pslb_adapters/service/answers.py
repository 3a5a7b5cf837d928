"""Reading request bodies and writing JSON answers."""

from typing import Any, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response

T = TypeVar("T")

MAX_BODY = 4 << 20
MAX_BATCH = 10_000


class Refusal(Exception):
    """Raised in a route to end its request with an HTTP status, an error code and a message."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


def answer(body: Any, status: int = 200) -> Response:
    """Return a JSON response."""
    return Response(msgspec.json.encode(body), status, media_type="application/json")


def refuse(status: int, code: str, message: str) -> Response:
    """Return an error response, in the one form that all of them have."""
    return answer({"error": code, "message": message}, status)


async def read_body(request: Request, kind: type[T], empty: bytes = b"") -> T:
    """Return the JSON body as `kind`, or raise a `Refusal`. An empty body counts as `empty`."""
    body = bytearray()
    more = True
    while more:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Refusal(400, "malformed", "The connection closed before the body ended.")
        body += message.get("body", b"")
        more = message.get("more_body", False)
        if len(body) > MAX_BODY:
            raise Refusal(413, "too_large", "The body is over 4 MB. Send smaller batches.")
    try:
        return msgspec.json.decode(body or empty, type=kind)
    except msgspec.ValidationError as error:
        raise Refusal(400, "invalid_body", f"The body does not fit this route: {error}.") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refusal(400, "malformed", f"The body is not valid JSON: {error}.") from None


def unknown_experiment(name: str, archived: bool = False) -> Refusal:
    if archived:
        return Refusal(404, "unknown_experiment", f"{name!r:.80} is archived, so it has no flag.")
    message = f"No experiment here is called {name!r:.80}. GET /v1/experiments lists them."
    return Refusal(404, "unknown_experiment", message)
