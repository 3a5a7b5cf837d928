"""A message's value: bare JSON, or JSON or Avro in Confluent's framing."""

from codecs import BOM_UTF8
from typing import Any
from uuid import UUID

import msgspec

from pslb_stream import EventError

from .registry import SchemaRegistry

_decode = msgspec.json.Decoder().decode
SCHEMA_HEADER = "__value_schema_id"
# A frame names the schema, before the value or in a header: by an id after 0, or a GUID after 1.
_FRAME_SIZES = {b"\0": 5, b"\1": 17}


class PayloadDecoder:
    """Decodes values. `registry` is the address of the schema registry, which Avro needs."""

    def __init__(self, registry: str | None) -> None:
        self._registry = SchemaRegistry(registry) if registry else None

    def read(self, record: Any) -> Any:
        """Return a record's value as JSON would give it, or raise `EventError`."""
        value = record.value
        if value is None:
            raise EventError("tombstone", "The message has no value.")
        frame = (record.headers and dict(record.headers).get(SCHEMA_HEADER)) or b""
        if not frame and value[:1] in _FRAME_SIZES:
            size = _FRAME_SIZES[value[:1]]
            frame, value = value[:size], value[size:]
        framed = frame and len(frame) == _FRAME_SIZES.get(frame[:1])
        if framed and self._registry and (avro := self._registry.reader(_schema_path(frame))):
            return avro.read(value)
        try:
            return _decode(value.removeprefix(BOM_UTF8))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            if framed and not self._registry:
                message = "The message seems to be Avro. Pass --schema-registry URL."
            else:
                message = f"The message is not JSON: {error}."
            raise EventError("malformed", message) from None


def _schema_path(frame: bytes) -> str:
    return f"guids/{UUID(bytes=frame[1:])}" if frame[0] else f"ids/{int.from_bytes(frame[1:])}"
