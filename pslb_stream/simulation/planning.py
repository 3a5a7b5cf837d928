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
from ..spec.experiment import Experiment, daily_traffic, revised
from ..support.checks import MAX_EVENTS
from ..support.config import require
from .by_sums import run_by_periods, run_by_sums
from .scenario import CLIP, Scenario
from .trials import Trial

T = TypeVar("T")

# A run is given up after this many blocks, or sooner when there are many pairs of arms.
_MOST_BLOCKS, _MOST_PAIR_BLOCKS = 50_000, 3_000_000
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
    return values[rank - 1] if rank <= len(values) else None


def quick_trial(scenario: Scenario, seed: int) -> Trial:
    experiment = scenario.experiment
    design = Design.of(experiment)
    # A timeline holds every period that it has reached.
    longest = MAX_EVENTS if scenario.almanac is None else int(scenario.almanac.usual * 10**5)
    if experiment.target == "observed":
        second, best = np.sort(design.sign * scenario.shares @ scenario.means)[-2:]
        means = design.rescale(scenario.means)
        variance = (scenario.world.noise_sd or 0) ** 2 or design.span**2 * (
            means * (1 - means)
        ).max()
        rough = max(
            design.dimension * variance / (best - second + experiment.epsilon) ** 2,
            design.min_events / 100,
        )
        step = design.cell * max(1, int(rough / 8 / design.cell))
        return run_by_sums(
            scenario, Observed(design), seed, step, min(_MOST_BLOCKS * step, longest)
        )
    if "calendar" in (shares := risk_shares(design)):
        periods = max(min(_MOST_PERIODS, _MOST_PAIR_PERIODS // design.count**2), 200)
        return run_by_periods(scenario, CalendarRule(design, shares["calendar"]), seed, periods)
    blocks = max(min(_MOST_BLOCKS, _MOST_PAIR_BLOCKS // design.count**2), 200)
    rule = Betting(design, shares.get("betting", experiment.delta))
    trial = run_by_sums(scenario, rule, seed, rule.block, min(blocks * rule.block, longest))
    if "learned" not in shares:
        return trial
    learned = Learned(design, shares["learned"])
    sooner = run_by_sums(
        scenario, learned, seed, learned.window, min(trial.events, _MOST_WINDOWS * learned.window)
    )
    return trial if sooner.arm is None else sooner


def steady_world(
    experiment: Experiment, baseline: float, gap: float, noise_sd: float | None,
    per_day: float | None,
) -> Scenario:  # fmt: skip
    """One arm is `gap` ahead of the next in every regime, or a `ConfigError` says why not."""
    design = Design.of(experiment)
    # A column of H is a linear function of the features that favours one arm.
    shape = max(design.matrix.T, key=lambda column: float(np.diff(np.sort(column))[-1]))
    lead = shape.max() - shape[shape < shape.max() - 1e-9].max(initial=min(shape.min(), 0))
    means = baseline * design.has_intercept + design.sign * gap * shape / max(lead, 1e-9)
    (low, high), regimes, sd = experiment.reward_range, experiment.regimes, noise_sd or 0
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
    """As declared, or the known mean, or 5% for a rate, or the middle of the range."""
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
    """Tighter declarations to try: each one halved, or a cautious value if it is missing."""
    design, regimes = Design.of(experiment), experiment.regimes
    changes: dict[str, Any] = {}
    rules = {} if experiment.target == "observed" else risk_shares(design)
    if rules:
        cautious = float(f"{4 * (gap + experiment.epsilon):.1g}")
        changes["max_gap"] = max(regimes.max_gap / 2, gap) if regimes.max_gap else cautious
    if "calendar" in rules and design.schedule is not None and design.schedule.chains > 1:
        changes["max_length"] = experiment.calendar and experiment.calendar.period
    if rules and "calendar" not in rules and design.max_length is not None:
        low, high = regimes.mean_range or experiment.reward_range
        reach = (high - low) / 4 if regimes.mean_range else 2 * min(baseline - low, high - baseline)
        bounds = [max(low, baseline - reach - gap), min(high, baseline + reach + gap)]
        changes["mean_range"] = [float(f"{bound:.6g}") for bound in bounds]
        if design.max_length // 2 >= (design.min_length or 1):
            changes["max_length"] = design.max_length // 2
    for key, value in changes.items():
        if value != getattr(regimes, key) and (
            key != "mean_range" or low <= value[0] < value[1] <= high
        ):
            yield f"regimes.{key} = {json.dumps(value)}", revised(experiment, regimes={key: value})
    yield (
        f"epsilon = {2 * experiment.epsilon:g}",
        revised(experiment, epsilon=2 * experiment.epsilon),
    )
