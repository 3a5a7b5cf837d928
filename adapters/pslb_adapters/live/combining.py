"""How the rewards of one metric make an assignment's value."""

from pslb_stream import Experiment
from pslb_stream.reporting.losses import in_range

from .definition import Definition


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
