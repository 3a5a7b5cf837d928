"""The command `pslb gate`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Context, Exit, Option

from ..logs.options import OPTIONS
from . import options as o
from .startup import prepare_to_read

_EXIT_CODES = {"pass": 0, "fail": 1, "inconclusive": 3}


@o.with_replay_flags
def gate(
    context: Context,
    logs: Annotated[
        list[str], Argument(metavar="LOG_OR_URL...", help="A log, or a running service.")
    ],
    candidate: Annotated[
        str | None, Option(metavar="ARM", help="The arm that is to replace the control.")
    ] = None,
    timeout: Annotated[
        str | None,
        Option(metavar="DURATION", help="How long to wait for an answer: 600, or 10m."),
    ] = None,
    name: o.ExperimentName = None,
    *,
    metrics_port: o.MetricsPort = None,
    linger: o.Linger = 15,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Exit 0 if a candidate is no worse than the control, 1 if it is, and 3 if that is unknown."""
    prepare_to_read(logs)
    from ..formats.experiment_file import blaming
    from ..tasks.gate import gate_log, gate_service
    from ..tasks.settings import replay_settings
    from .output.gate import show_gate
    from .watching import watching

    given = o.given_options(context, flags)
    if logs[0].startswith(("http://", "https://")):
        _check_for_service(logs, given, metrics_port)
        answer = gate_service(logs[0], name, candidate, _seconds(timeout))
        if answer.status and given.get("control") not in (None, answer.status.control):
            raise BadParameter(f"The service's is {answer.status.control}.", param_hint="--control")
    else:
        settings = replay_settings(logs, given, candidate)
        if settings.options.by is not None:
            raise BadParameter(
                "A gate has one answer. Choose its rows with --where.", param_hint="--by"
            )
        with watching(metrics_port, linger, settings.report) as watch, blaming(settings.config):
            answer = gate_log(logs, settings, watch, _seconds(timeout))
            if answer.shown_status is not None:
                title = ", ".join(Path(log).name for log in logs)
                watch.finish(answer.shown_status, title, answer.notes)
    with suppress(BrokenPipeError, SystemExit):  # A closed pipe must not change the exit code.
        show_gate(answer, as_json, verbose)
    raise Exit(_EXIT_CODES[answer.result])


def _check_for_service(urls: list[str], given: dict[str, Any], metrics_port: int | None) -> None:
    """Refuse the flags that would have no effect on a service."""
    if len(urls) > 1:
        raise BadParameter("Give one service.", param_hint="LOG_OR_URL")
    for_logs = [
        OPTIONS[name].flag
        for name, value in given.items()
        if name != "control" and value is not False
    ]
    if metrics_port is not None:
        for_logs.append("--metrics-port")
    if for_logs:
        raise BadParameter(
            "A service has its own settings, so this is only for a log.", param_hint=for_logs[0]
        )


def _seconds(timeout: str | None) -> float:
    """Return the length of `--timeout`, in which a bare number is seconds, or 0 for no wait."""
    from pslb_stream.support.config import seconds

    if timeout is None or not timeout.strip("0.s"):
        return 0.0
    if timeout[-1].isdigit():
        timeout += "s"
    return min(seconds(timeout, "--timeout"), 1e8)
