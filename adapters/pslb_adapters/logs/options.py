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

# The headings of `--help`. `HEADINGS` has them in their order, with the most used first.
COMMON = "Common options"
COLUMNS = "Columns, and what they mean"
USERS = "Users and their outcomes"
TOTALS = "Rows that are totals"
ROWS = "Which rows count"
FILES = "Reading files"
PROVED = "Proved answers, which hold however often you look"
OUTPUT = "Output"
HEADINGS = (COMMON, COLUMNS, USERS, TOTALS, ROWS, FILES, PROVED, OUTPUT)


@dataclass(frozen=True)
class Described:
    """What an option has beside its name, type and default."""

    heading: str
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
        Described(
            COMMON, "COL", "The column that says which variant was shown; or @file, or @sheet."
        ),
    ] = None
    reward: Annotated[
        str | None,
        Described(COMMON, "COL", "The column of outcomes; or COL=VALUE, as in action=click."),
    ] = None
    time: Annotated[
        str | None,
        Described(COLUMNS, "COL", "The column of dates or times; or DATE,HOUR; or none."),
    ] = None
    propensity: Annotated[
        str | None,
        Described(COLUMNS, "COL", "The column with the chance that each row's arm had; or none."),
    ] = None
    id: Annotated[
        str | None,
        Described(COLUMNS, "COL", "Keep only the first row with each value of this column."),
    ] = None

    # Rows that are totals.
    count: Annotated[
        str | None,
        Described(TOTALS, "COL", "The column that says how many users a row sums up; or none."),
    ] = None
    squares: Annotated[
        str | None,
        Described(TOTALS, "COL", "The column with the sum of the squared values, for amounts."),
    ] = None
    reward_is: Annotated[
        Literal["sum", "mean", "percent"] | None,
        Described(TOTALS, None, "What the column of outcomes holds."),
    ] = None
    running: Annotated[
        bool | None, Described(TOTALS, None, "Whether each total includes the earlier ones.")
    ] = None

    # Several rows for each unit.
    unit: Annotated[
        str | None,
        Described(
            USERS, "COL", "Count each value of this column once, such as a user id; or none."
        ),
    ] = None
    per_unit: Annotated[
        Literal["sum", "max", "mean", "first"] | None,
        Described(USERS, None, "How a user's values combine."),
    ] = None
    window: Annotated[
        str | None,
        Described(USERS, "DURATION", "Outcomes count this long after a user's first exposure."),
    ] = None
    as_of: Annotated[
        str | None, Described(USERS, "TIME", "Outcomes are complete up to this time.")
    ] = None
    exposure: Annotated[
        str | None, Described(USERS, "COL=VALUE", "Only these rows are exposures; or none.")
    ] = None
    several_arms: Annotated[
        Literal["first", "exclude"] | None,
        Described(USERS, None, "A user seen in two arms keeps the first, or is left out."),
    ] = None
    late_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Described(USERS, None, "Whether outcomes after the window can hold the answer."),
    ] = None
    repeated_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Described(USERS, None, "Whether outcomes after a user's first can hold the answer."),
    ] = None
    # Paths, or in Python also data frames.
    outcomes: Annotated[
        tuple[Any, ...], Described(USERS, "FILE", "A table of outcomes or orders to join.")
    ] = ()
    outcome_time: Annotated[
        str | None, Described(USERS, "COL", "That table's time column; or none.")
    ] = None

    # Which rows count.
    where: Annotated[
        str | None, Described(ROWS, "SQL", "Use only these rows: \"country = 'DE'\".")
    ] = None
    by: Annotated[
        str | None, Described(ROWS, "COL", "A result for each experiment, metric or segment.")
    ] = None
    sheet: Annotated[tuple[str, ...], Described(ROWS, "NAME", "A workbook's sheet to use.")] = ()
    steering: Annotated[
        tuple[str, ...],
        Described(ROWS, "'TIME CHANGE'", "A ramp, pause or drop: '2026-03-09 exposure=50%'."),
    ] = ()

    # How the files are written, and what becomes of bad rows.
    features: Annotated[
        Path | None, Described(COLUMNS, "FILE", "A CSV with a row of features for each arm.")
    ] = None
    encoding: Annotated[
        str | None, Described(FILES, "NAME", "The text encoding, such as cp1250.")
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, Described(FILES, None, "The decimal mark.")
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Described(FILES, None, "For dates such as 03/04/2026.")
    ] = None
    missing_reward: Annotated[
        float | None, Described(FILES, "VALUE", "What a blank outcome means.")
    ] = None
    bad_rows: Annotated[
        Path | None, Described(OUTPUT, "OUT.csv", "Write the rows that were left out.")
    ] = None
    strict: Annotated[bool, Described(FILES, None, "Stop at the first bad row.")] = False
    follow: Annotated[
        bool, Described(FILES, None, "Keep reading as the file grows, until Ctrl-C.")
    ] = False

    ongoing: Annotated[
        bool,
        Described(COMMON, None, "The test is still running, so lead with what is safe to do now."),
    ] = False

    # The rest are set by pslb, not by the user.
    # The names of the main metric, if it has one, and of the others.
    metric: str | None = None
    metrics: tuple[str, ...] = ()
    # The arm that a gate judges. Of two arms, the other is then the control.
    candidate: str | None = None
    # An experiment file is followed to the letter, so that it gives what the service would.
    as_served: bool = False
    # The log is read to plan a test, so it need not have arms.
    past_traffic: bool = False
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
        int | str | None,
        Described(COMMON, "LEN", "How long the test was planned to run: 4w, or a number of users."),
    ] = None
    control: Annotated[
        str | None, Described(COMMON, "ARM", "The arm that the others are compared with.")
    ] = None
    guardrail: Annotated[
        tuple[str, ...],
        Described(
            COMMON,
            "COL[=TOLERANCE]",
            "A metric that may not get worse, or only so much.",
            key="metrics",
        ),
    ] = ()
    show: Annotated[
        tuple[str, ...],
        Described(COMMON, "COL", "Another metric to show. It does not decide.", key="metrics"),
    ] = ()
    threshold: Annotated[
        float | None,
        Described(
            COLUMNS, "VALUE", "Count only whether a value exceeds this, as for slow requests."
        ),
    ] = None
    harm: Annotated[
        float | str | None, Described(PROVED, "GAP", "A shortfall that stops an arm: 0.01, or 30%.")
    ] = None
    intervals: Annotated[
        Literal["exact", "asymptotic"] | None,
        Described(PROVED, None, "asymptotic is narrower for revenue, and approximate."),
    ] = None
    epsilon: Annotated[
        float | str | None, Described(PROVED, "E", "A shortfall too small to matter: 0.002, or 3%.")
    ] = None
    delta: Annotated[
        float | None,
        Described(COMMON, "D", "The accepted chance of a wrong answer, 0.05 unless given."),
    ] = None
    baseline: Annotated[
        float | str | None, Described(PROVED, "MEAN", "The control's usual mean: 0.03, or 3%.")
    ] = None
    period: Annotated[
        str | None,
        Described(
            PROVED, "DURATION", "How often conditions change: 1d, 1h.", key="calendar.period"
        ),
    ] = None
    cycle: Annotated[
        str | None,
        Described(
            PROVED,
            "DURATION",
            "Periods repeat after this long, as weekdays do: 1w, 1d or none.",
            key="calendar.cycle",
        ),
    ] = None
    timezone: Annotated[
        str | None,
        Described(
            COLUMNS, "ZONE", "Where days begin, such as Europe/Berlin.", key="calendar.timezone"
        ),
    ] = None
    events_per_day: Annotated[float | None, Described(PROVED, "N", "Users on the busiest day.")] = (
        None
    )
    max_regime: Annotated[
        int | str | None,
        Described(
            PROVED,
            "LEN",
            "The longest that conditions stay the same: 1d, or a number of users.",
            key="regimes.max_length",
        ),
    ] = None
    max_gap: Annotated[
        float | str | None,
        Described(
            PROVED,
            "GAP",
            "The most that two arms differ on any kind of day: 0.01, or 30%.",
            key="regimes.max_gap",
        ),
    ] = None
    mean_range: Annotated[
        tuple[float, float] | None,
        Described(
            PROVED,
            "LOW HIGH",
            "Where an arm's mean can lie on any kind of day.",
            key="regimes.mean_range",
        ),
    ] = None
    reward_range: Annotated[
        tuple[float, float] | None, Described(ROWS, "LOW HIGH", "Values outside it are bad rows.")
    ] = None
    cap: Annotated[
        bool,
        Described(
            ROWS, None, "Count a value outside the range as its nearer end.", key="out_of_range"
        ),
    ] = False
    accept: Annotated[
        tuple[str, ...],
        Described(
            ROWS,
            "CODE",
            "A warning that may not hold the answer back. Repeat as needed.",
            key="accept_warnings",
        ),
    ] = ()
    goal: Annotated[
        Literal["max", "min"] | None,
        Described(COMMON, None, "min if lower is better, as for latency or cost."),
    ] = None
    target: Annotated[
        str | None,
        Described(PROVED, "T", "The question to prove: long-run, observed or per-regime."),
    ] = None
    rules: Annotated[
        str | list[str] | None,
        Described(PROVED, "R", "default, paper, or some of calendar,betting,learned,psebai,naive."),
    ] = None
    tracker: Annotated[
        str | None,
        Described(
            PROVED,
            "NAME",
            "What detects changes: default, paper, adwin or page-hinkley.",
            key="regimes.tracker",
        ),
    ] = None
    split: Annotated[
        str | list[float] | dict[str, float] | None,
        Described(
            COLUMNS, "ARM=SHARE,...", "The split of traffic that was planned.", key="sampler"
        ),
    ] = None


@dataclass(frozen=True)
class FileOptions:
    """The options that name a run's other files."""

    config: Annotated[
        Path | Mapping[str, Any] | None,
        Described(
            COMMON,
            "FILE",
            "An experiment file, or one with a [replay] table. Other options override it.",
        ),
    ] = None
    report: Annotated[
        Path | None, Described(OUTPUT, "OUT.html", "Write a self-contained report.")
    ] = None


@dataclass(frozen=True)
class ReplayOption:
    """All that is declared about one option. `group` is the class that has its field."""

    name: str
    type: Any
    default: Any
    heading: str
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
                field.name,
                kind,
                field.default,
                about.heading,
                about.metavar,
                about.help,
                group,
                key,
            )
    return options


OPTIONS = _options_of(FileOptions) | _options_of(LogOptions) | _options_of(ExperimentOptions)
# Only a command can follow a file, and a file cannot name another.
KEYWORDS = {name: option for name, option in OPTIONS.items() if name != "follow"}
FILE_KEYS = {name: option for name, option in KEYWORDS.items() if name != "config"}
