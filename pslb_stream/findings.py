"""What pslb can find to be wrong with an experiment, and what each finding does to the answer.

`REGISTRY` lists every warning code of the product. The metrics' labels and the codes that
`accept_warnings` takes are read from it, and a test holds the docs and the alerts to it.
"""

from dataclasses import dataclass
from typing import Literal

# A note is only shown. A caveat marks every verdict approximate, a long-run caveat only the
# long-run one, and a rule caveat those whose rule lists the code under `undercut_by`. A hold keeps
# the answer back.
Effect = Literal["note", "caveat", "long_run_caveat", "rule_caveat", "hold"]
# Where a finding can arise: on any source, only in a log, or only in a live experiment.
Scope = Literal["any", "log", "live"]


@dataclass(frozen=True)
class FindingKind:
    """One warning code: its usual `effect`, the effects that it may `also` have, and its docs.

    A finding that is `proved_only` bears on the proved verdicts, and not on a conclusion or a plan.
    """

    code: str
    effect: Effect
    meaning: str
    remedy: str
    also: tuple[Effect, ...] = ()
    scope: Scope = "any"
    proved_only: bool = False

    @property
    def effects(self) -> tuple[Effect, ...]:
        return (self.effect, *self.also)


_CAN_HOLD = (
    FindingKind(
        "sample_ratio_mismatch",
        "hold",
        also=("caveat",),
        meaning="An arm's count does not fit its probability, or its share swings with the level "
        "of the rewards.",
        remedy="Look for lost users. If the split is as planned, declare it or log propensities.",
    ),
    FindingKind(
        "no_rewards",
        "hold",
        also=("caveat",),
        meaning="Every reward is the default or the worst value, or was for most of the events, or "
        'for the last quarter of them. Reported zeros under `goal = "min"` are a fair tie.',
        remedy="Repair what reports rewards. `rewards_stopped` warns earlier.",
    ),
    FindingKind(
        "lost_rewards",
        "hold",
        meaning="Rewards, or the values of a guardrail, were out of range, unreadable, late or "
        "repeated, and with them a rival would gain enough to matter. Or over a quarter of the "
        "units were seen in several arms.",
        remedy="Cap them, lengthen `attribution_window` or `--lateness`, or set `combine`. The "
        "message says which.",
    ),
    FindingKind(
        "late_rewards",
        "hold",
        meaning="Events were applied out of order, and how late they came depends on their reward.",
        remedy="Date each by its assignment, and set a lateness that covers the delay.",
    ),
    FindingKind(
        "looks_like_totals",
        "hold",
        scope="log",
        meaning="Each row seems to sum up many events.",
        remedy="Name the column of visitors with `--count`, or pass `--count none`.",
    ),
    FindingKind(
        "repeated_units",
        "hold",
        also=("note",),
        scope="log",
        meaning="Units have several rows, or totals stand twice. Repeats that add under 10% to a "
        "mean's variance, and favour no arm, are only a note.",
        remedy="Count each unit once with `--unit`, or remove the repeated totals.",
    ),
    FindingKind(
        "mixed_experiments",
        "hold",
        scope="log",
        meaning="The log seems to hold several experiments or metrics.",
        remedy="Get a result for each with `--by`.",
    ),
    FindingKind(
        "missing_zeros",
        "hold",
        scope="log",
        meaning="The log seems to list only orders or successes.",
        remedy="Give the table of all visitors as a second file.",
    ),
    FindingKind(
        "open_windows",
        "hold",
        scope="log",
        meaning="Conversions that are still to come could reverse the answer.",
        remedy="Count conversions within a fixed `--window`.",
    ),
    FindingKind(
        "arm_absent",
        "caveat",
        also=("hold",),
        scope="log",
        meaning="An arm ran for only a part of the log. That holds the answer if it was clearly "
        "ahead of the leader then.",
        remedy="Replay only the rows from when it ran.",
    ),
    FindingKind(
        "split_experiment",
        "hold",
        scope="live",
        meaning="Two Kafka partitions each held a part of a scale-out experiment.",
        remedy="Check the part that goes on against a replay of the topic.",
    ),
    FindingKind(
        "too_many_regimes",
        "rule_caveat",
        also=("hold",),
        proved_only=True,
        meaning="There seem to be more regimes than `max_count`. That holds a decision of the "
        "learned rule.",
        remedy="Wait for the betting rule, or correct the declaration.",
    ),
    FindingKind(
        "short_regime",
        "rule_caveat",
        also=("hold",),
        proved_only=True,
        meaning="A regime lasted under 0.8 of `min_length`. That holds a decision of the learned "
        "rule.",
        remedy="Wait for the betting rule, or correct the declaration.",
    ),
)

_ABOUT_THE_DATA = (
    FindingKind(
        "rewards_stopped",
        "caveat",
        meaning="No reward has come, on all arms or on one, for 25 times as long as usual.",
        remedy="Check that rewards are being reported.",
    ),
    FindingKind(
        "capped",
        "note",
        also=("caveat",),
        meaning="Rewards were capped. That is a caveat if the uncapped means could give another "
        "answer.",
        remedy="Widen `reward_range` if the extremes matter.",
    ),
    FindingKind(
        "large_rejections",
        "caveat",
        meaning="A few large rewards were lost, too few to show a pattern.",
        remedy="As for `lost_rewards`.",
    ),
    FindingKind(
        "many_rejections",
        "caveat",
        meaning="Over 5% of the events were rejected. Each rejected outcome counts as one, such as "
        "a purchase after the window, so one unit can count several times.",
        remedy="Fix the causes listed under `rejected`.",
    ),
    FindingKind(
        "correlated_events",
        "note",
        proved_only=True,
        meaning="Neighbouring events resemble each other. Changes of regime can look the same "
        "where rewards have little noise.",
        remedy="None is needed: the tracker allows for it.",
    ),
    FindingKind(
        "heavy_tail",
        "note",
        meaning="The arm with the lowest mean cost spreads over twice as widely as another, so its "
        "worst cases are probably worse.",
        remedy="Compare the worst cases with a `threshold`.",
    ),
    FindingKind(
        "totals_waiting",
        "note",
        meaning="One arm's totals are missing, and the others' wait for them.",
        remedy="Send every arm's totals for each time, even with a count of 0.",
    ),
    FindingKind(
        "winner_behind",
        "note",
        meaning="Since the decision, another arm has been more than ε ahead.",
        remedy="If it lasts, start a new experiment.",
    ),
)

_ABOUT_THE_DECLARATIONS = (
    FindingKind(
        "low_propensity",
        "caveat",
        proved_only=True,
        meaning="A propensity is below the promised floor, so the rules use the lowest seen.",
        remedy="Declare `min_propensity`.",
    ),
    FindingKind(
        "features_misfit",
        "caveat",
        proved_only=True,
        meaning="The means are not linear in the features.",
        remedy="Add a feature, such as a constant 1, or list the arms by name.",
    ),
    FindingKind(
        "gap_exceeded",
        "rule_caveat",
        proved_only=True,
        meaning="A regime, a closed period, a slot or all the totals break `max_gap` by five "
        "standard errors. Dropped arms do not count.",
        remedy="Raise `max_gap`, and replay the events.",
    ),
    FindingKind(
        "mean_out_of_range",
        "rule_caveat",
        proved_only=True,
        meaning="The same for `mean_range`.",
        remedy="Widen `mean_range`, and replay the events.",
    ),
    FindingKind(
        "regimes_too_close",
        "rule_caveat",
        proved_only=True,
        meaning="The paper's tracker may be treating several regimes as one.",
        remedy="Declare a larger `min_length` if it is true, or use the betting rule.",
    ),
    FindingKind(
        "unproved_threshold",
        "rule_caveat",
        proved_only=True,
        meaning="The answer used the paper's published detection threshold, which its proof does "
        "not cover.",
        remedy='Set `paper.constants = "theory"`.',
    ),
    FindingKind(
        "rule_off",
        "note",
        proved_only=True,
        meaning="A rule does not cover these events, and is switched off.",
        remedy="None is needed while another rule is in force.",
    ),
)

_ABOUT_THE_CALENDAR = (
    FindingKind(
        "serial_correlation",
        "long_run_caveat",
        proved_only=True,
        meaning="Neighbouring periods agree more than chance allows.",
        remedy="Declare `regimes.max_length`, or a `cycle`.",
    ),
    FindingKind(
        "gap_trend",
        "long_run_caveat",
        proved_only=True,
        meaning="The gap rises or falls steadily, as with a novelty effect.",
        remedy="Wait until it is level, and judge only the events from then on.",
    ),
    FindingKind(
        "length_in_events",
        "long_run_caveat",
        proved_only=True,
        meaning="`max_length` is a number of events that usual periods do not reach.",
        remedy="Give it as a duration.",
    ),
    FindingKind(
        "above_full_weight",
        "note",
        also=("long_run_caveat",),
        proved_only=True,
        meaning="Events lie beyond a period's full weight. That is a caveat if it favours the "
        "leader by ε/2.",
        remedy="Raise `events_per_day` or `full_weight`.",
    ),
    FindingKind(
        "late_events",
        "note",
        also=("long_run_caveat",),
        meaning="Events came for a closed period. That is a caveat if they could matter.",
        remedy="Send events in time order, or raise `calendar.lateness`.",
    ),
    FindingKind(
        "future_times",
        "note",
        also=("long_run_caveat",),
        meaning="Events are dated far ahead. That is a caveat if they could matter.",
        remedy="Check the clock and the unit of their source.",
    ),
    FindingKind(
        "empty_periods",
        "note",
        also=("long_run_caveat",),
        meaning="Usually busy periods had no events. That is a caveat if it recurs in one slot.",
        remedy="Look for lost events.",
    ),
)

_ABOUT_A_LOG = (
    FindingKind(
        "assumed_calendar",
        "long_run_caveat",
        scope="log",
        proved_only=True,
        meaning="Replay chose the period or its full weight.",
        remedy="Declare `--period` and `--events-per-day`.",
    ),
    FindingKind(
        "estimated_from_log",
        "caveat",
        scope="log",
        proved_only=True,
        meaning="The split, range or regime length came from the log.",
        remedy="Declare what the message lists.",
    ),
    FindingKind(
        "allocation_changed",
        "caveat",
        also=("note",),
        scope="log",
        meaning="The split changes during the log. That is only a note if propensities are logged.",
        remedy="Log each event's propensity.",
    ),
    FindingKind(
        "no_order",
        "caveat",
        scope="log",
        meaning="The log is sorted by arm or reward and has no times, so a constant split is "
        "assumed.",
        remedy="Export a time column.",
    ),
    FindingKind(
        "no_squares",
        "caveat",
        scope="log",
        meaning="Totals of amounts lack their squares, so the intervals allow for the worst.",
        remedy="Add a column with the sums of squares.",
    ),
    FindingKind(
        "uneven_rejections",
        "caveat",
        scope="log",
        meaning="The bad rows fall mostly on one arm.",
        remedy="Find out why.",
    ),
    FindingKind(
        "bad_rows",
        "note",
        scope="log",
        meaning="Rows were left out.",
        remedy="List them with `--bad-rows`.",
    ),
    FindingKind(
        "ambiguous_dates",
        "note",
        scope="log",
        meaning="The dates could have the day or the month first, so none are shown.",
        remedy="Pass `--date-order`.",
    ),
)

_ABOUT_A_LIVE_SOURCE = (
    FindingKind(
        "bulk_enrolment",
        "caveat",
        scope="live",
        meaning="Units were enrolled by evaluating every flag at once.",
        remedy='Set `service.enrol = "exposure"`, and report exposures.',
    ),
    FindingKind(
        "file_refused",
        "note",
        scope="live",
        meaning="The experiment's file conflicts with its state.",
        remedy="Undo the change, or start a new phase.",
    ),
    FindingKind(
        "offsets_lost",
        "caveat",
        scope="live",
        meaning="Kafka deleted messages before they were read.",
        remedy="Lengthen the topic's retention.",
    ),
    FindingKind(
        "log_rewritten",
        "caveat",
        scope="live",
        meaning="The topic was recreated or truncated, and reading went on by time.",
        remedy="Check for missing or doubled events from then.",
    ),
    FindingKind(
        "compacted_topic",
        "note",
        scope="live",
        meaning="Kafka may delete events that share a key before they are read.",
        remedy="Set `cleanup.policy=delete`.",
    ),
    FindingKind(
        "several_partitions",
        "note",
        scope="live",
        meaning="A scale-out experiment's messages are forwarded, so its results trail.",
        remedy="Give all producers one partitioner.",
    ),
    FindingKind(
        "out_of_order",
        "caveat",
        scope="live",
        meaning="Many forwarded messages came long after later ones had been applied.",
        remedy="Give all producers one partitioner, and check against a replay of the topic.",
    ),
    FindingKind(
        "unreadable_messages",
        "caveat",
        scope="live",
        meaning="Enough Kafka messages to move a mean by ε could not be decoded. They had the "
        "experiment's key, or it is the only one.",
        remedy="Read the dead letters. Skip another program's messages with `--filter`.",
    ),
)

REGISTRY: dict[str, FindingKind] = {
    kind.code: kind
    for kind in (
        *_CAN_HOLD,
        *_ABOUT_THE_DATA,
        *_ABOUT_THE_DECLARATIONS,
        *_ABOUT_THE_CALENDAR,
        *_ABOUT_A_LOG,
        *_ABOUT_A_LIVE_SOURCE,
    )
}
# The codes that can hold an answer, which are those that `accept_warnings` takes.
HOLDS = tuple(code for code, kind in REGISTRY.items() if "hold" in kind.effects)
# The codes that a live experiment can raise, and those of them that can hold its answer.
LIVE_CODES = tuple(code for code, kind in REGISTRY.items() if kind.scope != "log")
LIVE_HOLDS = tuple(code for code in HOLDS if code in LIVE_CODES)
# The codes that outputs put aside when a conclusion or a plan leads, unless they hold the answer.
PROVED_ONLY = frozenset(code for code, kind in REGISTRY.items() if kind.proved_only)
# These refute the declared bounds on the means, on which every long-run rule rests.
BOUNDS = frozenset({"gap_exceeded", "mean_out_of_range"})
# These refute the declared number and length of the regimes. A hold for them can end.
BREACHES = frozenset({"too_many_regimes", "short_regime"})


@dataclass(frozen=True, init=False)
class Finding:
    """One thing that a check has found. The message says what happened and what to do.

    Without an `effect` it has its code's usual one. A code or an effect that is not in the
    registry is a programming error, and raises `ValueError`.

    >>> Finding("capped", "Rewards were capped.").effect
    'note'
    >>> Finding("capped", "Rewards were capped.", "hold")
    Traceback (most recent call last):
    ValueError: The finding 'capped' is not registered with the effect 'hold'.
    """

    code: str
    message: str
    effect: Effect

    def __init__(self, code: str, message: str, effect: Effect | None = None) -> None:
        if code not in REGISTRY:
            raise ValueError(f"The finding {code!r} is not in pslb_stream.findings.REGISTRY.")
        kind = REGISTRY[code]
        if effect is not None and effect not in kind.effects:
            raise ValueError(f"The finding {code!r} is not registered with the effect {effect!r}.")
        object.__setattr__(self, "code", code)
        object.__setattr__(self, "message", message)
        object.__setattr__(self, "effect", effect or kind.effect)
