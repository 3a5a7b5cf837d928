"""Worlds built to fool the rules. In each, every arm but the first trails by just over epsilon."""

from functools import partial
from statistics import median

import numpy as np

from helpers import world
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.trials import run_trial

from ..report import table
from .runs import error_rate, ordinary, ours, repeat

MIXED = (1200, 2000)


def traps() -> dict[str, Scenario]:
    rare = world([(0.95, [0.4, 0.41]), (0.05, [0.8, 0.208])], MIXED, declare={"max_gap": 0.592})
    swings = world([(0.5, [0.3, 0.5]), (0.5, [0.6202, 0.38])], declare={"max_gap": 0.2402})
    detecting = {"min_length": 6000, "max_count": 2}
    faint = [(0.7, [0.5, 0.51]), (0.3, [0.56, 0.4693])]
    five = [
        (0.2, [m, m + lead])
        for m, lead in zip(
            (0.1, 0.3, 0.5, 0.9, 0.7), (0.03, 0.03, 0.03, -0.2205, 0.03), strict=True
        )
    ]
    ten = [(1 / 9, [0.4201, *row]) for row in 0.38 + 0.18 * np.eye(9)]
    starved = [(0.9, [0.3, 0.35, 0.35, 0.35]), (0.1, [0.851, 0.2, 0.2, 0.2])]
    conversions = [(0.8, [0.001, 0.0015]), (0.2, [0.006, 0.00148])]
    return {
        "a rare extreme regime": rare,
        "one regime, trailing by 1.005 ε": world(
            [(1, [0.5, 0.4799])], MIXED, declare={"max_gap": 0.0201}
        ),
        "every spell at `max_length`": swings,
        "changes too small to detect": world(
            faint, (6000,), declare=detecting | {"max_gap": 0.0907}
        ),
        "five regimes, two declared, without the learned rule": world(
            five,
            (6000,),
            paper={"detect_every": 2},
            declare=detecting | {"max_gap": 0.2205},
            rules=["betting", "psebai", "naive"],
        ),
        "conversions near 0.1%": world(
            conversions,
            (10_000,),
            epsilon=0.0005,
            declare={"max_gap": 0.00452, "mean_range": [0, 0.006]},
        ),
        "ten arms": world(ten, MIXED, declare={"max_gap": 0.18}),
        "adaptive sampler, which starves the best arm": world(
            starved, MIXED, sampler="adaptive", declare={"max_gap": 0.651}
        ),
        "features: `paper` at ε = 0.07": builtin("paper").revised(epsilon=0.07),
        "observed target, one regime": world([(1, [0.5, 0.4799])], target="observed"),
        "observed target, adaptive, fast drift": world(
            starved, (50,), target="observed", sampler="adaptive"
        ),
        "`max_length` understated twofold: rare regime": rare.revised(regimes={"max_length": 1000}),
        "`max_length` understated twofold: long spells": swings.revised(
            regimes={"max_length": 1000}
        ),
        "`max_length` understated tenfold: long spells": swings.revised(
            regimes={"max_length": 200}
        ),
    }


def under_attack() -> None:
    """Print how often the traps fool the rules that count in events."""
    rows = []
    for name, scenario in traps().items():
        good = [scenario.is_good(arm, scenario.shares) for arm in scenario.experiment.names]
        assert good == [True] + [False] * (len(good) - 1), name
        trials = repeat(ours, scenario, 1000)
        events = median(trial.events for trial in trials)
        rows.append(
            [
                name,
                error_rate(trials),
                error_rate(repeat(ordinary, scenario, 1000)),
                f"{events:,.0f}",
            ]
        )
    headings = ["world", "pslb wrong", "ordinary test wrong", "pslb's median events"]
    table("Wrong decisions at δ = 0.05 (1,000 runs)", headings, rows)


def per_regime() -> None:
    """Print how the per-regime target fares on the paper's second example."""
    rows = []
    for name, parameters, count in (
        ("as it is", {}, 300),
        ("last regime's share 0.0001", {"rare": 0.0001}, 20),
    ):
        scenario = builtin("example-2", **parameters).revised(target="per-regime")
        runs = list(in_parallel([partial(run_trial, scenario, seed) for seed in range(count)]))
        trials = [trial for trial, _ in runs]
        flagged = sum(any(regime.rare for regime in status.regimes) for _, status in runs)
        rows.append(
            [name, count, error_rate(trials), flagged, f"{median(t.events for t in trials):,.0f}"]
        )
    table(
        "The per-regime target on `example-2`",
        ["world", "runs", "wrong", "flagged as rare", "median events"],
        rows,
    )
