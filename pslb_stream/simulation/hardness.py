"""The paper's lower bound and hardness terms, for an instance whose means are known."""

import math

import msgspec
import numpy as np
from scipy.optimize import nnls

from ..design import Design
from ..paper.scale import PaperScale
from ..support.arrays import Flags, Floats
from .scenario import Scenario

# Mirror ascent takes up to so many steps, with up to so many least-squares problems in all.
_STEPS = 300
_SOLVES = 20_000


class Hardness(msgspec.Struct, frozen=True):
    """How hard the paper's theory says that an instance is. All but `segments` are in events.

    Attributes:
        lower_bound: The larger of `noise_bound` and the start of the spell number `segments`.
        noise_bound: T_ε ln(1/2.4δ), which the noise alone requires.
        segments: N_C, the spells that it takes to learn the regimes' shares.
        vector_term, distribution_term, residual_term: The upper bound's T_V, T_D and T_R, which
            the paper states up to constants and logarithms.
    """

    lower_bound: float
    noise_bound: float
    segments: float
    vector_term: float
    distribution_term: float
    residual_term: float


def hardness(scenario: Scenario) -> Hardness:
    """Return the bounds for a scenario, in the paper's units of reward."""
    design = Design.of(scenario.experiment)
    scale = PaperScale(design)
    delta, epsilon = scenario.experiment.delta, scale.epsilon
    shares, lengths = scenario.shares, scenario.event_lengths
    means = design.sign * scenario.means / scale.unit
    values = shares @ means
    best = int(values.argmax())
    rivals = np.arange(design.count) != best
    margins = values[best] - values + epsilon  # Each arm's gap to the best, plus ε.
    good = margins <= 2 * epsilon

    spread = shares @ (means[:, best, None] - means + epsilon) ** 2
    spells = float((spread / margins**2)[rivals].max()) * max(math.log(1 / (4 * delta)), 0)
    variance = _noise_variance(scenario) / scale.unit**2
    noise_bound = variance * _characteristic_time(design, values, good, epsilon)
    noise_bound *= max(math.log(1 / (2.4 * delta)), 0)

    log_term = math.log(1 / delta)
    roots = np.sqrt(np.minimum(16 * shares, 1 / 4))
    regime_margins = np.abs(means[:, :, None] - means[:, None] + epsilon)
    weight = np.einsum("j,jea->ea", roots, regime_margins) ** 2
    pairs = good[:, None] & rivals & ~np.eye(design.count, dtype=bool)
    closest = float(margins[rivals].min())
    longest = design.max_length or max(lengths)
    return Hardness(
        lower_bound=max(noise_bound, 1 + max(math.ceil(spells) - 1, 0) * min(lengths)),
        noise_bound=noise_bound,
        segments=spells,
        vector_term=design.rank / closest**2 * log_term,
        distribution_term=longest * float((weight / margins**2)[pairs].max()) * log_term,
        residual_term=len(shares) * longest / closest * log_term,
    )


def _noise_variance(scenario: Scenario) -> float:
    """Return the Gaussian noise's variance, or else the average one of two-valued rewards."""
    if scenario.world.noise_sd is not None:
        return scenario.world.noise_sd**2
    low, high = scenario.experiment.reward_range
    return float((scenario.shares @ ((scenario.means - low) * (high - scenario.means))).mean())


def _characteristic_time(design: Design, values: Floats, good: Flags, epsilon: float) -> float:
    """Return T_ε for unit noise.

    By concavity one allocation serves all regimes, and mirror ascent finds it.
    For each bad arm, the nearest instance in which it beats every ε-best arm by ε is a
    least-distance problem, which Lawson and Hanson reduce to non-negative least squares.
    """
    arms = design.features
    bad = np.flatnonzero(~good)
    if not len(bad):
        return 0.0
    weights = np.full(design.count, 1 / design.count)
    most = 0.0
    for step in range(max(20, min(_STEPS, _SOLVES // len(bad)))):
        root = np.linalg.cholesky(arms.T @ (weights[:, None] * arms))
        whitened = np.linalg.solve(root, arms.T)
        moves = []
        for arm in bad:
            needed = values[good] - values[arm] + epsilon
            system = np.vstack([whitened[:, arm, None] - whitened[:, good], needed])
            target = np.eye(len(system))[-1]
            residual = system @ nnls(system, target)[0] - target
            if residual[-1] < -1e-12:
                moves.append(-residual[:-1] / residual[-1])
        if not moves:
            return 0.0
        move = min(moves, key=lambda vector: float(vector @ vector))
        most = max(most, float(move @ move) / 2)
        gradient = (move @ whitened) ** 2
        weights = weights * np.exp(gradient / gradient.max() / math.sqrt(step + 1))
        weights = np.maximum(weights / weights.sum(), 1e-9)
    return 1 / most
