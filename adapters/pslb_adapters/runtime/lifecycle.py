"""An experiment's phases, from its creation through each change of its definition."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC

from pslb_stream import Status
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import control_of
from pslb_stream.spec.steering import Steering
from pslb_stream.status import Conclusion
from pslb_stream.support.times import iso

from ..attribution.watermark import Deadlines, Delivery
from ..errors import Conflict
from ..ingest.steering import tell_exposure
from .audit_log import AuditEntry, AuditLog, Author
from .definition import Definition, flatten
from .lifecycle_state import LifecycleState
from .phase import Phase, create_phase
from .store import Store

MAX_PHASES = 100
# A change of only these keys starts a phase without being asked to.
_SPLIT_KEYS = {"arms", "sampler", "min_propensity"}


@dataclass(frozen=True)
class RuntimeContext:
    """What the experiments of one state have in common.

    `changed` has the phases that the next commit must write. `read_up_to` gives the time up to
    which Kafka's messages have all been applied.
    """

    store: Store
    audit_log: AuditLog
    changed: set[Phase]
    started_at: float
    read_up_to: Callable[[], float]


class Lifecycle:
    """Holds one experiment's phases and its stored `state`.

    Each change is checked before anything is done, and joins the store's open transaction.
    """

    def __init__(self, context: RuntimeContext, state: LifecycleState) -> None:
        self._context, self.state = context, state
        self.name: str = state.declared["name"]
        self.phases = [self._open(number) for number in range(1, len(state.phases) + 1)]

    @classmethod
    def create(cls, context: RuntimeContext, definition: Definition, by: Author) -> "Lifecycle":
        """Store a new experiment."""
        state = LifecycleState(definition.to_dict(), [], exposure=definition.settings.exposure)
        lifecycle = cls(context, state)
        lifecycle._add_phase(definition)
        lifecycle.record(by, "created", f"Created, with the arms {', '.join(lifecycle.arms[:20])}.")
        return lifecycle

    @property
    def current(self) -> Phase:
        """The phase that new units enter."""
        return self.phases[-1]

    @property
    def arms(self) -> list[str]:
        """The arms that have not been dropped."""
        return [name for name in self.current.names if name not in self.state.dropped]

    @property
    def control(self) -> str:
        """The arm of those who are not in the experiment. Without a control it is the first."""
        return _control_of(self.current.definition)

    def status(self, findings: Iterable[Finding] = (), ended: bool = False) -> Status:
        """Return the present phase's status. With `ended` it has a conclusion."""
        return self.current.ingestor.status(findings, ended, self.state.dropped)

    def save(self) -> None:
        """Write the state, in the open transaction."""
        self.state.save(self._context.store.db)

    def record(
        self,
        by: Author,
        kind: str,
        text: str,
        arm: str | None = None,
        conclusion: Conclusion | None = None,
    ) -> None:
        """Put a change on the experiment's record, and write the state that it has led to."""
        phase = self.current
        entry = AuditEntry(
            experiment=self.name,
            time=iso(by.time, UTC),
            type=kind,
            text=text,
            by=by.name,
            phase=phase.number,
            events=phase.engine.events,
            arm=arm,
            conclusion=conclusion,
        )
        self._context.audit_log.add(entry)
        self.save()

    def deadlines(self, phase: Phase, now: float, caught_up: bool = False) -> Deadlines:
        """Return which of a phase's windows have closed.

        `caught_up` says that nothing for this experiment is waiting in Kafka.
        """
        delivery = self.delivery(now, caught_up)
        settings = phase.definition.settings
        return self.state.watermark.deadlines(settings.window, settings.lateness_seconds, delivery)

    def delivery(self, now: float, caught_up: bool = False) -> Delivery:
        """Return what is known of the messages that may still be on their way."""
        read_up_to = math.inf if caught_up else self._context.read_up_to()
        return Delivery(now, self._context.started_at, read_up_to)

    def mature(self, phase: Phase, now: float) -> int:
        """Queue some of what has waited long enough in a phase, and return how much."""
        return phase.mature(self.deadlines(phase, now), now)

    def redefine(self, definition: Definition, by: Author, new_phase: bool) -> None:
        """Apply a new definition, or raise a `Conflict`.

        Other arms or weights start a phase. Other changes to the statistics need `new_phase`.
        """
        state, old = self.state, Definition.from_dict(self.state.declared)
        changes = self._changes_to_statistics(old, definition, new_phase)
        if changes:
            self.check_new_phase(definition.without(state.dropped))
        if state.dormant:
            state.state, state.dormant = "running", False
        if changes:
            state.declared = definition.to_dict()
            if state.serve not in definition.experiment.names:
                state.serve = None
            self.begin_phase(by, f"since {'; '.join(changes.values())}")
        elif definition.to_dict() != state.declared:
            self._change_settings(old, definition, by)
        self.save()

    def check_new_phase(self, definition: Definition) -> None:
        """Raise a `Conflict` if no phase with this definition can begin."""
        if self.state.final:
            raise Conflict(f"{self.name} has ended, so it cannot start a phase. Use a new name.")
        if len(self.phases) >= MAX_PHASES:
            raise Conflict(f"{self.name} has had {MAX_PHASES} phases, the limit. Use a new name.")
        if _control_of(definition) in self.state.dropped:
            raise Conflict("A dropped arm cannot be the control.")

    def begin_phase(self, by: Author, why: str) -> None:
        """Start the evidence afresh, with the declared arms that have not been dropped."""
        state = self.state
        self._add_phase(Definition.from_dict(state.declared).without(state.dropped))
        state.decided, state.shipped, state.stopped, state.held = False, None, [], []
        text = f"Phase {len(self.phases)} began, {why}."
        if state.serve:
            text += f" Everyone still gets {state.serve}, so nobody counts until that is undone."
        elif state.serving:
            text += f" The rollout of {state.serving} ends."
        self.record(by, "phase", text)

    def _changes_to_statistics(
        self, old: Definition, new: Definition, new_phase: bool
    ) -> dict[str, str]:
        """Return the changes that need a new phase, or raise a `Conflict` if none is wanted."""
        changes, dropped = new.changes_from(old.fingerprint), self.state.dropped
        names, old_names = new.experiment.names, old.experiment.names
        gone = set(old_names) - set(names)
        same_order = [n for n in old_names if n in names] == [n for n in names if n in old_names]
        keeps_its_arms = gone <= set(dropped) and (same_order or len(names) > len(old_names))
        if changes and not new_phase and not (keeps_its_arms and changes.keys() <= _SPLIT_KEYS):
            if changes.keys() == {"duration"} and old.experiment.duration is not None:
                raise Conflict(
                    f"The duration of {self.name!r} cannot change: each further look would add to "
                    "the chance of a wrong answer. It runs on as planned. For more evidence, start "
                    "a new phase with `pslb put FILE --new-phase`, or let it run on and go by the "
                    "proved verdict, which may be read at any time."
                )
            raise Conflict(
                f"The experiment {self.name!r} has changed: {'; '.join(changes.values())}. That "
                "would void its evidence, so it runs on as it was. Undo the change, or start a new "
                "phase with `pslb put FILE --new-phase`."
            )
        # Taking a dropped arm out of the file only says what is so already.
        if gone and not new.without(dropped).changes_from(old.without(dropped).fingerprint):
            return {}
        return changes

    def _change_settings(self, old: Definition, new: Definition, by: Author) -> None:
        """Apply the keys that leave the evidence as it is."""
        state, declared = self.state, new.to_dict()
        before, after = flatten(old.to_dict()), flatten(declared)
        state.declared = declared
        state.phases[-1] = state.phases[-1] | {
            key: declared[key] for key in ("service", "accept_warnings")
        }
        self.current.flush(by.time)
        self.phases[-1] = self._open(len(self.phases))
        changed = [f"{k} is {value!r:.60}" for k, value in after.items() if before.get(k) != value]
        if changed:  # A state of an older format merely lacks the newer keys.
            self.record(by, "settings", f"Settings changed: {', '.join(changed)}.")

    def _add_phase(self, definition: Definition) -> None:
        state = self.state
        steering = Steering("paused" if state.state == "paused" else "running", state.exposure)
        state.phases.append(definition.to_dict())
        state.steering.append(steering)
        state.kept_units_out |= steering.latest.share < 1
        create_phase(self._context.store, definition, len(state.phases))
        self.phases.append(self._open(len(state.phases)))
        tell_exposure(self.current.engine, steering)
        self.current.checkpoint()

    def _open(self, number: int) -> Phase:
        definition = Definition.from_dict(self.state.phases[number - 1])
        steering = self.state.steering[number - 1]
        return Phase(self._context.store, definition, number, steering, self._context.changed)


def _control_of(definition: Definition) -> str:
    return control_of(definition.experiment) or definition.experiment.names[0]
