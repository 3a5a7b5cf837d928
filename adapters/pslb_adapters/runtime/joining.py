"""Finding the unit of each exposure and outcome, and handing it to that unit's assignment."""

import numpy as np

from pslb_stream import EventError
from pslb_stream.stats.total_validation import not_both
from pslb_stream.support.config import DAY

from ..attribution.sqlite_executor import Answer
from ..attribution.tables import Assignment
from ..ingest.records import Exposure, Outcome, TimeSource
from ..ingest.steering import propensities_at
from ..ingest.validation import as_number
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
            raise _counted(phase, not_both("totals"))
        if known is not None and known.record.status == "enrolled":
            self._expose_again(exposure, unit, known)
            return "duplicate"
        arm = exposure.arm or (known and known.arm)
        if not (
            self._admits(arm or None, exposure.time) and self._may_enter(exposure, unit, known)
        ):
            return "ignored"
        if not arm:
            message = "The exposure has no arm, and pslb gave this unit none."
            raise _counted(phase, EventError("missing_arm", message))

        index = phase.names.index(arm)
        propensity = exposure.propensity or self._propensity(phase, index, exposure.time, known)
        assignment = phase.attribution.enrol(
            index, propensity, exposure.time, exposure.time_source, unit
        )
        held_back = self._rollout.winner is not None
        phase.units.put(
            unit, UnitRecord("enrolled", index, propensity, held_back, assignment.number)
        )
        phase.attribution.take_early_outcomes(assignment, unit)
        phase.mark_changed()
        return "accepted"

    def report(self, outcome: Outcome, now: float) -> Answer:
        """Add an outcome to its unit's assignment, or let it wait for one."""
        unit = self._router.hash_of(outcome.unit)
        known = self._router.known(unit)
        if known is None:
            target = RewardTarget(self._lifecycle.current, unit=unit)
        elif known.record.status in ("outside", "unexposed"):
            target = RewardTarget(known.phase, unit=unit)
        else:
            target = RewardTarget(known.phase, known.record.number)
        answer = self.reward(target, outcome, now)
        if answer == "late":
            raise EventError(
                "late_reward",
                "It is outside its unit's attribution window, or came after that had closed. "
                "In a backfill, send the outcomes before the exposures.",
            )
        return answer

    def reward(self, target: RewardTarget, outcome: Outcome, now: float) -> Answer:
        """Add an outcome to what it is for."""
        phase, value = target.phase, as_number(outcome.value)
        if self._state.over:
            return "ignored"
        policy = phase.definition.policy.metrics[phase.reader.metric(outcome.metric)]
        phase.mark_changed()
        if target.unit is not None and value is not None:
            is_new = phase.attribution.early.add(target.unit, outcome, value, now)
            return "accepted" if is_new else "duplicate"

        phase.attribution.correct_clock(now)
        assignment = None if target.number is None else phase.attribution.table.find(target.number)
        followed = assignment is not None and not assignment.left_out
        answer: Answer = "ignored"
        if assignment is not None:
            answer = phase.attribution.report(assignment, outcome)
        if value is None or not policy.accepts(value):
            try:
                phase.reader.check_value(outcome.metric, outcome.value)
            except EventError as error:
                raise error if followed else _counted(phase, error) from None
        if target.number is not None and assignment is None:  # It is so old that its row is gone.
            phase.counters.rejections.count("late_reward")
            return "late"
        return answer

    def forget_old_early_outcomes(self, now: float) -> None:
        """Stop waiting for exposures that have not come within a day, or a longer window."""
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
        both_dated = assignment.time_source == exposure.time_source == TimeSource.SENDER
        is_earlier = both_dated and exposure.time < assignment.at
        if exposure.arm in (None, known.arm):
            if is_earlier:
                phase.attribution.backdate(assignment, exposure.time)
                phase.mark_changed()
            return

        # The later of the two is no fault if pslb moved the unit, for a drop or a rollout.
        first_arm = exposure.arm if is_earlier else known.arm
        later = assignment.at if is_earlier else exposure.time
        moved = first_arm not in self._lifecycle.current.names or self._rolled_out_by(later)
        moved = moved or not self._admits(first_arm, later)
        if not moved:
            assignment = phase.attribution.note_other_arm(assignment)
        if is_earlier and exposure.arm in phase.names and phase.attribution.waits(assignment):
            self._change_arm(phase, assignment, exposure, unit, record)
        phase.mark_changed()
        if not moved:
            fate = (
                "keeps the first"
                if phase.definition.policy.several_arms == "first"
                else "is left out"
            )
            raise EventError(
                "several_arms", f"This unit has also been exposed to {known.arm}, so it {fate}."
            )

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
        given = known and known.record
        if not given or given.held_back or given.drops_before != len(self._state.dropped):
            message = "The sampler is adaptive, so this exposure needs its propensity."
            raise _counted(phase, EventError("bad_propensity", message))
        return given.propensity


def _counted(phase: Phase, error: EventError) -> EventError:
    """Count a rejection, and return its error for raising."""
    phase.counters.rejections.count(error.cause)
    phase.mark_changed()
    return error
