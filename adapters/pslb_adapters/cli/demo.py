"""pslb demo"""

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
    from .story import serve_story, tell_story
    from .watching import watching

    if serve:
        serve_story(port, seed)
        return
    with watching(metrics_port, linger, None) as watch:
        tell_story(seed, runs, watch, as_json)
