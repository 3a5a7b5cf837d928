"""How the rewards of one metric make an assignment's value."""

from typing import NamedTuple

from pslb_stream import Experiment
from pslb_stream.diagnostics.losses import in_range

from .definition import Definition


class Extras(NamedTuple):
    """The rewards that `first` left out of one assignment, in no order."""

    total: float = 0.0
    number: int = 0
    zero: bool = False


class Combining:
    def __init__(self, definition: Definition, measure: Experiment) -> None:
        self.measure, self.default = measure, definition.default_of(measure)
        self.adds, self.caps = definition.settings.combine == "sum", measure.out_of_range == "cap"
        # Whether an assignment that has a reward can get no other.
        self.final = definition.settings.combine == "first"

    def joined(self, total: float | None, value: float) -> float:
        if total is None:
            return value
        if self.final:
            return total
        # Rounded, so that a full refund leaves 0.
        return round(total + value, 9) if self.adds else max(total, value)

    def counted(self, total: float | None) -> float:
        return self.default if total is None else in_range(self.measure, total)

    def with_extra(self, extras: Extras, value: float) -> Extras:
        total = self._together(extras.total, value) if extras.number else value
        return Extras(total, extras.number + 1, extras.zero or value == 0)

    def meant(self, first: float | None, extras: Extras) -> float:
        """What all of an assignment's rewards may have meant. A 0 takes the first back."""
        if not extras.number:
            return self.counted(first)
        if first is None and extras.number == 1 and not self.caps:
            return extras.total  # As it is, since the range may be why it was lost.
        if first is None or extras.zero:
            return self.counted(extras.total)
        return self.counted(self._together(self.counted(first), extras.total))

    def adds_to_itself(self, value: float) -> bool:
        """Whether this reward twice would mean something else than once."""
        return self.meant(value, self.with_extra(Extras(), value)) != self.counted(value)

    def _together(self, one: float, other: float) -> float:
        """Under a threshold, each value is a 0 or a 1 of its own."""
        return round(one + other, 9) if self.measure.threshold is None else max(one, other)
