"""Who may call the service."""

import hmac
import ipaddress
import re
from dataclasses import dataclass, field
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .answers import refuse

# These hold no data. The page asks for the token before it fetches any.
_OPEN_PATHS = ("/", "/healthz", "/readyz", "/openapi.json")
_CLIENT_PATHS = re.compile(
    r"/ofrep/.*|/v1/experiments/[^/]+/(assign|rewards|events|exposures|outcomes)", re.DOTALL
)


@dataclass(frozen=True)
class Access:
    """Who is let in.

    Attributes:
        tokens: The token of each kind that has one: "full", "client" and "read".
        origins: The sites whose pages may call the clients' routes.
        local_only: Without tokens, whether to keep other sites' pages out. A browser would let
            them post to the loopback address, or read from it under a name of their own.
    """

    tokens: dict[str, str] = field(default_factory=dict, repr=False)
    origins: tuple[str, ...] = ()
    local_only: bool = True


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Guard:
    """ASGI middleware that refuses the requests that `Access` does not allow.

    It leaves the caller's kind of token in the scope, under "access".
    """

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access
        self._with_cors = CORSMiddleware(
            self._guarded,
            allow_origins=access.origins,
            allow_methods=["POST"],
            allow_headers=["authorization", "x-api-key", "if-none-match"],
            expose_headers=["etag"],
            max_age=7200,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] in _OPEN_PATHS or scope["path"].startswith("/static/"):
            await self._app(scope, receive, send)
        elif self._access.origins and _CLIENT_PATHS.fullmatch(scope["path"]):
            await self._with_cors(scope, receive, send)
        else:
            await self._guarded(scope, receive, send)

    async def _guarded(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._refusal(scope) or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        # Starlette's `Headers` would search the list for each name. Of repeats, the first counts.
        headers = dict(reversed(scope["headers"]))
        if self._access.tokens:
            scope["access"] = self._kind_of_token(headers)
            return _refusal_by_token(scope["access"], scope)
        scope["access"] = "full"
        if not self._access.local_only or self._is_local(scope, headers):
            return None
        return refuse(
            403,
            "forbidden",
            "Without a token, the service answers only local programs, its own page and those of "
            "--cors-origin. Set PSLB_TOKEN, or pass --no-auth.",
        )

    def _kind_of_token(self, headers: dict[bytes, bytes]) -> str | None:
        scheme, _, bearer = headers.get(b"authorization", b"").partition(b" ")
        given = bearer if scheme.lower() == b"bearer" else headers.get(b"x-api-key", b"")
        for kind, token in self._access.tokens.items():
            if hmac.compare_digest(given, token.encode()):
                return kind
        return None

    def _is_local(self, scope: Scope, headers: dict[bytes, bytes]) -> bool:
        """Return whether a local program, our own page or an invited site's page is calling."""
        host = headers.get(b"host", b"localhost").decode("latin-1")
        if not _names_loopback(host):
            return False
        if b"origin" not in headers:
            return True
        origin = headers[b"origin"].decode("latin-1")
        is_invited = origin in self._access.origins and _is_client_request(scope)
        return is_invited or origin == f"http://{host}"


def _refusal_by_token(kind: str | None, scope: Scope) -> Response | None:
    if kind is None:
        refusal = refuse(401, "unauthorized", "Send the header `Authorization: Bearer TOKEN`.")
        refusal.headers["www-authenticate"] = "Bearer"
        return refusal
    if scope["path"] == "/v1/access":
        return None
    if kind == "read" and scope["method"] not in ("GET", "HEAD"):
        return refuse(403, "forbidden", "This token can only read.")
    if kind == "client" and not _is_client_request(scope):
        return refuse(403, "forbidden", "This token can only assign and report.")
    return None


def _is_client_request(scope: Scope) -> bool:
    return scope["method"] == "POST" and _CLIENT_PATHS.fullmatch(scope["path"]) is not None


@lru_cache(maxsize=16)
def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
