"""A world with known means, and the experiment to run in it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design import Design
from ..rule_set import risk_shares
from ..spec.declarations import MAX_SLOTS
from ..spec.experiment import Experiment, daily_traffic, epsilon_of, in_events, revised
from ..support.arrays import Floats
from ..support.config import DAY, MAX_EVENTS, read_table, require, seconds
from .world import Almanac, RegimeSpec, World, as_shares

# Gaussian noise is clipped to this many standard deviations, as in the paper's runs.
CLIP = 3.0


@dataclass(frozen=True)
class Scenario:
    """A validated world, and the experiment to run in it.

    Attributes:
        means: The true means, by regime and arm.
        shares: Each regime's share of the events.
        lengths: The lengths that a spell can have, in events, or in periods under a calendar.
        length_shares: The chance of each length.
        almanac: What the calendar adds, if there is one.
    """

    experiment: Experiment
    world: World
    means: Floats
    shares: Floats
    lengths: tuple[int, ...]
    length_shares: Floats
    almanac: Almanac | None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """Read an experiment file that has a `[simulation]` table."""
        experiment = simulated(Experiment.from_dict(data))
        require(
            "simulation" in data,
            "The file has no [simulation] table to say what the true means are. "
            "`pslb init` writes an example.",
        )
        require(
            experiment.calendar is None or daily_traffic(experiment) is not None,
            "A simulation of days needs to know your traffic. Add events_per_day, or pass "
            "--events-per-day.",
        )
        world = read_table(data["simulation"], World, "simulation.")
        require(bool(world.regimes), "simulation.regimes: describe at least one regime.")
        require(
            world.first_regime is None or 0 <= world.first_regime < len(world.regimes),
            f"simulation.first_regime must be from 0 to {len(world.regimes) - 1}.",
        )
        means = np.array([_means(experiment, regime) for regime in world.regimes])
        _check_noise(experiment, world, means)
        lengths = _lengths(experiment, world)
        weights = world.length_shares or (1 / len(lengths),) * len(lengths)
        require(len(weights) == len(lengths), "simulation.length_shares: give one per length.")
        if experiment.calendar is None:
            plain = all(r.traffic == 1 and r.slots is None for r in world.regimes)
            require(
                plain and world.traffic == 1 and world.start is None,
                "simulation: start, traffic and slots need a [calendar] table.",
            )
            almanac = None
            shares = as_shares("simulation.regimes", [regime.share for regime in world.regimes])
        else:
            almanac = Almanac.of(experiment, world)
            shares = almanac.shares()
        length_shares = as_shares("simulation.length_shares", weights)
        return cls(experiment, world, means, shares, lengths, length_shares, almanac)

    @property
    def event_lengths(self) -> list[int]:
        """The spells' lengths in events, at the usual traffic."""
        each = 1 if self.almanac is None else self.almanac.usual
        return [max(round(length * each), 1) for length in self.lengths]

    @property
    def long_run_shares(self) -> Floats:
        """The regimes' weights in the long run, where a period counts for at most full_weight."""
        design = Design.of(self.experiment)
        if self.almanac is None or design.schedule is None or "calendar" not in risk_shares(design):
            return self.shares
        return self.almanac.shares(design.schedule.full_weight)

    def two_values(self) -> tuple[Floats, Floats]:
        """Return the lower and higher reward by regime and arm, where rewards have two values.

        Skewed ones have the nearer end of the range, and the value that gives them `noise_sd`.
        """
        low, high = self.experiment.reward_range
        means, sd = self.means, self.world.noise_sd
        if sd is None:
            return np.full(means.shape, low), np.full(means.shape, high)
        near = np.where(means - low <= high - means, low, high)
        far = (means + sd**2 / (means - near)).clip(low, high)
        return np.minimum(near, far), np.maximum(near, far)

    @property
    def gaussian(self) -> bool:
        """Whether rewards are their means plus clipped Gaussian noise."""
        return self.world.noise_sd is not None and not self.world.skewed

    def revised(self, **changes: Any) -> "Scenario":
        """Return the same world, with the same times, under a changed experiment."""
        return replace(self, experiment=revised(self.experiment, **changes))

    def is_good(self, arm: str, shares: Floats) -> bool:
        """Return whether `arm` is ε-best when the regimes are mixed in these shares."""
        values = (1 if self.experiment.goal == "max" else -1) * (shares @ self.means)
        shortfall = values.max() - values[self.experiment.names.index(arm)]
        return bool(shortfall <= epsilon_of(self.experiment) * (1 + 1e-9))

    def better_than(self, arm: str) -> list[str]:
        """Return the arms whose mean over all users is better than this one's, beyond rounding."""
        names = self.experiment.names
        values = (1 if self.experiment.goal == "max" else -1) * (self.shares @ self.means)
        leads = values - values[names.index(arm)]
        rounding = 1e-9 * np.abs(values).max()
        return [name for name, lead in zip(names, leads, strict=True) if lead > rounding]


def simulated(experiment: Experiment) -> Experiment:
    """Return the experiment as a world can feed it: with only the main metric, and no threshold.

    The world's means are then the shares of the values above the threshold.
    """
    return revised(experiment, metrics={}, threshold=None)


def _means(experiment: Experiment, regime: RegimeSpec) -> tuple[float, ...]:
    means, names = regime.means, experiment.names
    require(
        set(means) == set(names) if isinstance(means, dict) else len(means) == len(names),
        f"simulation.regimes: give each regime one mean for each of the {len(names)} arms.",
    )
    return tuple(means[name] for name in names) if isinstance(means, dict) else means


def _check_noise(experiment: Experiment, world: World, means: Floats) -> None:
    low, high = experiment.reward_range
    sd = world.noise_sd or 0
    require(sd >= 0, "simulation.noise_sd is negative.")
    reach = 0 if world.skewed else CLIP * sd
    require(
        low <= means.min() - reach and means.max() + reach <= high,
        f"simulation: the means, give or take {CLIP:g} times noise_sd, must lie inside "
        f"reward_range [{low:g}, {high:g}]. Widen the range, or set skewed = true.",
    )
    most = float(np.sqrt((means - low) * (high - means)).min())
    require(
        not world.skewed or 0 < sd <= most,
        f"simulation.skewed needs a noise_sd above 0 and at most {most:.3g}, the most that "
        "reward_range allows for these means.",
    )


def _lengths(experiment: Experiment, world: World) -> tuple[int, ...]:
    """Return the spells' lengths in events, or in periods under a calendar."""
    key = "simulation.lengths"
    calendar = experiment.calendar
    if world.lengths is None:
        return (50_000 if calendar is None else 1,)
    events = [in_events(experiment, length, key) for length in world.lengths]
    require(
        bool(events) and all(1 <= n <= MAX_EVENTS // 10**4 for n in events),
        f"{key}: list one or more numbers of events, from 1 to 10^11, or durations.",
    )
    if calendar is None:
        return tuple(events)
    each = (daily_traffic(experiment) or 0) * calendar.seconds / DAY
    periods = [
        seconds(length, key) / calendar.seconds if isinstance(length, str) else length / each
        for length in world.lengths
    ]
    require(
        all(abs(n - round(n)) < 1e-6 and 1 <= round(n) <= MAX_SLOTS for n in periods),
        f'{key}: under [calendar], give 1 to {MAX_SLOTS:,} whole periods, such as "3d".',
    )
    return tuple(map(round, periods))
