"""What pslb can find to be wrong with an experiment, and what each finding does to the answer."""

from dataclasses import dataclass
from typing import Literal

# A note is only shown. A caveat marks the verdicts approximate, and a long-run caveat only the
# long-run one. A hold keeps the answer back.
Effect = Literal["note", "caveat", "long_run_caveat", "hold"]


@dataclass(frozen=True)
class Finding:
    """One thing that a check has found. The message says what happened and what to do."""

    code: str
    message: str
    effect: Effect
