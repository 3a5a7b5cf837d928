"""Avro, read into the values that JSON would give."""

import io
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import msgspec

from pslb_stream import EventError

from .connect import DATES, decimal_value

_JSON_SCALARS = {str, int, float, bool, type(None)}


class AvroReader:
    """Reads the messages of one schema: the last of `schemas`, whose names the others define."""

    def __init__(self, schemas: list[str]) -> None:
        import fastavro

        self._read = fastavro.schemaless_reader
        named: dict[str, Any] = {}
        try:
            for text in schemas:
                self._schema = fastavro.parse_schema(
                    _with_date_types(msgspec.json.decode(text)), named
                )
        except Exception as error:  # fastavro has no one class for these.
            raise EventError("malformed", f"The Avro schema is invalid: {error!s:.200}") from None

    def read(self, data: bytes) -> Any:
        stream = io.BytesIO(data)
        try:
            value = _as_json_value(self._read(stream, self._schema, None))
        except Exception as error:
            problem = type(error).__name__
        else:
            if stream.tell() == len(data):
                return value
            problem = "bytes are left over"
        raise EventError("malformed", f"The message does not fit its Avro schema: {problem}.")


def _with_date_types(schema: Any) -> Any:
    """Give Debezium's dates Avro's own type, or their counts of days would pass for seconds."""
    if type(schema) is list:
        return list(map(_with_date_types, schema))
    if type(schema) is not dict:
        return schema
    marked = {"logicalType": "date"} if schema.get("connect.name") in DATES else {}
    return {key: _with_date_types(value) for key, value in schema.items()} | marked


def _as_json_value(value: Any) -> Any:
    if type(value) is dict:
        # This is how Debezium writes a decimal whose scale varies.
        if value.keys() == {"scale", "value"} and type(value["value"]) is bytes:
            return decimal_value(value["value"], value["scale"])
        return {
            key: v if type(v) in _JSON_SCALARS else _as_json_value(v) for key, v in value.items()
        }
    if type(value) is list:
        return list(map(_as_json_value, value))
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)  # A whole one may be an id.
    if isinstance(value, date | datetime):
        return value.isoformat()
    if type(value) is bytes:
        return value.hex()
    return value if type(value) in _JSON_SCALARS else str(value)
