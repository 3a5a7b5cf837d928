"""river's drift detectors in place of the default one."""

from typing import Any

import numpy as np

from ..support.arrays import Floats
from ..support.saving import stored
from .windows import LEAD_IN, MEMORY, Detector


class RiverDetector(Detector):
    """Gives one ADWIN or Page-Hinkley detector per arm each cell's mean, as a z-score.

    river's objects can only be pickled, so they are not saved. They are rebuilt from the cells that
    the tracker remembers, and restarted from the latter half of them when they have seen them all.
    """

    saved = stored(fed="_fed")

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self.reset()

    def reset(self) -> None:
        self._fed = 0  # The cells that the detectors have seen.
        self._detectors: list[Any] = []

    def first_alarm(self, sums: Floats, new: int, inflations: Floats) -> int | None:
        scores = _z_scores(sums).T.tolist()  # Row r of `sums` gives scores[r - 1].
        for row in range(new, sums.shape[2]):
            if self._fed >= MEMORY:
                self._fed = MEMORY // 2
                self._detectors = []
            if not self._detectors:
                self._detectors = [self._create() for _ in scores[0]]
                for earlier in scores[row - 1 - self._fed : row - 1]:
                    self._feed(earlier)
            self._fed += 1
            if self._feed(scores[row - 1]) and row > LEAD_IN:
                return row
        return None

    def _feed(self, scores: list[float]) -> bool:
        """Give each arm's detector its score, and return whether any raises an alarm."""
        for detector, score in zip(self._detectors, scores, strict=True):
            detector.update(score)
        return any(detector.drift_detected for detector in self._detectors)

    def _create(self) -> Any:
        from river import drift  # Takes over a second to import.

        if self._kind == "adwin":
            return drift.ADWIN(clock=1)
        # A CUSUM for a shift of one standard error, with about e^15 cells between false alarms.
        return drift.PageHinkley(min_instances=8, delta=0.5, threshold=15)


def _z_scores(sums: Floats) -> Floats:
    """Return each cell's total against the spell's mean and variance up to and including it."""
    count, total, square = sums[:, :, 1:]
    own_count, own_total, _ = np.diff(sums, axis=2)
    mean = total / np.maximum(count, 1)
    variance = np.maximum(square / np.maximum(count, 1) - mean**2, 1e-12)
    scores: Floats = (own_total - own_count * mean) / np.sqrt(np.maximum(own_count, 1) * variance)
    return scores
