"""Which arm each unit gets."""

from bisect import bisect_right
from hashlib import blake2b
from itertools import accumulate
from typing import NamedTuple

from .assignments import ARRIVAL, OUTSIDE, UNEXPOSED, UNTRACKED, Unit
from .lifecycle import Lifecycle
from .phase import Phase
from .rollout import RolloutController


class Assignment(NamedTuple):
    """`counted` is false for a unit that is not, or not yet, in the experiment."""

    assignment_id: str
    arm: str
    propensity: float
    decided: bool
    counted: bool


class Target(NamedTuple):
    """What a reward is for: an assignment of some phase, or else a unit that may yet get one."""

    phase: Phase
    number: int
    unit: bytes | None = None


class Router:
    """Three parts of a unit's hash say whether it enters, its arm, and whether it is held back.

    The arm is stored too, so that it outlasts any change of the weights.
    """

    def __init__(self, course: Lifecycle, follower: RolloutController) -> None:
        self._course, self._follower = course, follower

    def digest(self, unit: str) -> bytes:
        """Random-looking, and the same after a restart or in a fresh state."""
        return self._hash(f"unit {unit}")

    def known(self, digest: bytes) -> tuple[Phase, Unit] | None:
        for phase in reversed(self._course.phases):
            if unit := phase.assignments.find_unit(digest):
                return phase, unit
        return None

    def enters(self, digest: bytes) -> bool:
        """Whether a new unit would be drawn an arm now."""
        course, life = self._course, self._course.lifecycle
        if life.state != "running" or int.from_bytes(digest[12:]) >= life.exposure * 2**32:
            return False
        if self._follower.winner is None:
            return True
        holdback = course.current.definition.settings.holdback
        return int.from_bytes(digest[8:]) < holdback * 2**64 and len(course.arms) > 1

    def assign(self, unit: str | None, now: float, bulk: bool = False) -> Assignment:
        course = self._course
        if not course.lifecycle.asked:
            course.lifecycle.asked = True
            course.save()
        self._follower.glance(now)
        if unit is None:
            course.current.counters.draws += 1
            course.current.touch()
            return self._draw(
                self._hash(f"draw {course.current.counters.draws}"), now, False, False
            )
        digest = self.digest(unit)
        known = self.known(digest)
        if known is None or known[1].number == OUTSIDE:
            return self._draw(digest, now, True, bulk)
        return self._again(digest, *known)

    def find(self, assignment_id: str | None, unit: str | None) -> Target | None:
        """None if this experiment cannot have given it out."""
        course, current = self._course, self._course.current
        digest = None if unit is None else self.digest(unit)
        if assignment_id is not None:
            for phase in reversed(course.phases):
                if (number := phase.assignments.number_of(assignment_id)) is not None:
                    return Target(phase, number)
            digest = current.assignments.unit_of(assignment_id)
        if digest is None:
            return None
        if known := self.known(digest):
            return Target(known[0], known[1].number, digest)
        unseen = course.lifecycle.partial or current.intake.reached
        return Target(current, UNTRACKED) if unseen else None

    def _draw(self, digest: bytes, now: float, sticky: bool, bulk: bool) -> Assignment:
        course, phase, winner = self._course, self._course.current, self._follower.winner
        settings, engine = phase.definition.settings, phase.intake.engine
        waits = sticky and settings.enrol == "exposure"
        weights = list(engine.allocation.values())
        exploring = 1.0 if winner is None else settings.holdback
        if not self.enters(digest):
            name = winner or course.control
            arm = phase.names.index(name)
            if waits:  # Its exposure will come all the same, and must not count.
                phase.assignments.put_unit(digest, Unit(OUTSIDE, arm, 1.0, False))
            held_back = winner is not None and course.lifecycle.state == "running"
            return self._untracked(name, 1 - exploring * (1 - weights[arm]) * held_back)
        edges = list(accumulate(weights))
        arm = bisect_right(edges, min(int.from_bytes(digest[:8]) / 2**64, 1 - 1e-12) * edges[-1])
        if engine.takes_totals:
            number = UNTRACKED
        elif waits:
            number = UNEXPOSED - len(course.lifecycle.dropped)
        else:
            number = phase.assignments.add(
                arm, weights[arm], now, ARRIVAL, digest if sticky else None
            )
            phase.counters.bulk_enrolled += bulk
            phase.touch()
        propensity = exploring * weights[arm] + (1 - exploring) * (phase.names[arm] == winner)
        record = Unit(number, arm, propensity, winner is not None)
        if sticky:
            phase.assignments.put_unit(digest, record)
        return self._answer(digest, phase, record)

    def _again(self, digest: bytes, phase: Phase, unit: Unit) -> Assignment:
        """A unit moves only for a rollout, or because its arm is gone."""
        course, winner, name = self._course, self._follower.winner, phase.names[unit.arm]
        present = name in course.current.names and name not in course.lifecycle.dropped
        exploring = unit.held_back and present and not course.lifecycle.over
        if winner is None or winner == name or exploring:
            return self._answer(digest, phase, unit) if present else self._untracked(course.control)
        if unit.number >= phase.counters.matured:
            before = phase.counters.before_decision
            phase.cut_short(phase.counters.assigned if before is None else before)
        moved = Unit(UNTRACKED, course.current.names.index(winner), 1.0, False)
        course.current.assignments.put_unit(digest, moved)
        return self._untracked(winner)

    def _answer(self, digest: bytes, phase: Phase, unit: Unit) -> Assignment:
        ids, decided = phase.assignments, self._follower.winner is not None
        key = ids.id_of_unit(digest) if unit.number <= UNEXPOSED else ids.id_of(unit.number)
        return Assignment(key, phase.names[unit.arm], unit.propensity, decided, unit.number >= 0)

    def _untracked(self, arm: str, propensity: float = 1.0) -> Assignment:
        key = self._course.current.assignments.id_of(UNTRACKED)
        return Assignment(key, arm, propensity, self._follower.winner is not None, False)

    def _hash(self, text: str) -> bytes:
        return blake2b(f"{self._course.name}/{text}".encode(), digest_size=16).digest()
