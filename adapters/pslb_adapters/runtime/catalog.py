"""The experiments of one state, by name."""

from collections.abc import Mapping

from ..errors import Conflict
from .audit_log import Author
from .definition import Definition
from .experiment import LiveExperiment
from .lifecycle import Lifecycle, RuntimeContext
from .lifecycle_state import Change, LifecycleState


class Catalog:
    """Keeps the `active` experiments in memory, and an archived one only while it is looked at.

    `refusals` says, by name, why a file has not been applied.
    """

    def __init__(self, context: RuntimeContext, refusals: dict[str, str]) -> None:
        self._context, self._db, self.refusals = context, context.store.db, refusals
        self._open_archived: dict[str, LiveExperiment] = {}
        query = "SELECT name FROM lifecycles WHERE state <> 'archived' ORDER BY name"
        names = [name for (name,) in self._db.execute(query)]
        self.active = {name: live for name in names if (live := self._load(name))}

    def archived(self) -> list[str]:
        """Return the names of the archived experiments."""
        query = "SELECT name FROM lifecycles WHERE state = 'archived' ORDER BY name"
        return [name for (name,) in self._db.execute(query)]

    def find(self, name: str) -> LiveExperiment | None:
        """Return an experiment, archived or not."""
        live = self.active.get(name) or self._open_archived.get(name)
        if live is None and (live := self._load(name)):
            self._keep_open(name, live)
        return live

    def define(self, definition: Definition, by: Author, new_phase: bool = False) -> bool:
        """Create an experiment or change its definition, and return whether it is new."""
        name = definition.experiment.name
        live = self.find(name)
        if live is None:
            self.active[name] = LiveExperiment(Lifecycle.create(self._context, definition, by))
            return True
        live.redefine(definition, by, new_phase)
        if new_phase:
            self.refusals.pop(name, None)
            live.refusal = None
        self._file_by_state(live)
        return False

    def change(self, live: LiveExperiment, change: Change, by: Author) -> None:
        """Steer an experiment, which may archive it or bring it back."""
        live.change(change, by)
        self._file_by_state(live)

    def apply_files(self, files: Mapping[str, Definition], now: float) -> None:
        """Apply each file that has changed since it was last applied."""
        self.refusals.clear()
        for name, definition in files.items():
            stored = LifecycleState.load(self._db, name)
            # A stored file is read again, since an older format lacks the newer keys.
            if (
                stored is None
                or stored.file is None
                or Definition.from_dict(stored.file) != definition
            ):
                self._apply_file(definition, Author("file", now))
        for name, live in self.active.items():
            live.refusal = self.refusals.get(name)

    def _apply_file(self, definition: Definition, by: Author) -> None:
        name = definition.experiment.name
        try:
            self.define(definition, by)
        except Conflict as error:
            self.refusals[name] = str(error)
        live = self.find(name)
        assert live is not None
        if name not in self.refusals:
            live.lifecycle.state.file = definition.to_dict()
            live.lifecycle.save()
            return
        if live.lifecycle.state.dormant:  # Its file is there, so it was running.
            self.change(live, Change(state="running"), by._replace(name="api"))
        entries = self._context.audit_log.of(name)
        if [e.text for e in entries if e.type == "refusal"][-1:] != [self.refusals[name]]:
            live.lifecycle.record(by, "refusal", self.refusals[name])

    def _file_by_state(self, live: LiveExperiment) -> None:
        name = live.lifecycle.name
        if live.lifecycle.state.state == "archived":
            self.active.pop(name, None)
            self._keep_open(name, live)
        else:
            self.active[name] = self._open_archived.pop(name, live)

    def _keep_open(self, name: str, live: LiveExperiment) -> None:
        """Keep this one, and any other that has something to write and must not be read twice."""
        self._open_archived = {
            other: each
            for other, each in self._open_archived.items()
            if not self._context.changed.isdisjoint(each.lifecycle.phases)
        }
        self._open_archived[name] = live

    def _load(self, name: str) -> LiveExperiment | None:
        state = LifecycleState.load(self._db, name)
        if state is None:
            return None
        live = LiveExperiment(Lifecycle(self._context, state))
        live.refusal = self.refusals.get(name)
        return live
