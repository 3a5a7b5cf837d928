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
from .topics import TopicLayout, add_partitions

log = logging.getLogger("pslb")

_FIRST_WARNING_SECONDS = 10.0
_WARNING_INTERVAL_SECONDS = 60.0
# After a backlog of so many messages, the results are saved and announced without waiting.
_BACKLOG = 10_000


class Worker(ReconnectingConsumer):
    """Runs the experiments of the partitions that the group gives it, and shows them over HTTP.

    It reads from the offsets in the shards' checkpoints, outside the group, so that no rebalance
    can move them.
    """

    problem = None

    def __init__(self, settings: KafkaSettings, definitions: Mapping[str, Definition]) -> None:
        super().__init__(settings)
        self._files = definitions
        self._warn_at = time.monotonic() + _FIRST_WARNING_SECONDS
        self._shards: dict[int, Shard] = {}
        self._lock = threading.Lock()  # Held while an experiment is read or changed.

    @property
    def names(self) -> Collection[str]:
        return sorted(
            {name for shard in list(self._shards.values()) for name in list(shard.ingestors)}
        )

    @property
    def refusals(self) -> dict[str, str]:
        """By experiment, why its changed file was not applied."""
        shards = list(self._shards.values())
        return {name: reason for shard in shards for name, reason in shard.refusals.items()}

    def archived(self) -> list[str]:
        return []

    def history_of(self, name: str, most: int) -> list[AuditEntry]:
        return []

    async def reload(self, files: Mapping[str, Definition]) -> None:
        """Begin a new session with these files. An experiment whose file is gone or bad goes on."""
        self._files = {**self._files, **files}

    async def view(self, name: str, phase: int | None = None) -> tuple[Snapshot, History] | None:
        def read() -> tuple[Snapshot, History] | None:
            with self._lock:
                for shard in list(self._shards.values()):
                    if ingestor := shard.ingestors.get(name):
                        return shard.snapshot(name), copy.copy(ingestor.history)
            return None

        return await asyncio.to_thread(read) if phase in (None, 1) else None

    def _session(self, stack: ExitStack, layout: TopicLayout) -> None:
        self._definitions = self._files
        self._connect(stack, layout)
        checkpoint_at = time.monotonic() + self._settings.checkpoint_every
        had_backlog = False
        while not self._stopping.is_set() and self._definitions == self._files:
            assigned = self._member.assigned()
            if max(assigned, default=0) >= layout.partitions:
                log.info("%s has more partitions now.", self._settings.topic)
                break
            self._rebalance(assigned)
            if assigned <= self._shards.keys() and not self._waits_for_others():
                self._consume()
            lag = self._reader.lag + self._inbox.lag
            had_backlog |= lag > _BACKLOG
            due = time.monotonic() >= checkpoint_at or (had_backlog and not lag)
            if due and not any(shard.patient for shard in self._shards.values()):
                self._checkpoint(set(self._shards))
                checkpoint_at = time.monotonic() + self._settings.checkpoint_every
                had_backlog &= lag > 0
            self._report_progress(lag)
        self._checkpoint(set(self._shards))

    def _connect(self, stack: ExitStack, layout: TopicLayout) -> None:
        """Open the session's clients. The inbox has what other partitions forward to ours."""
        settings = self._settings
        self._ownership = stack.enter_context(closing(PartitionOwnership(settings)))
        self._ownership.open(layout.checkpoint_partitions)
        add_partitions(settings, layout.partitions)
        self._member = stack.enter_context(closing(Membership(settings)))
        self._reader = stack.enter_context(closing(EventLog(settings, layout)))
        inbox = PartitionReader(
            settings, settings.forwarding_topic, isolation_level="read_uncommitted"
        )
        self._inbox = stack.enter_context(closing(inbox))
        stack.callback(lambda: self._drop(set(self._shards)))

    def _report_progress(self, lag: int) -> None:
        progress = [shard.progress for shard in self._shards.values()]
        strays = sum((Counter(each.strays) for each in progress), Counter[str]())
        lost = sum(each.lost for each in progress)
        self._report(ConsumerHealth(self._member.problem, lag, len(progress), lost, strays))

    def _rebalance(self, assigned: set[int]) -> None:
        """Save and close the partitions that are no longer ours, and open one that is new."""
        self._checkpoint(self._shards.keys() - assigned)
        self._drop(self._shards.keys() - assigned)
        if self._reader.next_offsets.keys() != self._shards.keys():
            for reader in (self._reader, self._inbox):
                reader.follow(
                    {partition: reader.next_offsets[partition] for partition in self._shards}
                )
        if new := assigned - self._shards.keys():
            self._open(min(new))
        if not assigned:
            # With nothing to read, this shows that Kafka answers.
            self._reader.start_of(0, "latest")

    def _open(self, partition: int) -> None:
        """Take a partition over, and go on from its checkpoint."""
        settings = self._settings
        shard = self._shards[partition] = Shard(
            settings,
            self._definitions,
            partition,
            self._ownership,
            self._letters,
            self._readability,
        )
        shard.compacted = bool(self._compacted)
        progress = shard.progress
        if progress.offset is None:
            was_added = partition >= self._ownership.initial_partitions
            start = "earliest" if was_added else settings.start
            progress.offset = self._reader.start_of(partition, start)
        log.info("Took partition %d at offset %d.", partition, progress.offset)
        self._reader.follow(
            self._reader.next_offsets | {partition: progress.offset}, {partition: progress.mark}
        )
        self._inbox.follow(self._inbox.next_offsets | {partition: progress.forwarded})

    def _waits_for_others(self) -> bool:
        """Return whether some partition, which may hold any checkpoint, has never been opened."""
        unopened = self._ownership.unopened
        if unopened and time.monotonic() > self._warn_at:
            log.warning(
                "Nothing is read until a worker has opened partitions %s.", sorted(unopened)
            )
            self._warn_at = time.monotonic() + _WARNING_INTERVAL_SECONDS
        return bool(unopened)

    def _consume(self) -> None:
        """Poll once, claim the experiments that are new, and give each shard its records."""
        reader = self._reader
        forwarded = self._inbox.poll(patient=False)
        fetched = reader.poll(patient=not forwarded)
        claims = [
            (name, partition)
            for partition, records in fetched.items()
            for name in self._shards[partition].exchange.unclaimed(records)
        ]
        self._ownership.claim(claims)
        self._ownership.read(patient=False)
        for partition, shard in self._shards.items():
            lost = reader.lost.pop(partition, 0) + self._inbox.lost.pop(partition, 0)
            rewritten = partition in reader.rewritten
            reader.rewritten.discard(partition)
            complete_until = reader.complete_until.get(partition, 0.0)
            with self._lock:
                shard.take(fetched.get(partition, []), forwarded.get(partition, []), complete_until)
                shard.note_gaps(lost, rewritten)
            shard.progress.offset = reader.next_offsets[partition]
            shard.progress.mark = reader.marks.get(partition)
            shard.progress.forwarded = self._inbox.next_offsets[partition]

    def _checkpoint(self, partitions: set[int]) -> None:
        """Save each partition in one transaction, and drop any that another worker has taken."""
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
