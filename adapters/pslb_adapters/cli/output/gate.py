"""A gate's answer in the terminal."""

from ...tasks.gate import GateAnswer
from .comparisons import print_comparisons
from .console import print_json, say
from .status import print_warnings

_STYLES = {"pass": "bold green", "fail": "bold red", "inconclusive": "bold yellow"}


def show_gate(answer: GateAnswer, as_json: bool) -> None:
    """Print the answer and its reason, and then the numbers behind it."""
    if as_json:
        print_json(
            {key: getattr(answer, key) for key in ("result", "candidate", "reason", "status")}
        )
    else:
        say(f"{answer.result.title()}: {answer.reason}", _STYLES[answer.result])
        if answer.status is not None and answer.status.events:
            say()
            print_comparisons(answer.status, only=answer.candidate)
            print_warnings(answer.status)
    if answer.notes:
        say(log=as_json)
        say(" ".join(answer.notes), "dim", log=as_json)
