"""pslb status and pslb export: looking at a service and at its state."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options as o

_LOCAL = "http://127.0.0.1:8000"
Phase = Annotated[
    int | None, Option(min=1, metavar="N", help="An earlier phase, in place of the latest.")
]


def status(
    url: Annotated[
        str,
        Argument(
            envvar="PSLB_URL",
            help="The service, or one of its experiments. The token is read from PSLB_TOKEN.",
        ),
    ] = _LOCAL,
    service: Annotated[
        str | None, Option("--url", metavar="URL", help="The service, as for the other commands.")
    ] = None,
    name: o.ExperimentName = None,
    phase: Phase = None,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
) -> None:
    """Show the experiments of a running service."""
    from ..service.client import fetch_statuses, has_experiment
    from .output.console import print_json, say
    from .output.status import print_listing, print_status

    # The other commands take an experiment's name first, so a name is accepted here too.
    usual = os.environ.get("PSLB_URL") or _LOCAL
    if service is not None:
        url, name = service, name or (url if url != usual else None)
    elif name is None and url != usual and has_experiment(usual, url):
        url, name = usual, url
    statuses = fetch_statuses(url, name, phase)
    if as_json:
        print_json(statuses[0] if name else statuses)
    elif len(statuses) == 1:
        say(statuses[0].experiment, "bold underline")
        print_status(statuses[0], verbose)
    else:
        print_listing(statuses)


def export(
    state: Annotated[Path, Argument(help="The folder given to `pslb serve --state`.")],
    name: o.ExperimentName = None,
    phase: Phase = None,
) -> None:
    """Print a service's stored events as a log that replay reads."""
    import sqlite3

    from ..runtime.export import export as write
    from ..runtime.store import explain

    try:
        written, total = write(state, name, phase, sys.stdout.buffer)
    except sqlite3.Error as error:
        raise explain(error) from None
    if written < total:
        print(
            f"These are the latest {written:,} of {total:,} events (service.keep_events).",
            file=sys.stderr,
        )
