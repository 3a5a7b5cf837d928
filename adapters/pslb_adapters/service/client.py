"""Calling a running service."""

import os
from contextlib import suppress
from http.client import HTTPException
from typing import Any, TypeVar
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

import msgspec

from pslb_stream import Status

from ..errors import InputError

T = TypeVar("T")

_REMEDIES = {401: "Set PSLB_TOKEN to its token.", 404: "Check the address and the name."}


class Unreachable(InputError):
    """The service does not answer, or has a fault of its own, so a later call may succeed."""


class _Listed(msgspec.Struct):
    name: str


def fetch_statuses(url: str, name: str | None, phase: int | None = None) -> list[Status]:
    """Return the status of the named experiment, or of each one."""
    names = [name] if name else [entry.name for entry in call(url, "", list[_Listed])]
    query = "" if phase is None else f"?phase={phase}"
    return [call(url, path_of(each) + query, Status) for each in names]


def has_experiment(url: str, word: str) -> bool:
    """Return whether a word that might also be a host is an experiment there."""
    if ":" in word or "/" in word or word == "localhost":
        return False
    try:
        call(url, path_of(word), Status)
    except InputError:
        return False
    return True


def path_of(name: str) -> str:
    """Return an experiment's path, for `call`."""
    return f"/{quote(name, safe='')}"


def call(service: str, path: str, kind: type[T], method: str = "GET", body: Any = None) -> T:
    """Send a request for a path below /v1/experiments, and return the answer as `kind`.

    The token comes from the environment. Every failure is an `InputError` with a remedy.
    """
    address = service if "://" in service else f"http://{service}"
    url = f"{address.rstrip('/')}/v1/experiments{path}"
    if not url.startswith(("http://", "https://")):
        raise InputError(f"{service} is not an http or https address.")
    try:
        request = Request(url, None if body is None else msgspec.json.encode(body), method=method)
        token = os.environ.get("PSLB_TOKEN") or os.environ.get("PSLB_READ_TOKEN", "")
        if token.strip():
            request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")
        with urlopen(request, timeout=30) as response:
            return msgspec.json.decode(response.read(), type=kind)
    except HTTPError as error:
        raise _explained(url, error) from None
    except msgspec.DecodeError:
        raise InputError(f"{url} does not answer like a pslb service.") from None
    except (OSError, ValueError, HTTPException) as error:
        reason = getattr(error, "reason", type(error).__name__)
        raise Unreachable(
            f"Cannot reach {url} ({reason}). Is `pslb serve` running there?"
        ) from None


def _explained(url: str, error: HTTPError) -> InputError:
    sentences = [f"{url} answered {error.code} {error.reason}."]
    with error, suppress(msgspec.DecodeError, KeyError, OSError):
        body = msgspec.json.decode(error.read(20_000), type=dict[str, Any])
        sentences.append(str(body["message"]))
    if error.code in _REMEDIES:
        sentences.append(_REMEDIES[error.code])
    kind = Unreachable if error.code >= 500 else InputError
    return kind(" ".join(sentences))
