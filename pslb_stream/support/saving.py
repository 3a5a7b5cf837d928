"""The saved form of an engine: versioned JSON with a checksum. docs/state.md gives the format."""

import base64
import hashlib
from typing import Any, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..errors import StateError

FORMAT = 3


def stored(**attributes: str) -> dict[str, str]:
    """Pair each stored key with its attribute, as in `stored(events="_events_seen")`."""
    return attributes


class Stateful:
    """A part of the engine that changes with the stream, and so is saved with it.

    `saved` maps each stored key to the attribute that holds its value. A key is part of the
    format and never changes, while its attribute may be renamed freely. Keys under `added` came
    in a later format, and their attributes keep their starting values if a state lacks them.
    An attribute holds plain values, an array, a struct, another part, or a fixed list of parts.
    """

    saved: ClassVar[dict[str, str]] = {}
    added: ClassVar[dict[str, str]] = {}

    def dump(self) -> dict[str, Any]:
        """Return the state as JSON values, by stored key."""
        attributes = self.saved | self.added
        return {key: _encode(getattr(self, name)) for key, name in attributes.items()}

    def load(self, state: dict[str, Any]) -> None:
        """Take over a state that `dump` gave, in this release or an earlier one."""
        present = {key: name for key, name in self.added.items() if key in state}
        for key, name in (self.saved | present).items():
            current, value = getattr(self, name), state[key]
            if isinstance(current, Stateful):
                current.load(value)
            elif isinstance(current, np.ndarray):
                setattr(self, name, decode_array(value, current.dtype))
            elif isinstance(current, msgspec.Struct):
                setattr(self, name, msgspec.convert(value, type(current)))
            elif _is_list_of_parts(current):
                for part, saved in zip(current, value, strict=True):
                    part.load(saved)
            else:
                setattr(self, name, value)


def _is_list_of_parts(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _encode(value: Any) -> Any:
    if _is_list_of_parts(value):
        return [part.dump() for part in value]
    if isinstance(value, Stateful):
        return value.dump()
    return encode_array(value) if isinstance(value, np.ndarray) else value


def encode_array(array: NDArray[Any]) -> dict[str, Any]:
    """Return an array as JSON values that keep every bit, on any machine."""
    kind = "<f8" if array.dtype.kind == "f" else "<i4"
    data = base64.b64encode(array.astype(kind).tobytes()).decode()
    return {"type": kind, "shape": array.shape, "data": data}


def decode_array(encoded: dict[str, Any], dtype: Any = float) -> NDArray[Any]:
    """Return the array that `encode_array` was given."""
    flat = np.frombuffer(base64.b64decode(encoded["data"]), encoded["type"])
    return flat.astype(dtype).reshape(encoded["shape"])


class _FormatHeader(msgspec.Struct):
    """The one key that every format will have."""

    format: int


class _SealedState(_FormatHeader):
    sha256: str
    state: msgspec.Raw


def seal(state: dict[str, Any]) -> bytes:
    """Return a state as bytes, with the number of the format and a checksum."""
    body = msgspec.json.encode(state)
    digest = hashlib.sha256(body).hexdigest()
    return msgspec.json.encode(_SealedState(FORMAT, digest, msgspec.Raw(body)))


def unseal(data: bytes) -> dict[str, Any]:
    """Return the state that was sealed, or raise `StateError` if it is damaged or too new."""
    try:
        version = msgspec.json.decode(data, type=_FormatHeader).format
        if not 1 <= version <= FORMAT:
            raise StateError(
                f"The saved state has format {version}, and this release reads up to "
                f"{FORMAT}. Upgrade pslb."
            )
        sealed = msgspec.json.decode(data, type=_SealedState)
    except (msgspec.DecodeError, UnicodeDecodeError, TypeError) as error:
        raise StateError(f"The saved state is damaged, or is not pslb's: {error}.") from None
    if hashlib.sha256(sealed.state).hexdigest() != sealed.sha256:
        raise StateError("The saved state is damaged: its checksum is wrong. Use a backup.")
    state: dict[str, Any] = msgspec.json.decode(sealed.state)
    return state
