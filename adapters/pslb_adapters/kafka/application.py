"""The simulator as the application on the other side of Kafka."""

import time
from contextlib import ExitStack, closing
from typing import Any

import msgspec
import numpy as np
from kafka.errors import KafkaError

from pslb_stream.design import Design
from pslb_stream.design.sampler import choose
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import RewardSampler
from pslb_stream.simulation.trials import Trial, judged

from ..errors import InputError
from . import clients
from .errors import Retry
from .partitions import PartitionReader
from .settings import KafkaSettings

_BATCH = 1000
# The most events that may be sent before the service has reported them.
_WINDOW = 50_000
_PATIENCE_SECONDS = 60


class Listener:
    """Keeps an experiment's latest allocation message."""

    def __init__(self, reader: PartitionReader, scenario: Scenario) -> None:
        experiment = scenario.experiment
        weights = dict(zip(experiment.names, Design.of(experiment).weights.tolist(), strict=True))
        self.latest: dict[str, Any] = {"events": 0, "allocation": weights, "decision": None}
        self.heard_at = time.monotonic()
        self._reader, self._key = reader, experiment.name.encode()
        reader.follow({p: reader.start_of(p, "earliest") for p in reader.partitions()})
        self.listen()
        while reader.lag:
            self.listen()

    def listen(self) -> None:
        for records in self._reader.poll().values():
            for record in records:
                if (
                    record.key == self._key
                    and (body := msgspec.json.decode(record.value))["type"] == "allocation"
                ):
                    self.latest, self.heard_at = body, time.monotonic()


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
            return _play(scenario, settings, Listener(reader, scenario), sender, seed, limit)
    except (KafkaError, Retry) as error:
        raise InputError(f"Cannot use Kafka: {settings.describe(error)}") from None


def _play(
    scenario: Scenario,
    settings: KafkaSettings,
    listener: Listener,
    sender: Any,
    seed: int,
    limit: int,
) -> Trial:
    name, names = scenario.experiment.name, scenario.experiment.names
    if listener.latest["events"] or set(listener.latest["allocation"]) != set(names):
        raise InputError(
            f"The service's experiment {name!r} already has events, or has other arms. Use a new "
            "name."
        )
    world, random = RewardSampler(scenario, seed), np.random.default_rng(seed)
    while (decision := listener.latest["decision"]) is None and listener.latest["events"] < limit:
        if held := listener.latest.get("held"):
            raise InputError(f"The service holds {name!r} ({', '.join(held)}). Its page says why.")
        if time.monotonic() > listener.heard_at + _PATIENCE_SECONDS:
            raise InputError(
                f"No service reports on {name!r}. Is it serving this file and this topic?"
            )
        room = min(limit, listener.latest["events"] + _WINDOW) - world.events
        for _ in range(0, min(room, 10 * _BATCH), _BATCH):
            weights = np.array([listener.latest["allocation"][arm] for arm in names])
            arms = choose(weights, random.random(min(_BATCH, limit - world.events)))
            times = world.timeline.times(world.events, world.events + len(arms))
            events = [
                {
                    "experiment": name,
                    "arm": names[arm],
                    "reward": reward,
                    "propensity": float(weights[arm]),
                }
                for arm, reward in zip(arms.tolist(), world.draw(arms).tolist(), strict=True)
            ]
            for event, moment in zip(events, () if times is None else times.tolist(), strict=False):
                event["time"] = moment
            clients.send(
                sender,
                (
                    clients.Outgoing(settings.topic, msgspec.json.encode(e), name.encode())
                    for e in events
                ),
            )
        listener.listen()
    if decision is None:
        return judged(scenario, world.timeline, seed, world.events)
    outcome = (decision[key] for key in ("events", "rule", "arm"))
    return judged(scenario, world.timeline, seed, *outcome)
