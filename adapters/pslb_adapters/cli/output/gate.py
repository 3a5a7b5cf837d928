"""A gate's answer in the terminal."""

from ...tasks.gate import GateAnswer
from .comparisons import print_comparisons
from .console import print_json, say
from .status import print_warnings

_STYLES = {"pass": "bold green", "fail": "bold red", "inconclusive": "bold yellow"}


def show_gate(outcome: GateAnswer, as_json: bool) -> None:
    if as_json:
        print_json(
            {key: getattr(outcome, key) for key in ("result", "candidate", "reason", "status")}
        )
    else:
        say(f"{outcome.result.title()}: {outcome.reason}", _STYLES[outcome.result])
        if outcome.status is not None and outcome.status.events:
            say()
            print_comparisons(outcome.status, only=outcome.candidate)
            print_warnings(outcome.status)
    if outcome.notes:
        say(log=as_json)
        say(" ".join(outcome.notes), "dim", log=as_json)
