"""Which arm each unit gets."""

from bisect import bisect_right
from hashlib import blake2b
from itertools import accumulate
from typing import NamedTuple

from ..ingest.records import TimeSource
from .lifecycle import Lifecycle
from .phase import Phase
from .rollout import RolloutController
from .units import UnitRecord


class GivenArm(NamedTuple):
    """The answer to `assign`. A unit is `counted` only once it is in the experiment."""

    assignment_id: str
    arm: str
    propensity: float
    decided: bool
    counted: bool


class KnownUnit(NamedTuple):
    """A stored unit, and the phase that it is stored in."""

    phase: Phase
    record: UnitRecord

    @property
    def arm(self) -> str:
        """The name of the arm that it was given."""
        return self.phase.names[self.record.arm]


class RewardTarget(NamedTuple):
    """What a reward is for: an assignment of some phase, or a unit that may yet get one.

    With neither, it is for a unit that is not followed up.
    """

    phase: Phase
    number: int | None = None
    unit: bytes | None = None


class Router:
    """Gives out arms. Parts of a unit's hash say its arm, whether it is held back from a rollout,
    and whether it enters. The arm is stored too, so that it outlasts any change of the weights."""

    def __init__(self, lifecycle: Lifecycle, rollout: RolloutController) -> None:
        self._lifecycle, self._state, self._rollout = lifecycle, lifecycle.state, rollout

    def hash_of(self, unit: str) -> bytes:
        """Return a unit's hash, which is the same after a restart or in a fresh state."""
        return self._hash(f"unit {unit}")

    def known(self, unit: bytes) -> KnownUnit | None:
        """Return what is stored about a unit, in the latest phase that has it."""
        for phase in reversed(self._lifecycle.phases):
            if record := phase.units.find(unit):
                return KnownUnit(phase, record)
        return None

    def enters(self, unit: bytes, share: float) -> bool:
        """Return whether a new unit is drawn an arm while this share of the traffic enters."""
        if int.from_bytes(unit[12:]) >= share * 2**32:
            return False
        if self._rollout.winner is None:
            return True
        holdback = self._lifecycle.current.definition.settings.holdback
        return int.from_bytes(unit[8:]) < holdback * 2**64 and len(self._lifecycle.arms) > 1

    def assign(self, unit: str | None, now: float, bulk: bool = False) -> GivenArm:
        """Return a unit's arm, or without a unit a new draw. `bulk` calls ask for every flag."""
        if not self._state.gives_out_arms:
            self._state.gives_out_arms = True
            self._lifecycle.save()
        self._rollout.review_if_much_changed(now)
        if unit is None:
            phase = self._lifecycle.current
            phase.counters.anonymous_draws += 1
            phase.mark_changed()
            return self._draw(self._hash(f"draw {phase.counters.anonymous_draws}"), None, now)
        digest = self.hash_of(unit)
        known = self.known(digest)
        if known is None or known.record.status == "outside":
            return self._draw(digest, digest, now, bulk)
        return self._assign_again(digest, known)

    def find(self, assignment_id: str | None, unit: str | None) -> RewardTarget | None:
        """Return what an id or a unit stands for, or None if it was never given out."""
        current = self._lifecycle.current
        digest = None if unit is None else self.hash_of(unit)
        if assignment_id is not None:
            for phase in reversed(self._lifecycle.phases):
                if (number := phase.ids.number_in(assignment_id)) is not None:
                    return RewardTarget(phase, number if number >= 0 else None)
            digest = current.ids.unit_in(assignment_id)
        if digest is None:
            return None
        if known := self.known(digest):
            unexposed = known.record.status == "unexposed"
            return RewardTarget(known.phase, known.record.number, digest if unexposed else None)
        may_have_come = self._state.kept_units_out or current.ingestor.has_decided
        return RewardTarget(current) if may_have_come else None

    def _draw(self, digest: bytes, unit: bytes | None, now: float, bulk: bool = False) -> GivenArm:
        """Draw an arm by a hash, and store it if it is that of a `unit`."""
        state, phase, winner = self._state, self._lifecycle.current, self._rollout.winner
        settings = phase.definition.settings
        awaits_exposure = unit is not None and settings.enrol == "exposure"
        weights = list(phase.engine.allocation.values())
        exploring = 1.0 if winner is None else settings.holdback

        if state.state != "running" or not self.enters(digest, state.exposure):
            name = winner or self._lifecycle.control
            arm = phase.names.index(name)
            if awaits_exposure:  # Its exposure will come all the same, and must not count.
                phase.units.put(digest, UnitRecord("outside", arm, 1.0))
            if winner is None or state.state != "running":
                return self._untracked(name)
            return self._untracked(name, 1 - exploring * (1 - weights[arm]))

        edges = list(accumulate(weights))
        arm = bisect_right(edges, min(int.from_bytes(digest[:8]) / 2**64, 1 - 1e-12) * edges[-1])
        propensity = exploring * weights[arm]
        if phase.names[arm] == winner:
            propensity += 1 - exploring
        held_back = winner is not None
        if phase.engine.takes_totals:
            record = UnitRecord("untracked", arm, propensity, held_back)
        elif awaits_exposure:
            record = UnitRecord("unexposed", arm, propensity, held_back, None, len(state.dropped))
        else:
            phase.attribution.correct_clock(now)
            assignment = phase.attribution.enrol(arm, weights[arm], now, TimeSource.ARRIVAL, unit)
            record = UnitRecord("enrolled", arm, propensity, held_back, assignment.number)
            phase.counters.bulk_enrolled += bulk
            phase.mark_changed()
        if unit is not None:
            phase.units.put(unit, record)
        return self._given(digest, phase, record)

    def _assign_again(self, unit: bytes, known: KnownUnit) -> GivenArm:
        """A unit moves only for a rollout, or because its arm is gone."""
        lifecycle, winner = self._lifecycle, self._rollout.winner
        phase, record = known
        present = known.arm in lifecycle.current.names and known.arm not in self._state.dropped
        exploring = record.held_back and present and not self._state.over
        if winner in (None, known.arm) or exploring:
            return (
                self._given(unit, phase, record) if present else self._untracked(lifecycle.control)
            )
        assert winner is not None
        counters = phase.counters
        if record.number is not None and record.number >= counters.matured:
            before = counters.before_rollout
            phase.attribution.cut_short(counters.assigned if before is None else before)
            phase.mark_changed()
        moved = UnitRecord("untracked", lifecycle.current.names.index(winner), 1.0)
        lifecycle.current.units.put(unit, moved)
        return self._untracked(winner)

    def _given(self, unit: bytes, phase: Phase, record: UnitRecord) -> GivenArm:
        if record.number is not None:
            key = phase.ids.of_number(record.number)
        else:
            key = phase.ids.of_unit(unit) if record.status == "unexposed" else phase.ids.untracked
        decided, counted = self._rollout.winner is not None, record.number is not None
        return GivenArm(key, phase.names[record.arm], record.propensity, decided, counted)

    def _untracked(self, arm: str, propensity: float = 1.0) -> GivenArm:
        key, decided = self._lifecycle.current.ids.untracked, self._rollout.winner is not None
        return GivenArm(key, arm, propensity, decided, counted=False)

    def _hash(self, text: str) -> bytes:
        return blake2b(f"{self._lifecycle.name}/{text}".encode(), digest_size=16).digest()
