"""Pausing, ramping, dropping, shipping and ending a live experiment."""

import math
from datetime import UTC

from msgspec import UNSET
from msgspec.structs import replace

from pslb_stream import ConfigError, EventError
from pslb_stream.spec.attribution import CLOCK_SKEW
from pslb_stream.spec.steering import SteeringChange
from pslb_stream.status import Conclusion, leading_conclusion
from pslb_stream.support.config import suggest
from pslb_stream.support.times import iso

from ..attribution.watermark import Deadlines
from ..errors import Conflict
from ..ingest.names import KnownNames
from ..ingest.settings import check_exposure
from ..ingest.steering import tell_exposure
from .audit_log import Author
from .definition import Definition
from .lifecycle import Lifecycle
from .lifecycle_state import Change, State
from .phase import Phase

_WORDS = {"running": "Resumed.", "paused": "Paused.", "ended": "Ended.", "archived": "Archived."}


class SteeringAction:
    """One request to steer an experiment, by someone at some time.

    It takes effect now, or at the earlier time `at` that a backfill states. Each part goes on the
    present phase's `Steering`, by which exposures are then judged whenever they arrive.
    """

    def __init__(self, lifecycle: Lifecycle, by: Author, at: float | None = None) -> None:
        self._lifecycle, self._state, self._by = lifecycle, lifecycle.state, by
        self._backdated = at is not None
        self._time = by.time if at is None else at

    @classmethod
    def carry_out(cls, lifecycle: Lifecycle, change: Change, by: Author) -> None:
        """Make a change, or raise a `ConfigError` or a `Conflict` and make none of it."""
        change = _with_declared_spellings(change, lifecycle.current.reader.arms)
        action = cls(lifecycle, by, _stated_time(lifecycle, change, by.time))
        action._check(change)
        action._apply(change)

    def ramp(self, share: float) -> None:
        """Let this share of the new units enter."""
        self._correct_clock()
        before = self._lifecycle.current.steering.at(self._time).exposure
        if share != before:
            self._steer(SteeringChange(self._time, exposure=share))
            self._record("exposure", f"Exposure went from {100 * before:g}% to {100 * share:g}%.")

    def drop(self, arm: str) -> None:
        """Take an arm out for good. A new phase begins if the evidence rests on it."""
        lifecycle, state = self._lifecycle, self._state
        for phase in lifecycle.phases:
            self._count_closed_windows(phase)
        state.dropped.append(arm)
        if state.serve == arm:
            state.serve = None
        self._record("drop", f"Dropped {arm}. Its users get {lifecycle.control}.", arm)
        for earlier in lifecycle.phases[:-1]:
            if arm in earlier.names:
                self._drop_from(earlier, arm)
        if len(lifecycle.arms) > 1:  # With one arm left there is nothing more to compare.
            goes_on = self._drop_from(lifecycle.current, arm)
            if not goes_on:
                lifecycle.begin_phase(self._by, f"since the evidence rested on {arm}")
        lifecycle.save()

    def _apply(self, change: Change) -> None:
        lifecycle, state = self._lifecycle, self._state
        for arm in dict.fromkeys(change.drop):
            if arm not in state.dropped:
                self.drop(arm)
        if change.new_phase:
            lifecycle.begin_phase(self._by, "as asked")
        if change.serve is not UNSET and change.serve != state.serve:
            state.serve = change.serve
            text = f"Everyone gets {state.serve}." if state.serve else "The rollout is withdrawn."
            self._record("serve", text, state.serve)
        if change.exposure is not None:
            self.ramp(change.exposure)
        if change.state is not None:
            self._set_state(change.state)
        elif change.drop and len(lifecycle.arms) < 2 and not state.over:
            self._set_state("ended")
        state.dormant = False
        lifecycle.save()

    def _set_state(self, wanted: State) -> None:
        state, text = self._state, _WORDS[wanted]
        if wanted in ("running", "paused"):
            self._correct_clock()
            if wanted == self._lifecycle.current.steering.at(self._time).state and not state.over:
                return
            if state.dormant:  # It was archived by an upgrade, and runs again.
                state.state = wanted
            self._steer(SteeringChange(self._time, state=wanted))
            self._record("state", text)
        elif wanted != state.state:
            was_over = state.over
            left_out = 0 if was_over else self._end()
            state.state = wanted
            if wanted == "ended" and state.serve:
                text += f" Everyone gets {state.serve}."
            conclusion = (
                None if was_over else leading_conclusion(self._lifecycle.status(ended=True))
            )
            if conclusion is not None:
                text += f" Conclusion: {conclusion.headline}."
                if state.serve and conclusion.arm not in (None, state.serve):
                    text += f" To follow it, ship {conclusion.arm}."
            if left_out:
                text += f" Assignments that were still waiting, and do not count: {left_out:,}."
            self._record("state", text, state.serve if wanted == "ended" else None, conclusion)

    def _steer(self, change: SteeringChange) -> None:
        """Add a ramp, a pause or its end to the steering, and tell the engine."""
        phase, state = self._lifecycle.current, self._state
        phase.flush(self._by.time)
        self._add_change(phase, change)
        latest = phase.steering.latest  # A change in the past may not be the last.
        state.exposure = latest.exposure
        if not state.over:
            state.state = latest.state
        state.kept_units_out |= phase.steering.at(change.time).share < 1
        tell_exposure(phase.engine, phase.steering, since=change.time)
        phase.checkpoint()

    def _add_change(self, phase: Phase, change: SteeringChange) -> None:
        phase.steering.add(replace(change, events=phase.engine.events))

    def _correct_clock(self) -> None:
        """Date now any change that was made while our clock was fast, so that this one follows."""
        steering, now = self._lifecycle.current.steering, self._by.time
        steering.changes = [replace(each, time=min(each.time, now)) for each in steering.changes]

    def _count_closed_windows(self, phase: Phase) -> None:
        """Apply all that was complete at the time of the change."""
        now = self._by.time
        while phase.waits and phase.mature(self._deadlines(phase), now):
            phase.flush(now)
        if self._backdated:
            phase.release_delayed(self._time, now)
        phase.flush(now)

    def _deadlines(self, phase: Phase, caught_up: bool = False) -> Deadlines:
        """Whoever dates a change has sent everything up to that time."""
        if not self._backdated:
            return self._lifecycle.deadlines(phase, self._by.time, caught_up)
        closed = self._time - phase.definition.settings.window
        return Deadlines(closed, closed, movable=closed)

    def _drop_from(self, phase: Phase, arm: str) -> bool:
        """Return whether the phase can go on without the arm. If not, all that waits is spoilt."""
        try:
            phase.engine.drop_arm(arm)
        except ConfigError:  # Its evidence rests on that arm.
            phase.attribution.cut_short(phase.counters.assigned)
            phase.mark_changed()
            return False
        self._add_change(phase, SteeringChange(self._time, drop=arm))
        phase.checkpoint()
        return True

    def _end(self) -> int:
        """Make the result final, and return how much of what had been accepted does not count."""
        lifecycle, state, left_out = self._lifecycle, self._state, 0
        state.watermark.finish()
        chosen = state.serve or state.serving
        state.serve = chosen or lifecycle.control
        if state.serve in state.dropped:
            state.serve = lifecycle.control
        until = self._time if self._backdated else math.inf
        for phase in lifecycle.phases:
            # `RunningExperiments.steer` has waited for Kafka.
            left_out += phase.finish(self._deadlines(phase, caught_up=True), until, self._by.time)
            self._add_change(phase, SteeringChange(self._time, state="ended"))
        if chosen is None and (winner := self._planned_winner()) is not None:
            state.serve = winner
        return left_out

    def _planned_winner(self) -> str | None:
        """Return the arm that an automatic rollout owes to a plan which the end has completed."""
        phase = self._lifecycle.current
        status = phase.ingestor.status()
        is_automatic = phase.definition.settings.rollout == "auto" and status.plan is not None
        advice = status.recommendation
        ships = advice.action == "ship" and advice.arm in self._lifecycle.arms
        return advice.arm if is_automatic and ships else None

    def _record(
        self, kind: str, text: str, arm: str | None = None, conclusion: Conclusion | None = None
    ) -> None:
        if self._backdated and kind != "serve":
            text = f"As of {iso(self._time, UTC)}: {text}"
        self._lifecycle.record(self._by, kind, text, arm, conclusion)

    def _check(self, change: Change) -> None:
        lifecycle, state = self._lifecycle, self._state
        if change.exposure is not None:
            check_exposure("exposure", change.exposure)
        named = [*change.drop, change.serve] if isinstance(change.serve, str) else change.drop
        for arm in named:
            if arm not in (*lifecycle.current.names, *state.dropped):
                raise ConfigError(f"{arm!r:.80} is not an arm. {suggest(arm, lifecycle.arms[:20])}")
        if lifecycle.control in change.drop:
            raise Conflict(
                f"{lifecycle.control} is where dropped arms' units go, so it cannot be dropped."
            )
        if change.serve in (*state.dropped, *change.drop):
            raise Conflict(f"{change.serve} is dropped, so it cannot be served.")
        ramps = change.exposure is not None and (
            self._backdated or change.exposure != state.exposure
        )
        drops = bool(set(change.drop) - set(state.dropped))
        if state.final and (change.state in ("running", "paused") or ramps or drops):
            raise Conflict(
                f"{lifecycle.name} has ended. Only its `serve` and its archiving can change."
            )
        if change.new_phase:
            declared = Definition.from_dict(state.declared)
            lifecycle.check_new_phase(declared.without([*state.dropped, *change.drop]))
        if self._backdated and not state.final:
            self._check_not_overtaken(change)

    def _check_not_overtaken(self, change: Change) -> None:
        """Refuse to date a change before events that it would have had to apply to."""
        phase = self._lifecycle.current
        # A pause or a drop would have kept out units that now wait. A ramp matters to an event
        # only once it counts, and an end can still leave the waiting ones out.
        turns_units_away = bool(change.drop) or change.state in ("running", "paused")
        latest = min(phase.latest_time(with_waiting=turns_units_away), self._by.time)
        if change.ends:
            latest = max([latest, *(each.time for each in phase.steering.changes)])
        if latest > self._time:
            raise Conflict(
                f"{self._lifecycle.name} has reached {iso(latest, UTC)}, so a change cannot be "
                f"dated {iso(self._time, UTC)}. Date each change before you send the events that "
                "follow it. To do so now, send the history again under a new name."
            )


def _with_declared_spellings(change: Change, arms: KnownNames) -> Change:
    def spelled(name: str) -> str:
        index = arms.find(name)
        return name if index is None else arms.names[index]

    serve = spelled(change.serve) if isinstance(change.serve, str) else change.serve
    return replace(change, drop=list(map(spelled, change.drop)), serve=serve)


def _stated_time(lifecycle: Lifecycle, change: Change, now: float) -> float | None:
    """Return the time in the past that a change is dated to, if it states one."""
    if change.time is None:
        return None
    if change.new_phase or not (change.state or change.drop or change.exposure is not None):
        raise ConfigError("Only a change of state, exposure or drop can be given a time.")
    try:
        time = lifecycle.current.reader.time(change.time, now, math.inf)
    except EventError as error:
        raise ConfigError(f"time: {error}") from None
    if time > now + CLOCK_SKEW:
        raise ConfigError("time lies in the future. A change can be dated only to the past.")
    return min(time, now)
