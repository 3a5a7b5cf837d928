"""The paper's confidence radii. `explored` is its T_t, and `sizes` its T_{t,j}."""

import numpy as np

from ..support.arrays import Flags, Floats
from .scale import PaperConstants


def explored_enough(constants: PaperConstants, explored: Floats) -> Flags:
    """Return where the second half of the stopping condition holds."""
    log_term = constants.log_term(np.maximum(explored, 1), constants.regimes)
    return explored >= 2 * constants.max_length / 9 * log_term


def mean_radius(constants: PaperConstants, log_term: Floats, size: Floats, tight: bool) -> Floats:
    """Return α, the error of one arm's mean over `size` events."""
    u = constants.dimension * log_term / size
    return u + np.sqrt(u**2 + 4 * u) if tight else 5 * np.sqrt(u)


def share_radius(shares: Floats, u: Floats, tight: bool) -> Floats:
    """Return β, the error of each regime's share, where u = (L_max/T) ln(2/δ_d)."""
    phi = np.minimum(4 * np.maximum(shares, 25 / 4 * u), 1 / 4)
    radius = u / 3 + np.sqrt(u**2 / 9 + 2 * phi * u) if tight else 5 / 2 * np.sqrt(2 * phi * u)
    capped: Floats = np.minimum(radius, 1)
    return capped


def share_radii(constants: PaperConstants, sizes: Floats) -> Floats:
    """Return β for each row of regime sizes."""
    explored = sizes.sum(axis=1, keepdims=True)
    u = constants.max_length / explored * constants.log_term(explored, constants.regimes)
    return share_radius(sizes / explored, u, constants.published)


def share_error(beta: Floats, gaps: Floats, clipped: Floats) -> Floats:
    """Return Σ β_j |Δ_j + ζ| over axis 1, with the ζ that minimises the weighted squares."""
    beta = beta[:, :, None]
    zeta = -(beta * gaps).sum(axis=1, keepdims=True) / beta.sum(axis=1, keepdims=True)
    error: Floats = (beta * np.abs(clipped + zeta)).sum(axis=1)
    return error


def gap_radius(constants: PaperConstants, sizes: Floats, gaps: Floats) -> Floats:
    """Return ρ for each row and arm, from the gaps to the leader by row, regime and arm."""
    explored = sizes.sum(axis=1, keepdims=True)
    tight = constants.published
    beta = share_radii(constants, sizes)
    alpha = mean_radius(constants, constants.log_term(explored, constants.arms), explored, tight)
    log_term = constants.log_term(explored, constants.arms * constants.regimes)
    if tight:
        own = mean_radius(constants, log_term, np.maximum(sizes, 1), tight)
        scarce = sizes < constants.dimension / 4 * log_term
        residual = (beta * np.where(scarce, 4, np.minimum(4, 2 * own))).sum(axis=1, keepdims=True)
    else:
        residual = 50 * np.sqrt(2) * constants.regimes * constants.max_length / explored * log_term
    radius: Floats = 2 * alpha + residual + share_error(beta, gaps, np.clip(gaps, -2, 2))
    return radius
