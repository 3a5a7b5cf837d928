"""The dated parts of an assignment's value, kept in case an earlier message comes later."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec

from .assignments import Assignments


class Part(NamedTuple):
    time: float | None
    id: str | None
    value: float


class Ledger:
    """That of one metric, among the receipts that start with `tag`."""

    def __init__(
        self, assignments: Assignments, tag: str, combine: Callable[[float, float], float]
    ) -> None:
        self._assignments, self._prefix, self._combine = assignments, f"{tag}used ", combine

    def add(self, number: int, part: Part) -> None:
        """Parts with one time and no id stand or fall together, so they are kept as one."""
        key = self._key(part)
        if not self._assignments.sign(number, key, part.value):
            ((_, value),) = self._assignments.receipts(number, key)
            self._assignments.unsign(number, key)
            self._assignments.sign(number, key, self._combine(value, part.value))

    def of(self, number: int) -> list[Part]:
        parts = []
        for key, value in self._assignments.receipts(number, self._prefix):
            time, part_id = msgspec.json.decode(key.removeprefix(self._prefix))
            parts.append(Part(time, part_id, value))
        return parts

    def remove(self, number: int, part: Part) -> None:
        self._assignments.unsign(number, self._key(part))

    def _key(self, part: Part) -> str:
        return self._prefix + msgspec.json.encode(part[:2]).decode()
