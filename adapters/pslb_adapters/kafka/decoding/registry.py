"""A schema registry with Confluent's interface."""

import os
from functools import lru_cache
from typing import TypeVar
from urllib.parse import quote
from urllib.request import Request

import msgspec

from pslb_stream import EventError

from ...outbound import basic_login, fetch
from ..errors import Retry
from .avro import AvroReader

T = TypeVar("T")

_TIMEOUT_SECONDS = 5
_MOST_REFERENCES = 200


class _Reference(msgspec.Struct):
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str = "AVRO"
    references: list[_Reference] | None = None


class _Failure(msgspec.Struct):
    error_code: int


class SchemaRegistry:
    """Fetches and remembers schemas.

    A schema that the registry says it lacks is the message's fault, and raises `EventError`. Any
    other failure raises `Retry`, so that the messages wait.
    """

    def __init__(self, url: str) -> None:
        user, password, token = (
            os.environ.get(f"PSLB_SCHEMA_REGISTRY_{key}", "").strip()
            for key in ("USERNAME", "PASSWORD", "TOKEN")
        )
        login = f"Bearer {token}" if token else user and basic_login(user, password)
        self._url = url.rstrip("/")
        self._headers = {"authorization": login} if login else {}
        self._known = lru_cache(1000)(self._load)

    def reader(self, path: str) -> AvroReader | None:
        """Return a reader for the schema at a path such as ids/7, or None if it is one of JSON."""
        found = self._known(path)
        if isinstance(found, str):
            raise EventError("malformed", found)
        return found

    def _load(self, path: str) -> AvroReader | str | None:
        """Like `reader`, but return the reason why a schema is of no use, so that it is cached."""
        try:
            schema = self._get(f"schemas/{path}")
            if schema.schema_type == "AVRO":
                return AvroReader(self._with_references(schema, set()))
        except EventError as error:
            return str(error)
        if schema.schema_type != "JSON":
            return f"The message is {schema.schema_type:.20}, and pslb reads JSON and Avro."
        return None

    def _with_references(self, schema: _Schema, seen: set[str]) -> list[str]:
        """Return the texts of a schema and of all that it refers to, each after those it needs."""
        texts = []
        for reference in schema.references or ():
            path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
            if path not in seen and len(seen) < _MOST_REFERENCES:
                seen.add(path)
                texts += self._with_references(self._get(f"{path}?deleted=true"), seen)
        return [*texts, schema.schema]

    def _get(self, path: str) -> _Schema:
        reply = fetch(Request(f"{self._url}/{path}", headers=self._headers), _TIMEOUT_SECONDS)
        if reply.status == 200 and (schema := _decode(reply.body, _Schema)):
            return schema
        # A wrong address gives a 404 too, but without one of the registry's own codes.
        failure = _decode(reply.body, _Failure)
        if reply.status == 404 and failure and failure.error_code > 40400:
            raise EventError("malformed", f"The schema registry has no {path}.")
        problem = f"The schema registry did not give {path}: {reply.describe()}."
        if reply.status in (401, 403):
            problem += " Check PSLB_SCHEMA_REGISTRY_USERNAME and _PASSWORD."
        raise Retry(problem)


def _decode(body: bytes, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
