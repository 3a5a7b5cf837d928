"""What a status must say about the Kafka topic that its events came through."""

from collections.abc import Iterator

from pslb_stream import Experiment
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import epsilon_of

from ..ingest.counters import Counters

# Up to this many bad messages are never worth a warning.
_FEW = 10

COMPACTED = Finding(
    "compacted_topic",
    "The topic of events is compacted, so Kafka may delete an event before it is read if a later "
    "one has the same key. Unless every event has its own key, set cleanup.policy=delete.",
)


def topic_findings(counters: Counters, experiment: Experiment, events: int) -> Iterator[Finding]:
    """Yield the findings about the topic, for an experiment that has had so many events."""
    low, high = experiment.reward_range
    enough_to_matter = max(
        epsilon_of(experiment) / (high - low) * events / len(experiment.arms), _FEW
    )
    if counters.split:
        yield Finding(
            "split_experiment",
            "Two partitions each held a part of this experiment, and may have announced different "
            "decisions. Only one part goes on. Check it against `pslb replay kafka://...`.",
        )
    if counters.lost_offsets:
        yield Finding(
            "offsets_lost",
            f"Kafka deleted {counters.lost_offsets:,} messages before they were read, so events "
            "may be missing. Lengthen the topic's retention.",
        )
    if counters.rewritten:
        yield Finding(
            "log_rewritten",
            "The topic was recreated or truncated, and reading went on by time. Events from then "
            "may be missing or doubled.",
        )
    if counters.unreadable > enough_to_matter:
        yield Finding(
            "unreadable_messages",
            f"{counters.unreadable:,} messages that may be this experiment's could not be decoded, "
            "enough to move a mean by epsilon. The dead letters say why. If they are another "
            "program's, skip them with --filter.",
        )
    if counters.disordered > enough_to_matter:
        yield Finding(
            "out_of_order",
            f"{counters.disordered:,} events came through another partition long after later ones "
            "had been applied. Use one partitioner, and check with `pslb replay kafka://...`.",
        )
    if counters.compacted:
        yield COMPACTED
    if counters.forwarded:
        yield Finding(
            "several_partitions",
            "Its messages come through several partitions, so results trail by a few checkpoints. "
            "Partitions were added, or the producers differ in their partitioner: give librdkafka "
            "clients partitioner=murmur2_random.",
        )
