"""A gate's answer in the terminal."""

from ...monitoring.overview import Overview, plan_progress
from ...tasks.gate import GateAnswer
from .console import print_json, say
from .status import print_evidence, print_notes

_STYLES = {"pass": "bold green", "fail": "bold red", "inconclusive": "bold yellow"}


def show_gate(answer: GateAnswer, as_json: bool, verbose: bool) -> None:
    """Print the answer and its reason, and then the numbers behind it."""
    if as_json:
        print_json(
            {key: getattr(answer, key) for key in ("result", "candidate", "reason", "status")}
        )
        if answer.notes:
            print_notes(answer.notes, verbose, log=True)
        return
    say(f"{answer.result.title()}: {answer.reason}", _STYLES[answer.result])
    if (status := answer.shown_status) is None:
        return
    if status.plan is not None and status.plan.state == "running":  # The reason has its dates.
        say(f"Plan: {plan_progress(status.plan)} done.")
    elif status.plan is not None:
        say(Overview.of(status).plan)
    notes = answer.notes if verbose else answer.main_notes
    # A planned gate's reason ends with what its conclusion assumes.
    said = [status.conclusion.assumption] if status.conclusion else []
    print_evidence(status, verbose, notes, left_out=said, only=answer.candidate)
