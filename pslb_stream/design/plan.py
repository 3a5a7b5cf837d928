"""The plan of a test that has a duration: when it looks at its data."""

import math
from dataclasses import dataclass

from ..spec.duration import planned_periods
from ..spec.experiment import Experiment

# A duration in events is cut into so many blocks, which stand in for the days of four weeks.
_BLOCKS = 28
# Without a cycle, a plan has so many stages.
_STAGES = 4


@dataclass(frozen=True)
class Plan:
    """A duration in *steps*, which are the calendar's periods, or else equal blocks of events.

    Attributes:
        steps: How many steps the whole test has.
        stage: The steps between two looks. It is the cycle, or else a quarter of the plan.
        events: The duration, if it is a number of events.

    >>> Plan.of(Experiment.from_dict({"arms": ["a", "b"], "duration": "4w"})).looks
    (14, 21, 28)
    """

    steps: int
    stage: int
    events: int | None = None

    @classmethod
    def of(cls, experiment: Experiment) -> "Plan | None":
        """Return an experiment's plan, or None if it has no duration."""
        duration, calendar = experiment.duration, experiment.calendar
        if duration is None:
            return None
        if isinstance(duration, int):
            steps = min(_BLOCKS, duration)
            return cls(steps, stage_of(steps, slots=1), duration)
        assert calendar is not None
        steps = planned_periods(duration, calendar)
        return cls(steps, stage_of(steps, calendar.slots))

    @property
    def looks(self) -> tuple[int, ...]:
        """After how many steps it looks: at the end of each stage from the second, and last."""
        return (*range(2 * self.stage, self.steps, self.stage), self.steps)

    def events_by(self, step: int) -> int:
        """Return the events in the first so many blocks."""
        assert self.events is not None
        return -(-self.events * step // self.steps)


def stage_of(steps: int, slots: int) -> int:
    """Return the length of a cycle, or without one that of a quarter of these steps."""
    return slots if slots > 1 else math.ceil(steps / _STAGES)
