"""`pslb simulate --kafka`: playing the application that sends events to a running service."""

import time
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from kafka.errors import KafkaError

from pslb_stream.design import Design
from pslb_stream.design.sampler import choose
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import RewardSampler
from pslb_stream.simulation.trials import Trial, judged
from pslb_stream.support.arrays import Floats, Ints

from ..errors import InputError
from . import clients
from .clients import Outgoing
from .errors import Retry
from .partitions import PartitionReader
from .settings import KafkaSettings

_BATCH = 1000
_BATCHES_BETWEEN_POLLS = 10
# The most events that may be sent before the service has reported them.
_MOST_UNREPORTED = 50_000
_PATIENCE_SECONDS = 60


class AllocationListener:
    """Follows the service's output topic, and keeps an experiment's `latest` allocation message."""

    def __init__(self, reader: PartitionReader, scenario: Scenario) -> None:
        experiment = scenario.experiment
        weights = dict(zip(experiment.names, Design.of(experiment).weights.tolist(), strict=True))
        self.latest: dict[str, Any] = {"events": 0, "allocation": weights, "decision": None}
        self.heard_at = time.monotonic()
        self._reader = reader
        self._key = experiment.name.encode()
        reader.follow({p: reader.start_of(p, "earliest") for p in reader.partitions()})
        self.poll()
        while reader.lag:
            self.poll()

    def poll(self) -> None:
        records = chain.from_iterable(self._reader.poll().values())
        for body in (msgspec.json.decode(r.value) for r in records if r.key == self._key):
            if body["type"] == "allocation":
                self.latest = body
                self.heard_at = time.monotonic()


def play(scenario: Scenario, settings: KafkaSettings, seed: int, limit: int) -> Trial:
    """Draw arms from the published allocation and send their rewards, until the service decides."""
    try:
        settings.security.prepare()
        with ExitStack() as stack:
            reader = stack.enter_context(closing(PartitionReader(settings, settings.output_topic)))
            if not reader.partitions():
                raise InputError(
                    f"There is no topic {settings.output_topic}. Start `pslb serve --kafka` first."
                )
            sender = clients.producer(settings, batch_size=262_144)
            stack.callback(clients.close, sender)
            listener = AllocationListener(reader, scenario)
            return _send_until_decided(scenario, settings.topic, listener, sender, seed, limit)
    except (KafkaError, Retry) as error:
        raise InputError(f"Cannot use Kafka: {settings.describe(error)}") from None


def _send_until_decided(
    scenario: Scenario, topic: str, listener: AllocationListener, sender: Any, seed: int, limit: int
) -> Trial:
    name = scenario.experiment.name
    arms = scenario.experiment.names
    if listener.latest["events"] or set(listener.latest["allocation"]) != set(arms):
        raise InputError(
            f"The service's experiment {name!r} already has events, or has other arms. Use a new "
            "name."
        )
    world = RewardSampler(scenario, seed)
    random = np.random.default_rng(seed)
    while (decision := listener.latest["decision"]) is None and listener.latest["events"] < limit:
        if held := listener.latest.get("held"):
            raise InputError(f"The service holds {name!r} ({', '.join(held)}). Its page says why.")
        if time.monotonic() > listener.heard_at + _PATIENCE_SECONDS:
            raise InputError(
                f"No service reports on {name!r}. Is it serving this file and this topic?"
            )
        weights = np.array([listener.latest["allocation"][arm] for arm in arms])
        room = min(limit, listener.latest["events"] + _MOST_UNREPORTED) - world.events
        for _ in range(0, min(room, _BATCHES_BETWEEN_POLLS * _BATCH), _BATCH):
            drawn = choose(weights, random.random(min(_BATCH, limit - world.events)))
            values = map(msgspec.json.encode, _events(scenario, world, drawn, weights))
            clients.send(sender, (Outgoing(topic, value, name.encode()) for value in values))
        listener.poll()
    if decision is None:
        return judged(scenario, world.timeline, seed, world.events)
    events, rule, arm = decision["events"], decision["rule"], decision["arm"]
    return judged(scenario, world.timeline, seed, events, rule, arm)


def _events(
    scenario: Scenario, world: RewardSampler, arms: Ints, weights: Floats
) -> list[dict[str, Any]]:
    """Draw a reward for each of `arms`, and return the messages that report them."""
    times = world.timeline.times(world.events, world.events + len(arms))
    names = scenario.experiment.names
    events = [
        {
            "experiment": scenario.experiment.name,
            "arm": names[arm],
            "reward": reward,
            "propensity": float(weights[arm]),
        }
        for arm, reward in zip(arms.tolist(), world.draw(arms).tolist(), strict=True)
    ]
    if times is not None:
        for event, moment in zip(events, times.tolist(), strict=True):
            event["time"] = moment
    return events
