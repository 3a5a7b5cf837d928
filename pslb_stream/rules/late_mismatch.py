"""Telling a faulty split that shows only after the decision from traffic that follows it."""

import numpy as np

from ..design import Design
from ..spec.moments import COUNT, ROWS, WEIGHT, WEIGHT_SQUARE
from ..support.arrays import Floats, Ints, first
from ..support.saving import Stateful, stored
from .data_quality import worth_epsilon

# The earlier checks that are kept, as moments at which traffic may have begun to move.
_KEPT_CHECKS = 16
# Standard errors by which a share must rise. It allows for trying each of those moments.
_CLEAR_RISE = 4.0


class LateMismatch(Stateful):
    """Keeps the counts of the first check at which a mismatch was both shown and worth ε.

    They are judged as they were then, so the outcome depends neither on batches nor on when anyone
    looks. `found_at` is the number of events at that check, and `sums` are its running sums.
    """

    saved = stored(found_at="found_at", sums="sums", earlier="_earlier")

    def __init__(self, design: Design) -> None:
        self._design = design
        self.found_at: int | None = None
        self.sums: Floats = np.zeros((ROWS, 0))
        # Each arm's Σ 1 and Σ 1/p at the checks before it.
        self._earlier: Floats = np.zeros((0, 2, design.count))

    def watch(self, events: Ints, sums: Floats, shown_from: int | None) -> None:
        """Take the running sums at the next checks. A mismatch is shown from event `shown_from`."""
        if self.found_at is not None:
            return
        if shown_from is not None:
            excess = np.abs(sums[:, WEIGHT, self._design.used] - events[:, None]).max(axis=1)
            row = first((events >= shown_from) & worth_epsilon(self._design, excess, events))
            if row is not None:
                self.found_at, self.sums = int(events[row]), sums[row].copy()
                sums = sums[:row]
        latest = sums[-_KEPT_CHECKS:].take((COUNT, WEIGHT), axis=1)
        self._earlier = np.concatenate([self._earlier, latest])[-_KEPT_CHECKS:]

    def is_move_to(self, winner: int, decided_sums: Floats) -> bool:
        """Return whether the mismatch is only traffic that moved to the winner after the decision.

        The winner must be the arm with too many events, and the only one whose share has clearly
        risen: since the decision, or since one of the latest checks. Those catch a move that comes
        after a long fair run, which would dilute it.
        """
        events, weights = self.sums[COUNT].sum(), self.sums[WEIGHT]
        # An arm's share is measured against its probability, by the mean of 1{pulled}/p.
        deviations = np.sqrt(
            np.maximum(self.sums[WEIGHT_SQUARE] / events - (weights / events) ** 2, 0)
        )
        excess = np.where(self._design.used, (weights - events) / deviations.clip(1e-9), -np.inf)
        if excess.argmax() != winner:
            return False

        moments = np.concatenate([decided_sums[None, (COUNT, WEIGHT)], self._earlier])
        before = moments[:, 0].sum(axis=1, keepdims=True)
        usable = ((before >= max(decided_sums[COUNT].sum(), 1)) & (before < events))[:, 0]
        before, weights_before = before[usable], moments[usable, 1]
        after = events - before
        rises = (weights - weights_before) / after - weights_before / before
        errors = deviations * np.sqrt(1 / before + 1 / after)
        risen = (rises > _CLEAR_RISE * errors).any(axis=0) & self._design.used
        return bool(risen[winner] and risen.sum() == 1)
