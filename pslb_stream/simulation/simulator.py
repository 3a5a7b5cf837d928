"""Rewards drawn from a scenario, event by event."""

from collections.abc import Iterator

import numpy as np

from ..engine import Engine
from ..source import Batch
from ..support.arrays import Floats, Ints
from ..support.times import LIMIT
from .scenario import CLIP, Scenario
from .timeline import Timeline

_LARGEST_BATCH = 65_536


class Simulator:
    """A source that closes the loop: it pulls the arms that `engine` recommends.

    It ends after `limit` events, and its positions count events. `world` gives the rewards.
    """

    def __init__(self, scenario: Scenario, engine: Engine, seed: int, limit: int) -> None:
        self._engine = engine
        self._limit = limit
        self.world = RewardSampler(scenario, seed)
        self._largest_batch = _LARGEST_BATCH
        if scenario.experiment.duration is not None and scenario.almanac is not None:
            # A plan answers at the end of a period, and its run should not go on for days.
            self._largest_batch = min(max(round(scenario.almanac.usual / 2), 1024), _LARGEST_BATCH)

    def batches(self, position: int | None = None) -> Iterator[Batch]:
        engine = self._engine
        adaptive = engine.experiment.sampler == "adaptive"
        self.world.skip_to(position or 0)
        while (left := self._limit - self.world.events) > 0:
            # Short batches at first, so that little is drawn after an early decision.
            growth = self.world.events // (16 if adaptive else 4)
            size = min(max(1024, growth // 256 * 256), self._largest_batch, left)
            weights = np.array(list(engine.allocation.values()))
            arms = engine.next_arms(size)
            rewards = self.world.draw(arms)
            propensities = weights[arms] if adaptive else None
            done = self.world.events
            times = self.world.timeline.times(done - size, done)
            if times is not None and times[-1] >= LIMIT - 1:  # No engine takes such a time.
                return
            yield Batch(arms, rewards, propensities, position=done, times=times)


class RewardSampler:
    """Answers pulls with rewards. Event n's regime and noise depend only on the seed and n."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        self._random = np.random.default_rng([seed, 2])
        self.timeline = Timeline(scenario, seed)
        self.events = 0

    def skip_to(self, events: int) -> None:
        """Use up the random numbers of the events before this many."""
        while self.events < events:
            self.draw(np.zeros(min(events - self.events, _LARGEST_BATCH), np.intp))

    def draw(self, arms: Ints) -> Floats:
        """Return the rewards of the next events, which pull these arms."""
        scenario = self._scenario
        size = len(arms)
        regimes, lengths = self.timeline.pieces(self.events, self.events + size)
        self.events += size
        # Flat indices into a table by regime and arm are quicker than pairs of indices.
        places = np.asarray(arms) + np.repeat(regimes * scenario.means.shape[1], lengths)
        means = scenario.means.take(places)
        sd = scenario.world.noise_sd
        if sd is None:
            low, high = scenario.experiment.reward_range
            hits = self._random.uniform(low, high, size) < means
            ends: Floats = np.array([low, high]).take(hits.view(np.int8))
            return ends
        if not scenario.gaussian:
            lower, higher = (values.take(places) for values in scenario.two_values())
            skewed: Floats = np.where(self._random.uniform(lower, higher) < means, higher, lower)
            return skewed
        noise: Floats = self._random.standard_normal(size).clip(-CLIP, CLIP)
        noise *= sd
        noise += means
        return noise
