"""A checkout of the project, which may be another one than this."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Checkout:
    """A source tree, and the interpreter in which it is installed as an editable package."""

    python: str
    root: Path

    @classmethod
    def of(cls, python: str = sys.executable) -> "Checkout":
        python = str(Path(python).absolute())  # Resolving the link would leave its environment.
        # With -P, the tree in the working folder cannot stand in for the installed one.
        question = [python, "-P", "-c", "import pslb_stream; print(pslb_stream.__file__)"]
        try:
            answer = subprocess.check_output(question, text=True)
        except (OSError, subprocess.CalledProcessError):
            sys.exit(f"{python} is not a Python with pslb installed.")
        return cls(python, Path(answer.strip()).parents[1])
