"""One partition's dealings with the others: what it forwards, and what it waits for."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from .checkpoints import SavedProgress
from .forwarding import Bundle, Forwarded, as_forwarded, bundles, read_bundle
from .gathering import Gathering
from .merge import MAX_WAITING
from .messages import NO_TIME, Message
from .ownership import PartitionOwnership


class Exchange:
    """It keeps its places in `progress`."""

    def __init__(
        self,
        partition: int,
        homes: PartitionOwnership,
        names: Collection[str],
        progress: SavedProgress,
    ) -> None:
        self._partition, self._homes, self._progress = partition, homes, progress
        self._names = {name.encode(): name for name in names}
        self._elsewhere: dict[int, list[Forwarded]] = defaultdict(list)
        self._gatherings: dict[str, Gathering] = {}
        self._complete: dict[int, float] = defaultdict(float)

    def unclaimed(self, records: list[Any]) -> list[str]:
        """The experiments among the records' keys that must be claimed before `keep`."""
        names = (self._names[key] for key in self._keys(records))
        return [name for name in names if not self._homes.knows(name, self._partition)]

    def keep(self, records: list[Any], complete_until: float) -> list[Any]:
        """Those of the partition's own that stay here. All from before `complete_until` are in."""
        self._complete[self._partition] = complete_until
        homes = {key: self._homes.of[self._names[key]] for key in self._keys(records)}
        away = {key: home for key, home in homes.items() if home != self._partition}
        for record in records if away else ():
            if (home := away.get(record.key)) is not None:
                self._elsewhere[home].append(as_forwarded(record, self._progress.rewrites))
        return [record for record in records if record.key not in away]

    def receive(self, sent: list[Any]) -> tuple[list[Forwarded], int, bool]:
        """The new records in these bundles, the offsets that their senders have newly lost, and
        whether a log of theirs was rewritten."""
        records, lost, rewritten, progress = list[Forwarded](), 0, False, self._progress
        for bundle in map(read_bundle, sent):
            # A sender that died before its checkpoint sends the same records again.
            source, last = bundle.source, progress.received.get(bundle.source, (0, -1))
            if new := [each for each in bundle.records if (each.rewrites, each.offset) > last]:
                progress.received[source] = new[-1].rewrites, new[-1].offset
                records += new
            self._complete[source] = max(self._complete[source], bundle.until)
            if bundle.gaps > (known := progress.gaps.get(source, (0, 0))):
                progress.gaps[source] = bundle.gaps
                lost += bundle.gaps[0] - known[0]
                rewritten |= bundle.gaps[1] > known[1]
        return records, lost, rewritten

    def outgoing(self) -> Iterator[tuple[int, Bundle]]:
        """By home. Every one that this partition has ever fed hears how far it has come."""
        homes, source, gaps = (
            self._homes,
            self._partition,
            (self._progress.lost, self._progress.rewrites),
        )
        for home in {homes.of[name] for name, others in homes.branches.items() if source in others}:
            for bundle in bundles(
                source, self._elsewhere.pop(home, ()), self._complete[source], gaps
            ):
                yield home, bundle

    def hold_back(self, messages: list[Message]) -> tuple[list[Message], Collection[str]]:
        """Those that need not wait for another partition, and the experiments of the others."""
        if not (branches := self._homes.branches):
            return messages, ()
        ready, mixed = list[Message](), defaultdict[str, list[Message]](list)
        for message in messages:
            waits = message.time > NO_TIME and message.experiments[0] in branches
            (mixed[message.experiments[0]] if waits else ready).append(message)
        for name, arrived in mixed.items():
            self.gathering(name).add(arrived, time.time())
        return ready, mixed.keys()

    def release(self) -> Iterator[tuple[str, list[Message]]]:
        """By experiment, those that have waited enough."""
        crowded = sum(len(each.waiting) for each in self._gatherings.values()) > MAX_WAITING
        for name, gathering in self._gatherings.items():
            partitions = self._partition, *self._homes.branches.get(name, ())
            if released := gathering.release(min(self._complete[p] for p in partitions), crowded):
                yield name, released

    def gathering(self, name: str, saved: Sequence[list[Any]] = ()) -> Gathering:
        if name not in self._gatherings:
            self._gatherings[name] = Gathering(name, saved, time.time())
        return self._gatherings[name]

    def waiting(self, name: str) -> list[list[Any]]:
        """For a checkpoint."""
        return self._gatherings[name].dump() if name in self._gatherings else []

    def _keys(self, records: list[Any]) -> set[bytes]:
        return self._names.keys() & {record.key for record in records}
