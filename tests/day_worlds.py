"""Worlds that are told day by day, and engines that are fed their daily totals."""

from typing import NamedTuple

import numpy as np

from helpers import MONDAY
from pslb_stream import Engine, Experiment

DAY = 86_400
DAYS = np.arange(28)
WEEKEND = DAYS % 7 >= 5


class Days(NamedTuple):
    """Each day's users, the control's conversion rate, and the variant's lift over it."""

    users: np.ndarray | float
    rate: np.ndarray | float
    lift: np.ndarray | float


def steady(lift, users=50_000, rate=0.05):
    return lambda random: Days(users, rate, lift)


def small_shop(lift):
    return steady(lift, np.where(WEEKEND, 7000, 4200), np.where(WEEKEND, 0.039, 0.028))


def sale_days(ordinary_gain):
    """Three days in ten are sales, on which the variant converts 7.2% against 8%."""

    def world(random):
        sale = random.random(len(DAYS)) < 0.3
        return Days(50_000, np.where(sale, 0.08, 0.05), np.where(sale, -0.1, ordinary_gain / 0.05))

    return world


def noisy_days(correlation):
    """Each day's lift averages 0, and has a deviation of 8%."""

    def world(random):
        lifts = random.normal(0, 0.08, len(DAYS))
        for day in DAYS[1:]:
            lifts[day] = correlation * lifts[day - 1] + np.sqrt(1 - correlation**2) * lifts[day]
        return Days(50_000, 0.05, lifts)

    return world


def rare_bad_day(random):
    return Days(50_000, 0.05, np.where(random.random(len(DAYS)) < 0.05, -0.3, 0.3 / 19))


def drifting(first, last, users=50_000, rate=0.05):
    """The lift goes from `first` towards `last`, and half of the rest of the way each week."""
    return steady(last + (first - last) * 0.5 ** (DAYS / 7), users, rate)


def draw(world, seed):
    """Return the users and the conversions of a world, by day and arm."""
    random = np.random.default_rng(seed)
    users, rate, lift = (np.broadcast_to(value, len(DAYS)) for value in world(random))
    in_variant = random.binomial(users, 0.5)
    counts = np.column_stack([users - in_variant, in_variant])
    return counts, random.binomial(counts, np.column_stack([rate, rate * (1 + lift)]))


def expected(*lifts, users=25_000, rate=0.05):
    """Return the users and conversions without noise, given each variant's lift on each day."""
    conversions = users * rate * (1 + np.column_stack([0 * np.asarray(lifts[0]), *lifts]))
    return np.full(conversions.shape, users), conversions.round()


def daily_totals(counts, conversions, arms=("control", "variant"), start=MONDAY):
    return [
        {"arm": arm, "count": int(count), "sum": int(converted), "time": start + day * DAY}
        for day, rows in enumerate(zip(counts, conversions, strict=True))
        for arm, count, converted in zip(arms, *rows, strict=True)
    ]


def finished(counts, conversions, **keys):
    """Return the status of an engine that has had these days, and then no more."""
    if "duration" not in keys:
        busiest = int(counts.sum(axis=1).max())
        keys = {"epsilon": 0.001, "events_per_day": busiest, "calendar": {"cycle": "1w"}} | keys
    experiment = Experiment.from_dict({"arms": ["control", "variant"], **keys})
    engine = Engine(experiment, seed=0)
    engine.observe_totals(daily_totals(counts, conversions, experiment.names))
    engine.complete_until(MONDAY + len(counts) * DAY)
    engine.finish()
    return engine.status()
