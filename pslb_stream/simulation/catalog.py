"""The built-in scenarios. Each is an experiment file in the form of a dictionary."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..support.arrays import Floats
from ..support.config import require, suggest
from ..support.times import WEEKDAYS
from .scenario import Scenario


def paper_epsilon(k: int) -> float:
    """Return the k-th of the paper's twelve tolerances, for k from 1 to 12."""
    return 0.03 * 1.35**k


def _linear(name: str, arms: Floats, thetas: Floats, shares: list[float]) -> dict[str, Any]:
    """Return a world of linear rewards, with the spells and noise of the paper's runs.

    `thetas` has each regime's coefficients, and `arms` each arm's features.
    """
    return {
        "name": name,
        "arms": {f"x{i + 1}": vector for i, vector in enumerate(arms.tolist())},
        "epsilon": paper_epsilon(1),
        "reward_range": [-2, 2],
        "regimes": {
            "min_length": 30_000,
            "max_length": 50_000,
            "max_count": len(thetas),
            "mean_range": [-1, 1],
        },
        "paper": {"max_noise": 1},
        "simulation": {
            "regimes": [
                {"share": share, "means": means}
                for share, means in zip(shares, (thetas @ arms.T).tolist(), strict=True)
            ],
            "lengths": [30_000, 50_000],
            "length_shares": [0.8, 0.2],
            "noise_sd": 1 / 3,
        },
    }


def _dimension(d: float, least: int) -> int:
    require(d in range(least, 17), f"The parameter d must be a whole number from {least} to 16.")
    return int(d)


def example_1(d: float = 3, phi: float = math.pi / 8) -> dict[str, Any]:
    """Example 1: each rival of the first arm is slightly better in one regime."""
    require(0 < phi < math.pi / 4, "The parameter phi must lie between 0 and pi/4.")
    axes = np.eye(_dimension(d, 2))
    tilted = [
        math.cos(phi) * axes[0] + sign * math.sin(phi) * axis
        for axis in axes[1:]
        for sign in (1, -1)
    ]
    arms = np.vstack([axes, tilted[::2]])
    return _linear("example-1", arms, np.array(tilted), [1 / len(tilted)] * len(tilted))


def example_2(
    d: float = 3, a: float = 0.4, b: float = 0.9, p: float = 0.2, rare: float | None = None
) -> dict[str, Any]:
    """Example 2: the first arm is best in the long run, and loses in all regimes but one.

    Every other regime has the share `p`, or `rare` for the last one.
    """
    axes = np.eye(_dimension(d, 3))
    require(0 < a < b <= 1, "The parameters must satisfy 0 < a < b <= 1.")
    thetas = b * (1 - axes)
    thetas[0] = 0
    thetas[:, 0] = a
    shares = [p] * (len(axes) - 2) + [p if rare is None else rare]
    data = _linear("example-2", axes, thetas, [1 - sum(shares), *shares])
    data["regimes"]["rare_share"] = 0.15
    return data | {"epsilon": 0.1}


def paper() -> dict[str, Any]:
    """The instance behind the paper's figures."""
    return example_1(d=2) | {"name": "paper"}


def shop() -> dict[str, Any]:
    """The variant converts better on ordinary days and worse on sale days."""
    return {
        "name": "shop",
        "arms": ["control", "variant"],
        "epsilon": 0.002,
        "events_per_day": 50_000,
        "calendar": {"period": "1d"},
        "regimes": {"max_length": "1d", "max_gap": 0.02, "mean_range": [0, 0.15]},
        "simulation": {
            "regimes": [
                {"share": 0.7, "means": [0.050, 0.062]},
                {"share": 0.3, "means": [0.080, 0.072]},
            ],
        },
    }


def _week(weekday: dict[str, Any], weekend: dict[str, Any]) -> dict[str, Any]:
    """Return the tables of a world in which every week is the same."""
    regimes = [
        {"share": 1, "slots": list(WEEKDAYS[:5]), **weekday},
        {"share": 1, "slots": list(WEEKDAYS[5:]), **weekend},
    ]
    return {"calendar": {"period": "1d", "cycle": "1w"}, "simulation": {"regimes": regimes}}


def weekly() -> dict[str, Any]:
    """The shop, with its sale-day rates on every Saturday and Sunday."""
    week = _week({"means": [0.050, 0.062]}, {"means": [0.080, 0.072]})
    regimes = {"max_gap": 0.02, "mean_range": [0, 0.15]}
    return shop() | week | {"name": "weekly", "regimes": regimes}


def small_shop() -> dict[str, Any]:
    """5,000 visitors on an average day, more and keener at weekends. The variant adds 10%."""
    return {
        "name": "small-shop",
        "arms": ["control", "variant"],
        "epsilon": 0.001,
        "events_per_day": 7000,
        "regimes": {"max_gap": 0.01, "mean_range": [0, 0.06]},
        **_week({"means": [0.028, 0.0308], "traffic": 0.6}, {"means": [0.039, 0.0429]}),
    }


def flat() -> dict[str, Any]:
    """Nothing ever changes, so the observed question is the only one."""
    return {
        "name": "flat",
        "arms": ["control", "variant"],
        "epsilon": 0.002,
        "target": "observed",
        "events_per_day": 50_000,
        "simulation": {"regimes": [{"share": 1, "means": [0.050, 0.055]}]},
    }


CATALOG: dict[str, Callable[..., dict[str, Any]]] = {
    "paper": paper,
    "example-1": example_1,
    "example-2": example_2,
    "shop": shop,
    "weekly": weekly,
    "small-shop": small_shop,
    "flat": flat,
}


def describe(name: str, parameters: Mapping[str, float]) -> dict[str, Any]:
    """Return a built-in scenario's experiment file, or raise a `ConfigError`."""
    require(name in CATALOG, f"Unknown scenario {name!r}. {suggest(name, CATALOG)}")
    known = list(inspect.signature(CATALOG[name]).parameters)
    for key in parameters:
        remedy = suggest(key, known) if known else "It takes none."
        require(key in known, f"The {name} scenario has no parameter {key!r}. {remedy}")
    return CATALOG[name](**parameters)


def builtin(name: str, **parameters: float) -> Scenario:
    """Return a built-in scenario, ready to run."""
    return Scenario.from_dict(describe(name, parameters))
