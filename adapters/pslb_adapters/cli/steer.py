"""The commands that create and steer the experiments of a running service."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from . import options as o

ExperimentName = Annotated[str, Argument(metavar="EXPERIMENT")]
Url = Annotated[
    str,
    Option(
        "--url",
        envvar="PSLB_URL",
        metavar="URL",
        help="The service. Its token is read from PSLB_TOKEN.",
    ),
]
At = Annotated[
    str | None,
    Option(metavar="TIME", help="For a backfill: when this was done, as in 2026-03-09T10:00Z."),
]
_LOCAL = "http://127.0.0.1:8000"


def put(
    file: Annotated[Path, Argument(dir_okay=False, help="An experiment file.")],
    new_phase: Annotated[
        bool, Option("--new-phase", help="Start the evidence afresh if the change would void it.")
    ] = False,
    url: Url = _LOCAL,
    as_json: o.Json = False,
) -> None:
    """Create an experiment in a running service, or change its definition."""
    from ..formats.experiment_file import blaming, read_toml
    from ..runtime.definition import Definition

    with blaming(file):
        definition = Definition.from_dict(read_toml(file))
    query = "?new_phase=true" if new_phase else ""
    _send(url, definition.experiment.name, query, "PUT", definition.to_dict(), as_json)


def pause(
    experiment: ExperimentName, url: Url = _LOCAL, as_json: o.Json = False, at: At = None
) -> None:
    """Let no new users enter. Those who are in keep their arms."""
    _patch(url, experiment, as_json, at, state="paused")


def resume(
    experiment: ExperimentName, url: Url = _LOCAL, as_json: o.Json = False, at: At = None
) -> None:
    """Let new users enter again."""
    _patch(url, experiment, as_json, at, state="running")


def ramp(
    experiment: ExperimentName,
    exposure: Annotated[str, Argument(help="Such as 50% or 0.5.")],
    url: Url = _LOCAL,
    as_json: o.Json = False,
    at: At = None,
) -> None:
    """Set the share of the new users that enter."""
    try:
        share = float(exposure.removesuffix("%")) / (100 if exposure.endswith("%") else 1)
    except ValueError:
        share = -1
    if not 0 <= share <= 1:
        raise BadParameter("Write a share such as 50% or 0.5.", param_hint="EXPOSURE")
    _patch(url, experiment, as_json, at, exposure=share)


def drop(
    experiment: ExperimentName, arm: str, url: Url = _LOCAL, as_json: o.Json = False, at: At = None
) -> None:
    """Take an arm out for good. Its users get the control."""
    _patch(url, experiment, as_json, at, drop=[arm])


def ship(
    experiment: ExperimentName,
    arm: Annotated[str | None, Argument(help="The arm that everyone is to get.")] = None,
    undo: Annotated[bool, Option("--undo", help="Go back to exploring.")] = False,
    url: Url = _LOCAL,
    as_json: o.Json = False,
) -> None:
    """Give everyone one arm."""
    if (arm is None) != undo:
        raise BadParameter("Name the arm, or pass --undo.", param_hint="ARM")
    _patch(url, experiment, as_json, serve=arm)


def end(
    experiment: ExperimentName,
    serve: Annotated[
        str | None,
        Option(
            metavar="ARM", help="[default: the arm that everyone gets now, or else the control]"
        ),
    ] = None,
    url: Url = _LOCAL,
    as_json: o.Json = False,
    at: At = None,
) -> None:
    """Stop counting for good, show the conclusion, and keep serving one arm."""
    import shlex

    from pslb_stream import Status

    from ..service.client import call, path_of
    from .output.console import say
    from .output.status import print_answer

    served = {} if serve is None else {"serve": serve}
    _patch(url, experiment, as_json, at, state="ended", **served)
    if as_json:
        return
    status = call(url, path_of(experiment), Status)
    if cut_short := status.rejected.get("cut_short"):
        say(f"Assignments that were cut short, and do not count: {cut_short:,}.")
    say()
    print_answer(status)
    conclusion = status.conclusion
    if conclusion and conclusion.arm and serve is None and conclusion.arm != status.serve:
        command = ["pslb", "ship", experiment, conclusion.arm]
        if url != _LOCAL:
            command += ["--url", url]
        say()
        say(f"To give everyone {conclusion.arm}: {shlex.join(command)}", "bold", wrap=False)


def archive(experiment: ExperimentName, url: Url = _LOCAL, as_json: o.Json = False) -> None:
    """Take an experiment's flag away. Its result stays readable."""
    _patch(url, experiment, as_json, state="archived")


def record(experiment: ExperimentName, url: Url = _LOCAL, as_json: o.Json = False) -> None:
    """List an experiment's changes, decisions and holds."""
    from ..runtime.audit_log import AuditEntry
    from ..service.client import call, path_of
    from .output.console import print_json, say

    entries = call(url, f"{path_of(experiment)}/record", list[AuditEntry])
    if as_json:
        print_json(entries)
        return
    for entry in entries:
        say(f"{entry.time[:19].replace('T', ' ')} UTC  {entry.by:4}  {entry.text}")


def _patch(url: str, name: str, as_json: bool, at: str | None = None, **change: Any) -> None:
    if at is not None:
        change["time"] = at
    _send(url, name, "", "PATCH", change, as_json)


def _send(url: str, name: str, query: str, method: str, body: Any, as_json: bool) -> None:
    from ..service.client import call, path_of
    from .output.console import print_json, say
    from .output.status import describe_state

    entry = call(url, path_of(name) + query, dict[str, Any], method, body)
    if as_json:
        print_json(entry)
    else:
        keys = ("state", "exposure", "phase", "serving", "dropped")
        say(f"{name}: {describe_state(*(entry[key] for key in keys))}")
