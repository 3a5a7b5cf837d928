"""Recognising an id that comes again, and telling a retry from a correction."""

import math
import zlib
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.spec.metrics import Metric

Hashes = NDArray[np.uint64]

# What is remembered with each id: its event's reward, its arm, and a checksum of its other metrics.
_CONTENT = np.dtype([("reward", "<f8"), ("arm", "<i2"), ("metrics", "<u4")])
_Content = tuple[float, int, int]
# State of formats 1 and 2 has ids without their contents.
_UNKNOWN_ARM = -32_768
_UNKNOWN: _Content = (0.0, _UNKNOWN_ARM, 0)
# Ids gather in a dictionary until there are this many, and then move to a sorted array.
_MOST_FRESH = 8192
# A sorted array is merged into the one before it once it has this part of that one's size.
_MERGE_RATIO = 8


class IdConflict(NamedTuple):
    """The arm and reward that an id had at first, and whether its other metrics now differ."""

    arm: int
    reward: float
    metrics_differ: bool


class StoredIds(NamedTuple):
    """Hashes of ids and their contents, as bytes for storing. Older formats have no contents."""

    hashes: bytes = b""
    contents: bytes = b""

    @property
    def size(self) -> int:
        """How many ids there are."""
        return len(self.hashes) // 8

    @property
    def whole_contents(self) -> bytes:
        """Return the contents, with a stand-in for each if they are not known."""
        return self.contents or np.array([_UNKNOWN], _CONTENT).tobytes() * self.size


class _IdArrays(NamedTuple):
    hashes: Hashes
    contents: NDArray[Any]


class Deduplicator:
    """Remembers at least the latest `capacity` ids, at 22 bytes each, with what their events said.

    With two million ids remembered, a new one is mistaken for a repeat once in 10^13 events. When
    old ids are forgotten depends only on the sequence of ids, and not on its batches.

    `journaled` keeps each new id for `take_unsaved`. `marks_rewards` is for state of format 2,
    which kept a second hash, of the id together with any reward but 0, in place of the contents.
    """

    def __init__(
        self, capacity: float = math.inf, journaled: bool = False, marks_rewards: bool = False
    ) -> None:
        self.capacity, self._marks_rewards = capacity, marks_rewards
        self._fresh: dict[int, _Content] = {}
        self._sorted: list[_IdArrays] = []
        self._unsaved: dict[int, _Content] | None = {} if journaled else None

    def repeats(
        self,
        ids: Sequence[str],
        arms: Sequence[int],
        rewards: Sequence[float],
        metrics: Sequence[Sequence[float]] | None = None,
    ) -> dict[int, IdConflict | None]:
        """Remember the new ids, and return the positions of those that were known already.

        A position has an `IdConflict` if its event says something else than the id's first did, and
        that version has not been seen before. Otherwise it has None, for a plain retry.
        """
        checksums = [0] * len(ids) if metrics is None else list(map(_checksum, metrics))
        contents = list(zip(rewards, arms, checksums, strict=True))
        known = self._add(_hash(ids), contents)
        return {
            position: self._conflict(ids[position], first, contents[position])
            for position, first in known.items()
        }

    def seen_rejected(self, ids: Sequence[str]) -> set[int]:
        """Remember the ids of bad events, and return the positions of those that are retries.

        They are kept apart from the others, so that a corrected event can get in with its id.
        """
        return set(self._add(_hash(f"rejected\0{key}" for key in ids), [_UNKNOWN] * len(ids)))

    def take_unsaved(self) -> StoredIds:
        """Return the ids that have been added since the last call."""
        if not self._unsaved:
            return StoredIds()
        unsaved, self._unsaved = self._unsaved, {}
        return _stored(_arrays(unsaved))

    def dump(self) -> StoredIds:
        """Return all that is remembered, with the older ids first."""
        parts = [*self._sorted, _arrays(self._fresh)]
        return _stored(_joined(parts))

    def load(self, stored: StoredIds) -> None:
        """Remember ids that `dump` or `take_unsaved` gave."""
        hashes = np.frombuffer(stored.hashes, "<u8")
        contents = np.frombuffer(stored.whole_contents, _CONTENT)
        while len(hashes):
            room = self._fresh_limit - len(self._fresh)
            self._fresh.update(zip(hashes[:room].tolist(), contents[:room].tolist(), strict=True))
            hashes, contents = hashes[room:], contents[room:]
            self._sort_if_full()

    @property
    def _fresh_limit(self) -> int:
        return int(min(_MOST_FRESH, max(self.capacity // 2, 1)))

    def _conflict(self, key: str, first: _Content, later: _Content) -> IdConflict | None:
        (first_reward, first_arm, first_metrics), (reward, arm, metrics) = first, later
        if first == later:
            return None
        if first_arm != _UNKNOWN_ARM:
            version = f"{reward}\0{arm}\0{metrics}\0{key}"
            conflict = IdConflict(first_arm, first_reward, first_metrics != metrics)
        elif self._marks_rewards and reward:
            version, conflict = f"{reward}\0{key}", IdConflict(arm, 0.0, False)
        else:
            return None
        return None if self._add(_hash([version]), [_UNKNOWN]) else conflict

    def _add(self, hashes: Hashes, contents: Sequence[_Content]) -> dict[int, _Content]:
        """Add the new hashes, and return by position the first contents of the others."""
        known: dict[int, _Content] = {}
        begin = 0
        while begin < len(hashes):
            fresh, unsaved = self._fresh, self._unsaved
            part = hashes[begin : begin + self._fresh_limit - len(fresh)]
            known |= self._look_up(part, begin)
            for position, value in enumerate(part.tolist(), begin):
                if value in fresh:
                    known[position] = fresh[value]
                elif position not in known:
                    fresh[value] = contents[position]
                    if unsaved is not None:
                        unsaved[value] = contents[position]
            begin += len(part)
            self._sort_if_full()
        return dict(sorted(known.items()))

    def _look_up(self, hashes: Hashes, begin: int) -> dict[int, _Content]:
        """Return the contents of those that are in the sorted arrays, by position from `begin`."""
        found: dict[int, _Content] = {}
        if not self._sorted:
            return found
        order = np.argsort(hashes)
        wanted = hashes[order]  # Searching in order stays in the processor's cache.
        for known in self._sorted:
            places = known.hashes.searchsorted(wanted)
            hits = known.hashes.take(places, mode="clip") == wanted
            if hits.any():
                positions = (order[hits] + begin).tolist()
                found.update(zip(positions, known.contents[places[hits]].tolist(), strict=True))
        return found

    def _sort_if_full(self) -> None:
        """Move the fresh ids to the sorted arrays, and forget the oldest array if it is spare."""
        if len(self._fresh) < self._fresh_limit:
            return
        hashes, contents = _arrays(self._fresh)
        order, arrays = np.argsort(hashes), self._sorted
        arrays.append(_IdArrays(hashes[order], contents[order]))
        self._fresh = {}
        while len(arrays) > 1 and self._should_merge(arrays[-2], arrays[-1]):
            arrays[-2:] = [_merged(*arrays[-2:])]
        while sum(len(each.hashes) for each in arrays[1:]) >= self.capacity:
            del arrays[0]

    def _should_merge(self, older: _IdArrays, newer: _IdArrays) -> bool:
        """An array stops growing at a third of the capacity, so that it can be forgotten whole."""
        return len(older.hashes) < min(self.capacity / 3, _MERGE_RATIO * len(newer.hashes))


def book_conflict(
    rejections: Rejections,
    metrics: Sequence[Metric],
    arm: str,
    conflict: IdConflict,
    reward: float,
) -> None:
    """Record as lost the `reward` that an id came back with. `arm` names the id's first arm.

    The first values of the other metrics are not remembered, so their change is of unknown size.
    """
    main, *others = metrics
    if reward != conflict.reward:
        rejections.lose(arm, main, main.clip(reward), counted=main.clip(conflict.reward))
    if conflict.metrics_differ:
        for metric in others:
            rejections.lose(arm, metric, None)


def _hash(ids: Iterable[str]) -> Hashes:
    digests = [blake2b(text.encode(), digest_size=8).digest() for text in ids]
    return np.frombuffer(b"".join(digests), "<u8")


def _checksum(values: Sequence[float]) -> int:
    return zlib.crc32(repr([value + 0.0 for value in values]).encode()) if len(values) else 0


def _arrays(contents: dict[int, _Content]) -> _IdArrays:
    hashes = np.fromiter(contents, "<u8", len(contents))
    return _IdArrays(hashes, np.array(list(contents.values()), _CONTENT))


def _merged(older: _IdArrays, newer: _IdArrays) -> _IdArrays:
    places = older.hashes.searchsorted(newer.hashes)
    # NumPy moves opaque bytes several times faster than it moves fields.
    raw = np.dtype((np.void, _CONTENT.itemsize))
    contents = np.insert(older.contents.view(raw), places, newer.contents.view(raw))
    return _IdArrays(np.insert(older.hashes, places, newer.hashes), contents.view(_CONTENT))


def _joined(parts: Sequence[_IdArrays]) -> _IdArrays:
    hashes, contents = zip(*parts, strict=True)
    return _IdArrays(np.concatenate(hashes), np.concatenate(contents))


def _stored(ids: _IdArrays) -> StoredIds:
    return StoredIds(ids.hashes.tobytes(), ids.contents.tobytes())
