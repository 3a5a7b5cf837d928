"""The command `pslb demo`."""

from typing import Annotated

from typer import Option

from . import options as o


def demo(
    serve: Annotated[
        bool, Option("--serve", help="Show a paced live run on the dashboard.")
    ] = False,
    port: o.Port = 8000,
    runs: Annotated[
        int, Option(min=1, max=100_000, metavar="N", help="Runs behind the error rates.")
    ] = 200,
    seed: o.Seed = 0,
    metrics_port: o.MetricsPort = None,
    linger: o.Linger = 15,
    as_json: o.Json = False,
) -> None:
    """See an ordinary A/B test fooled by a sale day, and pslb not."""
    from ..tasks.demo import run_demo, serve_demo
    from .output.console import ProgressBars, print_json, say
    from .output.demo import print_demo
    from .watching import watching

    if serve:
        ready = "The shop is running at {} with a day every two seconds. Stop it with Ctrl-C."
        serve_demo(port, seed, lambda url: say(ready.format(url), log=True))
        return
    with watching(metrics_port, linger, None) as watch:
        with ProgressBars() as bars:
            result = run_demo(seed, runs, watch, bars.track)
        (print_json if as_json else print_demo)(result)
