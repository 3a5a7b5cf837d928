"""Why events are rejected, and when rejections put an answer in doubt."""

from collections.abc import Iterator, Mapping

import msgspec

from ..design.measures import measures_of
from ..spec.experiment import Experiment
from ..spec.metrics import Metric
from ..status import Notice, Status
from .losses import Losses, Standing, judge_losses, remedy

# A closed list, so that the number of metric series is bounded.
CAUSES = (
    "malformed",
    "short_row",
    "long_row",
    "missing_arm",
    "unknown_arm",
    "missing_reward",
    "bad_reward",
    "reward_out_of_range",
    "bad_propensity",
    "bad_time",
    "duplicate",
    "conflicting_id",
    "arm_absent",
    "late_reward",
    "late_event",
    "repeated_reward",
    "placeholder_arm",
    "cut_short",
    "bad_count",
    "changed_row",
    "before_exposure",
    "wrong_kind",
    "missing_unit",
    "several_arms",
    "open_window",
    "arm_dropped",
)
# These leave out no information, or are explained by a warning of their own.
_HARMLESS = (
    "duplicate",
    "arm_absent",
    "placeholder_arm",
    "cut_short",
    "open_window",
    "arm_dropped",
)
# A unit can have any number of these and still count, so they are no share of the events.
_OF_COUNTED_UNITS = ("late_reward", "repeated_reward")
_MANY = 0.05


class Rejections(msgspec.Struct):
    """What a source left out: counts by cause, and for each metric the rewards that were lost."""

    counts: dict[str, int] = {}
    losses: dict[str, Losses] = {}

    def count(self, cause: str, times: int = 1) -> None:
        """Count rejections of one cause. A negative number takes them back."""
        self.counts[cause] = self.counts.get(cause, 0) + times

    def lose(
        self,
        arm: str,
        metric: Metric,
        value: float | None,
        counted: float | None = None,
        times: int = 1,
    ) -> None:
        """Record that an event with this `value` was left out, or was `counted` as another value.

        A `value` of None could not be read. `times=-1` takes an earlier call back.
        """
        self.losses.setdefault(metric.name, Losses()).add(arm, metric, value, counted, times)


def judge_rejections(
    status: Status,
    experiment: Experiment,
    losses: Mapping[str, Losses],
    rejected: Mapping[str, int],
) -> tuple[list[Notice], list[Notice]]:
    """The warnings that hold the answer, and those that make it approximate.

    `losses` go by metric. Those of one that is only shown change no answer.
    """
    harmful = {cause: count for cause, count in rejected.items() if cause not in _HARMLESS}
    holds, doubts = list[Notice](), list[Notice]()
    for name, measure in measures_of(experiment).items() if harmful else ():
        if name in losses and (name == experiment.metric or experiment.metrics[name].tolerance):
            for standing in Standing.of_claims(status, measure):
                found = judge_losses(standing, losses[name], harmful)
                holds, doubts = holds or found[0], doubts or found[1]
    # Some outcomes do come just before the exposure. Only their falling on one arm is a fault.
    harmful.pop("before_exposure", None)
    return holds, [*_too_many(harmful, status.events), *([] if holds else doubts)]


def _too_many(rejected: Mapping[str, int], events: int) -> Iterator[Notice]:
    bad = sum(rejected.values())
    if bad <= _MANY * (bad + events):
        return
    if any(rejected.get(cause) for cause in _OF_COUNTED_UNITS):
        message = (
            f"{bad:,} rewards or events were rejected, beside {events:,} events that count. The "
            f"answer and the means leave them out. {remedy(rejected)}"
        )
    else:
        message = (
            f"{bad:,} of {bad + events:,} events ({bad / (bad + events):.0%}) were rejected, so "
            "the answer is in doubt: they may differ from the rest. Fix the causes listed under "
            "rejected."
        )
    yield Notice("many_rejections", message)
