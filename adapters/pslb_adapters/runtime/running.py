"""All the experiments of one state, and the rule that nothing is answered before it is on disk."""

import asyncio
import logging
import math
import sqlite3
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

import msgspec

from pslb_stream import StateError

from .audit_log import AuditEntry, AuditLog
from .catalog import Catalog
from .definition import Definition
from .experiment import LiveExperiment
from .history import History
from .ingestor import Ingestor
from .lifecycle import Shared
from .lifecycle_state import adopt_format_1
from .phase import Phase
from .snapshot import Snapshot
from .store import Store, damaged, explain

T = TypeVar("T")
log = logging.getLogger("pslb")

_TICK_SECONDS = 0.1
_GATHER_TURNS = 4
# The most statuses that are worked out in one tick.
_LOOKS = 5


class RunningExperiments:
    """Lives on the event loop. Changes that arrive together share one commit.

    If a write fails, memory is ahead of the disk, so it is thrown away and read back.
    """

    def __init__(
        self, store: Store, files: Mapping[str, Definition], clock: Callable[[], float] = time.time
    ) -> None:
        self.store, self.clock, self.record = store, clock, AuditLog(store.db)
        self.problem: str | None = None
        # A stream that may have a backlog keeps this at the time up to which it has been read.
        self.read_up_to = math.inf
        self._changed: set[Phase] = set()
        self._shared = Shared(store, self.record, self._changed, clock(), lambda: self.read_up_to)
        self._waiting: list[asyncio.Future[None]] = []
        self._catalog: Catalog | None = None
        self.refusals: dict[str, str] = {}
        self._files = dict(files)
        with store.db:
            store.upgrade()
            adopt_format_1(store.db)
            self._apply_files(files)
            self.flush()
        self.record.log_committed()

    @property
    def catalog(self) -> Catalog:
        if self._catalog is None:
            try:
                self._catalog = Catalog(self._shared, self.refusals)
            except (msgspec.DecodeError, KeyError, TypeError) as error:
                raise damaged(repr(error)) from None
        return self._catalog

    @property
    def experiments(self) -> dict[str, LiveExperiment]:
        """Those that are not archived."""
        return self.catalog.active

    @property
    def default(self) -> str | None:
        """The experiment that is meant where none is named, if that is clear."""
        going = [name for name, live in self.experiments.items() if not live.course.lifecycle.over]
        sure = (names for names in (going, [*self._files], [*self.experiments]) if len(names) == 1)
        return next(sure, [None])[0]

    async def reload(self, files: Mapping[str, Definition]) -> None:
        await self.apply(lambda: self._apply_files(files))

    def _apply_files(self, files: Mapping[str, Definition]) -> None:
        """Each that has changed since it was last applied. A file that is gone changes nothing."""
        self._files = dict(files)
        self.catalog.apply_files(files, self.clock())

    async def apply(self, change: Callable[[], T]) -> T:
        """Run `change`, and return or raise its outcome once that is durable."""
        try:
            return change()
        except sqlite3.Error as error:
            raise self._abandon(explain(error)) from None
        finally:
            if self._changed or self.store.db.in_transaction:
                await self._next_commit()

    def intake(self, name: str) -> Ingestor:
        """For changing inside `apply`."""
        self.experiments[name].course.current.touch()
        return self.experiments[name].intake

    @property
    def names(self) -> Collection[str]:
        return self.experiments.keys()

    def archived(self) -> list[str]:
        return self.catalog.archived()

    def history_of(self, name: str, most: int) -> list[AuditEntry]:
        return self.record.of(name, most)

    async def view(self, name: str, phase: int | None = None) -> tuple[Snapshot, History] | None:
        def look() -> None:
            if live := self.catalog.find(name):
                self.flush()
                live.follower.look(self.clock())

        with suppress(StateError):  # A write that failed has been undone, and reading can go on.
            await self.apply(look)
        live = self.catalog.find(name)
        known = live is not None and (phase is None or 1 <= phase <= len(live.course.phases))
        return live.view(phase) if live and known else None

    async def keep_time(self, stopping: asyncio.Event) -> None:
        """Mature assignments as their windows close, and find out when a full disk has room."""
        while not stopping.is_set():
            try:
                busy = await self.apply(self._tick)
            except StateError:
                await asyncio.sleep(1)
            else:
                await asyncio.sleep(0 if busy else _TICK_SECONDS)

    def _tick(self) -> bool:
        if self.problem:
            self.store.put("probe", "x" * 100_000 + str(self.clock()))
        now, experiments = self.clock(), self.experiments.values()
        due = sorted(
            (e.follower for e in experiments if e.follower.is_due(now)), key=lambda f: f.looked_at
        )
        for follower in due[:_LOOKS]:
            follower.look(now)
        return sum(live.mature(now) for live in experiments if live.waits) > 0

    def flush(self) -> None:
        """Give the engines what is queued for them. For use inside `apply`."""
        while self._changed:
            self._changed.pop().flush(self.clock())

    def _next_commit(self) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._gather, _GATHER_TURNS)
        self._waiting.append(loop.create_future())
        return self._waiting[-1]

    def _gather(self, turns: int) -> None:
        """Let the requests that are already on their way join this commit."""
        if turns:
            asyncio.get_running_loop().call_soon(self._gather, turns - 1)
        else:
            self._commit()

    def _commit(self) -> None:
        if not self._waiting:
            return
        try:
            self.flush()
            self.store.db.commit()
        except Exception as error:
            self._abandon(
                explain(error) if isinstance(error, sqlite3.Error) else damaged(repr(error))
            )
        else:
            self.problem = None
            self.record.log_committed()
            self._wake(None)

    def _abandon(self, error: StateError) -> StateError:
        if self.problem is None:
            log.error("%s", error)
        self.problem, self._catalog = str(error), None
        self.record.unlogged.clear()
        self._changed.clear()
        self._wake(error)
        self.store.db.rollback()
        return error

    def _wake(self, error: StateError | None) -> None:
        waiting, self._waiting = self._waiting, []
        for future in waiting:
            if future.done():
                continue
            if error is None:
                future.set_result(None)
            else:
                future.set_exception(error)
