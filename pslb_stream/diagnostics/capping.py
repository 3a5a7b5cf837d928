"""How much was capped, and whether the answer depends on it."""

import numpy as np

from ..findings import Effect, Finding
from ..spec.experiment import Experiment
from ..status import Status
from .standing import Standing

_LISTED = 4


def check_capping(status: Status, experiment: Experiment) -> list[Finding]:
    """Return `capped` if any value was: a caveat if that could change the answer, else a note."""
    sentences = []
    effect: Effect = "note"
    capped = sorted((arm for arm in status.arms if arm.capped), key=lambda arm: -arm.capped)
    if capped and (standing := Standing.of(status, experiment)):
        counts = [f"{a.capped:,} of {a.name}'s ({a.capped / a.events:.2%})" for a in capped]
        if len(counts) > _LISTED:
            counts[_LISTED:] = ["..."]
        sentences.append(
            f"Rewards were capped to {list(experiment.reward_range)}: {', '.join(counts)}. "
            "The answers are about capped rewards."
        )
        moves = np.array(
            [(a.uncapped_mean or 0) - (a.mean or 0) if a.capped else 0 for a in status.arms]
        )
        if (rival := standing.threat(moves, 0.0)) is not None:
            effect = "caveat"
            sentences.append(
                f"Uncapped, {standing.contrast(rival, moves)}: widen reward_range if that matters."
            )
    if others := [f"{m.capped:,} of {m.name}" for m in status.metrics[1:] if m.capped]:
        sentences.append(
            f"Values of other metrics were capped to their ranges: {', '.join(others)}."
        )
    return [Finding("capped", " ".join(sentences), effect)] if sentences else []
