"""Optimal designs: how to spread events over arms that have features."""

import numpy as np

from ..support.arrays import Floats

_TOLERANCE = 1e-9
_MAX_STEPS = 200_000
_XY_STEPS = 600


def span_coordinates(features: Floats) -> Floats:
    """Return the arms in an orthonormal basis of their own span.

    Designs and scores do not depend on the basis, so this removes dependent columns and any
    difference in their scales at no cost.
    """
    scales = np.abs(features).max(axis=0)
    basis, values, _ = np.linalg.svd(features[:, scales > 0] / scales[scales > 0], False)
    coordinates: Floats = basis[:, values > 1e-9 * values[0]]
    return coordinates


def hat_matrix(arms: Floats, weights: Floats) -> Floats:
    """Return x' A(λ)⁻¹ y for every pair of arms. The diagonal holds their squared norms."""
    return arms @ np.linalg.solve(arms.T @ (weights[:, None] * arms), arms.T)


def g_optimal(arms: Floats) -> Floats:
    """Return weights that minimise the largest ‖x‖² in A(λ)⁻¹, which then equals the dimension.

    It takes Wolfe-Atwood steps from a Kumar-Yildirim start (Todd, Minimum-Volume Ellipsoids, 2016).
    `arms` must span their space.

    >>> g_optimal(np.array([[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]))
    array([0.5, 0.5, 0. ])
    """
    dimension = arms.shape[1]
    weights = _kumar_yildirim(arms)
    for step in range(_MAX_STEPS):
        if step % 200 == 0:  # Rank-one updates drift, so start afresh now and then.
            inverse = np.linalg.inv(arms.T @ (weights[:, None] * arms))
            norms = np.einsum("ki,ki->k", arms @ inverse, arms)
        toward = int(norms.argmax())
        away = int(np.where(weights > 0, norms, np.inf).argmin())
        excess, shortfall = norms[toward] - dimension, dimension - norms[away]
        if max(excess, shortfall) <= _TOLERANCE * dimension:
            break
        # Move weight to the worst-known arm, or from the best-known, whichever is further off.
        arm = toward if excess >= shortfall else away
        size = -weights[arm]
        if norms[arm] > 1:
            size = max(size, (norms[arm] - dimension) / ((dimension - 1) * norms[arm]))
        direction = inverse @ arms[arm]
        factor = size / (1 + size * norms[arm])
        inverse = (1 + size) * (inverse - factor * np.outer(direction, direction))
        norms = (1 + size) * (norms - factor * (arms @ direction) ** 2)
        weights[arm] += size
        weights /= 1 + size
    weights[weights < _TOLERANCE] = 0
    normalised: Floats = weights / weights.sum()
    return normalised


def _kumar_yildirim(arms: Floats) -> Floats:
    """Return equal weights on d arms, each the farthest from the span of those before it."""
    weights = np.zeros(len(arms))
    rest = arms.copy()
    for _ in range(arms.shape[1]):
        lengths = np.einsum("ki,ki->k", rest, rest)
        arm = int(lengths.argmax())
        weights[arm] = 1 / arms.shape[1]
        rest -= np.outer(rest @ rest[arm], rest[arm]) / lengths[arm]
    return weights


def xy_optimal(arms: Floats) -> Floats:
    """Return weights that nearly minimise the largest ‖x - y‖² in A(λ)⁻¹ (Soare et al., 2014).

    Multiplicative updates alternate between the hardest pairs and the arms that inform them.
    Any design keeps the guarantees, so stopping short of the optimum costs only events.
    """
    count = len(arms)
    weights = best = np.full(count, 1 / count)
    least = np.inf
    attention = np.full((count, count), 1 / count**2)  # How much each pair matters.
    for _ in range(_XY_STEPS):
        hat = hat_matrix(arms, weights)
        distances = np.diag(hat)[:, None] + np.diag(hat) - 2 * hat
        if distances.max() < least:
            best, least = weights, distances.max()
        if least <= _TOLERANCE:
            break
        attention *= np.sqrt(np.maximum(distances / distances.max(), 0))
        attention /= attention.sum()
        gain = np.einsum("ak,ak->k", hat, (np.diag(attention.sum(axis=1)) - attention) @ hat)
        weights = weights * np.sqrt(np.maximum(gain, 0))
        weights = np.maximum(weights / weights.sum(), 1e-6)
        weights /= weights.sum()
    # A sliver of traffic is no use, and the rules pay for the smallest probability.
    pruned = np.where(best < 0.02 / count, 0, best)
    if np.linalg.matrix_rank(arms[pruned > 0]) < arms.shape[1]:
        pruned = np.maximum(best, 0.02 / count)
    normalised: Floats = pruned / pruned.sum()
    return normalised
