"""The experiments of one state, by name."""

from collections.abc import Mapping

from ..errors import Conflict
from .definition import Definition
from .experiment import LiveExperiment
from .lifecycle import Lifecycle, Shared
from .lifecycle_state import Change, LifecycleState


class Catalog:
    """An archived experiment is read from disk only while it is looked at.

    `refusals` says, by name, why a file has not been applied.
    """

    def __init__(self, shared: Shared, refusals: dict[str, str]) -> None:
        self._shared, self._db, self.refusals = shared, shared.store.db, refusals
        self._visiting: dict[str, LiveExperiment] = {}
        names = self._db.execute(
            "SELECT name FROM lifecycles WHERE state <> 'archived' ORDER BY name"
        )
        self.active = {name: live for (name,) in names.fetchall() if (live := self._load(name))}

    def archived(self) -> list[str]:
        query = "SELECT name FROM lifecycles WHERE state = 'archived' ORDER BY name"
        return [name for (name,) in self._db.execute(query)]

    def find(self, name: str) -> LiveExperiment | None:
        live = self.active.get(name) or self._visiting.get(name)
        if live is None and (live := self._load(name)):
            self._visit(name, live)
        return live

    def define(self, definition: Definition, now: float, by: str, new_phase: bool = False) -> bool:
        """Returns whether it is new."""
        name = definition.experiment.name
        live = self.find(name)
        if live is None:
            self.active[name] = LiveExperiment(Lifecycle.create(self._shared, definition, now, by))
            return True
        live.course.current.flush(now)
        live.follower.look(now)
        live.course.redefine(definition, now, by, new_phase)
        if self.refusals.get(name) and new_phase:
            live.refusal = None
            del self.refusals[name]
        self._place(name, live)
        return False

    def change(self, live: LiveExperiment, change: Change, now: float) -> None:
        live.change(change, now)
        self._place(live.course.name, live)

    def apply_files(self, files: Mapping[str, Definition], now: float) -> None:
        self.refusals.clear()
        for name, definition in files.items():
            stored = LifecycleState.load(self._db, name)
            if stored is None or stored.file != definition.to_dict():
                self._apply_file(name, definition, now)
        for name, live in self.active.items():
            live.refusal = self.refusals.get(name)

    def _apply_file(self, name: str, definition: Definition, now: float) -> None:
        try:
            self.define(definition, now, "file")
        except Conflict as error:
            self.refusals[name], live = str(error), self.find(name)
            assert live is not None
            if live.course.lifecycle.dormant:  # Its file is there, so it was running.
                self.change(live, Change(state="running"), now)
            said = [entry.text for entry in self._shared.record.of(name) if entry.type == "refusal"]
            if said[-1:] != [str(error)]:
                live.course.note(now, "refusal", str(error), "file")
        else:
            live = self.find(name)
            assert live is not None
            live.course.lifecycle.file = definition.to_dict()
            live.course.save()

    def _place(self, name: str, live: LiveExperiment) -> None:
        if live.course.lifecycle.state == "archived":
            self.active.pop(name, None)
            self._visit(name, live)
        else:
            self.active[name] = self._visiting.pop(name, live)

    def _visit(self, name: str, live: LiveExperiment) -> None:
        """One that has something to write must not be read a second time before it has."""
        busy = self._shared.changed
        self._visiting = {
            n: e for n, e in self._visiting.items() if not busy.isdisjoint(e.course.phases)
        }
        self._visiting[name] = live

    def _load(self, name: str) -> LiveExperiment | None:
        lifecycle = LifecycleState.load(self._db, name)
        if lifecycle is None:
            return None
        live = LiveExperiment(Lifecycle(self._shared, lifecycle))
        live.refusal = self.refusals.get(name)
        return live
