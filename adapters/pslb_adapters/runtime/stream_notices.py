"""What a status must say about the Kafka topic that its events came through."""

from pslb_stream import Experiment
from pslb_stream.status import Notice

from ..ingest.counters import Counters

_FEW = 10

COMPACTED = Notice(
    "compacted_topic",
    "The topic of events is compacted, so Kafka may delete an event before it is read if a later "
    "one has the same key. Unless every event has its own key, set cleanup.policy=delete.",
)
_REWRITTEN = Notice(
    "log_rewritten",
    "The topic was recreated or truncated, and reading went on by time. Events from then may be "
    "missing or doubled.",
)
_FORWARDED = Notice(
    "several_partitions",
    "Its messages come through several partitions, so results trail by a few checkpoints. "
    "Partitions were added, or the producers differ in their partitioner: give librdkafka clients "
    "partitioner=murmur2_random.",
)
_SPLIT = Notice(
    "split_experiment",
    "Two partitions each held a part of this experiment, and may have announced different "
    "decisions. Only one part goes on. Check it against `pslb replay kafka://...`.",
)


def stream_holds(counters: Counters) -> list[Notice]:
    return [_SPLIT] * counters.split


def stream_doubts(counters: Counters, experiment: Experiment, events: int) -> list[Notice]:
    """Those that make the verdicts approximate."""
    lost = Notice(
        "offsets_lost",
        f"Kafka deleted {counters.lost_offsets:,} messages before they were read, so events may "
        "be missing. Lengthen the topic's retention.",
    )
    unreadable = Notice(
        "unreadable_messages",
        f"{counters.unreadable:,} messages that may be this experiment's could not be decoded, "
        "enough to move a mean by epsilon. The dead letters say why. If they are another "
        "program's, skip them with --filter.",
    )
    disordered = Notice(
        "out_of_order",
        f"{counters.disordered:,} events came through another partition long after later ones had "
        "been applied. Use one partitioner, and check with `pslb replay kafka://...`.",
    )
    low, high = experiment.reward_range if experiment.threshold is None else (0, 1)
    enough = max(experiment.epsilon / (high - low) * events / len(experiment.arms), _FEW)
    found = (
        (lost, counters.lost_offsets),
        (_REWRITTEN, counters.rewritten),
        (unreadable, counters.unreadable > enough),
        (disordered, counters.disordered > enough),
    )
    return [notice for notice, stands in found if stands]


def stream_warnings(counters: Counters) -> list[Notice]:
    return [COMPACTED] * counters.compacted + [_FORWARDED] * counters.forwarded
