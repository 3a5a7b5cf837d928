"""The options of replay, each declared once.

A field that is annotated with `Described` is a flag of `pslb replay` and `pslb gate`, a keyword of
`pslb.analyze`, and a key of the `[replay]` table of a file. To add an option, add such a field to
the class that says what it is for. `pslb --help` imports this module, so it imports nothing slow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin


@dataclass(frozen=True)
class Described:
    """What an option has beside its name, type and default."""

    # What stands for the value in `--help`. Switches and choices need none.
    metavar: str | None
    help: str
    # The key of an experiment file that the option sets, if that is not the option's own name.
    key: str | None = None


@dataclass(frozen=True)
class LogOptions:
    """The options that say how to read a log. Whatever is None is worked out from the log."""

    arm: Annotated[
        str | None,
        Described("COL", "The column that says which option was shown; or @file, or @sheet."),
    ] = None
    reward: Annotated[
        str | None, Described("COL", "The column of outcomes; or COL=VALUE, as in action=click.")
    ] = None
    time: Annotated[str | None, Described("COL", "The time column; or DATE,HOUR; or none.")] = None
    propensity: Annotated[str | None, Described("COL", "The column of probabilities; or none.")] = (
        None
    )
    id: Annotated[str | None, Described("COL", "Keep only the first row with each value here.")] = (
        None
    )

    # Rows that are totals.
    count: Annotated[
        str | None, Described("COL", "Rows are totals of this many events; or none.")
    ] = None
    squares: Annotated[
        str | None, Described("COL", "A total's sum of squared rewards, for amounts.")
    ] = None
    reward_is: Annotated[
        Literal["sum", "mean", "percent"] | None,
        Described(None, "What a total's reward column holds."),
    ] = None
    running: Annotated[
        bool | None, Described(None, "Whether each total includes the earlier ones.")
    ] = None

    # Several rows for each unit.
    unit: Annotated[
        str | None, Described("COL", "Count each value here once, such as a user id; or none.")
    ] = None
    per_unit: Annotated[
        Literal["sum", "max", "mean", "first"] | None,
        Described(None, "How a unit's rewards combine."),
    ] = None
    window: Annotated[
        str | None, Described("DURATION", "Outcomes count this long after the first exposure.")
    ] = None
    as_of: Annotated[str | None, Described("TIME", "Outcomes are complete up to this time.")] = None
    exposure: Annotated[
        str | None, Described("COL=VALUE", "Only these rows are exposures; or none.")
    ] = None
    several_arms: Annotated[
        Literal["first", "exclude"] | None,
        Described(None, "A unit seen in two arms keeps its first, or is left out."),
    ] = None
    late_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Described(None, "Whether outcomes after the window can hold the answer."),
    ] = None
    repeated_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Described(None, "Whether outcomes after a unit's first can hold the answer."),
    ] = None
    # Paths, or in Python also data frames.
    outcomes: Annotated[
        tuple[Any, ...], Described("FILE", "A table of outcomes or orders to join.")
    ] = ()
    outcome_time: Annotated[str | None, Described("COL", "That table's time column; or none.")] = (
        None
    )

    # Which rows count.
    where: Annotated[str | None, Described("SQL", "Use only these rows: \"country = 'DE'\".")] = (
        None
    )
    by: Annotated[
        str | None, Described("COL", "A result for each experiment, metric or segment.")
    ] = None
    sheet: Annotated[tuple[str, ...], Described("NAME", "A workbook's sheet to use.")] = ()
    steering: Annotated[
        tuple[str, ...],
        Described("'TIME CHANGE'", "A ramp, pause or drop: '2026-03-09 exposure=50%'."),
    ] = ()

    # How the files are written, and what becomes of bad rows.
    features: Annotated[
        Path | None, Described("FILE", "A CSV with a row of features for each arm.")
    ] = None
    encoding: Annotated[str | None, Described("NAME", "The text encoding, such as cp1250.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, Described(None, "The decimal mark.")] = (
        None
    )
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Described(None, "For dates such as 03/04/2026.")
    ] = None
    missing_reward: Annotated[float | None, Described("VALUE", "What a blank reward means.")] = None
    bad_rows: Annotated[Path | None, Described("OUT.csv", "Write the rows that were left out.")] = (
        None
    )
    strict: Annotated[bool, Described(None, "Stop at the first bad row.")] = False
    follow: Annotated[bool, Described(None, "Keep reading as the file grows, until Ctrl-C.")] = (
        False
    )

    ongoing: Annotated[
        bool, Described(None, "The test is still running, so lead with what is safe to do now.")
    ] = False

    # The rest are set by pslb, not by the user.
    # The names of the main metric, if it has one, and of the others.
    metric: str | None = None
    metrics: tuple[str, ...] = ()
    # The arm that a gate judges. Of two arms, the other is then the control.
    candidate: str | None = None
    # An experiment file is followed to the letter, so that it gives what the service would.
    as_served: bool = False
    # Columns that are not chosen by their names.
    passed_over: tuple[str, ...] = ()

    @property
    def mark(self) -> str | None:
        """The decimal mark, if it was given."""
        return None if self.decimal is None else {"point": ".", "comma": ","}[self.decimal]


@dataclass(frozen=True)
class ExperimentOptions:
    """The options that set keys of the experiment, in place of those in its file."""

    duration: Annotated[
        int | str | None, Described("LEN", "How long the test was planned to run: 4w, or users.")
    ] = None
    control: Annotated[
        str | None, Described("ARM", "The arm that the others are compared with.")
    ] = None
    guardrail: Annotated[
        tuple[str, ...],
        Described(
            "COL[=TOLERANCE]", "A metric that may not get worse, or only so much.", key="metrics"
        ),
    ] = ()
    show: Annotated[
        tuple[str, ...], Described("COL", "A metric that is only shown.", key="metrics")
    ] = ()
    threshold: Annotated[
        float | None, Described("VALUE", "Count only whether a reward exceeds this.")
    ] = None
    harm: Annotated[
        float | str | None, Described("GAP", "A shortfall that stops an arm: 0.01, or 30%.")
    ] = None
    intervals: Annotated[
        Literal["exact", "asymptotic"] | None,
        Described(None, "asymptotic is narrower for revenue, and approximate."),
    ] = None
    epsilon: Annotated[
        float | str | None, Described("E", "A shortfall too small to matter: 0.002, or 3%.")
    ] = None
    delta: Annotated[float | None, Described("D", "Accepted chance of a wrong decision.")] = None
    baseline: Annotated[
        float | str | None, Described("MEAN", "The control's usual mean: 0.03, or 3%.")
    ] = None
    period: Annotated[
        str | None,
        Described(
            "DURATION", "Conditions are drawn afresh this often: 1d, 1h.", key="calendar.period"
        ),
    ] = None
    cycle: Annotated[
        str | None,
        Described(
            "DURATION",
            "Its periods may differ systematically: 1w, 1d or none.",
            key="calendar.cycle",
        ),
    ] = None
    timezone: Annotated[
        str | None,
        Described("ZONE", "Where days begin, such as Europe/Berlin.", key="calendar.timezone"),
    ] = None
    events_per_day: Annotated[float | None, Described("N", "Traffic on the busiest day.")] = None
    max_regime: Annotated[
        int | str | None,
        Described(
            "LEN",
            "The longest a regime lasts: events, or a duration such as 1d.",
            key="regimes.max_length",
        ),
    ] = None
    max_gap: Annotated[
        float | str | None,
        Described(
            "GAP", "The most two arms differ in any regime: 0.01, or 30%.", key="regimes.max_gap"
        ),
    ] = None
    mean_range: Annotated[
        tuple[float, float] | None,
        Described(
            "LOW HIGH", "Where any arm's mean can lie in any regime.", key="regimes.mean_range"
        ),
    ] = None
    reward_range: Annotated[
        tuple[float, float] | None, Described("LOW HIGH", "Rewards outside it are bad rows.")
    ] = None
    cap: Annotated[
        bool,
        Described(None, "Count a reward outside the range as its nearer end.", key="out_of_range"),
    ] = False
    accept: Annotated[
        tuple[str, ...],
        Described(
            "CODE",
            "A warning that may not hold the decision back. Repeat as needed.",
            key="accept_warnings",
        ),
    ] = ()
    goal: Annotated[Literal["max", "min"] | None, Described(None, "min for latency or cost.")] = (
        None
    )
    target: Annotated[str | None, Described("T", "long-run, observed or per-regime.")] = None
    rules: Annotated[
        str | list[str] | None,
        Described("R", "default, paper, or some of calendar,betting,learned,psebai,naive."),
    ] = None
    tracker: Annotated[
        str | None,
        Described("NAME", "default, paper, adwin or page-hinkley.", key="regimes.tracker"),
    ] = None
    split: Annotated[
        str | list[float] | dict[str, float] | None,
        Described("ARM=SHARE,...", "The split of traffic that was planned.", key="sampler"),
    ] = None


@dataclass(frozen=True)
class FileOptions:
    """The options that name a run's other files."""

    config: Annotated[
        Path | Mapping[str, Any] | None,
        Described(
            "FILE", "An experiment file, or one with a [replay] table. Other options override it."
        ),
    ] = None
    report: Annotated[Path | None, Described("OUT.html", "Write a self-contained report.")] = None


@dataclass(frozen=True)
class ReplayOption:
    """All that is declared about one option. `group` is the class that has its field."""

    name: str
    type: Any
    default: Any
    metavar: str | None
    help: str
    group: Any
    # The key that it sets in the experiment, if it is one of the `ExperimentOptions`.
    key: str | None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def alternatives(self) -> list[Any]:
        """The types that its value may have, apart from None."""
        is_union = get_origin(self.type) in (Union, UnionType)
        return [t for t in get_args(self.type) if t is not NoneType] if is_union else [self.type]

    @property
    def choices(self) -> tuple[str, ...]:
        """The values that it may have, if they are few."""
        first = self.alternatives[0]
        return get_args(first) if get_origin(first) is Literal else ()

    @property
    def repeatable(self) -> bool:
        return bool(self.default == ())


def _options_of(group: Any) -> dict[str, ReplayOption]:
    options = {}
    for field in fields(group):
        if get_origin(field.type) is Annotated:
            kind, about = get_args(field.type)
            key = (about.key or field.name) if group is ExperimentOptions else None
            options[field.name] = ReplayOption(
                field.name, kind, field.default, about.metavar, about.help, group, key
            )
    return options


OPTIONS = _options_of(FileOptions) | _options_of(LogOptions) | _options_of(ExperimentOptions)
# Only a command can follow a file, and a file cannot name another.
KEYWORDS = {name: option for name, option in OPTIONS.items() if name != "follow"}
FILE_KEYS = {name: option for name, option in KEYWORDS.items() if name != "config"}
