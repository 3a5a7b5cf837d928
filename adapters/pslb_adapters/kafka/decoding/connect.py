"""The envelopes of Kafka Connect and Debezium."""

import base64
from datetime import date, timedelta
from typing import Any

from pslb_stream import EventError

DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
# Create, read in a snapshot, update, delete, truncate and message.
_OPERATIONS = ("c", "r", "u", "d", "t", "m")
_NESTED = ("struct", "array")
_MOST_SCALE = 300


def decimal_value(unscaled: bytes, scale: Any) -> float:
    """Return the number with these digits, as a big-endian integer, and `scale` decimal places."""
    number = int.from_bytes(unscaled, signed=True)
    places = int(scale)
    if abs(places) > _MOST_SCALE:
        raise ValueError("the scale is too large")
    value: float = number * 10**-places if places <= 0 else number / 10**places
    return value


def is_wrapped(body: dict[str, Any]) -> bool:
    """Return whether this is a schema and a payload, as the JSON converter writes by default."""
    return len(body) == 2 and "payload" in body and "schema" in body


def is_change(body: dict[str, Any]) -> bool:
    """Return whether this is one of Debezium's changes to a row."""
    return body.get("op") in _OPERATIONS and ("after" in body or "source" in body)


def payload_of(body: dict[str, Any]) -> Any:
    """Return a wrapped message's payload, with its decimals and dates as JSON would have them."""
    try:
        return _decode_logical_types(body["payload"], body["schema"])
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise EventError(
            "malformed", f"The payload does not fit its schema: {type(error).__name__}."
        ) from None


def _decode_logical_types(value: Any, schema: Any) -> Any:
    """Turn decimals from base64 into numbers, and dates from counts of days into text."""
    if value is None or type(schema) is not dict:
        return value
    name = schema.get("name")
    if name == _DECIMAL and type(value) is str:
        return decimal_value(base64.b64decode(value, validate=True), schema["parameters"]["scale"])
    if name == _VARIABLE_DECIMAL:
        return decimal_value(base64.b64decode(value["value"], validate=True), value["scale"])
    if name in DATES and type(value) is int:
        return (date(1970, 1, 1) + timedelta(value)).isoformat()
    if type(value) is list:
        return [_decode_logical_types(item, schema.get("items")) for item in value]
    if type(value) is dict:
        for field in schema.get("fields", ()):
            if (key := field["field"]) in value and ("name" in field or field["type"] in _NESTED):
                value[key] = _decode_logical_types(value[key], field)
    return value
