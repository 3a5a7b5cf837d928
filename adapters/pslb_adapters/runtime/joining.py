"""Joining exposures and outcomes by their units, in whichever order they come."""

import math
from contextlib import suppress

from pslb_stream import EventError
from pslb_stream.stats.total_validation import not_both
from pslb_stream.support.config import DAY

from .assignments import ARRIVAL, OUTSIDE, OWN, UNEXPOSED, Pending, Unit
from .early import SKEW
from .lifecycle import Lifecycle
from .phase import Phase
from .reports import Exposure, Outcome
from .rollout import RolloutController
from .routing import Router


class Joiner:
    """An exposure becomes an assignment. An outcome that has none yet, or is dated before it, waits
    on disk. Both answer "accepted", "duplicate" or "ignored", or raise an `EventError`."""

    def __init__(self, course: Lifecycle, router: Router, follower: RolloutController) -> None:
        self._course, self._router, self._follower = course, router, follower

    def expose(self, exposure: Exposure, now: float) -> str:
        course, phase, digest = (
            self._course,
            self._course.current,
            self._router.digest(exposure.unit),
        )
        if phase.intake.engine.takes_totals:
            raise not_both("totals")
        known = self._router.known(digest)
        if known is not None and known[1].number >= 0:
            self._repeat(exposure, digest, *known, now)
            return "duplicate"
        if known is None:
            # Once pslb gives out arms, a unit that it has not stored is one that it kept out.
            kept_out = course.lifecycle.asked and not self._router.enters(digest)
        else:
            kept_out = known[1].number > UNEXPOSED or known[0] is not phase
        arm = exposure.arm or (phase.names[known[1].arm] if known and not kept_out else None)
        moved = known is not None and known[0].names[known[1].arm] not in course.arms
        # After a rollout, only those who were held back still see the arm that they drew.
        moved |= known is not None and self._follower.winner is not None and not known[1].held_back
        if (
            kept_out
            or moved
            or course.lifecycle.state != "running"
            or arm in course.lifecycle.dropped
        ):
            return "ignored"
        if arm is None:
            raise EventError(
                "missing_arm", "The exposure has no arm, and pslb gave this unit none."
            )
        place = phase.names.index(arm)
        share = exposure.propensity or self._propensity(arm, known and known[1])
        number = phase.assignments.add(place, share, exposure.time, exposure.timing, digest)
        phase.assignments.put_unit(
            digest, Unit(number, place, share, self._follower.winner is not None)
        )
        phase.touch()
        self._take_early(digest, phase, number, now)
        return "accepted"

    def report(self, outcome: Outcome, now: float, digest: bytes | None = None) -> str:
        """`digest` stands in for the outcome's unit."""
        digest = digest or self._router.digest(outcome.unit)
        phase, unit = self._router.known(digest) or (self._course.current, None)
        if self._course.lifecycle.over or (unit is not None and OUTSIDE < unit.number < 0):
            return "ignored"
        row = phase.assignments.find(unit.number) if unit and unit.number >= 0 else None
        if (
            unit is not None
            and unit.number >= 0
            and (row is None or self._follows(outcome, row, phase))
        ):
            return self._apply(outcome, phase, unit.number, now)
        if type(outcome.value) is not float:
            raise EventError("bad_reward", f"The value {outcome.value!r:.80} is not a number.")
        metric = outcome.metric or phase.reader.metrics[0]
        if not phase.early.add(digest, metric, outcome, now):
            return "duplicate"
        if row and row.number < phase.counters.matured and outcome.time >= row.at - SKEW:
            phase.too_early(row, outcome)
        return "accepted"

    def forget_early(self, now: float) -> None:
        """Most outcomes of a shop are of units that never meet the experiment."""
        settings = self._course.current.definition.settings
        self._course.current.early.forget(
            now - max(settings.window + settings.lateness_seconds, DAY)
        )

    def _follows(self, outcome: Outcome, row: Pending, phase: Phase) -> bool:
        """Times of arrival cannot show which came first, so with them a window reaches back too."""
        own = outcome.timing == OWN and row.timing == OWN
        if outcome.timing == ARRIVAL and row.timing != ARRIVAL:
            return True
        return outcome.time >= row.at - (0 if own else phase.definition.settings.window)

    def _apply(self, outcome: Outcome, phase: Phase, number: int, now: float) -> str:
        time = None if outcome.timing == ARRIVAL else outcome.time
        result = phase.reward(number, outcome.value, now, outcome.id, outcome.metric, time)
        if result == "late":
            raise EventError(
                "late_reward",
                "It is outside its unit's attribution window, or came after that had closed. "
                "In a backfill, send the outcomes before the exposures.",
            )
        return result

    def _take_early(
        self, digest: bytes, phase: Phase, number: int, now: float, before: float = math.inf
    ) -> None:
        waiting = [each for each in phase.early.of(digest) if each[1].time < before]
        row = phase.assignments.find(number) if waiting else None
        for place, outcome in waiting:
            if row is not None and self._follows(outcome, row, phase):
                phase.early.remove(place)
                with suppress(EventError):  # It has been counted as lost.
                    self._apply(outcome, phase, number, now)

    def _repeat(
        self, exposure: Exposure, digest: bytes, phase: Phase, unit: Unit, now: float
    ) -> None:
        """The first exposure counts, even if it is not the first to come."""
        arm, course = phase.names[unit.arm], self._course
        if exposure.arm not in (None, arm) and arm in course.arms and self._follower.winner is None:
            if phase.assignments.sign(unit.number, "another arm"):
                phase.counters.reject("several_arms")
                phase.touch()
            raise EventError(
                "several_arms", f"This unit has been exposed to {arm}, which it keeps."
            )
        row = phase.assignments.find(unit.number)
        if row is not None and row.timing == exposure.timing == OWN and exposure.time < row.at:
            phase.backdate(row, exposure.time)
            # Once it has matured, those from just before it are among the losses already.
            before = row.at - SKEW if row.number < phase.counters.matured else math.inf
            self._take_early(digest, phase, unit.number, now, before)

    def _propensity(self, arm: str, given: Unit | None) -> float:
        phase, life = self._course.current, self._course.lifecycle
        if phase.definition.experiment.sampler != "adaptive":
            return phase.intake.engine.allocation[arm]
        if given is None or given.number != UNEXPOSED - len(life.dropped) or given.held_back:
            raise EventError(
                "bad_propensity", "The sampler is adaptive, so this exposure needs its propensity."
            )
        return given.propensity
