"""What a reported reward does to its assignment."""

from functools import reduce

from msgspec.structs import replace

from pslb_stream import EventError, Experiment
from pslb_stream.stats.event_validation import EventValidator

from ..ingest.counters import Counters
from ..ingest.validation import as_number
from .assignments import OWN, Assignments, Pending
from .combining import Combining
from .definition import Definition
from .ledger import Ledger, Part
from .lost_rewards import LostRewards


class Rewards:
    """Those of one metric. A row's `reward` is this metric's value: see `own`."""

    def __init__(
        self,
        definition: Definition,
        measure: Experiment,
        assignments: Assignments,
        counters: Counters,
    ) -> None:
        self._measure, self._rule = measure, Combining(definition, measure)
        self.final = self._rule.final
        self._assignments, self._counters = assignments, counters
        self._main = measure.metric == definition.experiment.metric
        # Receipts of different metrics are told apart by this.
        self._tag = "" if self._main else f"{measure.metric!r} "
        self._ledger = Ledger(assignments, self._tag, self._rule.joined)
        self._lost = LostRewards(self._rule, assignments, counters, self._tag)
        # Of a sum, only the total need lie in the range. A refund is below it.
        self._check = EventValidator(
            replace(measure, out_of_range="cap") if self._rule.adds else measure
        )

    def own(self, row: Pending) -> Pending:
        if self._main:
            return row
        return row._replace(reward=self._assignments.outcomes(row.number).get(self._measure.metric))

    def read(self, reward: object, row: Pending | None) -> float:
        """The reward as a number, or an `EventError`."""
        try:
            return self._check.reward(reward)
        except EventError as error:
            if row is None:
                self._counters.reject(error.cause)
            else:
                value = as_number(reward)
                second = self.final and row.reward is not None and value is not None
                self._lost.refused(row, reward, value, "repeated_reward" if second else error.cause)
            raise

    def record(self, row: Pending, part: Part) -> str:
        """Returns "accepted", "duplicate" or "late"."""
        assignments, counters, value = self._assignments, self._counters, part.value
        retried = part.id is not None and not assignments.sign(row.number, self._id_key(part))
        waits = row.number >= counters.matured
        if self.final and row.reward is not None and not retried:
            row = self._making_way(row, part)
        if self.final and row.reward is not None:
            self._repeat(row, row.reward, part, apart=part.id is not None and not retried)
            retried = True
        elif self.final and not waits:
            retried |= self._lost.was_late(row, part)
        if retried:
            counters.repeat("reward")
            return "duplicate"
        self._set(row, self._rule.joined(row.reward, value))
        if part.time is not None or row.timing == OWN:
            self._ledger.add(row.number, part)
        if waits:
            if self.final and counters.rejected:
                self._lost.used(row, part)
            return "accepted"
        counters.reject("late_reward")
        self._lost.missed(row, value)
        return "late"

    def too_late(self, row: Pending, part: Part) -> str:
        """For a reward that is dated after its window. Returns "late" or "duplicate"."""
        number = row.number
        if part.time is None and number < self._counters.matured:
            return self.record(row, part)
        retried = part.id is not None and self._assignments.signed(number, self._id_key(part))
        second = self.final and row.reward is not None
        if (retried or second) and not self._lost.was_late(row, part):
            return self.record(row, part)
        self._lost.late(row, part)
        return "late"

    def shorten(self, row: Pending, until: float) -> None:
        """Take back what is dated after `until`, where the window now turns out to have ended."""
        parts = self._ledger.of(row.number)
        late = [part for part in parts if part.time is not None and part.time > until]
        if not late:
            return
        kept = [part.value for part in parts if part.time is None or part.time <= until]
        rest = row._replace(reward=reduce(self._rule.joined, kept) if kept else None)
        self._set(row, rest.reward)
        for part in late:
            self._ledger.remove(row.number, part)
            if row.number >= self._counters.matured:
                if part.id is not None:
                    self._assignments.unsign(row.number, self._id_key(part))
                self.too_late(rest, part)
        if row.number < self._counters.matured:
            self._counters.reject("late_reward", len(late))
            self._lost.revise(row, lambda _: self._rule.counted(rest.reward))

    def too_early(self, row: Pending, value: float) -> None:
        """For a reward that is dated just before its assignment, once that matures."""
        self._counters.reject("before_exposure")
        self._lost.early(row, value)

    def value(self, row: Pending) -> float:
        """What a matured assignment gives the engine."""
        counters, name = self._counters, self._measure.metric
        if self._main:
            counters.silence.add(row.reward is not None)
        elif row.reward is not None:
            counters.reported.setdefault(name, [0] * len(self._measure.arms))[row.arm] += 1
        reward = self._rule.counted(row.reward)
        self._lost.book(row)
        if row.reward is not None and reward != row.reward:
            if self._rule.caps:
                return row.reward
            self._counters.reject("reward_out_of_range")
            self._lost.revise(row, lambda before: reward if before is None else before)
        return reward

    def _id_key(self, part: Part) -> str:
        return f"{self._tag}id {part.id}"

    def _set(self, row: Pending, total: float | None) -> None:
        if self._main:
            self._assignments.set_reward(row.number, total)
        else:
            self._assignments.set_outcome(row.number, self._measure.metric, total)

    def _making_way(self, row: Pending, part: Part) -> Pending:
        """The row without its reward, if it still waits and `part` is dated before that."""
        if part.time is None or row.number < self._counters.matured:
            return row
        for held in self._ledger.of(row.number):
            if held.time is not None and part.time < held.time:
                self._ledger.remove(row.number, held)
                self._counters.repeat("reward")
                self._repeat(row, part.value, held, apart=held.id is not None)
                return row._replace(reward=None)
        return row

    def _repeat(self, row: Pending, first: float, later: Part, apart: bool) -> None:
        """An equal reward is a retry, unless its id tells it `apart`. Even then it is no rejection
        if it can add nothing, as to a conversion."""
        equal = later.value == first
        if (equal and not apart) or self._lost.was_late(row, later):
            return
        self._lost.repeat(row, later, rejected=not equal or self._rule.adds_to_itself(first))
