"""The small facts that are stored beside an engine. docs/state.md lists them."""

import msgspec

from pslb_stream.diagnostics.losses import Losses
from pslb_stream.rules.data_quality import Silence


class Refused(msgspec.Struct, array_like=True):
    """A total that did not count: its events, and their sum if that is known."""

    cause: str
    arm: str | None
    events: float
    sum: float | None


class Counters(msgspec.Struct):
    rejected: dict[str, int] = {}
    duplicates: dict[str, int] = {}
    last_event_at: float = 0.0
    losses: dict[str, Losses] = {}  # By metric.
    # The message of each warning that has stood against the decision, and what was last judged.
    held: dict[str, str] = {}
    reviewed: str = ""
    # Whether ids are remembered with their rewards. Those from format 1 were not.
    compares_ids: bool = False
    refused_totals: dict[str, Refused] = {}  # By id.
    # For timed events over HTTP.
    waiting: int = 0
    last_timed_at: float = 0.0
    recent_times: list[float] = []
    # For HTTP assignments.
    assigned: int = 0
    matured: int = 0
    draws: int = 0
    bulk_enrolled: int = 0
    silence: Silence = msgspec.field(default_factory=Silence)
    reported: dict[str, list[int]] = {}  # By other metric and arm: assignments that had a value.
    booked: int = 0  # Unused values that have been added to the losses.
    before_decision: int | None = None
    cut_short: tuple[int, int] = (0, 0)
    # For Kafka.
    lost_offsets: int = 0
    rewritten: bool = False
    compacted: bool = False
    forwarded: bool = False
    split: bool = False
    unreadable: int = 0  # Messages that may have been its own.
    disordered: int = 0
    longest_list: int = 0
    stream_time: float | None = None
    announced_changes: int = 0
    announced_decision: bool = False
    announced_holds: int = 0
    announced_held: tuple[str, ...] = ()
    announced_actions: int = 0
    announced_action: tuple[str, str | None] = ("wait", None)

    def reject(self, cause: str, count: int = 1) -> None:
        self.rejected[cause] = self.rejected.get(cause, 0) + count

    def lost(self, metric: str) -> Losses:
        return self.losses.setdefault(metric, Losses())

    def repeat(self, kind: str) -> None:
        self.duplicates[kind] = self.duplicates.get(kind, 0) + 1
