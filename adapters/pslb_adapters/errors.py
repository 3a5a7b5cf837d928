"""Errors from the outside world."""

import shlex
from collections.abc import Mapping, Sequence

from pslb_stream import PslbError


class InputError(PslbError):
    """A file, flag or address cannot be used. The message names the cause and the remedy."""


class Question(InputError):
    """Something that only the user can settle. `flags` are the likeliest answers, by keyword."""

    def __init__(self, problem: str, **flags: str) -> None:
        super().__init__(f"{problem} Try {as_flags(flags)}.")
        self.problem = problem
        self.flags = flags

    @classmethod
    def merged(cls, questions: Sequence["Question"]) -> "Question":
        """Return one question that asks them all, so that one more run is enough."""
        flags = {key: value for question in questions for key, value in question.flags.items()}
        return cls(" ".join(dict.fromkeys(q.problem for q in questions if q.problem)), **flags)


def as_flags(flags: Mapping[str, str]) -> str:
    """Write options as flags for a shell. An empty value stands for a flag that takes none.

    >>> as_flags({"arm": "Campaign Name", "per_unit": "max"})
    "--arm 'Campaign Name' --per-unit max"
    """
    words = []
    for name, value in flags.items():
        words.append("--" + name.replace("_", "-"))
        if value:
            words.append(shlex.quote(value))
    return " ".join(words)


class Conflict(InputError):
    """A change that the experiment's present state does not allow."""
