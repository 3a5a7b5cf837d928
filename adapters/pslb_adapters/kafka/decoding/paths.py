"""Finding a value in a message, and choosing messages by their values."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from ...errors import InputError

_KEY = "@key"
_HEADER = "@header."


def is_path(key: str) -> bool:
    """Return whether a field lies anywhere but at the top of the message's value."""
    return "." in key or key == _KEY


def find(path: str, body: Any, record: Any) -> Any:
    """Return the value at a path such as data.items.0.arm, or None if there is none.

    A key that itself has dots in it goes before a nested one.
    """
    if type(body) is dict and path in body:
        return body[path]
    if path == _KEY:
        return _text(record.key)
    if path.startswith(_HEADER):
        return _text(dict(record.headers).get(path.removeprefix(_HEADER)))
    while body is not None and path:
        if type(body) is str:  # An outbox table keeps its JSON as text.
            body = parse_json(body)
        if type(body) is dict and path in body:
            return body[path]
        step, _, path = path.partition(".")
        if type(body) is list and step.isdecimal() and len(step) < 9:
            body = body[int(step)] if int(step) < len(body) else None
        else:
            body = body.get(step) if type(body) is dict else None
    return body


class _Test(NamedTuple):
    """The texts that the value at one path may and may not be. With neither, it must exist."""

    wanted: set[str]
    unwanted: set[str]


class Filter:
    """The --filter flags: tests such as type=purchase, type!=ping, or a path that needs a value.

    All must pass, except that one is enough of several with = on the same path.

    Attributes:
        reads_values: Whether a message must be decoded to be tested.
        names_operation: Whether the user has chosen which of Debezium's changes count.
    """

    def __init__(self, tests: Iterable[str] = ()) -> None:
        self._tests: dict[str, _Test] = {}
        for test in tests:
            left, equals, value = test.partition("=")
            path = left.removesuffix("!").strip()
            if not path or value.startswith("=") or (not equals and set(test) & set(" <>!")):
                raise InputError(f"--filter takes KEY=VALUE, KEY!=VALUE or KEY, not {test!r}.")
            wanted, unwanted = self._tests.setdefault(path, _Test(set(), set()))
            if equals:
                (unwanted if left.endswith("!") else wanted).add(value.strip())
        self._record_paths = [
            path for path in self._tests if path == _KEY or path.startswith(_HEADER)
        ]
        self._value_paths = [path for path in self._tests if path not in self._record_paths]
        self.reads_values = bool(self._value_paths)
        self.names_operation = bool({"op", "payload.op"} & self._tests.keys())

    def __bool__(self) -> bool:
        return bool(self._tests)

    def admits_record(self, record: Any) -> bool:
        """Try the tests on the key and the headers, which need no decoding."""
        return all(self._passes(path, None, record) for path in self._record_paths)

    def admits(self, body: Any, record: Any) -> bool:
        """Try the tests on a decoded item."""
        return all(self._passes(path, body, record) for path in self._value_paths)

    def _passes(self, path: str, body: Any, record: Any) -> bool:
        wanted, unwanted = self._tests[path]
        value = find(path, body, record)
        if not (wanted or unwanted):
            return value is not None
        text = value if type(value) is str else msgspec.json.encode(value).decode()
        return text not in unwanted and (not wanted or text in wanted)


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode(errors="replace")


def parse_json(text: str) -> Any:
    """Return what the text holds, or None if it is not JSON."""
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return None
