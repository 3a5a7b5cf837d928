"""A scale-out worker: the consumer group deals out partitions, and each one is a shard."""

import asyncio
import copy
import logging
import threading
import time
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing

from ..runtime.audit_log import AuditEntry
from ..runtime.definition import Definition
from ..runtime.history import History
from ..runtime.snapshot import ConsumerHealth, Snapshot
from .clients import FENCED
from .event_log import EventLog
from .membership import Membership
from .ownership import PartitionOwnership
from .partitions import PartitionReader
from .reconnecting import ReconnectingConsumer
from .settings import KafkaSettings
from .shard import Shard
from .topics import TopicLayout, add_shards

log = logging.getLogger("pslb")

_LONG_WAIT = 10.0
# What so many waiting messages come to is announced as soon as they have been read.
_BACKLOG = 10_000


class Worker(ReconnectingConsumer):
    """Reads from the shards' own offsets, outside the group, so no rebalance can move them."""

    problem = None

    def __init__(self, settings: KafkaSettings, definitions: Mapping[str, Definition]) -> None:
        super().__init__(settings)
        self._files, self._waiting_since = definitions, time.monotonic()
        self._shards: dict[int, Shard] = {}
        self._lock = threading.Lock()  # Held while an intake is read or changed.

    @property
    def names(self) -> Collection[str]:
        return sorted(
            {name for shard in list(self._shards.values()) for name in list(shard.intakes)}
        )

    @property
    def refusals(self) -> dict[str, str]:
        return {
            n: text for shard in list(self._shards.values()) for n, text in shard.refusals.items()
        }

    def archived(self) -> list[str]:
        return []

    def history_of(self, name: str, most: int) -> list[AuditEntry]:
        return []

    async def reload(self, files: Mapping[str, Definition]) -> None:
        """An experiment whose file is gone or bad goes on until the worker stops."""
        self._files = {**self._files, **files}

    async def view(self, name: str, phase: int | None = None) -> tuple[Snapshot, History] | None:
        def read() -> tuple[Snapshot, History] | None:
            with self._lock:
                for shard in list(self._shards.values()):
                    if intake := shard.intakes.get(name):
                        return shard.snapshot(name), copy.copy(intake.history)
            return None

        return await asyncio.to_thread(read) if phase in (None, 1) else None

    def _session(self, stack: ExitStack, layout: TopicLayout) -> None:
        settings, self._definitions = self._settings, self._files
        self._homes = stack.enter_context(closing(PartitionOwnership(settings)))
        self._homes.open(layout.shards)
        add_shards(settings, layout.partitions)
        self._member = stack.enter_context(closing(Membership(settings)))
        self._reader = stack.enter_context(closing(EventLog(settings, layout)))
        self._inbox = stack.enter_context(
            closing(
                PartitionReader(
                    settings, settings.forwarding_topic, isolation_level="read_uncommitted"
                )
            )
        )
        stack.callback(lambda: self._drop(set(self._shards)))
        checkpoint_at, behind = time.monotonic() + settings.checkpoint_every, False
        while not self._stopping.is_set() and self._definitions == self._files:
            assigned = self._member.assigned()
            if max(assigned, default=0) >= layout.partitions:
                log.info("%s has more partitions now.", settings.topic)
                break
            self._rebalance(assigned)
            if assigned <= self._shards.keys() and not self._waits_for_others():
                self._consume()
            lag = self._reader.lag + self._inbox.lag
            behind |= lag > _BACKLOG
            due = time.monotonic() >= checkpoint_at or (behind and not lag)
            if due and not any(shard.patient for shard in self._shards.values()):
                self._checkpoint(set(self._shards))
                checkpoint_at, behind = (
                    time.monotonic() + settings.checkpoint_every,
                    behind and lag > 0,
                )
            progress = [shard.progress for shard in self._shards.values()]
            strays = sum((Counter(p.strays) for p in progress), Counter[str]())
            lost = sum(p.lost for p in progress)
            self._report(ConsumerHealth(self._member.problem, lag, len(progress), lost, strays))
        self._checkpoint(set(self._shards))

    def _rebalance(self, assigned: set[int]) -> None:
        """Let go of what is no longer ours, and open one new partition."""
        reader, inbox = self._reader, self._inbox
        self._checkpoint(self._shards.keys() - assigned)
        self._drop(self._shards.keys() - assigned)
        if reader.next.keys() != self._shards.keys():
            for each in (reader, inbox):
                each.follow({partition: each.next[partition] for partition in self._shards})
        if new := assigned - self._shards.keys():
            self._open(min(new))
        if not assigned:
            reader.start_of(0, "latest")  # With nothing to read, this shows that Kafka answers.

    def _open(self, partition: int) -> None:
        settings, reader, inbox = self._settings, self._reader, self._inbox
        shard = self._shards[partition] = Shard(
            settings, self._definitions, partition, self._homes, self._letters, self._readability
        )
        shard.compacted, progress = bool(self._compacted), shard.progress
        if progress.offset is None:
            start = settings.start if partition < self._homes.count else "earliest"
            progress.offset = reader.start_of(partition, start)
        log.info("Took partition %d at offset %d.", partition, progress.offset)
        reader.follow(reader.next | {partition: progress.offset}, {partition: progress.mark})
        inbox.follow(inbox.next | {partition: progress.forwarded})

    def _waits_for_others(self) -> bool:
        """Only until each partition has been opened once, by anyone."""
        unopened = self._homes.unopened
        if unopened and self._waiting_since + _LONG_WAIT < time.monotonic():
            log.warning(
                "Nothing is read until a worker has opened partitions %s.", sorted(unopened)
            )
            self._waiting_since = time.monotonic() + 5 * _LONG_WAIT
        return bool(unopened)

    def _consume(self) -> None:
        reader, inbox, shards = self._reader, self._inbox, self._shards
        sent = inbox.poll(patient=False)
        fetched = reader.poll(patient=not sent)
        self._homes.claim(
            [
                (n, p)
                for p, records in fetched.items()
                for n in shards[p].exchange.unclaimed(records)
            ]
        )
        self._homes.read(patient=False)
        for partition, shard in shards.items():
            progress, rewritten = shard.progress, partition in reader.rewritten
            lost = reader.lost.pop(partition, 0) + inbox.lost.pop(partition, 0)
            reader.rewritten.discard(partition)
            with self._lock:
                records = fetched.get(partition, []), sent.get(partition, [])
                shard.take(*records, reader.complete.get(partition, 0.0))
                shard.note_gaps(lost, rewritten)
            progress.offset, progress.mark = reader.next[partition], reader.marks.get(partition)
            progress.forwarded = inbox.next[partition]

    def _checkpoint(self, partitions: set[int]) -> None:
        for partition in partitions:
            shard = self._shards[partition]
            if shard.patient:
                continue
            with self._lock:
                messages = shard.draft()
            try:
                shard.log.commit(messages)
            except FENCED:
                log.info("Another worker has taken partition %d.", partition)
                self._drop({partition})
            else:
                self._member.commit({partition: shard.progress.offset or 0})

    def _drop(self, partitions: set[int]) -> None:
        for partition in partitions:
            self._shards.pop(partition).close()
