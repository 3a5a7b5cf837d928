"""OpenFeature's remote evaluation protocol (OFREP 0.3). Each experiment is a string flag."""

from hashlib import blake2b
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from pslb_stream import EventError

from ..ingest.validation import read_key
from ..runtime.running import RunningExperiments
from .answers import Refusal, answer, read_body


def ofrep_routes(running: RunningExperiments) -> list[Route]:
    """Return the routes that evaluate one flag, and all of them."""

    def check_known(key: str | None) -> None:
        if key is not None and key not in running.names:
            raise Refusal(404, "FLAG_NOT_FOUND", "No experiment has this name.")

    def evaluate(key: str | None, unit: str) -> list[dict[str, Any]]:
        check_known(key)  # It may have been archived while the body was read.
        names = list(running.names) if key is None else [key]
        now, bulk = running.clock(), key is None
        given = {name: running.experiments[name].assign(unit, now, bulk) for name in names}
        return [
            {
                "key": name,
                "value": each.arm,
                "variant": each.arm,
                "reason": "STATIC" if each.propensity == 1 else "SPLIT",
                "metadata": {"assignment_id": each.assignment_id, "propensity": each.propensity},
            }
            for name, each in given.items()
        ]

    async def flags(request: Request) -> Response:
        key = request.path_params.get("key")
        try:
            check_known(key)
            unit = await _targeting_key(request)
            results = await running.apply(lambda: evaluate(key, unit))
        except Refusal as refusal:
            error = {"errorCode": refusal.code, "errorDetails": str(refusal)}
            return answer(error if key is None else {"key": key, **error}, refusal.status)
        return _tagged(answer({"flags": results}), request) if key is None else answer(results[0])

    paths = ("/ofrep/v1/evaluate/flags", "/ofrep/v1/evaluate/flags/{key}")
    return [Route(path, flags, methods=["POST"]) for path in paths]


def _tagged(response: Response, request: Request) -> Response:
    """A browser polls for all the flags, and is told when they are as it has them."""
    tag = f'"{blake2b(response.body, digest_size=12).hexdigest()}"'
    known = (
        each.strip().removeprefix("W/")
        for each in request.headers.get("if-none-match", "").split(",")
    )
    response = Response(status_code=304) if tag in known else response
    response.headers["etag"] = tag
    return response


async def _targeting_key(request: Request) -> str:
    try:
        context = (await read_body(request, dict[str, Any], b"{}")).get("context", {})
    except Refusal as refusal:
        raise Refusal(refusal.status, "PARSE_ERROR", str(refusal)) from None
    if not isinstance(context, dict):
        raise Refusal(400, "INVALID_CONTEXT", "The context must be an object.")
    if context.get("targetingKey") in (None, ""):
        raise Refusal(400, "TARGETING_KEY_MISSING", "The context needs a targetingKey.")
    try:
        return read_key(context["targetingKey"], "targetingKey")
    except EventError as error:
        raise Refusal(400, "INVALID_CONTEXT", str(error)) from None
