"""The command `pslb plan`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options as o


def plan(
    file: Annotated[Path | None, Argument(help="An experiment file.")] = None,
    scenario: o.ScenarioName = None,
    parameters: o.Parameters = None,
    gaps: Annotated[
        str | None,
        Option(
            metavar="G,G,...",
            help="Leads to try, such as 0.003 or 10%. [default: 0 to 10 times epsilon]",
        ),
    ] = None,
    baseline: Annotated[str | None, o.flag("baseline")] = None,
    noise_sd: Annotated[
        float | None,
        Option(
            min=0, metavar="SD", help="Spread of one reward. [default: the most the range allows]"
        ),
    ] = None,
    events_per_day: Annotated[
        float | None, Option(metavar="N", help="Your usual traffic, to turn events into days.")
    ] = None,
    epsilon: Annotated[str | None, o.flag("epsilon")] = None,
    target: Annotated[str | None, o.flag("target")] = None,
    trials: Annotated[
        int, Option(min=1, max=10_000, metavar="N", help="Runs behind each figure.")
    ] = 20,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Estimate the time to a decision, and what would shorten it."""
    from ..formats.experiment_file import blaming
    from ..formats.flags import amount
    from ..logs.options import ExperimentOptions
    from ..tasks.plan import make_plan
    from ..tasks.settings import with_options
    from ..tasks.simulate import scenario_data
    from .output.console import ProgressBars, print_json
    from .output.plan import print_plan

    data = scenario_data(file, scenario, parameters)
    data = with_options(data, ExperimentOptions(epsilon=epsilon, target=target, baseline=baseline))
    leads = None if gaps is None else [amount(gap, "--gaps") for gap in gaps.split(",")]
    with blaming(file), ProgressBars() as bars:
        result = make_plan(data, leads, noise_sd, events_per_day, trials, seed, bars.track)
    (print_json if as_json else print_plan)(result)
