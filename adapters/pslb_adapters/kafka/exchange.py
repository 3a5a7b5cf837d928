"""One partition's dealings with the others: what it forwards, and what it waits for."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from .branch_merge import BranchMerge
from .checkpoints import SavedProgress
from .forwarding import Bundle, Forwarded, as_forwarded, bundles, read_bundle
from .merge import MAX_WAITING
from .messages import NO_TIME, Message
from .ownership import PartitionOwnership


class Received(NamedTuple):
    """New records from other partitions, and what has newly gone wrong with those partitions."""

    records: list[Forwarded]
    lost_offsets: int
    rewritten: bool


class Exchange:
    """Sends each record to its experiment's home partition, and merges those that come here.

    It keeps its places in `progress`, which the partition's checkpoint saves.
    """

    def __init__(
        self,
        partition: int,
        ownership: PartitionOwnership,
        names: Collection[str],
        progress: SavedProgress,
    ) -> None:
        self._partition, self._ownership, self._progress = partition, ownership, progress
        self._names_by_key = {name.encode(): name for name in names}
        self._to_forward: dict[int, list[Forwarded]] = defaultdict(list)
        self._merges: dict[str, BranchMerge] = {}
        # By partition, the time before which all its records are in.
        self._complete_until: dict[int, float] = defaultdict(float)

    def unclaimed(self, records: list[Any]) -> list[str]:
        """Return the experiments among the records' keys that must be claimed before `keep`."""
        names = (self._names_by_key[key] for key in self._keys(records))
        return [name for name in names if not self._ownership.knows(name, self._partition)]

    def keep(self, records: list[Any], complete_until: float) -> list[Any]:
        """Return those of the partition's own records that stay here, and set the others aside."""
        self._complete_until[self._partition] = complete_until
        homes = {
            key: self._ownership.home_of[self._names_by_key[key]] for key in self._keys(records)
        }
        away = {key: home for key, home in homes.items() if home != self._partition}
        if not away:
            return records
        for record in records:
            if (home := away.get(record.key)) is not None:
                self._to_forward[home].append(as_forwarded(record, self._progress.rewrites))
        return [record for record in records if record.key not in away]

    def receive(self, sent: list[Any]) -> Received:
        """Return what is new in the bundles that other partitions have sent."""
        progress = self._progress
        records, lost, rewritten = list[Forwarded](), 0, False
        for bundle in map(read_bundle, sent):
            # A sender that died before its checkpoint sends the same records again.
            source, last = bundle.source, progress.received.get(bundle.source, (0, -1))
            if new := [each for each in bundle.records if (each.rewrites, each.offset) > last]:
                progress.received[source] = new[-1].rewrites, new[-1].offset
                records += new
            self._complete_until[source] = max(self._complete_until[source], bundle.until)
            known_lost, known_rewrites = known = progress.gaps.get(source, (0, 0))
            if bundle.gaps > known:
                now_lost, now_rewrites = progress.gaps[source] = bundle.gaps
                lost += now_lost - known_lost
                rewritten |= now_rewrites > known_rewrites
        return Received(records, lost, rewritten)

    def outgoing(self) -> Iterator[tuple[int, Bundle]]:
        """Yield bundles with their homes. Any home that it has fed hears how far it has come."""
        ownership, source = self._ownership, self._partition
        gaps = self._progress.lost, self._progress.rewrites
        fed = (name for name, branches in ownership.other_partitions.items() if source in branches)
        for home in {ownership.home_of[name] for name in fed}:
            records = self._to_forward.pop(home, ())
            for bundle in bundles(source, records, self._complete_until[source], gaps):
                yield home, bundle

    def hold_back(self, messages: list[Message]) -> tuple[list[Message], Collection[str]]:
        """Return the messages that need not wait for another partition, and the experiments of
        those that must."""
        if not (branches := self._ownership.other_partitions):
            return messages, ()
        ready, waiting = list[Message](), defaultdict[str, list[Message]](list)
        for message in messages:
            if message.time > NO_TIME and message.experiments[0] in branches:
                waiting[message.experiments[0]].append(message)
            else:
                ready.append(message)
        for name, arrived in waiting.items():
            self.merge_of(name).add(arrived, time.time())
        return ready, waiting.keys()

    def release(self) -> Iterator[tuple[str, list[Message]]]:
        """Yield, with their experiment, the messages that have waited enough."""
        crowded = sum(len(each.buffer.waiting) for each in self._merges.values()) > MAX_WAITING
        for name, merge in self._merges.items():
            partitions = self._partition, *self._ownership.other_partitions.get(name, ())
            complete_until = min(self._complete_until[partition] for partition in partitions)
            if released := merge.release(complete_until, crowded):
                yield name, released

    def merge_of(self, name: str, saved: Sequence[list[Any]] = ()) -> BranchMerge:
        """Return an experiment's merge, which begins with the `saved` messages if it is new."""
        if name not in self._merges:
            self._merges[name] = BranchMerge(name, saved, time.time())
        return self._merges[name]

    def waiting(self, name: str) -> list[list[Any]]:
        """Return an experiment's waiting messages, for its checkpoint."""
        return self._merges[name].dump() if name in self._merges else []

    def _keys(self, records: list[Any]) -> set[bytes]:
        return self._names_by_key.keys() & {record.key for record in records}
