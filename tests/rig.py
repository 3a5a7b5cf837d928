"""A live experiment in this process, under a clock that the test sets."""

import asyncio

from pslb_adapters.runtime.audit_log import Author
from pslb_adapters.runtime.definition import Definition
from pslb_adapters.runtime.lifecycle_state import Change
from pslb_adapters.runtime.running import RunningExperiments
from pslb_adapters.runtime.store import Store


class Rig:
    def __init__(self, folder=None, service=None, **keys):
        service = {"attribution_window": "100s"} | (service or {})
        base = {"name": "test", "arms": ["a", "b"], "epsilon": 0.02, "service": service}
        self._keys, self.now = base | keys, 0
        files = {"test": Definition.from_dict(self._keys)}
        self.running = RunningExperiments(Store(folder), files, lambda: self.now)
        self.live = self.running.experiments["test"]

    def reward(self, assignment, value, now, reward_id=None, metric=None):
        target = self.live.find(assignment.assignment_id, None)
        return self.live.reward(target, value, now, reward_id, metric)

    def change(self, now, **change):
        self.running.catalog.change(self.live, Change(**change), Author("api", now))

    def define(self, now, new_phase=False, **keys):
        definition = Definition.from_dict(self._keys | keys)
        self.running.catalog.define(definition, Author("api", now), new_phase)

    def record(self):
        return [entry.type for entry in self.running.history_of("test", -1)]

    @property
    def pending(self):
        return self.live.lifecycle.current.attribution.pending

    def status(self, now, phase=None):
        self.now = now
        while self.live.mature(now):
            pass
        return asyncio.run(self.running.view("test", phase))[0].status
