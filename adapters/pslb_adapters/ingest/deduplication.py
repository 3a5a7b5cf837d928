"""Remembering the ids of recent events, at eight bytes each."""

from collections.abc import Iterable, Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]

MAX_IDS = 1_000_000
# An event with a reward takes a second place, for its id together with that reward.
PLACES = 2
_FRESH = 8192


def unpack(data: bytes) -> Hashes:
    return np.frombuffer(data, "<u8")


def hash_ids(ids: Iterable[str]) -> Hashes:
    """With two million ids remembered, a new one is mistaken for a repeat once in 10^13 events."""
    return unpack(b"".join([blake2b(text.encode(), digest_size=8).digest() for text in ids]))


class RecentIds:
    """Holds at least the latest `capacity` ids, and at most about twice as many.

    New ids gather in a set, move to a sorted array, and are dropped an array at a time. When that
    happens depends only on the sequence of ids, and not on its batches.
    """

    def __init__(self, capacity: int, saved: Sequence[bytes] = (b"", b"", b"")) -> None:
        fresh, self._young, self._old = map(unpack, saved)
        self._capacity, self._fresh = capacity, set(fresh.tolist())

    def widen(self, capacity: int) -> None:
        self._capacity = max(self._capacity, capacity)

    def dump(self) -> list[bytes]:
        fresh = np.array(sorted(self._fresh), "<u8")
        return [part.tobytes() for part in (fresh, self._young, self._old)]

    def add(self, hashes: Hashes) -> list[bool]:
        """For each, whether it was new."""
        answers: list[bool] = []
        limit = min(_FRESH, self._capacity)
        while len(answers) < len(hashes):
            fresh, part = self._fresh, hashes[len(answers) :][: limit - len(self._fresh)]
            for value, stored in zip(part.tolist(), self._stored(part), strict=True):
                answers.append(is_new := not stored and value not in fresh)
                if is_new:
                    fresh.add(value)
            if len(fresh) == limit:
                self._retire()
        return answers

    def _stored(self, hashes: Hashes) -> list[bool]:
        order, found = np.argsort(hashes), np.zeros(len(hashes), bool)
        wanted = hashes[order]  # Searching in order stays in the processor's cache.
        for known in (self._young, self._old):
            if len(known):
                found[order] |= known.take(known.searchsorted(wanted), mode="clip") == wanted
        flags: list[bool] = found.tolist()
        return flags

    def _retire(self) -> None:
        fresh, self._fresh = np.sort(np.array(list(self._fresh), "<u8")), set()
        self._young = np.insert(self._young, self._young.searchsorted(fresh), fresh)
        if len(self._young) >= self._capacity:
            self._young, self._old = unpack(b""), self._young
