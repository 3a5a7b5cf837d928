"""Noticing a topic in which nothing can be read."""

import logging
import time
from collections.abc import Iterable

from pslb_stream import EventError

log = logging.getLogger("pslb")

# So many bad messages in a row make a topic unreadable, if none has ever been good.
_BAD_AT_FIRST = 3
# Once one has been good, it takes so many, and so long without a good one.
_BAD_LATER = 100
_SECONDS_WITHOUT_GOOD = 30.0
_MANY_SKIPPED = 100
# These occur among messages that are read well.
_ORDINARY_CAUSES = ("tombstone", "unknown_experiment", "changed_row")


class Readability:
    """Watches for a run of bad messages, which points to wrong flags or an unknown format.

    Attributes:
        skipped: How many messages did not concern pslb.
        proven: Whether any message has ever been good.
    """

    def __init__(self) -> None:
        self.skipped = 0
        self.proven = False
        self._bad_in_a_row = 0
        self._latest_fault = ""
        self._good_at = time.monotonic()

    @property
    def problem(self) -> str | None:
        """Why the topic cannot be read, or None if it can."""
        never_read = not self.proven and self._bad_in_a_row >= _BAD_AT_FIRST
        long_ago = time.monotonic() >= self._good_at + _SECONDS_WITHOUT_GOOD
        if never_read or (long_ago and self._bad_in_a_row >= _BAD_LATER):
            return f"No recent message could be read. Of the latest: {self._latest_fault}"
        return None

    def note(self, faults: Iterable[EventError | None], skipped: int) -> None:
        """Take in a batch. `faults` has what is wrong with each message, the latest first."""
        since_last_good = []
        for fault in faults:
            if fault is None:
                self.proven = True
                self._bad_in_a_row = 0
                self._good_at = time.monotonic()
                break
            if not (self.proven and fault.cause in _ORDINARY_CAUSES):
                since_last_good.append(fault)
        if since_last_good:
            self._latest_fault = str(since_last_good[0])
            self._bad_in_a_row += len(since_last_good)
        if not self.proven and self.skipped < _MANY_SKIPPED <= self.skipped + skipped:
            log.warning("All of the first %d messages were skipped. Check --filter.", _MANY_SKIPPED)
        self.skipped += skipped
