"""The items in a message, out of their envelopes and lists, with their fields at the top."""

from collections.abc import Collection
from dataclasses import astuple
from typing import Any

from pslb_stream import EventError

from ..settings import KafkaSettings
from .connect import is_change, is_wrapped, payload_of
from .paths import find, is_path, parse_json
from .payloads import PayloadDecoder

# The key that marks an item as a change to a row that has counted already. JSON has no such key.
REVISED = None

# A pair as from `enumerate`: the number in its list, from 1, or 0 if it came alone; and the item.
Item = tuple[int, Any]


class Unpacker:
    """Turns a record into flat objects, by the --field and --filter flags.

    `metrics` are the names of all the values that may be read from an item.
    """

    def __init__(self, settings: KafkaSettings, metrics: Collection[str]) -> None:
        self._payloads = PayloadDecoder(settings.schema_registry)
        self._filter = settings.filter
        self._fields = fields = settings.fields
        self._paths = {key: key for key in astuple(fields) if is_path(key)} | settings.metrics
        self._value_keys = [fields.reward, fields.value, fields.sum, "metrics", *metrics]
        self._has_filter = bool(self._filter)

    def items(self, record: Any) -> list[Item]:
        """Return a record's items. There are none in a message that does not concern pslb."""
        if self._has_filter and not self._filter.admits_record(record):
            return []
        if record.value is None and self._filter.reads_values:
            return []
        body = self._payloads.read(record)
        if type(body) is dict and ("op" in body or "payload" in body):
            body = self._unwrap(body, record)
            if body is None:
                return []
        if type(body) is list:
            items = list(enumerate(body, 1))
        elif type(body) is dict and self._fields.arm not in body:
            items = self._items_of_object(body, record)
        else:
            items = [(0, body)]
        if self._has_filter:
            items = [(number, item) for number, item in items if self._filter.admits(item, record)]
        if self._paths:
            for _, item in items:
                self._copy_fields_to_top(item, record)
        return items

    def _items_of_object(self, body: dict[str, Any], record: Any) -> list[Item]:
        """Return the items of the object's list, with its other keys as defaults, or the object."""
        fields = self._fields
        listed = find(fields.events, body, record) if is_path(fields.events) else None
        listed = listed or body.get(fields.events, body.get("totals"))
        if type(listed) is not list or find(fields.arm, body, record) is not None:
            return [(0, body)]
        shared = {key: value for key, value in body.items() if value is not listed}
        list_id = shared.pop(fields.id, None)
        items: list[Item] = []
        for number, item in enumerate(listed, 1):
            numbered = {} if list_id is None else {fields.id: f"{list_id}/{number}"}
            items.append((number, shared | numbered | item if type(item) is dict else item))
        return items

    def _unwrap(self, body: dict[str, Any], record: Any) -> Any:
        """Open Kafka Connect's and Debezium's envelopes. Return None for a change to be skipped.

        The envelopes' own keys stay, so that a path may start at any level.
        """
        if is_wrapped(body):
            payload = payload_of(body)
            if type(payload) is not dict:
                return payload
            body = {"payload": payload} | payload
        return self._changed_row(body, record) if is_change(body) else body

    def _changed_row(self, change: dict[str, Any], record: Any) -> dict[Any, Any] | None:
        """Return the row that a Debezium change writes, or None if it tells nothing new."""
        operation = change["op"]
        after = _row(change.get("after"))
        if after is None or operation not in ("c", "r", "u"):
            return None  # Clearing a row away does not undo its event.
        if type(after) is not dict:
            raise EventError("malformed", "The change has no row under 'after'.")
        row = _with_row(change, after)
        if operation != "u" or self._filter.names_operation:
            return row
        before = _row(change.get("before"))
        old_row = _with_row(change, before) if type(before) is dict else {}
        old_arm, old_values = self._arm_and_values(old_row, record)
        new_arm, new_values = self._arm_and_values(row, record)
        if old_arm is not None and (old_arm, old_values) == (new_arm, new_values):
            return None
        # A row that gets its first reward has not been counted before.
        is_first = old_arm is not None and all(value is None for value in old_values)
        return row if is_first else row | {REVISED: True}

    def _arm_and_values(self, row: dict[Any, Any], record: Any) -> tuple[Any, list[Any]]:
        self._copy_fields_to_top(row, record)
        return row.get(self._fields.arm), [row.get(key) for key in self._value_keys]

    def _copy_fields_to_top(self, item: Any, record: Any) -> None:
        if type(item) is dict:
            for key, path in self._paths.items():
                if (value := find(path, item, record)) is not None:
                    item[key] = value


def _with_row(change: dict[str, Any], row: dict[str, Any]) -> dict[Any, Any]:
    """Return an item that has the row's columns at the top, in `after` and in `payload.after`."""
    change = change | {"after": row}
    return change | {"payload": change} | row | {"op": change["op"], "after": row}


def _row(given: Any) -> Any:
    """Return a change's row, which MongoDB's connector gives as text."""
    return parse_json(given) or given if type(given) is str else given
