"""What one look found. `judge` makes it, and `report.conclusion` puts it into words."""

from typing import Literal

import msgspec

from ..status import Comparison

# What stands between an arm and being shipped. "better" says that nothing does.
Result = Literal[
    "better",
    "fading",
    "turned",
    "guardrail_open",
    "guardrail_past",
    "no_difference",
    "worse",
    "too_few",
]


# An effect that has grown is judged by a later part of the test.
Part = Literal["all", "after first stage", "last stage"]


class LateTurn(msgspec.Struct, frozen=True):
    """An arm has done harm on a metric in the last so many `periods`, which have these means."""

    metric: str
    periods: int
    mean: float
    reference_mean: float


class Judgement(msgspec.Struct, frozen=True, kw_only=True):
    """All that one look found. A plan saves it, so its fields are part of the stored format.

    Attributes:
        arm: The arm to ship or to keep, if any has events.
        subject, result: The arm that the answer turns on, and what was found of it.
        settled: Whether a plan may stop here.
        results: What was found of each arm that was compared, from the best down.
        against, comparisons, counts, means, passing: As in a `Conclusion`.
        by_periods: Whether there were periods enough to allow for their differing.
        periods_differ: Whether they did, which has widened the subject's interval.
        balanced: Whether the slots were reweighted to their shares of a whole cycle.
        part: Over how much of the test the main metric was judged.
        overall: The subject's difference over the whole test, if only a later part was judged.
        lately, ahead: Its difference in the last stage, and one stage ahead, if it is fading.
        turn: The harm that the subject has lately done, if it has turned.
        one_value_dominates: Whether a single huge value may make up most of the spread.
        falling: Whether the subject's lead has been shrinking, whatever its size.
        has_control: Whether `against` is the control, and not the runner-up.
        runner_up, beats_runner_up: The next best arm that could be shipped, and whether the
            subject is shown to be better than it.
        missing_slots: The slots of the cycle that had no events.
    """

    arm: str | None
    subject: str | None
    result: Result
    settled: bool = False
    results: dict[str, Result] = {}
    against: str | None
    comparisons: tuple[Comparison, ...] = ()
    counts: dict[str, int]
    means: dict[str, dict[str, float | None]]
    passing: tuple[str, ...] = ()
    by_periods: bool = False
    periods_differ: bool = False
    balanced: bool = False
    part: Part = "all"
    overall: float | None = None
    lately: float | None = None
    one_value_dominates: bool = False
    ahead: float | None = None
    turn: LateTurn | None = None
    falling: bool = False
    has_control: bool = True
    runner_up: str | None = None
    beats_runner_up: bool = False
    missing_slots: tuple[int, ...] = ()
