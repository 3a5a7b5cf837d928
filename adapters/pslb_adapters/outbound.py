"""HTTP requests to addresses that the operator has configured."""

import base64
from http.client import HTTPException
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from .errors import InputError

_MOST_BYTES = 4 << 20


class Reply(NamedTuple):
    """An HTTP answer. If none came, `status` is 0 and `body` says why."""

    status: int
    body: bytes

    def describe(self) -> str:
        """Say how the request fared, without quoting a server's body."""
        return f"HTTP {self.status}" if self.status else self.body.decode()


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the request's credentials somewhere else."""

    def redirect_request(self, *_: object) -> None:
        return None


def basic_login(user: str, password: str) -> str:
    """Return the value of an Authorization header."""
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def check_address(url: str, what: str) -> None:
    """Refuse all but a plain http or https address. It may be a secret, so it is not quoted."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not (usable and url.isascii() and url.isprintable() and " " not in url) or parts.username:
        raise InputError(f"{what} is not a plain http or https address.")


def fetch(request: Request, timeout: float) -> Reply:
    """Send a request and return the reply, whatever its status. A failure raises nothing."""
    request.add_header("user-agent", "pslb")
    try:
        try:
            response = build_opener(_NoRedirects).open(request, timeout=timeout)
        except HTTPError as error:
            response = error
        with response:
            return Reply(int(response.status), response.read(_MOST_BYTES))
    except (OSError, ValueError, HTTPException) as error:
        return Reply(0, str(getattr(error, "reason", error)).encode())
