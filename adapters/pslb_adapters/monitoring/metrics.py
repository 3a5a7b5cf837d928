"""Prometheus metrics, rendered from snapshots at each scrape so that no series goes stale."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..errors import InputError
from ..runtime.snapshot import ConsumerHealth, ProcessHealth, Snapshot
from .families import FAMILIES

# Why a Kafka message can belong to no experiment.
_STRAY_CAUSES = (
    "malformed",
    "after_end",
    "tombstone",
    "unknown_experiment",
    "wrong_key",
    "wrong_kind",
    "too_large",
)


class SnapshotCollector(Collector):
    """Gives the metrics of the experiments and the process that two functions return."""

    def __init__(
        self, snapshots: Callable[[], Iterable[Snapshot]], process: Callable[[], ProcessHealth]
    ) -> None:
        self._snapshots = snapshots
        self._process = process

    def collect(self) -> Iterator[Metric]:
        snapshots = list(self._snapshots())
        for family in FAMILIES:
            kind = CounterMetricFamily if family.name.endswith("_total") else GaugeMetricFamily
            metric = kind(f"pslb_{family.name}", family.help, labels=["experiment", *family.labels])
            for snapshot in snapshots:
                for labels, value in family.samples(snapshot):
                    number = math.nan if value is None else float(value)
                    metric.add_metric([snapshot.status.experiment, *labels], number)
            yield metric
        process = self._process()
        yield GaugeMetricFamily(
            "pslb_refused_files",
            "Experiment files that could not be applied.",
            process.refused_files,
        )
        yield GaugeMetricFamily(
            "pslb_unsent_webhooks",
            "Notifications that wait to be delivered.",
            process.unsent_webhooks,
        )
        yield from _consumer_metrics(process.consumer)


def _consumer_metrics(consumer: ConsumerHealth | None) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "pslb_consumer_lag_messages",
        "Kafka messages not yet applied.",
        consumer.lag if consumer else 0,
    )
    if consumer is None:
        return
    yield GaugeMetricFamily("pslb_consumer_up", "1 while Kafka answers.", consumer.problem is None)
    yield GaugeMetricFamily(
        "pslb_consumer_readable", "0 while no message can be read.", consumer.unreadable is None
    )
    yield CounterMetricFamily(
        "pslb_consumer_skipped_messages_total", "Messages that were filtered out.", consumer.skipped
    )
    yield GaugeMetricFamily(
        "pslb_consumer_partitions", "Partitions being read.", consumer.partitions
    )
    yield CounterMetricFamily(
        "pslb_consumer_lost_messages_total", "Offsets deleted before they were read.", consumer.lost
    )
    rejected = CounterMetricFamily(
        "pslb_consumer_rejected_messages_total",
        "Messages that belong to no experiment, by cause.",
        labels=["cause"],
    )
    for cause in _STRAY_CAUSES:
        rejected.add_metric([cause], consumer.rejected.get(cause, 0))
    yield rejected


def registry(
    snapshots: Callable[[], Iterable[Snapshot]],
    process: Callable[[], ProcessHealth] = ProcessHealth,
) -> CollectorRegistry:
    """Return a registry with pslb's metrics alone, which calls both functions at each scrape."""
    collectors = CollectorRegistry(auto_describe=False)
    collectors.register(SnapshotCollector(snapshots, process))
    return collectors


@contextmanager
def serving(port: int, snapshots: Callable[[], Iterable[Snapshot]]) -> Iterator[None]:
    """Answer scrapes on the loopback address from a background thread."""
    try:
        server, _ = start_http_server(port, "127.0.0.1", registry(snapshots))
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics on port {port}: {error.strerror}. Choose another."
        ) from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
