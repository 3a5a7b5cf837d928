"""An experiment's phases, and the changes that move it from start to end."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from msgspec import UNSET

from pslb_stream import ConfigError
from pslb_stream.spec.experiment import control_of
from pslb_stream.support.config import suggest

from ..errors import Conflict
from .audit_log import AuditLog
from .definition import Definition, check_exposure
from .lifecycle_state import Change, LifecycleState
from .phase import Phase, create_phase
from .store import Store

MAX_PHASES = 100
_SPLIT_KEYS = {"arms", "sampler", "min_propensity"}
_STATES = {"running": "Resumed.", "paused": "Paused.", "ended": "Ended.", "archived": "Archived."}


@dataclass(frozen=True)
class Shared:
    """What the experiments of one state have in common.

    `read_up_to` gives the time up to which a stream's messages have all been applied.
    """

    store: Store
    record: AuditLog
    changed: set[Phase]
    started_at: float
    read_up_to: Callable[[], float]


class Lifecycle:
    """Each change is checked before anything is done, and joins the store's open transaction."""

    def __init__(self, shared: Shared, lifecycle: LifecycleState) -> None:
        self._shared, self.lifecycle, self.name = shared, lifecycle, lifecycle.declared["name"]
        self.phases = [self._open(number) for number in range(1, len(lifecycle.phases) + 1)]

    @classmethod
    def create(cls, shared: Shared, definition: Definition, now: float, by: str) -> "Lifecycle":
        create_phase(shared.store, definition, 1)
        declared = definition.to_dict()
        course = cls(
            shared, LifecycleState(declared, [declared], exposure=definition.settings.exposure)
        )
        course.note(now, "created", f"Created, with the arms {', '.join(course.arms[:20])}.", by)
        course._tell_exposure(None)
        return course

    @property
    def current(self) -> Phase:
        return self.phases[-1]

    @property
    def arms(self) -> list[str]:
        """Those that have not been dropped."""
        return [name for name in self.current.names if name not in self.lifecycle.dropped]

    @property
    def control(self) -> str:
        """The arm of those who are not in the experiment. Without a control it is the first."""
        return control_of(self.current.definition.experiment) or self.current.names[0]

    def save(self) -> None:
        self.lifecycle.save(self._shared.store.db)

    def note(self, now: float, kind: str, text: str, by: str, arm: str | None = None) -> None:
        phase = self.current
        events = phase.intake.engine.events
        self._shared.record.add(self.name, now, kind, text, by, phase.number, events, arm)
        self.save()

    def change(self, change: Change, now: float, by: str) -> None:
        life = self.lifecycle
        self._check(change)
        for arm in dict.fromkeys(change.drop):
            if arm not in life.dropped:
                self.drop(arm, now, by)
        if change.new_phase:
            self._begin_phase(now, by, "as asked")
        if change.serve is not UNSET and change.serve != life.serve:
            life.serve = change.serve
            text = f"Everyone gets {life.serve}." if life.serve else "The rollout is withdrawn."
            self.note(now, "serve", text, by, life.serve)
        if change.exposure not in (None, life.exposure):
            self._ramp(change.exposure or 0.0, now, by)
        state = change.state or ("ended" if change.drop and len(self.arms) < 2 else life.state)
        if state != life.state and not (life.over and change.state is None):
            ending = state in ("ended", "archived") and not life.over
            life.state = state
            left_out = self._end(now) if ending else 0
            text = _STATES[state] + f" Everyone gets {life.serve}." * (
                state == "ended" and bool(life.serve)
            )
            if left_out:
                text += f" Assignments that were still waiting, and do not count: {left_out:,}."
            self.note(now, "state", text, by, life.serve if state == "ended" else None)
            self._tell_exposure(now)
        life.dormant = False
        self.save()

    def drop(self, arm: str, now: float, by: str) -> None:
        life, phase = self.lifecycle, self.current
        phase.flush(now)
        life.dropped.append(arm)
        life.serve = None if life.serve == arm else life.serve
        self.note(now, "drop", f"Dropped {arm}. Its units get {self.control}.", by, arm)
        for earlier in self.phases[:-1]:
            self._leave_out(earlier, arm, now)
        if len(self.arms) > 1 and not self._leave_out(phase, arm, now):
            self._begin_phase(now, by, f"since the evidence rested on {arm}")

    def redefine(self, definition: Definition, now: float, by: str, new_phase: bool) -> None:
        """Other arms or weights start a phase. Other changes to the statistics need `new_phase`."""
        life, old = self.lifecycle, Definition.from_dict(self.lifecycle.declared)
        changes, declared = definition.changes_from(old.fingerprint()), definition.to_dict()
        names, before = definition.experiment.names, old.experiment.names
        gone = set(before) - set(names)
        same_arms = [name for name in before if name not in gone] == [
            n for n in names if n in before
        ]
        grown = gone <= set(life.dropped) and (same_arms or len(names) > len(before))
        if changes and not new_phase and not (grown and changes.keys() <= _SPLIT_KEYS):
            raise Conflict(
                f"The experiment {self.name!r} has changed: {'; '.join(changes.values())}. That "
                "would void its evidence, so it runs on as it was. Undo the change, or start a new "
                "phase with `pslb put FILE --new-phase`."
            )
        smaller = definition.without(life.dropped)
        # Taking a dropped arm out of the file only says what is so already.
        if gone and not smaller.changes_from(old.without(life.dropped).fingerprint()):
            changes = {}
        if changes:
            self._check_new_phase(smaller)
        if life.dormant:
            life.state, life.dormant = "running", False
        if changes:
            life.declared = declared
            life.serve = life.serve if life.serve in names else None
            self._begin_phase(now, by, f"since {'; '.join(changes.values())}")
        elif declared != life.declared:
            accepted = definition.experiment.accept_warnings
            life.declared = declared
            life.phases[-1] = life.phases[-1] | {
                "service": declared["service"],
                "accept_warnings": accepted,
            }
            self.current.flush(now)
            self.phases[-1] = self._open(len(self.phases))
            self.note(now, "settings", f"Settings changed: {_differences(old, definition)}.", by)
        if (
            definition.settings.exposure not in (old.settings.exposure, life.exposure)
            and not life.over
        ):
            self._ramp(definition.settings.exposure, now, by)
        self.save()

    def _check(self, change: Change) -> None:
        life, names = self.lifecycle, [*self.current.names, *self.lifecycle.dropped]
        if change.exposure is not None:
            check_exposure("exposure", change.exposure)
        for arm in (*change.drop, *([change.serve] if isinstance(change.serve, str) else ())):
            if arm not in names:
                raise ConfigError(f"{arm!r:.80} is not an arm. {suggest(arm, self.arms[:20])}")
        if self.control in change.drop:
            raise Conflict(
                f"{self.control} is where dropped arms' units go, so it cannot be dropped."
            )
        if change.serve in (*life.dropped, *change.drop):
            raise Conflict(f"{change.serve} is dropped, so it cannot be served.")
        revives = change.state in ("running", "paused") or change.exposure not in (
            None,
            life.exposure,
        )
        if life.over and not life.dormant and (revives or set(change.drop) - set(life.dropped)):
            raise Conflict(f"{self.name} has ended. Only its `serve` and its archiving can change.")
        if change.new_phase:
            self._check_new_phase(
                Definition.from_dict(life.declared).without([*life.dropped, *change.drop])
            )

    def _check_new_phase(self, definition: Definition) -> None:
        life = self.lifecycle
        if life.over and not life.dormant:
            raise Conflict(f"{self.name} has ended, so it cannot start a phase. Use a new name.")
        if len(self.phases) >= MAX_PHASES:
            raise Conflict(f"{self.name} has had {MAX_PHASES} phases, the limit. Use a new name.")
        if (control_of(definition.experiment) or definition.experiment.names[0]) in life.dropped:
            raise Conflict("A dropped arm cannot be the control.")

    def _leave_out(self, phase: Phase, arm: str, now: float) -> bool:
        """Whether the phase can go on without the arm. If not, what it waits for is spoilt."""
        if arm in phase.names:
            phase.flush(now)
            with suppress(ConfigError):
                phase.intake.engine.drop_arm(arm)
                phase.checkpoint()
                return True
            phase.cut_short(phase.counters.assigned)
        return False

    def _begin_phase(self, now: float, by: str, why: str) -> None:
        life = self.lifecycle
        definition = Definition.from_dict(life.declared).without(life.dropped)
        life.phases.append(definition.to_dict())
        create_phase(self._shared.store, definition, len(life.phases))
        self.phases.append(self._open(len(life.phases)))
        life.decided, life.shipped, life.stopped, life.held = False, None, [], []
        if life.serve:
            effect = f" Everyone still gets {life.serve}, so nobody counts until that is undone."
        else:
            effect = f" The rollout of {life.serving} ends." * bool(life.serving)
        self.note(now, "phase", f"Phase {len(self.phases)} began, {why}.{effect}", by)
        self._tell_exposure(None)

    def _ramp(self, share: float, now: float, by: str) -> None:
        text = f"Exposure went from {100 * self.lifecycle.exposure:g}% to {100 * share:g}%."
        self.lifecycle.exposure = share
        self.note(now, "exposure", text, by)
        self._tell_exposure(now)

    def _tell_exposure(self, now: float | None) -> None:
        """From `now` on, or from the start of the phase."""
        life, phase = self.lifecycle, self.current
        share = life.exposure if life.state == "running" else 0.0
        life.partial |= share < 1
        self.save()
        if not life.over:
            phase.flush(now or 0.0)
            phase.intake.engine.set_exposure(share, now)
            phase.checkpoint()

    def _end(self, now: float) -> int:
        """The result stays as it is, so assignments whose windows are open never count. Returns
        how many those are."""
        life, left_out = self.lifecycle, 0
        life.watermark.finish()
        life.serve = life.serve or life.serving or self.control
        life.serve = self.control if life.serve in life.dropped else life.serve
        for phase in self.phases:
            while phase.mature(now):
                pass
            left_out += phase.pending
            phase.cut_short(phase.counters.assigned)
            phase.flush(now)
        return left_out

    def _open(self, number: int) -> Phase:
        definition, shared = Definition.from_dict(self.lifecycle.phases[number - 1]), self._shared
        window, lateness = definition.settings.window, definition.settings.lateness_seconds

        def deadlines(now: float) -> tuple[float, float]:
            return self.lifecycle.watermark.deadlines(
                now, window, lateness, shared.started_at, shared.read_up_to()
            )

        return Phase(shared.store, definition, number, deadlines, shared.changed)


def _differences(old: Definition, new: Definition) -> str:
    before, after = (d.to_dict() for d in (old, new))
    for data in (before, after):
        data |= {f"service.{key}": value for key, value in data.pop("service").items()}
    return ", ".join(
        f"{key} is {value!r:.60}" for key, value in after.items() if before[key] != value
    )
