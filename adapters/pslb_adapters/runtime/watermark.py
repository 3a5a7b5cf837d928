"""How far the streams of exposures and outcomes have come, and so which windows have closed."""

from collections.abc import Sequence
from statistics import median_low

import msgspec

# A stream's time is the median of so many of its latest, which a few wrong clocks cannot move.
_RECENT = 16
# Batches that are sent together may be in any order for this long.
_SETTLING = 5.0
_NEVER = -1e18


class Watermark(msgspec.Struct):
    """Exposures and outcomes may be sent long after they happened, as in a backfill or after an
    outage. Our own clock then says nothing about what is still to come."""

    exposures: list[float] = []
    outcomes: list[float] = []
    heard_at: float = _NEVER
    outcome_at: float | None = None
    # The outcomes' time as it was at `marked_at`, and as it was at least a few seconds ago.
    marked: float = _NEVER
    marked_at: float = _NEVER
    passed: float = _NEVER

    def hear(self, exposures: Sequence[float], outcomes: Sequence[float], now: float) -> None:
        self.exposures = [*self.exposures, *exposures[-_RECENT:]][-_RECENT:]
        self.outcomes = [*self.outcomes, *outcomes[-_RECENT:]][-_RECENT:]
        if now >= self.marked_at + _SETTLING:
            reached = median_low(self.outcomes or [_NEVER])
            self.passed, self.marked, self.marked_at = self.marked, reached, now
        self.heard_at, self.outcome_at = now, now if outcomes else self.outcome_at

    def finish(self) -> None:
        """No other batch will count, so none is waited for."""
        self.passed = max(self.passed, median_low(self.outcomes or [_NEVER]))

    def deadlines(
        self, now: float, window: float, lateness: float, started_at: float, read_up_to: float
    ) -> tuple[float, float]:
        """For assignments that are dated by their arrival, and for the others.

        Messages from after `read_up_to` may still be waiting in Kafka.
        """
        if not (self.exposures or self.outcomes):
            return now - window, now - window - lateness
        patience, exposed = max(lateness, _SETTLING), median_low(self.exposures or [now])
        present = min(now, read_up_to)
        if present >= max(self.heard_at, started_at) + patience:
            time = max(present, *self.exposures, *self.outcomes)
        elif present - exposed <= patience and present >= started_at + _SETTLING:
            time = max(present, self.passed)
        else:
            idle = self.outcome_at is not None and present > self.outcome_at + window
            time = max(self.passed, exposed if idle and self.exposures else _NEVER)
        closed = time - window - lateness
        # Only outcomes that bring their own times can be on their way to an assignment.
        return min(closed, now - window) if self.outcomes else now - window, closed
