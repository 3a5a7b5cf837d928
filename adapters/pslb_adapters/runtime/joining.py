"""Finding the unit of each exposure and outcome, and handing it to that unit's assignment."""

import numpy as np

from pslb_stream import EventError
from pslb_stream.stats.total_validation import not_both
from pslb_stream.support.config import DAY

from ..attribution.sqlite_executor import Answer
from ..attribution.tables import Assignment
from ..ingest.records import DATED_BY_SENDER, Exposure, Outcome
from ..ingest.steering import propensities_at
from ..ingest.validation import NO_VALUE, as_number
from .lifecycle import Lifecycle
from .phase import Phase
from .rollout import RolloutController
from .routing import KnownUnit, RewardTarget, Router
from .units import UnitRecord


class Joiner:
    """Makes an assignment of a unit's first exposure. An outcome that has none yet waits on disk.

    Each method returns what became of a record, or counts it and raises an `EventError`.
    """

    def __init__(self, lifecycle: Lifecycle, router: Router, rollout: RolloutController) -> None:
        self._lifecycle, self._state = lifecycle, lifecycle.state
        self._router, self._rollout = router, rollout

    def expose(self, exposure: Exposure) -> Answer:
        """Enrol an exposure's unit, unless it is in already or is not to count."""
        phase, unit = self._lifecycle.current, self._router.hash_of(exposure.unit)
        known = self._router.known(unit)
        if self._state.over:
            return "duplicate" if known and known.record.status == "enrolled" else "ignored"
        if phase.engine.takes_totals:
            raise _reject(phase, not_both("totals"))
        if known is not None and known.record.status == "enrolled":
            self._expose_again(exposure, unit, known)
            return "duplicate"
        arm = known.arm if exposure.arm is None and known is not None else exposure.arm
        if not (self._admits(arm, exposure.time) and self._may_enter(exposure, unit, known)):
            return "ignored"
        if arm is None:
            message = "The exposure has no arm, and pslb gave this unit none."
            raise _reject(phase, EventError("missing_arm", message))

        index = phase.names.index(arm)
        propensity = exposure.propensity or self._propensity(phase, index, exposure.time, known)
        assignment = phase.attribution.enrol(
            index, propensity, exposure.time, exposure.time_source, unit
        )
        held_back = self._rollout.winner is not None  # Whoever enters in a rollout explores.
        phase.units.put(
            unit, UnitRecord("enrolled", index, propensity, held_back, assignment.number)
        )
        phase.attribution.take_early_outcomes(assignment, unit)
        phase.mark_changed()
        return "accepted"

    def add_outcome(self, outcome: Outcome, now: float) -> Answer:
        """Add an outcome to its unit's assignment, or let it wait for one."""
        unit = self._router.hash_of(outcome.unit)
        known = self._router.known(unit)
        if known is None:
            target = RewardTarget(self._lifecycle.current, unit=unit)
        elif known.record.status in ("outside", "unexposed"):
            target = RewardTarget(known.phase, unit=unit)
        else:
            target = RewardTarget(known.phase, known.record.number)
        answer = self.add_to(target, outcome, now)
        if answer == "late":
            raise EventError(
                "late_reward",
                "It is outside its unit's attribution window, or came after that had closed. "
                "In a backfill, send the outcomes first, and the exposures within a day.",
            )
        return answer

    def add_to(self, target: RewardTarget, outcome: Outcome, now: float) -> Answer:
        """Add an outcome to an assignment, or keep it for a unit that has none yet."""
        phase, value = target.phase, as_number(outcome.value)
        if self._state.over:
            return "ignored"
        policy = phase.definition.policy.metrics[phase.reader.metric(outcome.metric)]
        phase.mark_changed()
        if target.unit is not None:
            is_new = phase.attribution.early.add(target.unit, outcome, value, now)
            if value is None:  # It is counted as lost if its unit comes.
                _check_value(phase, outcome)
            return "accepted" if is_new else "duplicate"

        phase.attribution.correct_clock(now)
        assignment = None if target.number is None else phase.attribution.table.find(target.number)
        booked_as_lost = assignment is not None and not assignment.left_out
        answer: Answer = "ignored"
        if assignment is not None:
            answer = phase.attribution.report(assignment, outcome)
        if value is None or not policy.accepts(value):
            try:
                _check_value(phase, outcome)
            except EventError as error:
                raise error if booked_as_lost else _reject(phase, error) from None
        if target.number is not None and assignment is None:  # It is so old that its row is gone.
            if policy.late_outcomes == "ignore":
                return "ignored"
            phase.counters.rejections.count("late_reward")
            return "late"
        return answer

    def forget_old_early_outcomes(self, now: float) -> None:
        """Stop waiting for exposures after a day, or the window and lateness if that is longer."""
        phase = self._lifecycle.current
        settings = phase.definition.settings
        phase.attribution.early.forget(now - max(settings.window + settings.lateness_seconds, DAY))

    def _admits(self, arm: str | None, time: float) -> bool:
        """Return whether the steering let units see an arm at a time."""
        steering = self._lifecycle.current.steering
        # Where one arm is left, the phase is over, and the last drop is not on its steering.
        gone = arm in self._state.dropped and arm not in steering.drops
        return steering.admits(arm, time) and not gone

    def _may_enter(self, exposure: Exposure, unit: bytes, known: KnownUnit | None) -> bool:
        """Return whether pslb's own flags, if they are in use, let this unit in."""
        phase = self._lifecycle.current
        if known is None:
            # Once pslb gives out arms, a unit that it has not stored may be one that it kept out.
            share = phase.steering.at(exposure.time).share
            return not self._state.gives_out_arms or self._router.enters(unit, share)
        if known.record.status != "unexposed" or known.phase is not phase:
            return False
        # During a rollout, only those who were held back still see the arm that they drew.
        moved = self._rolled_out_by(exposure.time) and not known.record.held_back
        return self._admits(known.arm, exposure.time) and not moved

    def _rolled_out_by(self, time: float) -> bool:
        return self._rollout.winner is not None and time >= self._state.serving_since

    def _expose_again(self, exposure: Exposure, unit: bytes, known: KnownUnit) -> None:
        """Apply a further exposure. The first by time counts, even if it comes second."""
        phase, record = known
        assert record.number is not None
        assignment = phase.attribution.table.find(record.number)
        if assignment is None or not self._admits(exposure.arm, exposure.time):
            return
        both_dated = {assignment.time_source, exposure.time_source} <= set(DATED_BY_SENDER)
        is_earlier = both_dated and exposure.time < assignment.at
        if exposure.arm in (None, known.arm):
            if is_earlier:
                phase.attribution.backdate(assignment, exposure.time)
                phase.mark_changed()
            return

        if is_earlier:
            explained = self._was_moved(exposure.arm or "", by=assignment.at)
        else:
            explained = self._was_moved(known.arm, by=exposure.time)
        if not explained:
            assignment = phase.attribution.note_other_arm(assignment)
        if is_earlier and exposure.arm in phase.names and phase.attribution.waits(assignment):
            self._change_arm(phase, assignment, exposure, unit, record)
        phase.mark_changed()
        if not explained:  # The unit has been counted under this cause, once.
            keeps = phase.definition.policy.several_arms == "first"
            fate = "keeps the arm that it saw first" if keeps else "is left out"
            raise EventError("several_arms", f"This unit has also seen {known.arm}, so it {fate}.")

    def _was_moved(self, first_arm: str, by: float) -> bool:
        """Return whether pslb had taken the units of an arm off it by a time, for a drop or a
        rollout. It is then no fault that one of them sees another."""
        present = first_arm in self._lifecycle.current.names and self._admits(first_arm, by)
        return not present or self._rolled_out_by(by)

    def _change_arm(
        self, phase: Phase, assignment: Assignment, first: Exposure, unit: bytes, record: UnitRecord
    ) -> None:
        """Give a unit that still waits the arm and the time of an earlier exposure."""
        arm = phase.names.index(first.arm or "")
        propensity = first.propensity or self._propensity(phase, arm, first.time, None)
        phase.attribution.backdate(assignment._replace(arm=arm, propensity=propensity), first.time)
        phase.units.put(unit, record._replace(arm=arm, propensity=propensity))

    def _propensity(self, phase: Phase, arm: int, time: float, known: KnownUnit | None) -> float:
        """Return the chance that an arm had, for an exposure that does not say."""
        if phase.definition.experiment.sampler != "adaptive":
            if not phase.steering.drops:
                return phase.engine.allocation[phase.names[arm]]
            arms, times = np.array([arm]), np.array([time])
            return float(propensities_at(phase.steering, phase.engine, arms, times)[0])
        given = None if known is None else known.record
        if given is None or given.held_back or given.drops_before != len(self._state.dropped):
            message = "The sampler is adaptive, so this exposure needs its propensity."
            raise _reject(phase, EventError("bad_propensity", message))
        return given.propensity


def _check_value(phase: Phase, outcome: Outcome) -> None:
    """Raise the `EventError` that says what is wrong with an outcome's value."""
    if outcome.value is None:
        raise EventError("missing_reward", NO_VALUE)
    phase.reader.check_value(outcome.metric, outcome.value)


def _reject(phase: Phase, error: EventError) -> EventError:
    """Count a rejection, and return its error for raising."""
    phase.counters.rejections.count(error.cause)
    phase.mark_changed()
    return error
