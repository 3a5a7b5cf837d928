"""The experiments whose home is one partition, and all that their next checkpoint must write."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from pslb_stream import EventError
from pslb_stream.findings import Finding

from ..ingest.records import Event
from ..ingest.stream_time import NOT_STARTED, RECENT, stream_time, with_latest
from ..runtime.definition import Definition
from ..runtime.ingestor import Ingestor
from ..runtime.snapshot import Snapshot
from . import checkpoints
from .announcements import announcements, mark_announced
from .checkpoint_log import CheckpointLog
from .clients import MOST_BYTES, Outgoing
from .dead_letters import DeadLetters
from .exchange import Exchange
from .messages import Decoder, Message
from .ownership import PartitionOwnership
from .readability import Readability
from .settings import KafkaSettings
from .sorted_messages import Records, SortedMessages

log = logging.getLogger("pslb")

# A name has no slash, so this key cannot be an experiment's.
_PROGRESS = b"/progress"
# An experiment's events wait for its checkpoint, unless there are this many.
_MOST_QUEUED = 8192
# How long a new shard waits for the other partitions to say what their backlogs hold.
_PATIENCE_SECONDS = 1.0
# By how many seconds, at least, a forwarded event may be behind those that were applied.
_TOLERATED_DISORDER = 60.0
# The memory of ids is widened for lists beyond the first length, up to the second.
_SHORT_LIST, _LONGEST_LIST = 500, 100_000
_TOO_LARGE = EventError(
    "too_large", "The message is too large to forward to its experiment's partition."
)


class Shard:
    """Takes a partition over from its checkpoints, applies its records, and drafts the next ones.

    The worker sets `compacted`, which is what the experiments are to say of the topic of events.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        definitions: Mapping[str, Definition],
        partition: int,
        ownership: PartitionOwnership,
        letters: DeadLetters,
        readability: Readability,
    ) -> None:
        self._settings, self._definitions, self._partition = settings, dict(definitions), partition
        self._ownership, self._letters = ownership, letters
        self.compacted = False
        self.progress = checkpoints.SavedProgress(checkpoints.FORMAT)
        self.ingestors: dict[str, Ingestor] = {}
        self._changed: set[str] = set()
        self._saved_progress: bytes | None = None
        self._outbox: list[Outgoing] = []
        self._unapplied: list[Message] = []
        self._patient_until = 0.0
        self.log = CheckpointLog(settings, partition, letters.batch_size)
        try:
            self._restore(self.log.take_over())
        except BaseException:
            self.close()
            raise
        self.refusals = self._refuse_changed_files()
        experiments = {name: each.experiment for name, each in self._definitions.items()}
        only = next(iter(experiments)) if len(experiments) == 1 else None
        self._decoder = Decoder(settings, experiments, only, readability)
        readability.proven |= any(each.engine.events for each in self.ingestors.values())

    @property
    def patient(self) -> bool:
        """Whether it still gives the other partitions a moment to say what their backlogs hold.

        Until then it applies nothing, and has nothing to save.
        """
        return bool(self._unapplied)

    def close(self) -> None:
        """Close its connections."""
        self.log.close()

    def snapshot(self, name: str) -> Snapshot:
        """Return one experiment as the outputs show it."""
        self._settle(name)
        ingestor = self.ingestors[name]
        refused = [Finding("file_refused", self.refusals[name])] if name in self.refusals else []
        status = replace(ingestor.status(refused), exposure=ingestor.definition.settings.exposure)
        counters = ingestor.counters
        return Snapshot(status, counters.last_event_at, duplicates=dict(counters.duplicates))

    def take(self, records: list[Any], forwarded: list[Any], complete_until: float) -> None:
        """Apply the partition's own records, and the bundles that others have `forwarded`.

        All its records from before `complete_until` are now in.
        """
        received = self.exchange.receive(forwarded)
        self._report_gaps(received.lost_offsets, received.rewritten)
        if records and not self._patient_until:
            self._patient_until = time.monotonic() + _PATIENCE_SECONDS
        ours = self.exchange.keep(records, complete_until) + received.records
        self._unapplied += self._decoder.decode_all(ours)
        if time.monotonic() < self._patient_until:
            return
        ready, branched = self.exchange.hold_back(self._unapplied)
        self._unapplied = []
        for name in branched:
            self._to_change(name).counters.forwarded = True
        for name, released in self.exchange.release():
            self._count_disorder(name, released)
            ready += released
        self._apply(ready)

    def note_gaps(self, lost: int, rewritten: bool) -> None:
        """Record that the partition itself has lost offsets, or has been rewritten."""
        self.progress.lost += lost
        self.progress.rewrites += rewritten
        self._report_gaps(lost, rewritten)

    def draft(self) -> list[Outgoing]:
        """Return all that the next transaction must write, which is nothing if nothing happened.

        That is dead letters, forwarded messages, announcements, checkpoints and the offsets.
        """
        messages = self._outbox + self._forwards()
        progress = checkpoints.pack(self.progress)
        for name in self._ownership.saved_twice & self.ingestors.keys():
            if not self.ingestors[name].counters.split:
                self._to_change(name).counters.split = True
        for name in self._changed:
            ingestor, status = self.ingestors[name], self.snapshot(name).status
            messages += announcements(self._settings.output_topic, status, ingestor.counters)
            mark_announced(status, ingestor.counters)
            saved = checkpoints.save_ingestor(ingestor, self.exchange.waiting(name))
            messages += self.log.records(name.encode(), saved)
        if progress != self._saved_progress:
            messages += self.log.records(_PROGRESS, progress)
        self._changed, self._outbox, self._saved_progress = set(), [], progress
        return messages

    def _restore(self, saved: dict[bytes, bytes]) -> None:
        self._saved_progress = saved.get(_PROGRESS)
        if _PROGRESS in saved:
            self.progress = checkpoints.unpack(saved[_PROGRESS], checkpoints.SavedProgress)
        self.exchange = Exchange(self._partition, self._ownership, self._definitions, self.progress)
        experiments = {key.decode(): value for key, value in saved.items() if b"/" not in key}
        self._ownership.declare_checkpoints(self._partition, experiments)
        for name, value in experiments.items():
            if (home := self._ownership.home_of[name]) != self._partition:
                log.error("%s also has a checkpoint in partition %d, which goes on.", name, home)
            elif name in self._definitions:
                state = checkpoints.unpack(value, checkpoints.SavedExperiment)
                self.ingestors[name] = checkpoints.restore_ingestor(state, self._definitions[name])
                if state.waiting:
                    self.exchange.merge_of(name, state.waiting)

    def _refuse_changed_files(self) -> dict[str, str]:
        """Return why files are refused. Their experiments go on as their checkpoints have them."""
        refusals = {}
        for name, ingestor in self.ingestors.items():
            if changes := self._definitions[name].changes_from(ingestor.definition.fingerprint):
                refusals[name] = (
                    f"The experiment {name!r} has changed: {'; '.join(changes.values())}. That "
                    "would void its evidence, so it runs on as it was. Undo the change, or use a "
                    "new name."
                )
                log.warning("%s", refusals[name])
            self._definitions[name] = ingestor.definition
        return refusals

    def _report_gaps(self, lost: int, rewritten: bool) -> None:
        """Tell every experiment, since nobody knows whose messages they were."""
        if lost or rewritten:
            for name in list(self.ingestors):
                counters = self._to_change(name).counters
                counters.lost_offsets += lost
                counters.rewritten |= rewritten

    def _count_disorder(self, name: str, released: list[Message]) -> None:
        counters, definition = self._to_change(name).counters, self._definitions[name]
        declared = definition.tolerated_disorder, definition.settings.lateness_seconds
        limit = (counters.stream_time or NOT_STARTED) - max(_TOLERATED_DISORDER, *declared)
        counters.disordered += sum(type(m.content) is Event and m.time < limit for m in released)

    def _apply(self, messages: list[Message]) -> None:
        sorted_messages, now = SortedMessages(messages), time.time()
        long_lists = {
            message.experiments[0]: min(message.number, _LONGEST_LIST)
            for message in messages
            if message.number > _SHORT_LIST and message.experiments
        }
        for name, records in sorted_messages.by_experiment.items():
            self._apply_to(name, records, long_lists.get(name, 0), now)
        if refused := sorted_messages.refused:
            for name, count in self._decoder.suspects(refused).items():
                self._to_change(name).counters.unreadable += count
            self._outbox += self._letters.for_refused(refused, self._decoder.unpacker)
            self.progress.strays = dict(sorted_messages.strays + Counter(self.progress.strays))

    def _apply_to(self, name: str, records: Records, longest_list: int, now: float) -> None:
        ingestor = self._to_change(name)
        counters = ingestor.counters
        if longest_list > counters.longest_list:
            counters.longest_list = longest_list
            ingestor.ids.capacity = checkpoints.id_capacity(counters)
        ingestor.enqueue(ingestor.screen(records.events).events)
        times = [each.time for each in records.events[-RECENT:] if isinstance(each, Event)]
        reached = stream_time(with_latest([], times, now))
        counters.stream_time = max(counters.stream_time or NOT_STARTED, reached)
        if records.totals:
            ingestor.add_streamed_totals(records.totals.values(), self._decoder.reader(name), now)
        if ingestor.queued >= _MOST_QUEUED:
            self._settle(name)

    def _forwards(self) -> list[Outgoing]:
        messages, topic, strays = [], self._settings.forwarding_topic, self.progress.strays
        for home, bundle in self.exchange.outgoing():
            if len(value := bundle.packed()) <= MOST_BYTES:
                messages.append(Outgoing(topic, value, None, partition=home))
            else:
                (record,) = bundle.records
                messages.append(self._letters.letter(record, record.value, _TOO_LARGE))
                strays["too_large"] = strays.get("too_large", 0) + 1
        return messages

    def _to_change(self, name: str) -> Ingestor:
        """Return an experiment, which may be new, and mark it for the next checkpoint."""
        if name not in self.ingestors:
            ingestor = self.ingestors[name] = checkpoints.new_ingestor(self._definitions[name])
            ingestor.counters.lost_offsets = self.progress.lost
            ingestor.counters.rewritten = self.progress.rewrites > 0
        self._changed.add(name)
        return self.ingestors[name]

    def _settle(self, name: str) -> None:
        if name not in self._changed:
            return
        ingestor = self.ingestors[name]
        ingestor.counters.compacted = self.compacted
        # A point of the chart costs a status, and a checkpoint needs one anyway.
        ingestor.settle(time.time(), charted=False)
        if ingestor.engine.events >= ingestor.history.due:
            ingestor.history.add(ingestor.engine.status())
