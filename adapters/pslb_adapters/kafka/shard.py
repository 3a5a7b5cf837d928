"""The experiments whose home is one partition, and all that their next checkpoint must write."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pslb_stream import EventError
from pslb_stream.report.annotation import annotated
from pslb_stream.status import Notice

from ..ingest.deduplication import PLACES
from ..runtime.definition import Definition
from ..runtime.ingestor import Ingestor
from ..runtime.snapshot import Snapshot
from .announcements import announcements, mark_announced
from .checkpoint_log import CheckpointLog
from .checkpoints import (
    FORMAT,
    SavedIntake,
    SavedProgress,
    new_intake,
    pack,
    restore_intake,
    save_intake,
    unpack,
)
from .clients import MOST_BYTES, Outgoing
from .dead_letters import DeadLetters
from .delivery import Delivery
from .exchange import Exchange
from .messages import NO_TIME, Decoder, Message
from .ownership import PartitionOwnership
from .readability import Readability
from .settings import KafkaSettings

log = logging.getLogger("pslb")

# A name has no slash, so this key cannot be an experiment's.
_PROGRESS = b"/progress"
# An experiment's events wait for its checkpoint, unless there are this many.
_MOST_QUEUED = 8192
_PATIENCE_SECONDS, _DISORDER, _RECENT = 1.0, 60.0, 16
# Lists that the usual memory of ids covers, and the longest that it is widened for.
_SHORT, _LONGEST = 500, 100_000
_TOO_LARGE = EventError(
    "too_large", "The message is too large to forward to its experiment's partition."
)


class Shard:
    """`compacted` is what its experiments are to say of the topic of events."""

    def __init__(
        self, settings: KafkaSettings, definitions: Mapping[str, Definition], partition: int,
        homes: PartitionOwnership, letters: DeadLetters, readability: Readability,
    ) -> None:  # fmt: skip
        self._settings, self._definitions, self._partition = settings, dict(definitions), partition
        self._homes, self._letters, self.compacted = homes, letters, False
        self._changed: set[str] = set()
        self.progress = SavedProgress(FORMAT)
        self._saved_progress: bytes | None = None
        self._outbox: list[Outgoing] = []
        self._fresh: list[Message] = []
        self._patient_until = 0.0
        self.log = CheckpointLog(settings, partition, letters.batch_size)
        try:
            self._restore(self.log.take_over())
        except BaseException:
            self.close()
            raise
        self.refusals = self._compare_files()
        experiments = {name: d.experiment for name, d in self._definitions.items()}
        only = next(iter(experiments)) if len(experiments) == 1 else None
        self._decoder = Decoder(settings, experiments, only, readability)
        readability.proven |= any(intake.engine.events for intake in self.intakes.values())

    @property
    def patient(self) -> bool:
        """Whether it still gives the other partitions a moment to say what their backlogs hold.
        Until then it applies nothing, and has nothing to save."""
        return bool(self._fresh)

    def close(self) -> None:
        self.log.close()

    def snapshot(self, name: str) -> Snapshot:
        self._settle(name)
        snapshot = self.intakes[name].snapshot()
        if name not in self.refusals:
            return snapshot
        notice = Notice("file_refused", self.refusals[name])
        return replace(snapshot, status=annotated(snapshot.status, warnings=[notice]))

    def take(self, records: list[Any], forwarded: list[Any], complete_until: float) -> None:
        """The partition's own records, which are all that came before `complete_until`, and the
        bundles that others have sent."""
        received, lost, rewritten = self.exchange.receive(forwarded)
        self._report_gaps(lost, rewritten)
        if records and not self._patient_until:
            self._patient_until = time.monotonic() + _PATIENCE_SECONDS
        ours = self.exchange.keep(records, complete_until) + received
        self._fresh += self._decoder.decode_all(ours)
        if time.monotonic() < self._patient_until:
            return
        (ready, mixed), self._fresh = self.exchange.hold_back(self._fresh), []
        for name in mixed:
            self._intake(name).counters.forwarded = True
        for name, released in self.exchange.release():
            self._note_disorder(name, released)
            ready += released
        self._apply(ready)

    def note_gaps(self, lost: int, rewritten: bool) -> None:
        """Those of the partition itself."""
        self.progress.lost += lost
        self.progress.rewrites += rewritten
        self._report_gaps(lost, rewritten)

    def draft(self) -> list[Outgoing]:
        """State, offsets, announcements, dead letters and forwarded messages: nothing, if nothing
        has happened."""
        messages = self._outbox + self._forwards()
        progress = pack(self.progress)
        for name in self._homes.split & self.intakes.keys():
            if not self.intakes[name].counters.split:
                self._intake(name).counters.split = True
        for name in self._changed:
            intake, status = self.intakes[name], self.snapshot(name).status
            messages += announcements(self._settings.output_topic, status, intake.counters)
            mark_announced(status, intake.counters)
            waiting = self.exchange.waiting(name)
            messages += self.log.records(name.encode(), save_intake(intake, waiting))
        if progress != self._saved_progress:
            messages += self.log.records(_PROGRESS, progress)
        self._changed, self._outbox, self._saved_progress = set(), [], progress
        return messages

    def _restore(self, saved: dict[bytes, bytes]) -> None:
        self._saved_progress = saved.get(_PROGRESS)
        if _PROGRESS in saved:
            self.progress = unpack(saved[_PROGRESS], SavedProgress)
        self.exchange = Exchange(self._partition, self._homes, self._definitions, self.progress)
        states = {key.decode(): value for key, value in saved.items() if b"/" not in key}
        self._homes.enrol(self._partition, states)
        self.intakes: dict[str, Ingestor] = {}
        for name, value in states.items():
            if (home := self._homes.of[name]) != self._partition:
                log.error("%s also has a checkpoint in partition %d, which goes on.", name, home)
            elif name in self._definitions:
                state = unpack(value, SavedIntake)
                self.intakes[name] = restore_intake(state, self._definitions[name])
                if state.waiting:
                    self.exchange.gathering(name, state.waiting)

    def _report_gaps(self, lost: int, rewritten: bool) -> None:
        """Nobody knows whose messages they were."""
        for name in list(self.intakes) if lost or rewritten else ():
            counters = self._intake(name).counters
            counters.lost_offsets += lost
            counters.rewritten |= rewritten

    def _note_disorder(self, name: str, released: list[Message]) -> None:
        counters, definition = self._intake(name).counters, self._definitions[name]
        allowed = max(_DISORDER, definition.disorder, definition.settings.lateness_seconds)
        limit = (counters.stream_time or NO_TIME) - allowed
        counters.disordered += sum(type(m.content) is tuple and m.time < limit for m in released)

    def _apply(self, messages: list[Message]) -> None:
        delivery, now = Delivery(messages), time.time()
        lists = {
            m.experiments[0]: m.number for m in messages if m.number > _SHORT and m.experiments
        }
        for name in delivery.names:
            intake, events = self._intake(name), delivery.events[name]
            counters = intake.counters
            if name in lists:  # A list that is sent again must be recognised as a whole.
                counters.longest_list = max(counters.longest_list, min(lists[name], _LONGEST))
                intake.ids.widen(PLACES * counters.longest_list)
            intake.offer(events)
            if times := [event[3] for _, event in events[-_RECENT:] if type(event) is tuple]:
                counters.stream_time = max(counters.stream_time or NO_TIME, min(*times, now))
            if name in delivery.totals:
                intake.stream_totals(delivery.totals[name], self._decoder.reader(name), now)
            if intake.queued >= _MOST_QUEUED:
                self._settle(name)
        if delivery.refused:
            for name, count in self._decoder.suspects(delivery.refused).items():
                self._intake(name).counters.unreadable += count
            self._outbox += self._letters.of(delivery.refused, self._decoder.unpacker)
            self.progress.strays = dict(delivery.strays + Counter(self.progress.strays))

    def _forwards(self) -> list[Outgoing]:
        messages, topic = [], self._settings.forwarding_topic
        for home, bundle in self.exchange.outgoing():
            if len(value := bundle.packed()) <= MOST_BYTES:
                messages.append(Outgoing(topic, value, None, partition=home))
            else:
                (record,) = bundle.records
                messages.append(self._letters.letter(record, record.value, _TOO_LARGE))
                self.progress.strays["too_large"] = self.progress.strays.get("too_large", 0) + 1
        return messages

    def _intake(self, name: str) -> Ingestor:
        """For changing."""
        if name not in self.intakes:
            counters = self.intakes.setdefault(name, new_intake(self._definitions[name])).counters
            counters.lost_offsets, counters.rewritten = (
                self.progress.lost,
                self.progress.rewrites > 0,
            )
        self._changed.add(name)
        return self.intakes[name]

    def _settle(self, name: str) -> None:
        if name in self._changed:
            intake = self.intakes[name]
            intake.counters.compacted = self.compacted
            # A point of the chart costs a status, and a checkpoint needs one anyway.
            intake.settle(time.time(), charted=False)
            if intake.engine.events >= intake.history.due:
                intake.history.add(intake.engine.status())

    def _compare_files(self) -> dict[str, str]:
        """An experiment whose file has changed goes on as its checkpoint has it."""
        refusals = {}
        for name, intake in self.intakes.items():
            if changes := self._definitions[name].changes_from(intake.definition.fingerprint()):
                refusals[name] = (
                    f"The experiment {name!r} has changed: {'; '.join(changes.values())}. That "
                    "would void its evidence, so it runs on as it was. Undo the change, or use a "
                    "new name."
                )
                log.warning("%s", refusals[name])
            self._definitions[name] = intake.definition
        return refusals
