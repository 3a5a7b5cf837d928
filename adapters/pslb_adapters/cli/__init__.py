"""The `pslb` command.

The modules here import their work inside the command, so that `pslb --help` starts at once.
"""

import os
import sys
from typing import Annotated

import typer

from . import demo, gate, init, plan, replay, reproduce, serve, simulate, status, steer

app = typer.Typer(
    help="Find the best of several options when conditions keep changing. Try `pslb demo`.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    replay.replay,
    gate.gate,
    init.init,
    plan.plan,
    simulate.simulate,
    serve.serve,
    status.status,
    steer.put,
    steer.pause,
    steer.resume,
    steer.ramp,
    steer.drop,
    steer.ship,
    steer.end,
    steer.archive,
    steer.record,
    status.export,
    reproduce.reproduce,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("pslb-stream"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    # The matrices are small, so more threads only add start-up time and contention.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.argv[1:] in ([], ["--help"]):
        # The overview shows no command's flags, and typer takes a while to build them all.
        for info in app.registered_commands:
            if info.callback is not None:
                info.name, info.help = info.callback.__name__, info.callback.__doc__
                info.callback = lambda: None
    try:
        app()
    except (ValueError, OSError) as error:
        from pslb_stream import PslbError

        from ..errors import Question
        from .output.console import command_with, printable

        if isinstance(error, OSError):
            message = ": ".join(
                str(part) for part in (error.filename, error.strerror or error) if part
            )
        elif isinstance(error, PslbError):
            message = error.problem if isinstance(error, Question) else str(error)
        else:
            raise
        print(f"Error: {printable(message)}", file=sys.stderr)
        if isinstance(error, Question):
            print(f"Try: {printable(command_with(error.flags))}", file=sys.stderr)
        sys.exit(2)
