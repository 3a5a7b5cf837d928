"""What a reported reward does to its assignment, and what is lost when it can do nothing."""

from collections.abc import Callable
from functools import reduce

from msgspec.structs import replace

from pslb_stream import EventError, Experiment
from pslb_stream.reporting.losses import in_range, repeated
from pslb_stream.sums.events import EventCheck

from .assignments import OWN, Assignments, Pending
from .counters import Counters
from .definition import Definition
from .json_events import as_number
from .ledger import Ledger, Part


class Rewards:
    """Those of one metric. Each lost reward is counted once, however often it is retried.

    A row's `reward` is this metric's value: see `own`.
    """

    def __init__(
        self,
        definition: Definition,
        measure: Experiment,
        assignments: Assignments,
        counters: Counters,
    ) -> None:
        self._measure, self._combine = measure, definition.settings.combine
        self._assignments, self._counters = assignments, counters
        self._main = measure.metric == definition.experiment.metric
        self._default, self._capping = definition.default_of(measure), measure.out_of_range == "cap"
        # Receipts of different metrics are told apart by this.
        self._tag = "" if self._main else f"{measure.metric!r} "
        self._ledger = Ledger(assignments, self._tag, self._joined)
        # Under `first`, an assignment's earliest late reward.
        self._overdue = Ledger(assignments, f"{self._tag}overdue ", min)
        # Of a sum, only the total need lie in the range. A refund is below it.
        self._check = EventCheck(
            replace(measure, out_of_range="cap") if self._combine == "sum" else measure
        )

    def own(self, row: Pending) -> Pending:
        if self._main:
            return row
        return row._replace(reward=self._assignments.outcomes(row.number).get(self._measure.metric))

    @property
    def final(self) -> bool:
        """Whether an assignment that has a reward can get no other."""
        return self._combine == "first"

    def read(self, reward: object, row: Pending | None) -> float:
        """The reward as a number, or an `EventError`."""
        try:
            return self._check.reward(reward)
        except EventError as error:
            value = as_number(reward)
            if row is None:
                self._counters.reject(error.cause)
            elif self.final and row.reward is not None and value is not None:
                self._note(row, f"repeat {value} None", value, "repeated_reward")
            else:
                self._note(row, f"refused {reward!r:.80}", value, error.cause)
            raise

    def record(self, row: Pending, part: Part) -> str:
        """Returns "accepted", "duplicate" or "late"."""
        assignments, counters, value = self._assignments, self._counters, part.value
        retried = part.id is not None and not assignments.sign(row.number, self._id_key(part))
        if self.final and row.reward is not None and not retried:
            row = self._making_way(row, part)
        if self.final and row.reward is not None:
            if self._differs(row.reward, value, apart=part.id is not None and not retried):
                self._repeat(row, part)
            retried = True
        if retried:
            counters.repeat("reward")
            return "duplicate"
        if self.final and row.number < counters.matured:  # This one replaces any that were refused.
            for _, refused in assignments.unused(row.number, self._tag):
                if refused is None:
                    self._lose(row, None, self._default, times=-1)
        self._set(row, self._with(row.reward, value))
        if part.time is not None or row.timing == OWN:
            self._ledger.add(row.number, part)
        if row.number >= counters.matured:
            return "accepted"
        counters.reject("late_reward")
        self._revise(row, lambda before: self._with(None if self.final else before, value))
        return "late"

    def too_late(self, row: Pending, part: Part) -> str:
        """For a reward that is dated after its window. Returns "late" or "duplicate"."""
        key, number = f"late {part.value} {part.id or part.time}", row.number
        if part.time is None and number < self._counters.matured:
            return self.record(row, part)
        retried = part.id is not None and self._assignments.signed(number, self._id_key(part))
        second = self.final and row.reward is not None
        new = not self._assignments.signed(number, self._tag + key)
        if (retried or second) and new:
            return self.record(row, part)
        if self.final and new:
            self._keep_if_earliest(row, part)
        self._note(row, key, part.value, "late_reward")
        return "late"

    def shorten(self, row: Pending, until: float) -> None:
        """Take back what is dated after `until`, where the window now turns out to have ended."""
        parts = self._ledger.of(row.number)
        late = [part for part in parts if part.time is not None and part.time > until]
        if not late:
            return
        kept = [part.value for part in parts if part.time is None or part.time <= until]
        rest = row._replace(reward=reduce(self._joined, kept) if kept else None)
        self._set(row, rest.reward)
        for part in late:
            self._ledger.remove(row.number, part)
            if row.number >= self._counters.matured:
                if part.id is not None:
                    self._assignments.unsign(row.number, self._id_key(part))
                self.too_late(rest, part)
        if row.number < self._counters.matured:
            self._counters.reject("late_reward", len(late))
            self._revise(row, lambda _: self._counted(rest))

    def too_early(self, row: Pending, value: float) -> None:
        """For a reward that is dated just before its assignment, once that matures."""
        self._counters.reject("before_exposure")
        self._revise(row, lambda before: self._with(before, value))

    def value(self, row: Pending) -> float:
        """What a matured assignment gives the engine."""
        counters, name = self._counters, self._measure.metric
        if self._main:
            counters.silence.add(row.reward is not None)
        elif row.reward is not None:
            counters.reported.setdefault(name, [0] * len(self._measure.arms))[row.arm] += 1
        reward = self._counted(row)
        for key, value in (
            self._assignments.unused(row.number, self._tag) if self._counters.rejected else ()
        ):
            if key.startswith("repeat") or not self.final or row.reward is None:
                self._book(row, key, value)
        if row.reward is not None and reward != row.reward:
            if self._capping:
                return row.reward
            self._counters.reject("reward_out_of_range")
            self._revise(row, lambda before: reward if before is None else before)
        return reward

    def _id_key(self, part: Part) -> str:
        return f"{self._tag}id {part.id}"

    def _joined(self, total: float, value: float) -> float:
        # Rounded, so that a full refund leaves 0.
        return round(total + value, 9) if self._combine == "sum" else max(total, value)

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
                if self._differs(part.value, held.value, apart=held.id is not None):
                    self._repeat(row, held)
                return row._replace(reward=None)
        return row

    def _differs(self, first: float, later: float, apart: bool) -> bool:
        """Whether a later reward could have changed the first. An equal one is a retry, unless its
        id tells it `apart`, and then it adds nothing to a conversion."""
        measure = self._measure
        return later != first or (
            apart and repeated(measure, first, later) != in_range(measure, first)
        )

    def _repeat(self, row: Pending, part: Part) -> None:
        self._note(row, f"repeat {part.value} {part.id}", part.value, "repeated_reward")

    def _note(self, row: Pending, key: str, value: float | None, cause: str) -> None:
        """A value that cannot be used is a loss once its assignment counts, and not before."""
        if self._assignments.sign(row.number, self._tag + key, value):
            self._counters.reject(cause)
            if row.number < self._counters.matured:
                self._book(row, key, value)

    def _book(self, row: Pending, key: str, value: float | None) -> None:
        self._counters.booked += 1
        if value is None:
            self._lose(row, None, self._counted(row))
        elif key.startswith("repeat") and row.reward is not None:
            self._revise(row, lambda before: repeated(self._measure, before or 0.0, value))
        else:
            earliest = self._overdue.of(row.number) if key.startswith("late") else []
            lost = earliest[0].value if earliest else value
            self._revise(row, lambda before: self._with(before, lost))

    def _keep_if_earliest(self, row: Pending, part: Part) -> None:
        if earlier := self._overdue.of(row.number):
            (held,) = earlier
            if part.time is None or (held.time is not None and held.time <= part.time):
                return
            self._overdue.remove(row.number, held)
            if row.number < self._counters.matured:
                self._revise(
                    row, lambda old: part.value if old is None or old == held.value else old
                )
        self._overdue.add(row.number, part)

    def _with(self, total: float | None, value: float) -> float:
        if total is None:
            return value
        return total if self.final else self._joined(total, value)

    def _revise(self, row: Pending, change: Callable[[float | None], float]) -> None:
        """Change what an assignment would have had with all that it lost. The losses hold one
        entry for it, however many values that took. A receipt has it, under what was counted."""
        prefix, counted = f"{self._tag}instead of ", self._counted(row)
        before = counted if self._capping and row.reward is not None else row.reward
        if booked := self._assignments.receipts(row.number, prefix):
            ((key, before),) = booked
            counted = float(key.removeprefix(prefix))
            self._assignments.unsign(row.number, key)
            self._lose(row, before, counted, times=-1)
        after = change(before)
        self._assignments.sign(row.number, f"{prefix}{counted}", after)
        self._lose(row, after, counted)

    def _counted(self, row: Pending) -> float:
        return self._default if row.reward is None else in_range(self._measure, row.reward)

    def _lose(self, row: Pending, reward: float | None, counted: float, times: int = 1) -> None:
        losses = self._counters.lost(self._measure.metric)
        losses.add(self._measure.names[row.arm], self._measure, reward, counted, times)
