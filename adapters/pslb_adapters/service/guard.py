"""Who may call the service."""

import hmac
import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .answers import refuse

# These hold no data. The page asks for the token before it fetches any.
_OPEN = ("/", "/healthz", "/readyz", "/openapi.json")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Guard:
    """Checks the bearer token if there is one.

    With `local_only` it instead keeps web pages out, which a browser would otherwise let post to
    the loopback address, or read from it under a name of their own.
    """

    def __init__(self, app: ASGIApp, token: str | None, local_only: bool) -> None:
        self._app, self._token, self._local_only = app, token, local_only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        guarded = (
            scope["type"] == "http"
            and scope["path"] not in _OPEN
            and not scope["path"].startswith("/static/")
        )
        refusal = self._check(Headers(scope=scope)) if guarded else None
        await (refusal or self._app)(scope, receive, send)

    def _check(self, headers: Headers) -> Response | None:
        if self._token is not None:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if scheme.lower() == "bearer" and hmac.compare_digest(
                given.encode("latin-1"), self._token.encode()
            ):
                return None
            refusal = refuse(401, "unauthorized", "Send the header `Authorization: Bearer TOKEN`.")
            refusal.headers["www-authenticate"] = "Bearer"
            return refusal
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        if self._local_only and not (_names_loopback(host) and origin in (None, f"http://{host}")):
            return refuse(
                403,
                "forbidden",
                "Without a token, the service answers only local programs and its own page. "
                "Set PSLB_TOKEN, or pass --no-auth.",
            )
        return None


@lru_cache(maxsize=16)
def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
