"""Remembering the ids of recent events, at eight bytes each."""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

MAX_IDS = 1_000_000
_FRESH = 4096


def id_hash(text: str) -> int:
    """With two million ids remembered, a new one is mistaken for a repeat once in 10^13 events."""
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little")


def pack(hashes: "array[int]") -> bytes:
    return np.frombuffer(hashes, np.uint64).astype("<u8").tobytes()


def unpack(data: bytes) -> "array[int]":
    return array("Q", np.frombuffer(data, "<u8").astype(np.uint64).tobytes())


class RecentIds:
    """Holds at least the latest `capacity` ids, and at most about twice as many."""

    def __init__(self, capacity: int, saved: Sequence[bytes] = (b"", b"", b"")) -> None:
        fresh, self._young, self._old = map(unpack, saved)
        self._capacity, self._fresh = capacity, set(fresh)

    def dump(self) -> list[bytes]:
        return [pack(part) for part in (array("Q", sorted(self._fresh)), self._young, self._old)]

    def add(self, value: int) -> bool:
        """False if the id is already known."""
        if value in self._fresh:
            return False
        for known in (self._young, self._old):
            place = bisect_left(known, value)
            if place < len(known) and known[place] == value:
                return False
        self._fresh.add(value)
        if len(self._fresh) >= min(_FRESH, self._capacity):
            self.extend(array("Q", self._fresh))
            self._fresh = set()
        return True

    def extend(self, values: "array[int]") -> None:
        """Add many ids that are known to be new."""
        self._young += array("Q", np.sort(values).tobytes())
        np.frombuffer(self._young, np.uint64).sort(kind="stable")  # Merges two sorted runs.
        if len(self._young) >= self._capacity:
            self._young, self._old = array("Q"), self._young
