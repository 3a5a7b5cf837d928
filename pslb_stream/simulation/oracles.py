"""DεBAI and DεBAI_β: the paper's baselines that are told each spell's regime and its means."""

import numpy as np

from ..design import Design
from ..paper.naive import ZETA_3
from ..paper.radii import share_error, share_radius
from ..rules.base import worst_rival
from ..spec.experiment import epsilon_of
from ..support.arrays import first
from .scenario import Scenario
from .timeline import Timeline
from .trials import Trial


def run_oracle(scenario: Scenario, seed: int, *, by_length: bool, limit: int = 10**10) -> Trial:
    """Run an oracle, which has only the regimes' shares left to learn.

    DεBAI counts spells. DεBAI_β (`by_length`) counts events, and uses PSεBAI's radius β. Both look
    at the end of each spell.
    """
    experiment = scenario.experiment
    design = Design.of(experiment)
    timeline = Timeline(scenario, seed)
    count = len(scenario.shares)
    name = "debai-beta" if by_length else "debai"
    means = design.sign * scenario.means
    while timeline.edges[-1] < limit:
        timeline.reach(int(timeline.edges[-1]))
        weights = np.diff(timeline.edges) if by_length else np.ones(len(timeline.regimes))
        sizes = (np.eye(count)[timeline.regimes] * weights[:, None]).cumsum(axis=0)
        total = sizes.sum(axis=1, keepdims=True)
        shares = sizes / total
        log_term = np.log(2 * ZETA_3 * count * total**3 / experiment.delta)
        if by_length:
            longest = design.max_length or max(scenario.event_lengths)
            beta = share_radius(shares, longest / total * log_term, tight=True)
        else:
            beta = np.sqrt(log_term / (2 * total)).repeat(count, axis=1)
        leaders = (shares @ means).argmax(axis=1)
        gaps = means.T[leaders][:, :, None] - means
        margins = (shares[:, :, None] * gaps).sum(axis=1) - share_error(beta, gaps, gaps)
        row = first(worst_rival(margins, leaders) >= -epsilon_of(experiment))
        if row is not None:
            arm = design.names[leaders[row]]
            correct = scenario.is_good(arm, scenario.shares)
            return Trial(seed, arm, int(timeline.edges[row + 1]), name, correct, row + 1)
    return Trial(seed, None, limit, None, None, timeline.pieces_begun(limit))
