"""The `pslb` command.

The modules here import their work inside the command, so that `pslb --help` starts at once.
"""

import sys
from typing import Annotated, NoReturn

import typer

from . import demo, gate, init, plan, replay, reproduce, serve, simulate, status, steer
from .options import GroupedCommand
from .startup import prepare_process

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
    has_many_flags = command in (replay.replay, gate.gate, plan.plan)
    app.command(cls=GroupedCommand if has_many_flags else None)(command)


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
    """Run the command. A mistake of the user's ends it with a message and the exit code 2."""
    prepare_process()
    _skip_unused_flags(sys.argv[1:])
    try:
        app()
    except OSError as error:
        parts = (error.filename, error.strerror or error)
        _fail(": ".join(str(part) for part in parts if part))
    except ValueError as error:
        from pslb_stream import PslbError

        from ..errors import Question

        if isinstance(error, Question):
            _fail(error.problem, error.flags)
        if isinstance(error, PslbError):
            _fail(str(error))
        raise


def _skip_unused_flags(arguments: list[str]) -> None:
    """Leave only the name and the summary of each command that is not being run.

    Typer would otherwise take a while to build all their flags.
    """
    for info in app.registered_commands:
        if info.callback is not None and info.callback.__name__ not in arguments:
            info.name = info.callback.__name__
            info.help = info.callback.__doc__
            info.callback = lambda: None


def _fail(message: str, suggested_flags: dict[str, str] | None = None) -> NoReturn:
    from .output.console import command_with, printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    if suggested_flags is not None:
        print(f"Try: {printable(command_with(suggested_flags))}", file=sys.stderr)
    sys.exit(2)
