"""How long an experiment will take, and which declaration would shorten it most."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np

from ..design import Design
from ..rule_set import risk_shares
from ..rules.betting import Betting
from ..rules.calendar import CalendarRule
from ..rules.learned import Learned
from ..rules.observed import Observed
from ..spec.experiment import Experiment, daily_traffic, epsilon_of, revised
from ..support.config import MAX_EVENTS, require
from .by_sums import run_by_periods, run_by_sums
from .scenario import CLIP, Scenario
from .trials import Trial

T = TypeVar("T")

# A run is given up after this many blocks, or sooner when there are many pairs of arms.
_MOST_BLOCKS, _MOST_PAIR_BLOCKS = 50_000, 3_000_000
# The same for the learned rule's windows, and for the calendar rule's periods.
_MOST_WINDOWS = 2000
_MOST_PERIODS, _MOST_PAIR_PERIODS = 1500, 50_000


class Forecast(msgspec.Struct, frozen=True):
    """The wait for a decision in half and in nine tenths of the runs.

    Events of None mean beyond `limit`. Days are None then too, or if the traffic is unknown.
    """

    median_events: int | None
    slow_events: int | None
    limit: int
    median_days: float | None
    slow_days: float | None


def forecast(scenario: Scenario, trials: int, seed: int, per_day: float | None) -> Forecast:
    """Simulate the rule that decides in practice: observed, calendar, or betting and learned."""
    runs = [quick_trial(scenario, seed + trial) for trial in range(trials)]
    decided = [run for run in runs if run.arm is not None]
    events = sorted(run.events for run in decided)
    days = sorted(run.days or run.events / per_day for run in decided) if per_day else []
    half, most = (math.ceil(part * trials) for part in (0.5, 0.9))
    limit = max(run.events for run in runs)
    return Forecast(
        _nth(events, half), _nth(events, most), limit, _nth(days, half), _nth(days, most)
    )


def _nth(values: Sequence[T], rank: int) -> T | None:
    """Return the value of this rank, or None if it falls among the runs that were given up."""
    return values[rank - 1] if rank <= len(values) else None


def quick_trial(scenario: Scenario, seed: int) -> Trial:
    """Run the rules that decide in practice by sums, and give up if they take too long."""
    design = Design.of(scenario.experiment)
    # A timeline holds every period that it has reached.
    longest = MAX_EVENTS if scenario.almanac is None else int(scenario.almanac.usual * 10**5)
    if scenario.experiment.target == "observed":
        step = _observed_step(scenario, design)
        limit = min(_MOST_BLOCKS * step, longest)
        return run_by_sums(scenario, Observed(design), seed, step, limit)
    shares = risk_shares(design)
    if "calendar" in shares:
        periods = max(min(_MOST_PERIODS, _MOST_PAIR_PERIODS // design.count**2), 200)
        return run_by_periods(scenario, CalendarRule(design, shares["calendar"]), seed, periods)
    blocks = max(min(_MOST_BLOCKS, _MOST_PAIR_BLOCKS // design.count**2), 200)
    rule = Betting(design, shares.get("betting", scenario.experiment.delta))
    trial = run_by_sums(scenario, rule, seed, rule.block, min(blocks * rule.block, longest))
    if "learned" not in shares:
        return trial
    learned = Learned(design, shares["learned"])
    limit = min(trial.events, _MOST_WINDOWS * learned.window)
    sooner = run_by_sums(scenario, learned, seed, learned.window, limit)
    return trial if sooner.arm is None else sooner


def _observed_step(scenario: Scenario, design: Design) -> int:
    """Return a block of whole cells that is short beside the observed rule's likely wait."""
    second, best = np.sort(design.sign * scenario.shares @ scenario.means)[-2:]
    means = design.rescale(scenario.means)
    two_valued = design.span**2 * (means * (1 - means)).max()
    variance = (scenario.world.noise_sd or 0) ** 2 or two_valued
    margin = best - second + epsilon_of(scenario.experiment)
    rough_wait = max(design.dimension * variance / margin**2, design.min_events / 100)
    return design.cell * max(1, int(rough_wait / 8 / design.cell))


def steady_world(
    experiment: Experiment,
    baseline: float,
    gap: float,
    noise_sd: float | None,
    per_day: float | None,
) -> Scenario:
    """Return a world in which one arm is always `gap` ahead of the next, which is at `baseline`.

    Raises a `ConfigError` if the experiment's declarations rule such a world out.
    """
    design = Design.of(experiment)
    # A column of H is a linear function of the features that favours one arm.
    shape = max(design.matrix.T, key=lambda column: float(np.diff(np.sort(column))[-1]))
    lead = shape.max() - shape[shape < shape.max() - 1e-9].max(initial=min(shape.min(), 0))
    level = baseline if design.has_intercept else 0.0
    means = level + design.sign * gap * shape / max(lead, 1e-9)
    regimes = experiment.regimes
    sd = noise_sd or 0
    low, high = experiment.reward_range
    least, most = regimes.mean_range or (low, high)
    require(
        least <= means.min() and means.max() <= most,
        f"A lead of {gap:g} over a baseline of {baseline:g} leaves "
        f"{'regimes.mean_range' if regimes.mean_range else 'reward_range'} [{least:g}, {most:g}]. "
        "Widen it, or try other --gaps.",
    )
    require(
        np.ptp(means) <= (regimes.max_gap or np.inf) * (1 + 1e-9),
        f"A lead of {gap:g} is more than regimes.max_gap allows. Raise it, or try other --gaps.",
    )
    widest = float(np.sqrt((means - low) * (high - means)).min())
    require(
        sd <= widest,
        f"--noise-sd {sd:g} is impossible: rewards inside reward_range [{low:g}, {high:g}] that "
        f"average {baseline:g} have a standard deviation of at most {widest:.3g}. Widen the range.",
    )
    world: dict[str, Any] = {
        "regimes": [{"share": 1, "means": means}],
        "noise_sd": noise_sd,
        "skewed": bool(means.min() - CLIP * sd < low or means.max() + CLIP * sd > high),
    }
    if experiment.calendar is None:
        world["lengths"] = [10**11]
    else:
        world["traffic"] = (per_day or 0) / (daily_traffic(experiment) or 1)
    return Scenario.from_dict(experiment.to_dict() | {"simulation": world})


def default_baseline(experiment: Experiment, known: Scenario | None) -> float:
    """Return the declared baseline, or a scenario's, or 5% for a rate, or the range's middle."""
    low, high = experiment.regimes.mean_range or experiment.reward_range
    if experiment.baseline is not None:
        return experiment.baseline
    if known is not None:
        return min(max(float(f"{(known.shares @ known.means).mean():.3g}"), low), high)
    if experiment.regimes.mean_range is None and experiment.reward_range == (0, 1):
        return 0.05
    return (low + high) / 2


def alternatives(
    experiment: Experiment, baseline: float, gap: float
) -> Iterator[tuple[str, Experiment]]:
    """Yield changes that would shorten the wait, each as a line of TOML and as an experiment."""
    for key, value in _tighter_regimes(experiment, baseline, gap).items():
        if value != getattr(experiment.regimes, key):
            yield f"regimes.{key} = {json.dumps(value)}", revised(experiment, regimes={key: value})
    epsilon = 2 * epsilon_of(experiment)
    yield f"epsilon = {epsilon:g}", revised(experiment, epsilon=epsilon)


def _tighter_regimes(experiment: Experiment, baseline: float, gap: float) -> dict[str, Any]:
    """Return each key of `[regimes]` that the rules use: halved, or cautious if it is missing."""
    design, regimes = Design.of(experiment), experiment.regimes
    rules = {} if experiment.target == "observed" else risk_shares(design)
    if not rules:
        return {}
    cautious = float(f"{4 * (gap + epsilon_of(experiment)):.1g}")
    changes: dict[str, Any] = {
        "max_gap": max(regimes.max_gap / 2, gap) if regimes.max_gap else cautious
    }
    if "calendar" in rules:
        if experiment.calendar and design.schedule and design.schedule.chains > 1:
            changes["max_length"] = experiment.calendar.period
    elif design.max_length is not None:
        low, high = regimes.mean_range or experiment.reward_range
        reach = (high - low) / 4 if regimes.mean_range else 2 * min(baseline - low, high - baseline)
        least = float(f"{max(low, baseline - reach - gap):.6g}")
        most = float(f"{min(high, baseline + reach + gap):.6g}")
        if low <= least < most <= high:
            changes["mean_range"] = [least, most]
        if design.max_length // 2 >= (design.min_length or 1):
            changes["max_length"] = design.max_length // 2
    return changes
