"""What each assignment would have had with the rewards that could not be used."""

from collections.abc import Callable

import msgspec

from ..ingest.counters import Counters
from .assignments import Assignments, Pending
from .combining import Combining, Extras
from .ledger import Part


class LostRewards:
    """Those of one metric, among the receipts that start with `tag`. Each is counted once, however
    often it is retried."""

    def __init__(
        self, rule: Combining, assignments: Assignments, counters: Counters, tag: str
    ) -> None:
        self._rule, self._assignments, self._counters, self._tag = rule, assignments, counters, tag

    def refused(self, row: Pending, reward: object, value: float | None, cause: str) -> None:
        self._note(row, f"refused {reward!r:.80}", value, cause)

    def repeat(self, row: Pending, part: Part, rejected: bool = True) -> None:
        cause = "repeated_reward" if rejected else None
        self._note(row, self._key("repeat", part), part.value, cause)

    def late(self, row: Pending, part: Part) -> None:
        self._note(row, self._key("late", part), part.value, "late_reward")

    def was_late(self, row: Pending, part: Part) -> bool:
        return self._assignments.signed(row.number, self._tag + self._key("late", part))

    def early(self, row: Pending, value: float) -> None:
        if not self._rule.final or row.reward is None:
            self._book(row, value)

    def used(self, row: Pending, part: Part) -> None:
        """It counts after all, for an assignment that still waits."""
        for kind in ("repeat", "late"):
            self._assignments.unsign(row.number, self._tag + self._key(kind, part))

    def missed(self, row: Pending, value: float) -> None:
        """It would have counted, had the assignment still been waiting."""
        if not self._rule.final:
            self._book(row, value)
            return
        for unused in self._assignments.unused(row.number, self._tag):
            if unused is None:  # This one replaces any that could not be read.
                self._lose(row, None, self._rule.default, times=-1)
        self.revise(row, lambda _: self._rule.meant(value, self._extras(row)[1]))

    def book(self, row: Pending) -> None:
        """Add what was noted while the assignment waited, now that it counts."""
        unused = self._assignments.unused(row.number, self._tag) if self._counters.rejected else ()
        for value in unused:
            if value is not None or not self._rule.final or row.reward is None:
                self._book(row, value)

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

    def _key(self, kind: str, part: Part) -> str:
        """Under `first`, only an id tells equal rewards apart."""
        return f"{kind} {part.value} {part.id or (None if self._rule.final else part.time)}"

    def _note(self, row: Pending, key: str, value: float | None, cause: str | None) -> None:
        """A value that cannot be used is a loss once its assignment counts, and not before."""
        if self._assignments.sign(row.number, self._tag + key, value):
            if cause:
                self._counters.reject(cause)
            if row.number < self._counters.matured:
                self._book(row, value)

    def _book(self, row: Pending, value: float | None) -> None:
        rule, assignments = self._rule, self._assignments
        self._counters.booked += 1
        if value is None:
            self._lose(row, None, rule.counted(row.reward))
        elif rule.final:
            key, extras = self._extras(row)
            extras = rule.with_extra(extras, value)
            assignments.unsign(row.number, key)
            assignments.sign(
                row.number, f"{self._tag}extras {msgspec.json.encode(extras).decode()}"
            )
            self.revise(row, lambda _: rule.meant(row.reward, extras))
        else:
            self.revise(row, lambda before: rule.joined(before, value))

    def _extras(self, row: Pending) -> tuple[str, Extras]:
        """With the key of the receipt that holds them."""
        prefix = f"{self._tag}extras "
        for key, _ in self._assignments.receipts(row.number, prefix):
            return key, msgspec.json.decode(key.removeprefix(prefix), type=Extras)
        return prefix, Extras()

    def _lose(self, row: Pending, reward: float | None, counted: float, times: int = 1) -> None:
        measure = self._rule.measure
        losses = self._counters.lost(measure.metric)
        losses.add(measure.names[row.arm], measure, reward, counted, times)
