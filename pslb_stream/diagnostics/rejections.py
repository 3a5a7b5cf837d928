"""Why events are rejected, and when rejections put an answer in doubt."""

from collections.abc import Iterator, Mapping

import msgspec

from ..findings import Finding
from ..spec.experiment import Experiment
from ..spec.metrics import Metric, metrics_of
from ..status import Status
from ..support.arrays import Floats
from .losses import Losses, check_losses, remedy
from .standing import Standing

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
# Beyond this share of the events, rejections put the answer in doubt.
_MANY = 0.05
# Beyond this share of units in several arms, the rest are no fair sample. It takes a least number
# of them, so that a young experiment is not held by chance.
_MOST_MIXED = 0.25
_LEAST_MIXED = 20


class Rejections(msgspec.Struct):
    """What a source left out: counts by cause, and for each metric the rewards that were lost.

    `waiting_units` are enrolled, but neither counted nor rejected yet.
    """

    counts: dict[str, int] = {}
    losses: dict[str, Losses] = {}
    waiting_units: int = 0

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
        self._losses_of(metric).add(arm, metric, value, counted, times)

    def lose_many(self, arm: str, metric: Metric, values: Floats, counted: Floats) -> None:
        """Do as `lose` does for each value and what it was `counted` as. NaN stands for None."""
        if len(values):
            self._losses_of(metric).add_many(arm, metric, values, counted)

    def _losses_of(self, metric: Metric) -> Losses:
        if metric.name not in self.losses:
            self.losses[metric.name] = Losses()
        return self.losses[metric.name]


def check_rejections(
    status: Status, experiment: Experiment, rejections: Rejections
) -> list[Finding]:
    """Return the findings that follow from what a source left out."""
    harmful = {cause: n for cause, n in rejections.counts.items() if cause not in _HARMLESS}
    if not harmful:
        return []
    about_losses = list(_about_losses(status, experiment, rejections.losses, harmful))
    holds = [finding for finding in about_losses if finding.effect == "hold"]
    # Some outcomes do come just before the exposure. Only their falling on one arm is a fault.
    harmful.pop("before_exposure", None)
    return [
        *_several_arms(rejections, status.events),
        *_too_many(harmful, status.events),
        *(holds or about_losses)[:1],
    ]


def _about_losses(
    status: Status,
    experiment: Experiment,
    losses: Mapping[str, Losses],
    rejected: Mapping[str, int],
) -> Iterator[Finding]:
    """Check each claim of the status against the losses. A metric that is only shown makes none."""
    for name, metric in metrics_of(experiment).items():
        if name in losses and metric.role != "shown":
            for standing in Standing.of_claims(status, experiment, metric):
                if finding := check_losses(standing, losses[name], rejected):
                    yield finding


def _several_arms(rejections: Rejections, events: int) -> Iterator[Finding]:
    """A unit is seen to be in two arms at once, but counts only later, so the share is of all."""
    counts = rejections.counts
    mixed = counts.get("several_arms", 0)
    unfinished = (
        rejections.waiting_units + counts.get("open_window", 0) + counts.get("cut_short", 0)
    )
    if mixed >= _LEAST_MIXED and mixed > _MOST_MIXED * (events + mixed + unfinished):
        yield Finding(
            "lost_rewards",
            f"{mixed:,} users were seen in several arms, beside {events:,} that count. "
            "Such users are left out or keep their first arm, so the comparison is no fair one. "
            "Either the arm is not drawn once for each user (in a replay, --unit), or the data "
            "hold several experiments (in a replay, --by).",
        )


def _too_many(rejected: Mapping[str, int], events: int) -> Iterator[Finding]:
    bad = sum(rejected.values())
    if bad <= _MANY * (bad + events):
        return
    if any(rejected.get(cause) for cause in _OF_COUNTED_UNITS):
        message = (
            f"{bad:,} rewards or rows were rejected, beside {events:,} users who count. The "
            f"answer and the means leave them out. {remedy(rejected)}"
        )
    else:
        message = (
            f"{bad:,} of {bad + events:,} rows ({bad / (bad + events):.0%}) were rejected, so "
            "the answer is in doubt: they may differ from the rest. Fix their causes."
        )
    yield Finding("many_rejections", message)
