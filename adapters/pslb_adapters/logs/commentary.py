"""What the steps of a replay have to tell the user."""

from dataclasses import dataclass, field

from pslb_stream.findings import Finding


@dataclass
class Commentary:
    """Gathers what each step says, in the order of the steps.

    `notes` say how the log was read where that could change the answer, and are always shown.
    `details` are the rest, which a terminal shows under `--verbose`. `findings` go into the status.
    `estimated` names what the guarantees need to have declared, and was taken from the log.
    """

    notes: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    estimated: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def detail(self, text: str) -> None:
        self.details.append(text)
