"""The command `pslb simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options as o


def simulate(
    file: Annotated[
        Path | None, Argument(help="An experiment file with a [simulation] table.")
    ] = None,
    scenario: o.ScenarioName = None,
    parameters: o.Parameters = None,
    duration: Annotated[
        str | None, Option(metavar="LEN", help="Answer by this time at the latest: 4w, or users.")
    ] = None,
    events_per_day: Annotated[float | None, o.flag("events_per_day")] = None,
    epsilon: Annotated[str | None, o.flag("epsilon")] = None,
    baseline: Annotated[str | None, o.flag("baseline")] = None,
    delta: Annotated[float | None, o.flag("delta")] = None,
    rules: Annotated[str | None, o.flag("rules")] = None,
    target: Annotated[str | None, o.flag("target")] = None,
    sampler: Annotated[
        str | None, Option(metavar="NAME", help="g-optimal, xy, adaptive, or weights such as 9,1.")
    ] = None,
    tracker: Annotated[str | None, o.flag("tracker")] = None,
    max_regime: Annotated[str | None, o.flag("max_regime")] = None,
    max_gap: Annotated[str | None, o.flag("max_gap")] = None,
    trials: Annotated[int, Option(min=1, max=1_000_000, metavar="N", help="Independent runs.")] = 1,
    seed: o.Seed = 0,
    max_events: Annotated[
        int, Option(min=1, max=10**15, metavar="N", help="Give a run up after this many events.")
    ] = 200_000_000,
    write: Annotated[
        Path | None, Option(metavar="LOG.csv", dir_okay=False, help="Write the first run's events.")
    ] = None,
    write_config: Annotated[
        Path | None,
        Option(metavar="FILE", dir_okay=False, help="Write the scenario as an experiment file."),
    ] = None,
    report: Annotated[Path | None, o.flag("report")] = None,
    metrics_port: o.MetricsPort = None,
    linger: o.Linger = 15,
    broker: o.Broker = None,
    topic: o.Topic = None,
    output_topic: o.OutputTopic = None,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
) -> None:
    """Run an experiment in a simulated world, until it answers.

    With --kafka, play the application against a `pslb serve --kafka` on the same topic.
    """
    from pslb_stream.simulation.scenario import Scenario

    from ..errors import InputError
    from ..formats.experiment_file import blaming, write_toml
    from ..formats.flags import check_outputs
    from ..logs.options import ExperimentOptions
    from ..tasks.settings import with_options
    from ..tasks.simulate import check_decidable, run_trials, scenario_data
    from .output.console import ProgressBars
    from .output.trials import print_trials
    from .watching import watching

    check_outputs([write, write_config, report], [file])
    overrides = ExperimentOptions(
        duration=duration,
        events_per_day=events_per_day,
        epsilon=epsilon,
        delta=delta,
        rules=rules,
        target=target,
        split=sampler,
        tracker=tracker,
        max_regime=max_regime,
        max_gap=max_gap,
        baseline=baseline,
    )
    data = with_options(scenario_data(file, scenario, parameters), overrides)
    with blaming(file):
        world = Scenario.from_dict(data)
        check_decidable(world.experiment)
    if (write or broker) and (data.get("metrics") or data.get("threshold") is not None):
        raise InputError("Simulated events have one metric and no threshold. Leave those out.")
    if write_config is not None:
        write_toml(write_config, data)
    if broker is not None or topic is not None:
        from ..kafka.application import play
        from ..kafka.settings import KafkaSettings

        if trials > 1 or write or report or metrics_port:
            raise InputError(
                "With --kafka the service does the deciding: leave out --trials, --write, "
                "--report and --metrics-port."
            )
        settings = KafkaSettings.from_flags(broker, topic, output_topic=output_topic)
        print_trials(world, [play(world, settings, seed, max_events)], None, as_json, verbose)
        return
    with watching(metrics_port, linger, report) as watch:
        with ProgressBars() as bars:
            seeds = range(seed, seed + trials)
            show = bars.add("Simulating", trials) if bars.shown else None
            results, status = run_trials(world, seeds, max_events, watch, write, show)
        watch.finish(status, f"{status.experiment} (simulated, seed {seed})")
        print_trials(world, results, status if trials == 1 else None, as_json, verbose)
