"""Ramps, pauses and dropped arms, timed to favour an arm that is just too far behind."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from helpers import MONDAY, experiment
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import ConfigError, Engine

from ..report import table
from .runs import rate

DAY = 86_400
RUNS = 1000
DAYS = 140
VISITORS = 4000
EPSILON = 0.01
# The times in a day at which the exposure may change.
STEPS = 2
# How far b trails in the long run, and how much better it does on a good day than on others.
BEHIND = 1.02 * EPSILON
SWING = 0.05


class SteeredWorld(NamedTuple):
    """b leads on good days, which are weekends or else two in seven at random. c is broken, or
    else a twin of b, and d is a twin of a. `share` gives the exposure from a day on."""

    keys: dict[str, object]
    share: Callable[[float], float]
    arms: str = "abc"


def ramp_and_pause(day: float) -> float:
    """Return the share of the traffic that enters on this day."""
    return 0.1 if day < 5 else 0.5 if day < 7 else 0 if day < 10.5 else 0.5 if day < 12.5 else 1


CALENDAR = {"calendar": {"cycle": "1w"}, "regimes": {"max_gap": SWING}, "baseline": 0.3}
WORLDS = {
    "calendar: two ramps at weekends, a pause on weekdays, a broken arm dropped": SteeredWorld(
        CALENDAR, ramp_and_pause
    ),
    "calendar: all the traffic at weekends, and a tenth on weekdays": SteeredWorld(
        CALENDAR, lambda day: 1 if day % 7 >= 5 else 0.1
    ),
    "calendar: paused on the weekdays of every second week": SteeredWorld(
        CALENDAR, lambda day: float(day % 14 >= 5)
    ),
    "calendar: of four arms, the one that trails after a week is dropped": SteeredWorld(
        CALENDAR, ramp_and_pause, "abcd"
    ),
    "betting: those ramps, that pause and that drop": SteeredWorld(
        {"regimes": {"max_length": VISITORS, "max_gap": SWING}}, ramp_and_pause
    ),
    "observed: likewise, with the same gap every day": SteeredWorld(
        {"target": "observed"}, ramp_and_pause
    ),
}


def run(name: str, seed: int) -> tuple[bool, bool]:
    """Return whether it decided, and whether for an arm that is too far behind the control."""
    world, random = WORLDS[name], np.random.default_rng(seed)
    keys = {"arms": list(world.arms), "epsilon": EPSILON, "events_per_day": VISITORS}
    engine = Engine(experiment(**keys | world.keys), seed)
    swing = 0 if "target" in world.keys else SWING
    for week in range(0, DAYS, 7):
        starts = week + np.arange(7 * STEPS) / STEPS
        shares = list(map(world.share, starts))
        for start, share in zip(starts, shares, strict=True):
            engine.set_exposure(share, MONDAY + DAY * start)
        sizes = random.binomial(VISITORS // STEPS, shares)
        days = np.sort(np.repeat(starts, sizes) + random.random(sizes.sum()) / STEPS)
        good = np.arange(7) >= 5 if "calendar" in world.keys else random.random(7) < 2 / 7
        b = 0.3 - BEHIND + swing * (good - 2 / 7)
        c = 0 * b + 0.3 - SWING if len(world.arms) == 3 else b
        means, arms = np.array([0 * b + 0.3, b, c, 0 * b + 0.3]), engine.next_arms(len(days))
        rewards = random.random(len(days)) < means[arms, (days - week).astype(int)]
        engine.observe_many(arms, rewards, None, MONDAY + DAY * days)
        if engine.decision is not None:
            return True, engine.decision.arm in "bc"
        if not week:
            others = engine.status().arms[1:]
            with suppress(ConfigError):
                engine.drop_arm(min(others, key=lambda arm: arm.mean).name)
    return False, False


def changes() -> None:
    """Print how often each world decides, and how often wrongly."""
    rows = []
    for name in WORLDS:
        found = np.array(list(in_parallel([partial(run, name, seed) for seed in range(RUNS)])))
        rows.append([name, int(found[:, 0].sum()), rate(int(found[:, 1].sum()), RUNS)])
    headings = ["world", "decided in 20 weeks", "wrong"]
    table("Changes under way at δ = 0.05 (1,000 runs)", headings, rows)
