"""A conclusion's intervals: beside tea-tasting's on steady data, and on small, skewed samples."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.stats import ttest_ind

from helpers import MONDAY
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Engine, Experiment
from pslb_stream.status import Comparison

from ..report import table

RUNS, DAY = 1000, 86_400


class Shop(NamedTuple):
    """Each arm's users, of whom a share buy. `skew` is the deviation of a price's logarithm.

    Without it a purchase counts as 1. The variant multiplies the share of buyers by `buying`, and
    their prices by `paying`.
    """

    users: tuple[int, int]
    share: float
    skew: float | None = None
    buying: float = 1.0
    paying: float = 1.0

    @property
    def gap(self) -> float:
        price = 1 if self.skew is None else np.exp(self.skew**2 / 2)
        return self.share * price * (self.buying * self.paying - 1)

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(seed)
        arms = random.permutation(np.repeat([0, 1], self.users))
        values = 1.0 * (random.random(len(arms)) < self.share * self.buying**arms)
        if self.skew is not None:
            values *= random.lognormal(0, self.skew, len(arms)) * self.paying**arms
        return arms, values


STEADY = {
    "3% convert, +10%, 70,000 users in 14 days": (Shop((35_000, 35_000), 0.03, buying=1.1), 14),
    "the same in 10 days": (Shop((35_000, 35_000), 0.03, buying=1.1), 10),
    "the same without dates": (Shop((35_000, 35_000), 0.03, buying=1.1), 0),
    "revenue from 3% of 70,000, +15%, 14 days": (Shop((35_000, 35_000), 0.03, 1, 1.15), 14),
    "revenue from 3% of 10,000, +40%, 14 days": (Shop((5000, 5000), 0.03, 1, 1.4), 14),
}
SMALL = {
    "1% convert; 2,000 and 100 users": Shop((2000, 100), 0.01),
    "30% convert; 10 and 10": Shop((10, 10), 0.3),
    "revenue from 3%; 1,000 and 1,000": Shop((1000, 1000), 0.03, 1),
    "revenue from 3%, long-tailed; 5,000 and 500": Shop((5000, 500), 0.03, 1.5),
    "log-normal amounts; 100 and 10": Shop((100, 10), 1, 1),
    "long-tailed amounts that double; 30 and 30": Shop((30, 30), 1, 1.5, paying=2),
}


def conclude(
    shop: Shop, arms: np.ndarray, values: np.ndarray, days: int
) -> tuple[Comparison, bool]:
    """Return the comparison, and whether it ships. The range is the one a replay would infer."""
    keys = {"arms": ["control", "variant"], "epsilon": 0.001, "sampler": list(shop.users)}
    keys["reward_range"] = [0, max(values.max(), 1)]
    times = None
    if days:
        keys |= {"calendar": {"cycle": "1w"}, "events_per_day": len(arms) / days}
        times = MONDAY + np.linspace(0, days * DAY, len(arms), endpoint=False)
    engine = Engine(Experiment.from_dict(keys))
    engine.observe_many(arms, values, times=times)
    engine.finish()
    conclusion = engine.status().conclusion
    return conclusion.comparisons[0], conclusion.action == "ship"


def steady_run(name: str, seed: int) -> tuple[bool, bool, float]:
    """Return whether we ship, whether tea-tasting's test would, and the ratio of the widths."""
    import tea_tasting  # Only this study needs it.

    shop, days = STEADY[name]
    arms, values = shop.draw(seed)
    ours, ships = conclude(shop, arms, values, days)
    experiment = tea_tasting.Experiment(value=tea_tasting.Mean("value", use_t=False))
    theirs = experiment.analyze(pa.table({"variant": arms, "value": values}))["value"]
    width = theirs.effect_size_ci_upper - theirs.effect_size_ci_lower
    return ships, theirs.effect_size_ci_lower > 0, (ours.upper - ours.lower) / width


def beside_tea_tasting() -> None:
    """Print the power and the width of one look where nothing changes."""
    rows = []
    for name in STEADY:
        runs = np.array(list(in_parallel([partial(steady_run, name, s) for s in range(RUNS)])))
        ours, theirs, _ = runs.mean(axis=0)
        width = np.median(runs[:, 2])
        rows.append([name, f"{ours:.1%}", f"{theirs:.1%}", f"{ours / theirs:.2f}", f"{width:.3f}"])
    headings = ["world", "pslb ships", "z-test ships", "ratio", "median width over tea-tasting's"]
    table(f"One look at steady data ({RUNS:,} runs)", headings, rows)


def small_run(name: str, seed: int) -> tuple[bool, ...]:
    """Return whether our interval, and then Welch's, lies above or below the true difference."""
    shop = SMALL[name]
    arms, values = shop.draw(seed)
    ours, _ = conclude(shop, arms, values, days=0)
    welch = ttest_ind(values[arms == 1], values[arms == 0], equal_var=False).confidence_interval()
    return ours.lower > shop.gap, ours.upper < shop.gap, welch.low > shop.gap, welch.high < shop.gap


def small_samples() -> None:
    """Print how often each side of a 95% interval misses, which should be 2.5% of the time."""
    rows = []
    for name in SMALL:
        runs = list(in_parallel([partial(small_run, name, seed) for seed in range(RUNS)]))
        rows.append([name, *(f"{share:.1%}" for share in np.mean(runs, axis=0))])
    headings = ["control and variant", "pslb too high", "too low", "Welch too high", "too low"]
    table(f"Small samples and skewed amounts ({RUNS:,} runs)", headings, rows)
