"""How much was capped, and whether the answer depends on it."""

import numpy as np

from ..diagnostics.losses import Standing
from ..spec.experiment import Experiment
from ..status import Notice, Status

_LISTED = 4


def judge_capping(status: Status, experiment: Experiment) -> tuple[list[Notice], list[Notice]]:
    """A plain warning, or one that makes the verdicts approximate, or neither."""
    notes, doubts = _judge_main(status, experiment)
    if others := [f"{m.capped:,} of {m.name}" for m in status.metrics[1:] if m.capped]:
        lead = (notes or doubts or [Notice("capped", "")])[0].message
        message = (
            f"{lead} Values of other metrics were capped to their ranges: {', '.join(others)}."
        )
        (doubts if doubts else notes)[:] = [Notice("capped", message.strip())]
    return notes, doubts


def _judge_main(status: Status, experiment: Experiment) -> tuple[list[Notice], list[Notice]]:
    capped = sorted((arm for arm in status.arms if arm.capped), key=lambda arm: -arm.capped)
    if not capped or (standing := Standing.of(status, experiment)) is None:
        return [], []
    parts = [f"{a.capped:,} of {a.name}'s ({a.capped / a.events:.2%})" for a in capped[:_LISTED]]
    message = (
        f"Rewards were capped to {list(experiment.reward_range)}: {', '.join(parts)}"
        f"{', ...' * (len(capped) > _LISTED)}. The answers are about capped rewards."
    )
    moves = np.array(
        [(a.uncapped_mean or 0) - (a.mean or 0) if a.capped else 0 for a in status.arms]
    )
    if (rival := standing.threat(moves, 0.0)) is None:
        return [Notice("capped", message)], []
    effect = f"Uncapped, {standing.contrast(rival, moves)}: widen reward_range if that matters."
    return [], [Notice("capped", f"{message} {effect}")]
