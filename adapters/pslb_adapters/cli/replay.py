"""pslb replay"""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, BadParameter, Option

from . import options as o


def replay(
    logs: Annotated[
        list[str],
        Argument(
            metavar="LOG...",
            help="CSV, TSV, JSON, Parquet, xlsx or ods; - for standard input.",
        ),
    ],
    config: Annotated[
        Path | None, Option(metavar="FILE", help="An experiment file. Flags override it.")
    ] = None,
    arm: Annotated[
        str | None,
        Option(
            metavar="COL", help="The column that says which option was shown; or @file, or @sheet."
        ),
    ] = None,
    reward: Annotated[
        str | None,
        Option(metavar="COL", help="The column of outcomes; or COL=VALUE, as in action=click."),
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COL", help="The time column; or DATE,HOUR; or none.")
    ] = None,
    propensity: Annotated[
        str | None, Option(metavar="COL", help="The column of probabilities; or none.")
    ] = None,
    id_column: Annotated[
        str | None,
        Option("--id", metavar="COL", help="Keep only the first row with each value here."),
    ] = None,
    count: Annotated[
        str | None, Option(metavar="COL", help="Rows are totals of this many events; or none.")
    ] = None,
    squares: Annotated[
        str | None, Option(metavar="COL", help="A total's sum of squared rewards, for amounts.")
    ] = None,
    reward_is: Annotated[
        Literal["sum", "mean", "percent"] | None, Option(help="What a total's reward column holds.")
    ] = None,
    running: Annotated[
        bool | None,
        Option("--running/--no-running", help="Whether each total includes the earlier ones."),
    ] = None,
    unit: Annotated[
        str | None,
        Option(metavar="COL", help="Count each value here once, such as a user id; or none."),
    ] = None,
    per_unit: Annotated[
        Literal["sum", "max", "mean", "first"] | None, Option(help="How a unit's rewards combine.")
    ] = None,
    window: Annotated[
        str | None,
        Option(metavar="DURATION", help="Outcomes count this long after the first exposure."),
    ] = None,
    as_of: Annotated[
        str | None, Option(metavar="TIME", help="Outcomes are complete up to this time.")
    ] = None,
    exposure: Annotated[
        str | None, Option(metavar="COL=VALUE", help="Only these rows are exposures; or none.")
    ] = None,
    several_arms: Annotated[
        Literal["first", "exclude"] | None,
        Option(help="A unit seen in two arms keeps its first, or is left out."),
    ] = None,
    late_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Option(help="Whether outcomes after the window can hold the answer."),
    ] = None,
    repeated_outcomes: Annotated[
        Literal["hold", "ignore"] | None,
        Option(help="Whether outcomes after a unit's first can hold the answer."),
    ] = None,
    steering: Annotated[
        list[str] | None,
        Option(metavar="'TIME CHANGE'", help="A ramp, pause or drop: '2026-03-09 exposure=50%'."),
    ] = None,
    outcomes: Annotated[
        list[str] | None, Option(metavar="FILE", help="A table of outcomes or orders to join.")
    ] = None,
    outcome_time: Annotated[
        str | None, Option(metavar="COL", help="That table's time column; or none.")
    ] = None,
    where: Annotated[
        str | None, Option(metavar="SQL", help="Use only these rows: \"country = 'DE'\".")
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COL", help="A result for each experiment, metric or segment.")
    ] = None,
    sheet: Annotated[
        list[str] | None, Option(metavar="NAME", help="A workbook's sheet to use.")
    ] = None,
    control: Annotated[
        str | None, Option(metavar="ARM", help="The arm that the others are compared with.")
    ] = None,
    guardrail: Annotated[
        list[str] | None,
        Option(metavar="COL=TOLERANCE", help="A metric that may get only this much worse."),
    ] = None,
    show: Annotated[
        list[str] | None, Option(metavar="COL", help="A metric that is only shown.")
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="VALUE", help="Count only whether a reward exceeds this.")
    ] = None,
    harm: Annotated[
        str | None, Option(metavar="GAP", help="A shortfall that stops an arm: 0.01, or 30%.")
    ] = None,
    intervals: Annotated[
        Literal["exact", "asymptotic"] | None,
        Option(help="asymptotic is narrower for revenue, and approximate."),
    ] = None,
    epsilon: o.Epsilon = None,
    delta: o.Delta = None,
    baseline: o.Baseline = None,
    period: Annotated[
        str | None,
        Option(metavar="DURATION", help="Conditions are drawn afresh this often: 1d, 1h."),
    ] = None,
    cycle: Annotated[
        str | None,
        Option(metavar="DURATION", help="Its periods may differ systematically: 1w, 1d or none."),
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Where days begin, such as Europe/Berlin.")
    ] = None,
    events_per_day: Annotated[
        float | None, Option(metavar="N", help="Traffic on the busiest day.")
    ] = None,
    max_regime: o.MaxRegime = None,
    max_gap: o.MaxGap = None,
    mean_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Where any arm's mean can lie in any regime."),
    ] = None,
    reward_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Rewards outside it are bad rows."),
    ] = None,
    cap: Annotated[
        bool, Option("--cap", help="Count a reward outside the range as its nearer end.")
    ] = False,
    accept: o.Accept = None,
    goal: Annotated[Literal["max", "min"] | None, Option(help="min for latency or cost.")] = None,
    target: o.Target = None,
    rules: o.Rules = None,
    tracker: o.Tracker = None,
    split: Annotated[
        str | None, Option(metavar="ARM=SHARE,...", help="The split of traffic that was planned.")
    ] = None,
    features: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV with a row of features for each arm.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The text encoding, such as cp1250.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Option(help="For dates such as 03/04/2026.")
    ] = None,
    missing_reward: Annotated[
        float | None, Option(metavar="VALUE", help="What a blank reward means.")
    ] = None,
    bad_rows: Annotated[
        Path | None, Option(metavar="OUT.csv", help="Write the rows that were left out.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Stop at the first bad row.")] = False,
    follow: Annotated[
        bool, Option("--follow", help="Keep reading as the file grows, until Ctrl-C.")
    ] = False,
    report: o.Report = None,
    metrics_port: o.MetricsPort = None,
    linger: o.Linger = 15,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
) -> None:
    """Read a log of events and say which arm is best."""
    flags = dict(locals())
    from ..formats.experiment_file import blaming
    from ..tasks.settings import log_settings
    from .output.replay import show_each, show_replay
    from .watching import watching

    options, declared = log_settings(logs, flags | {"id": id_column})
    if by is not None and metrics_port is not None:
        raise BadParameter(
            "It serves one result, and --by gives several.", param_hint="--metrics-port"
        )
    with watching(metrics_port, linger, report) as watch, blaming(config):
        if by is None:
            show_replay(logs, options, declared, watch, as_json, verbose)
        else:
            show_each(logs, options, declared, report, as_json, verbose)
