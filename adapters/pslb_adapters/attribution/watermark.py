"""The watermark: up to which time a live stream is complete, and so which windows have closed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from pslb_stream.spec.attribution import CLOCK_SKEW

from ..ingest.stream_time import NOT_STARTED, stream_time, with_latest

# Batches that are sent together may arrive in any order for this many seconds.
_SETTLING = 5.0


class Deadlines(NamedTuple):
    """By when an assignment must have been made for its window to be closed.

    `undated` is for those that have the time of their arrival, and `dated` for the others. An
    exposure from after `movable` may yet be followed by an earlier one, which moves its window.
    """

    undated: float
    dated: float
    movable: float = math.inf


class Delivery(NamedTuple):
    """What the service knows about the messages that may still be on their way.

    Those from after `read_up_to` may be waiting in Kafka. It is infinite without Kafka.
    """

    now: float
    started_at: float
    read_up_to: float


class Watermark(msgspec.Struct):
    """Follows the times of one experiment's dated exposures and outcomes.

    They may be sent long after they happened, as in a backfill or after an outage. Our own clock
    then says nothing about what is still to come, until the stream has fallen silent.
    """

    exposures: list[float] = []
    outcomes: list[float] = []
    # Our clock when the last batch came, and when the last one with an outcome did.
    heard_at: float = NOT_STARTED
    outcome_at: float | None = None
    # The outcomes' stream time as it was at `marked_at`, and as it was at the mark before.
    marked: float = NOT_STARTED
    marked_at: float = NOT_STARTED
    passed: float = NOT_STARTED
    latest_outcome: float = NOT_STARTED

    def advance(self, exposures: Sequence[float], outcomes: Sequence[float], now: float) -> None:
        """Take in the times of a batch."""
        self._correct_clock(now)
        self.exposures = with_latest(self.exposures, exposures, now)
        self.outcomes = with_latest(self.outcomes, outcomes, now)
        if now >= self.marked_at + _SETTLING:
            self.passed, self.marked, self.marked_at = self.marked, stream_time(self.outcomes), now
        self.heard_at = now
        if outcomes:
            self.outcome_at = now
            self.latest_outcome = max([self.latest_outcome, *(t for t in outcomes if t <= now)])

    def finish(self) -> None:
        """Take the outcomes as complete up to the latest that has come, as a replay does."""
        self.passed = max(self.passed, self.latest_outcome, stream_time(self.outcomes))

    def deadlines(self, window: float, lateness: float, delivery: Delivery) -> Deadlines:
        """Return which windows of this length have closed."""
        self._correct_clock(delivery.now)
        present = min(delivery.now, delivery.read_up_to)
        dated = self._complete_until(present, window, lateness, delivery) - window - lateness
        undated = present - window
        # Only outcomes with times of their own can be on their way to an undated assignment.
        if self.outcomes:
            undated = min(undated, dated)
        elif delivery.read_up_to < math.inf:
            undated -= lateness
        return Deadlines(undated, dated, dated + window if lateness else math.inf)

    def _complete_until(
        self, present: float, window: float, lateness: float, delivery: Delivery
    ) -> float:
        """Return the time up to which the outcomes are in, apart from the declared lateness."""
        if not (self.exposures or self.outcomes):
            return present
        patience = max(lateness, _SETTLING)
        if present >= max(self.heard_at, delivery.started_at) + patience:
            return max(present, *self.exposures, *self.outcomes)  # The stream is silent.
        exposed = stream_time(self.exposures) if self.exposures else delivery.now
        if present - exposed <= patience and present >= delivery.started_at + _SETTLING:
            return max(present, self.passed)  # The stream is live, and has no backlog.
        outcomes_idle = self.outcome_at is not None and present > self.outcome_at + window
        return max(self.passed, exposed) if outcomes_idle and self.exposures else self.passed

    def _correct_clock(self, now: float) -> None:
        """Forget what was noted while our clock was fast, or nothing would close until then."""
        if self.heard_at > now + CLOCK_SKEW:
            self.exposures = with_latest([], self.exposures, now)
            self.outcomes = with_latest([], self.outcomes, now)
            self.marked, self.passed = min(self.marked, now), min(self.passed, now)
            self.latest_outcome = min(self.latest_outcome, now)
            self.heard_at = self.marked_at = now
            self.outcome_at = None if self.outcome_at is None else now
