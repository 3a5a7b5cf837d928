"""Prometheus metrics, rendered from snapshots at each scrape so that no series goes stale."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..errors import InputError
from ..runtime.snapshot import ConsumerHealth, ProcessHealth, Snapshot
from .families import FAMILIES

FEED_CAUSES = (
    "malformed",
    "tombstone",
    "unknown_experiment",
    "wrong_key",
    "wrong_kind",
    "too_large",
)
NAN = float("nan")


class Metrics(Collector):
    def __init__(
        self, snapshots: Callable[[], Iterable[Snapshot]], process: Callable[[], ProcessHealth]
    ) -> None:
        self._snapshots, self._process = snapshots, process

    def collect(self) -> Iterator[Metric]:
        snapshots = list(self._snapshots())
        for name, text, labels, samples in FAMILIES:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"pslb_{name}", text, labels=["experiment", *labels])
            for snapshot in snapshots:
                for values, value in samples(snapshot):
                    number = NAN if value is None else float(value)
                    family.add_metric([snapshot.status.experiment, *values], number)
            yield family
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
        yield from _feed_metrics(process.feed)


def _feed_metrics(feed: ConsumerHealth | None) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "pslb_consumer_lag_messages", "Kafka messages not yet applied.", feed.lag if feed else 0
    )
    if feed is None:
        return
    yield GaugeMetricFamily("pslb_consumer_up", "1 while Kafka answers.", feed.problem is None)
    yield GaugeMetricFamily(
        "pslb_consumer_readable", "0 while no message can be read.", feed.unreadable is None
    )
    yield CounterMetricFamily(
        "pslb_consumer_skipped_messages_total", "Messages that were filtered out.", feed.skipped
    )
    yield GaugeMetricFamily("pslb_consumer_partitions", "Partitions being read.", feed.partitions)
    yield CounterMetricFamily(
        "pslb_consumer_lost_messages_total", "Offsets deleted before they were read.", feed.lost
    )
    rejected = CounterMetricFamily(
        "pslb_consumer_rejected_messages_total",
        "Messages that belong to no experiment, by cause.",
        labels=["cause"],
    )
    for cause in FEED_CAUSES:
        rejected.add_metric([cause], feed.rejected.get(cause, 0))
    yield rejected


def registry(
    snapshots: Callable[[], Iterable[Snapshot]],
    process: Callable[[], ProcessHealth] = ProcessHealth,
) -> CollectorRegistry:
    collectors = CollectorRegistry(auto_describe=False)
    collectors.register(Metrics(snapshots, process))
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
