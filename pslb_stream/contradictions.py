"""Warnings for regimes that contradict what the experiment declares.

They are diagnostics, not guarantees: each needs about five standard errors of evidence.
"""

from collections.abc import Iterator

import numpy as np

from .arrays import Floats
from .design import Design
from .scores import COUNT, SQUARE, TOTAL
from .status import Notice
from .tracking.base import Findings
from .tracking.contrast import chi_square_level

_ERRORS = 5.0
_MISFIT_CHANCE = 1e-7
_LEAST_EVENTS = 30


def contradictions(design: Design, findings: Findings) -> list[Notice]:
    """The first warning of each kind."""
    notices: dict[str, Notice] = {}
    for regime, tallies in enumerate(findings.tallies):
        for notice in _check_regime(design, regime, tallies):
            notices.setdefault(notice.code, notice)
    return list(notices.values())


def _check_regime(design: Design, regime: int, tallies: Floats) -> Iterator[Notice]:
    arms = np.flatnonzero(tallies[COUNT] >= _LEAST_EVENTS)
    if not len(arms):
        return
    count, total, square = (tallies[row, arms] for row in (COUNT, TOTAL, SQUARE))
    values = design.low + design.span * total / count
    # The last term allows for rewards too rare to have shown their variance yet.
    variance = np.maximum(square / count - (total / count) ** 2, 0) + 4 / count
    error = design.span * np.sqrt(variance / count)
    names, declared = [design.names[arm] for arm in arms], design.experiment.regimes

    if declared.mean_range is not None:
        low, high = design.mean_range
        outside = np.maximum(low - values, values - high) - _ERRORS * error
        if outside.max() > 0:
            arm = int(outside.argmax())
            yield Notice(
                "mean_out_of_range",
                f"{names[arm]} averages {design.sign * values[arm]:.4g} in regime {regime}, "
                f"outside regimes.mean_range {list(declared.mean_range)}. The long-run guarantee "
                "rests on that range: widen it and replay the events.",
            )
    if declared.max_gap is not None:
        gaps = values[:, None] - values
        excess = gaps - declared.max_gap - _ERRORS * np.hypot(error[:, None], error)
        if excess.max() > 0:
            ahead, behind = np.unravel_index(excess.argmax(), excess.shape)
            yield Notice(
                "gap_exceeded",
                f"{names[ahead]} and {names[behind]} are {gaps[ahead, behind]:.4g} apart in regime "
                f"{regime}, above regimes.max_gap {declared.max_gap:g}. The long-run guarantee "
                "rests on that bound: raise it and replay the events.",
            )
    if design.mixing is not None:
        features, scaled = design.features[arms] / error[:, None], values / error
        fit, _, rank, _ = np.linalg.lstsq(features, scaled, rcond=None)
        misfit = (scaled - features @ fit) ** 2
        spare = len(arms) - int(rank)
        if spare and misfit.sum() > chi_square_level(spare, _MISFIT_CHANCE):
            yield Notice(
                "features_misfit",
                f"The rewards in regime {regime} are not a linear function of the features; "
                f"{names[int(misfit.argmax())]} fits worst. Every verdict rests on that: add a "
                "feature (a constant 1 is often missing), or list the arms by name.",
            )
