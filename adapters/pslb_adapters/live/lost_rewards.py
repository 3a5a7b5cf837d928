"""What each assignment would have had with the rewards that could not be used."""

from collections.abc import Callable

from pslb_stream.reporting.losses import repeated

from .assignments import Assignments, Pending
from .combining import Combining
from .counters import Counters
from .ledger import Ledger, Part


class LostRewards:
    """Those of one metric, among the receipts that start with `tag`. Each is counted once, however
    often it is retried."""

    def __init__(
        self, rule: Combining, assignments: Assignments, counters: Counters, tag: str
    ) -> None:
        self._rule, self._assignments, self._counters, self._tag = rule, assignments, counters, tag
        # Under `first`, an assignment's earliest late reward.
        self._overdue = Ledger(assignments, f"{tag}overdue ", min)

    def refused(self, row: Pending, reward: object, value: float | None, cause: str) -> None:
        self._note(row, f"refused {reward!r:.80}", value, cause)

    def repeat(self, row: Pending, part: Part) -> None:
        self._note(row, f"repeat {part.value} {part.id}", part.value, "repeated_reward")

    def late(self, row: Pending, part: Part) -> None:
        if self._rule.final and not self.was_late(row, part):
            self._keep_if_earliest(row, part)
        self._note(row, _late_key(part), part.value, "late_reward")

    def was_late(self, row: Pending, part: Part) -> bool:
        return self._assignments.signed(row.number, self._tag + _late_key(part))

    def book(self, row: Pending) -> None:
        """Add what was noted while the assignment waited, now that it counts."""
        unused = self._assignments.unused(row.number, self._tag) if self._counters.rejected else ()
        for key, value in unused:
            if key.startswith("repeat") or not self._rule.final or row.reward is None:
                self._book(row, key, value)

    def forget_unreadable(self, row: Pending) -> None:
        for _, value in self._assignments.unused(row.number, self._tag):
            if value is None:
                self._lose(row, None, self._rule.default, times=-1)

    def revise(self, row: Pending, change: Callable[[float | None], float]) -> None:
        """Change what an assignment would have had with all that it lost. The losses hold one
        entry for it, however many values that took. A receipt has it, under what was counted."""
        prefix, counted = f"{self._tag}instead of ", self._rule.counted(row.reward)
        before = counted if self._rule.caps and row.reward is not None else row.reward
        if booked := self._assignments.receipts(row.number, prefix):
            ((key, before),) = booked
            counted = float(key.removeprefix(prefix))
            self._assignments.unsign(row.number, key)
            self._lose(row, before, counted, times=-1)
        after = change(before)
        self._assignments.sign(row.number, f"{prefix}{counted}", after)
        self._lose(row, after, counted)

    def _note(self, row: Pending, key: str, value: float | None, cause: str) -> None:
        """A value that cannot be used is a loss once its assignment counts, and not before."""
        if self._assignments.sign(row.number, self._tag + key, value):
            self._counters.reject(cause)
            if row.number < self._counters.matured:
                self._book(row, key, value)

    def _book(self, row: Pending, key: str, value: float | None) -> None:
        rule = self._rule
        self._counters.booked += 1
        if value is None:
            self._lose(row, None, rule.counted(row.reward))
        elif key.startswith("repeat") and row.reward is not None:
            self.revise(row, lambda before: repeated(rule.measure, before or 0.0, value))
        else:
            earliest = self._overdue.of(row.number) if key.startswith("late") else []
            lost = earliest[0].value if earliest else value
            self.revise(row, lambda before: rule.joined(before, lost))

    def _keep_if_earliest(self, row: Pending, part: Part) -> None:
        if earlier := self._overdue.of(row.number):
            (held,) = earlier
            if part.time is None or (held.time is not None and held.time <= part.time):
                return
            self._overdue.remove(row.number, held)
            if row.number < self._counters.matured:
                self.revise(
                    row, lambda old: part.value if old is None or old == held.value else old
                )
        self._overdue.add(row.number, part)

    def _lose(self, row: Pending, reward: float | None, counted: float, times: int = 1) -> None:
        measure = self._rule.measure
        losses = self._counters.lost(measure.metric)
        losses.add(measure.names[row.arm], measure, reward, counted, times)


def _late_key(part: Part) -> str:
    return f"late {part.value} {part.id or part.time}"
