"""The small facts that are stored beside a live engine. docs/state.md lists them.

The fields' names are stored, so a field that is renamed keeps its stored `name`.
"""

import msgspec
from msgspec import field

from pslb_stream.diagnostics.losses import Losses
from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.rules.data_quality import Silence


class RefusedTotal(msgspec.Struct, array_like=True):
    """A total that did not count: its events, and their sum if that is known."""

    cause: str
    arm: str | None
    events: float
    sum: float | None


class Counters(msgspec.Struct):
    """What one phase of a live experiment has seen, apart from the events that count."""

    rejected: dict[str, int] = {}
    losses: dict[str, Losses] = {}
    duplicates: dict[str, int] = {}
    refused_totals: dict[str, RefusedTotal] = {}  # By id.
    last_event_at: float = 0.0
    # Whether its oldest ids are those of format 2, which took a second hash for each reward.
    has_marked_rewards: bool = field(default=False, name="compares_ids")

    # The message of each hold that stands against the decision, and a summary of what was last
    # reviewed, which is empty until there is a decision.
    held: dict[str, str] = {}
    reviewed: str = ""
    # Our clock when the rules decided.
    decided_at: float | None = None

    # Dated events that wait for `service.lateness`.
    waiting: int = 0
    last_dated_at: float = field(default=0.0, name="last_timed_at")
    recent_times: list[float] = []

    # Assignments are numbered from 0, and those below `matured` no longer wait.
    assigned: int = 0
    matured: int = 0
    anonymous_draws: int = field(default=0, name="draws")
    bulk_enrolled: int = 0
    # How many assignments there were when the present rollout began.
    before_rollout: int | None = field(default=None, name="before_decision")
    # How many reports have been stored, and how often one has changed the losses.
    reports: int = 0
    loss_revisions: int = field(default=0, name="booked")
    # The runs of units without a reward, and by other metric and arm how many had a value.
    silence: Silence = field(default_factory=Silence)
    reported: dict[str, list[int]] = {}

    # What has gone wrong with the Kafka topic.
    lost_offsets: int = 0
    rewritten: bool = False
    compacted: bool = False
    forwarded: bool = False
    split: bool = False
    unreadable: int = 0  # Messages that may have been this experiment's.
    disordered: int = 0
    longest_list: int = 0
    stream_time: float | None = None

    # What the output topic has been told.
    announced_changes: int = 0
    announced_decision: bool = False
    announced_holds: int = 0
    announced_held: tuple[str, ...] = ()
    announced_actions: int = 0
    announced_action: tuple[str, str | None] = ("wait", None)

    @property
    def rejections(self) -> Rejections:
        """The rejections and losses, without the refused totals. Changes to them are kept."""
        return Rejections(self.rejected, self.losses)

    def count_duplicate(self, kind: str, times: int = 1) -> None:
        """Count retries of an "event" or a "reward". They are no part of the status."""
        if times:
            self.duplicates[kind] = self.duplicates.get(kind, 0) + times
