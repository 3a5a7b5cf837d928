"""The command `pslb plan`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from ..logs.options import OUTPUT, PROVED
from . import options as o
from .startup import prepare_to_read

# The options of replay that describe the test to come, and those that say how to read a log.
_OF_THE_TEST = "guardrail goal split control delta threshold timezone epsilon target"
_OF_THE_LOG = (
    "reward arm time id unit per_unit window as_of exposure outcomes outcome_time count squares "
    "reward_is running where sheet encoding decimal date_order missing_reward bad_rows"
)


@o.with_flags(f"{_OF_THE_TEST} {_OF_THE_LOG}".split())
def plan(
    context: Context,
    file: Annotated[
        Path | None, Argument(help="An experiment file, or a log of past traffic. Optional.")
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="LEN", help="How long the test may run: 2w, or users.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="MEAN", help="The control's usual mean: 3%, or 0.03.")
    ] = None,
    lifts: Annotated[
        list[str] | None,
        Option("--lift", metavar="5%", help="A lift that you want to find. Repeat as needed."),
    ] = None,
    events_per_day: Annotated[
        float | None, Option(metavar="N", help="Users on a usual day, in all arms together.")
    ] = None,
    logs: Annotated[
        list[str] | None,
        Option("--log", metavar="FILE", help="A log of past traffic, to find these figures in."),
    ] = None,
    *,
    noise_sd: Annotated[
        float | None,
        Option(min=0, metavar="SD", help="For an amount: the standard deviation for one user."),
    ] = None,
    arms: Annotated[
        int | None, Option(min=2, max=500, metavar="N", help="Arms, with the control. [default: 2]")
    ] = None,
    guardrail_baseline: Annotated[
        list[str] | None, Option(metavar="NAME=MEAN", help="A guardrail's usual mean: refunded=1%.")
    ] = None,
    guardrail_sd: Annotated[
        list[str] | None,
        Option(metavar="NAME=SD", help="A guardrail's standard deviation, if it is an amount."),
    ] = None,
    gaps: Annotated[
        str | None,
        Option(metavar="G,G,...", help="Differences to try, such as 0.003, or lifts such as 10%."),
    ] = None,
    scenario: o.ScenarioName = None,
    parameters: o.Parameters = None,
    trials: Annotated[
        int,
        Option(
            min=1,
            max=10_000,
            metavar="N",
            help="Runs behind each figure, for a file without a duration.",
            rich_help_panel=PROVED,
        ),
    ] = 20,
    seed: o.Seed = 0,
    verbose: Annotated[
        bool,
        Option(
            "--verbose",
            help="Without a duration, also show the paper's lower bound.",
            rich_help_panel=OUTPUT,
        ),
    ] = False,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Say what lift a test will find, and how long it must run.

    For example: pslb plan --duration 2w --baseline 3% --events-per-day 8000
    """
    from ..formats.experiment_file import blaming
    from ..formats.flags import amount
    from ..tasks.plan_inputs import PlanFlags, gather_inputs, is_log
    from .output.console import ProgressBars, print_json

    logs = list(logs or ())
    if file is not None and is_log(file):
        file, logs = None, [str(file), *logs]
    if logs:
        prepare_to_read(logs)
    given = PlanFlags(
        options=o.given_options(context, flags | {"duration": duration, "baseline": baseline}),
        scenario=scenario,
        parameters=parameters or (),
        arms=arms,
        events_per_day=events_per_day,
        noise_sd=noise_sd,
        guardrail_baselines=guardrail_baseline or (),
        guardrail_deviations=guardrail_sd or (),
    )
    leads = [] if gaps is None else [amount(gap, "--gaps") for gap in gaps.split(",")]
    with blaming(file):
        inputs = gather_inputs(file, logs, given)
        if lifts or "duration" in inputs.keys or not inputs.declares_experiment:
            from ..tasks.power import plan_power
            from .output.power import print_power

            (print_json if as_json else print_power)(plan_power(inputs, lifts or (), leads, seed))
            return
        from ..tasks.plan import make_plan
        from .output.plan import print_plan

        with ProgressBars() as bars:
            forecast = make_plan(inputs, leads, trials, seed, bars.track)
    if as_json:
        print_json(forecast)
    else:
        print_plan(forecast, verbose)
