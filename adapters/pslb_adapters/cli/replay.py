"""The command `pslb replay`."""

from typing import Annotated, Any

from typer import Argument, BadParameter, Context

from . import options as o
from .startup import prepare_to_read


@o.with_replay_flags
def replay(
    context: Context,
    logs: Annotated[
        list[str],
        Argument(
            metavar="LOG...",
            help="CSV, TSV, JSON, Parquet, xlsx or ods; - for standard input.",
        ),
    ],
    *,
    metrics_port: o.MetricsPort = None,
    linger: o.Linger = 15,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Read a test's log, and say which arm to ship."""
    prepare_to_read(logs)
    from ..formats.experiment_file import blaming
    from ..tasks.settings import replay_settings
    from .output.replay import show_each, show_replay
    from .watching import watching

    settings = replay_settings(logs, o.given_options(context, flags))
    if settings.options.by is not None and metrics_port is not None:
        raise BadParameter(
            "It serves one result, and --by gives several.", param_hint="--metrics-port"
        )
    with watching(metrics_port, linger, settings.report) as watch, blaming(settings.config):
        if settings.options.by is None:
            show_replay(logs, settings, watch, as_json, verbose)
        else:
            show_each(logs, settings, as_json, verbose)
