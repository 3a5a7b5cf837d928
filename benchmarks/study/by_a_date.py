"""The conclusion and the planned answer, beside the z-test and an ordinary sequential test."""

from functools import partial
from typing import NamedTuple

import numpy as np

import day_worlds as w
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream.simulation.ordinary import sequential_radius

from ..report import table
from .runs import rate

RUNS = 1000
WORLDS = {
    "no effect, `small-shop`'s traffic": w.small_shop(0),
    "`small-shop`": w.small_shop(0.1),
    "8,000 a day at 3%, +10%": w.steady(0.1, 8000, 0.03),
    "`shop`": w.sale_days(0.012),
    "30% sale days, no net effect": w.sale_days(0.008 * 0.3 / 0.7),
    "no net effect; each day's lift has a deviation of 8%": w.noisy_days(0),
    "the same, with a correlation of 0.6": w.noisy_days(0.6),
    "no net effect; one day in 20 at -30%": w.rare_bad_day,
    "+15% fading to -2%, halving weekly": w.drifting(0.15, -0.02),
    "+28% fading likewise, 5,000 a day at 3%": w.drifting(0.28, -0.02, 5000, 0.03),
    "-12% growing to +15%": w.drifting(-0.12, 0.15),
}


class Ships(NamedTuple):
    """Whether each method shipped the variant in one run, and the days that the plan took."""

    z_test_14: bool
    one_look_14: bool
    z_test_28: bool
    sequential: bool
    planned: bool
    days: float


def gaps_so_far(counts, conversions):
    """Return the variant's lead after each day, with its variance and the users behind it."""
    counts, conversions = counts.cumsum(axis=0), conversions.cumsum(axis=0)
    rates = conversions / counts
    return rates[:, 1] - rates[:, 0], (rates * (1 - rates) / counts).sum(axis=1), counts.sum(axis=1)


def run(name: str, seed: int) -> Ships:
    counts, conversions = w.draw(WORLDS[name], seed)
    gaps, variances, users = gaps_so_far(counts, conversions)
    z_ships = gaps > 1.96 * np.sqrt(variances)
    fired = np.flatnonzero(np.abs(gaps) > sequential_radius(variances, users, 0.05))
    planned = w.finished(counts, conversions, duration="4w")
    return Ships(
        z_test_14=z_ships[13],
        one_look_14=w.finished(counts[:14], conversions[:14]).conclusion.action == "ship",
        z_test_28=z_ships[27],
        sequential=bool(len(fired) and gaps[fired[0]] > 0),
        planned=planned.conclusion.action == "ship",
        days=planned.plan.done,
    )


def worlds() -> None:
    """Print how often each method ships, in worlds with and without a lasting gain."""
    rows = []
    for name in WORLDS:
        runs = list(in_parallel([partial(run, name, seed) for seed in range(RUNS)]))
        *shares, days = np.mean(runs, axis=0)
        rows.append([name, *(f"{share:.1%}" for share in shares), f"{days:.1f}"])
    headings = ["z-test, day 14", "one look, day 14", "z-test, day 28", "sequential test"]
    table(
        f"Share of {RUNS:,} runs that ship",
        ["world", *headings, '`duration = "4w"`', "its mean days"],
        rows,
    )


def ended_on_a_good_day(seed: int) -> tuple[bool, bool]:
    """Return whether a test without an effect ships, if it is ended on any day that it would.

    The first has no duration, so its conclusion takes that day for the planned end.
    """
    counts, conversions = w.draw(w.small_shop(0), seed)
    gaps, variances, _ = gaps_so_far(counts, conversions)
    hopeful = np.flatnonzero(gaps > 1.5 * np.sqrt(variances)) + 1

    def ships_some_day(**keys: str) -> bool:
        statuses = (w.finished(counts[:days], conversions[:days], **keys) for days in hopeful)
        return any(status.conclusion.action == "ship" for status in statuses)

    return ships_some_day(), ships_some_day(duration="4w")


def early_ends() -> None:
    """Print what it costs to look at the conclusion every day, and stop when it says to ship."""
    ships = np.sum(
        list(in_parallel([partial(ended_on_a_good_day, s) for s in range(RUNS)])), axis=0
    )
    rows = zip(("none", '`"4w"`'), (rate(int(count), RUNS) for count in ships), strict=True)
    table(
        f"Ending on the first day that it would ship ({RUNS:,} runs)", ["duration", "ships"], rows
    )
