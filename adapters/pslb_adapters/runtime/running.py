"""All the experiments of one state, and the rule that nothing is answered before it is on disk."""

import asyncio
import logging
import math
import sqlite3
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

import msgspec

from pslb_stream import StateError

from .audit_log import AuditEntry, AuditLog, Author
from .catalog import Catalog
from .definition import Definition
from .experiment import LiveExperiment
from .history import History
from .lifecycle import RuntimeContext
from .lifecycle_state import Change
from .migration import upgrade
from .phase import Phase
from .snapshot import Snapshot
from .store import Store, damaged, explain

T = TypeVar("T")
# Applies what Kafka has for an experiment by now, and says whether it did within so many seconds.
CatchUp = Callable[[str, float], Awaitable[bool]]

log = logging.getLogger("pslb")

_TICK_SECONDS = 0.1
# How many turns of the event loop a commit waits for requests that are already on their way.
_GATHER_TURNS = 4
# The most statuses that are worked out in one tick.
_MOST_REVIEWS = 5
# How long an end waits for Kafka before it is refused, and other changes before they go ahead.
_END_PATIENCE = 20.0
_CHANGE_PATIENCE = 5.0


class RunningExperiments:
    """Lives on the event loop. Changes that arrive together share one commit.

    If a write fails, memory is ahead of the disk, so it is thrown away and read back. A Kafka
    consumer sets `catch_up`, and keeps `read_up_to` at the time up to which it has read.
    """

    def __init__(
        self, store: Store, files: Mapping[str, Definition], clock: Callable[[], float] = time.time
    ) -> None:
        self.store, self.clock = store, clock
        self.record = AuditLog(store.db)
        self.problem: str | None = None
        self.refusals: dict[str, str] = {}
        self.read_up_to = math.inf
        self.catch_up: CatchUp | None = None
        self._changed: set[Phase] = set()
        self._context = RuntimeContext(
            store, self.record, self._changed, clock(), lambda: self.read_up_to
        )
        self._awaiting_commit: list[asyncio.Future[None]] = []
        self._catalog: Catalog | None = None
        with store.db:
            upgrade(store.db)
            self._apply_files(files)
            self.flush()
        self.record.committed()

    @property
    def catalog(self) -> Catalog:
        """The experiments, which are read from disk at the start and after a failed write."""
        if self._catalog is None:
            try:
                self._catalog = Catalog(self._context, self.refusals)
            except (msgspec.DecodeError, KeyError, TypeError) as error:
                raise damaged(repr(error)) from None
        return self._catalog

    @property
    def experiments(self) -> dict[str, LiveExperiment]:
        """The experiments that are not archived."""
        return self.catalog.active

    @property
    def names(self) -> Collection[str]:
        """Their names."""
        return self.experiments.keys()

    @property
    def default(self) -> str | None:
        """The experiment that is meant where none is named, if that is clear."""
        going = [name for name, live in self.experiments.items() if not live.lifecycle.state.over]
        for names in (going, self._file_names, list(self.experiments)):
            if len(names) == 1:
                return names[0]
        return None

    def archived(self) -> list[str]:
        """Return the names of the archived experiments."""
        return self.catalog.archived()

    def history_of(self, name: str, most: int) -> list[AuditEntry]:
        """Return the latest entries of an experiment's record."""
        return self.record.of(name, most)

    async def apply(self, change: Callable[[], T]) -> T:
        """Run `change`, and return or raise its outcome once that is durable."""
        try:
            return change()
        except sqlite3.Error as error:
            raise self._abandon(explain(error)) from None
        finally:
            if self._changed or self.store.db.in_transaction:
                await self._next_commit()

    async def reload(self, files: Mapping[str, Definition]) -> None:
        """Apply the files that have changed. A file that is gone changes nothing."""
        await self.apply(lambda: self._apply_files(files))

    async def define(self, definition: Definition, new_phase: bool) -> bool:
        """Create or change an experiment as a PUT asks, and return whether it is new."""
        live = self.experiments.get(definition.experiment.name)
        if live is not None and self.catch_up is not None:
            declared = Definition.from_dict(live.lifecycle.state.declared)
            if definition.changes_from(declared.fingerprint):
                await self.catch_up(live.lifecycle.name, _CHANGE_PATIENCE)
        return await self.apply(
            lambda: self.catalog.define(definition, Author("api", self.clock()), new_phase)
        )

    async def steer(self, name: str, change: Change) -> bool:
        """Steer an experiment as a PATCH asks, and return whether there is one of that name."""
        await self._catch_up_before(name, change)

        def steer() -> bool:
            if live := self.catalog.find(name):
                self.catalog.change(live, change, Author("api", self.clock()))
            return live is not None

        return await self.apply(steer)

    async def view(self, name: str, phase: int | None = None) -> tuple[Snapshot, History] | None:
        """Return an experiment's present phase or an earlier one, or None if there is none."""

        def review() -> None:
            if live := self.catalog.find(name):
                self.flush()
                live.rollout.review(self.clock())

        with suppress(StateError):  # A write that failed has been undone, and reading can go on.
            await self.apply(review)
        live = self.catalog.find(name)
        if live is None or not (phase is None or 1 <= phase <= len(live.lifecycle.phases)):
            return None
        return live.view(phase)

    async def keep_time(self, stopping: asyncio.Event) -> None:
        """Mature assignments as their windows close, and find out when a full disk has room."""
        while not stopping.is_set():
            try:
                busy = await self.apply(self._tick)
            except StateError:
                await asyncio.sleep(1)
            else:
                await asyncio.sleep(0 if busy else _TICK_SECONDS)

    def flush(self) -> None:
        """Give the engines what is queued for them. It is for use inside `apply`."""
        while self._changed:
            self._changed.pop().flush(self.clock())

    async def _catch_up_before(self, name: str, change: Change) -> None:
        """Let what was sent to Kafka before a change come before it, as it would over HTTP.

        A pause or a ramp needs no wait, since each message is judged by its own time.
        """
        live = self.experiments.get(name)
        if self.catch_up is None or live is None or live.lifecycle.state.over:
            return
        lifecycle = live.lifecycle
        if change.ends or len(lifecycle.arms) - len(set(change.drop)) < 2 <= len(lifecycle.arms):
            if not await self.catch_up(name, _END_PATIENCE):
                raise StateError(
                    f"{name} was not ended, since not all that was sent to Kafka could be read "
                    "in time, and an end is final. Try again when /readyz passes and the lag is 0. "
                    "Meanwhile you can pause it, or ship an arm."
                )
            return
        # Events that wait out a declared lateness go on doing so after a drop, over HTTP too.
        waits_anyway = change.time is None and lifecycle.current.definition.settings.lateness
        if change.new_phase or (change.drop and not waits_anyway):
            await self.catch_up(name, _CHANGE_PATIENCE)

    def _apply_files(self, files: Mapping[str, Definition]) -> None:
        self._file_names = list(files)
        self.catalog.apply_files(files, self.clock())

    def _tick(self) -> bool:
        """Do the work that time brings, and return whether there may be more at once."""
        if self.problem:
            self.store.put("probe", "x" * 100_000 + str(self.clock()))
        now, experiments = self.clock(), self.experiments.values()
        due = [live.rollout for live in experiments if live.rollout.is_due(now)]
        for rollout in sorted(due, key=lambda each: each.reviewed_at)[:_MOST_REVIEWS]:
            rollout.review(now)
        return sum(live.mature(now) for live in experiments) > 0

    def _next_commit(self) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        if not self._awaiting_commit:
            loop.call_soon(self._commit_after, _GATHER_TURNS)
        self._awaiting_commit.append(loop.create_future())
        return self._awaiting_commit[-1]

    def _commit_after(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._commit_after, turns - 1)
        elif self._awaiting_commit:
            self._commit()

    def _commit(self) -> None:
        try:
            self.flush()
            self.store.db.commit()
        except sqlite3.Error as error:
            self._abandon(explain(error))
        except Exception as error:
            self._abandon(damaged(repr(error)))
        else:
            self.problem = None
            self.record.committed()
            self._wake(None)

    def _abandon(self, error: StateError) -> StateError:
        """Undo the open transaction and all that memory holds of it, and return the error."""
        if self.problem is None:
            log.error("%s", error)
        self.problem, self._catalog = str(error), None
        self.record.rolled_back()
        self._changed.clear()
        self._wake(error)
        self.store.db.rollback()
        return error

    def _wake(self, error: StateError | None) -> None:
        waiting, self._awaiting_commit = self._awaiting_commit, []
        for future in waiting:
            if future.done():
                continue
            if error is None:
                future.set_result(None)
            else:
                future.set_exception(error)
