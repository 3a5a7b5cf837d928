"""The calendar rule: how soon it decides, worlds built to fool it, and its warnings."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median, quantiles

import numpy as np

from helpers import MONDAY, calendar_world, codes, in_arrival_order
from pslb_adapters.tasks.parallel import in_parallel
from pslb_stream import Batch, Engine
from pslb_stream.findings import HOLDS
from pslb_stream.rules.calendar import CalendarRule
from pslb_stream.simulation.catalog import builtin
from pslb_stream.simulation.ordinary import run_ordinary, run_t_test
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import Simulator
from pslb_stream.spec.experiment import revised
from pslb_stream.stats.tallies import bin_numbers, tally

from ..report import table
from .runs import error_rate, ordinary, ours, rate, repeat

RUNS, DAY, LONGEST = 1000, 86_400, 10**8
WEEKDAYS, WEEKEND = list(range(5)), [5, 6]
LATE = "a's conversions up to 12 hours late"


def canary(means: list[list[float]]) -> Scenario:
    """Return a canary with these rates of slow requests, by night and by day.

    The busiest hour has 20,000 requests.
    """
    regimes = [
        {"share": 1, "means": means[0], "slots": [*range(8), *range(20, 24)], "traffic": 0.3},
        {"share": 1, "means": means[1], "slots": list(range(8, 20))},
    ]
    keys = {"goal": "min", "epsilon": 0.002, "baseline": 0.02, "events_per_day": 480_000}
    return calendar_world(regimes, 0.01, calendar={"period": "1h", "cycle": "1d"}, **keys)


def days_to_decide() -> None:
    """Print how many days the built-in worlds and two canaries take."""
    cases = {
        **{f"`{name}`": builtin(name) for name in ("shop", "weekly", "small-shop")},
        "`shop` with `--rules betting`": builtin("shop").revised(rules="betting"),
        "a canary that is slower by day": canary([[0.010, 0.010], [0.020, 0.025]]),
        "a canary that is no different": canary([[0.010, 0.010], [0.020, 0.020]]),
    }
    rows = []
    for name, scenario in cases.items():
        trials = repeat(ours, scenario, 400)
        days = [trial.days for trial in trials]
        figures = (f"{value:.3g}" for value in (median(days), quantiles(days, n=10)[-1]))
        baseline = error_rate(repeat(ordinary, scenario, 400))
        rows.append([name, *figures, error_rate(trials), baseline])
    headings = ["world", "median days", "9 runs in 10", "wrong", "ordinary test wrong"]
    table("Days to a decision (400 runs)", headings, rows)


def lasting(days: int, declared: int) -> Scenario:
    """Return a world whose regimes last this many `days`, with a `declared` longest one."""
    regimes = [{"share": 0.8, "means": [0.3, 0.36]}, {"share": 0.2, "means": [0.6405, 0.3]}]
    world = calendar_world(regimes, 0.3405, lengths=[f"{days}d"])
    return world.revised(regimes={"max_length": f"{declared}d"})


def sales(**keys: object) -> Scenario:
    """Return a world with sale days, in which a is the better arm per event and b per day."""
    regimes = [
        {"share": 0.8, "means": [0.3, 0.36], "traffic": 1 / 3},
        {"share": 0.2, "means": [0.5269, 0.4]},
    ]
    return calendar_world(regimes, 0.1269, events_per_day=6000, **keys)


def traps() -> dict[str, Scenario]:
    """Return worlds in which every arm but the first trails by just over epsilon."""
    rare = [{"share": 0.9, "means": [0.3, 0.34]}, {"share": 0.1, "means": [0.861, 0.3]}]
    week = [
        {"share": 1, "means": [0.3, 0.36], "slots": WEEKDAYS},
        {"share": 0.5, "means": [0.3, 0.36], "slots": WEEKEND},
        {"share": 0.5, "means": [0.8007, 0.3], "slots": WEEKEND},
    ]
    huge = [rare[0], rare[1] | {"traffic": 3}]
    ten = [{"share": 1 / 9, "means": [0.4201, *row]} for row in 0.38 + 0.18 * np.eye(9)]
    steady = [{"share": 1, "means": [0.3, 0.2799]}]
    return {
        "a rare worst day": calendar_world(rare, 0.561),
        "a start on Monday, and bad weekends": calendar_world(
            week, 0.5007, calendar={"cycle": "1w"}
        ),
        "sale days with three times the traffic": sales(),
        "a worst day at three times `full_weight`": calendar_world(huge, 0.561),
        "three-day persistence, declared": lasting(3, 3),
        "ten arms": calendar_world(ten, 0.18),
        LATE: calendar_world(rare, 0.561),
        "only noise, with 200 events a day": calendar_world(steady, 0.0201, events_per_day=200),
    }


def stream(scenario: Scenario, seed: int, late: bool) -> Iterator[Batch]:
    """Return the scenario's batches. If `late`, a's conversions arrive up to half a day late."""
    batches = Simulator(scenario, Engine(scenario.experiment, seed), seed, LONGEST).batches()
    if not late:
        return batches
    random = np.random.default_rng([seed, 9])
    return in_arrival_order(
        batches, lambda b: (b.arms == 0) * b.rewards * random.uniform(0, DAY / 2, len(b.arms))
    )


def ordinary_on_late_events(scenario: Scenario, seed: int):
    """Run an ordinary sequential test on the events in their order of arrival."""

    def blocks() -> Iterator[np.ndarray]:
        for batch in stream(scenario, seed, late=True):
            size = len(batch.arms) // 256 * 256
            bins = bin_numbers(batch.arms[:size], 256, 2)
            yield tally(bins, batch.rewards[:size], size // 256, 2)

    return run_ordinary(scenario, seed, LONGEST, blocks())


def attack(scenario: Scenario, late: bool, seed: int) -> tuple[bool, bool, float]:
    """Run once, and return whether the decision is wrong, whether an engine with no `max_gap`
    settles a wrong gap, and the days taken."""
    experiment = revised(scenario.experiment, accept_warnings=HOLDS)  # The rule gets no help.
    engines = [bounded := Engine(experiment)]
    if len(experiment.arms) == 2:  # With many arms, a second engine would take too long.
        engines.append(Engine(revised(experiment, regimes={"max_gap": None})))
    for batch in stream(scenario, seed, late):
        for engine in engines:
            engine.observe_many(batch.arms, batch.rewards, times=batch.times)
        if decision := bounded.decision:
            break
    deficits = (scenario.means.max(axis=1, keepdims=True) - scenario.means).max(axis=0)
    rule = engines[-1]._rule_set.get(CalendarRule)
    claimed = any(rule.settled_gap(arm) >= deficits[arm] - 1e-9 for arm in range(1, len(deficits)))
    days = (np.datetime64(decision.time[:10], "s").astype(int) - MONDAY) / DAY
    return decision.arm != "a", claimed, days


def under_attack() -> None:
    """Print how often the traps fool the calendar rule."""
    rows = []
    for name, scenario in traps().items():
        good = [
            scenario.is_good(arm, scenario.long_run_shares) for arm in scenario.experiment.names
        ]
        assert good == [True] + [False] * (len(good) - 1), name
        jobs = [partial(attack, scenario, name == LATE, seed) for seed in range(RUNS)]
        wrong, claimed, days = zip(*in_parallel(jobs), strict=True)
        sequential = repeat(ordinary_on_late_events if name == LATE else ordinary, scenario, RUNS)
        fixed = repeat(run_t_test, scenario, RUNS)
        baselines = (sum(t.correct is False for t in trials) for trials in (sequential, fixed))
        ours_wrong = (rate(sum(flags), RUNS) for flags in (wrong, claimed))
        rows.append([name, *ours_wrong, *(f"{n / RUNS:.1%}" for n in baselines), median(days)])
    headings = ["world", "wrong decisions", "wrong safe gaps", "sequential test", "t-test", "days"]
    table("Calendar traps at δ = 0.05 (1,000 runs)", headings, rows)


def fading(scenario: Scenario, seed: int) -> Iterator[Batch]:
    """Yield batches in which b starts 0.1 ahead. That halves weekly, down to the lasting means."""
    random = np.random.default_rng([seed, 9])
    for batch in stream(scenario, seed, late=False):
        novelty = (batch.arms == 1) * 0.12 * 0.5 ** ((batch.times - MONDAY) / (7 * DAY))
        rewards = random.random(len(novelty)) < scenario.means[0, batch.arms] + novelty
        yield Batch(batch.arms, rewards, times=batch.times)


def watch(scenario: Scenario, source: Callable, wanted: set[str], seed: int) -> Counter[str]:
    """Count whether a `wanted` warning stands at the decision, and after four and eight weeks."""
    engine, found, looks = (
        Engine(revised(scenario.experiment, accept_warnings=HOLDS)),
        Counter[str](),
        [28, 56],
    )
    for batch in source(scenario, seed):
        days = (batch.times - MONDAY - DAY / 2) // DAY
        for day in np.unique(days):
            decided, part = engine.decision, days == day
            engine.observe_many(batch.arms[part], batch.rewards[part], times=batch.times[part])
            if engine.decision != decided:
                wrong = not scenario.is_good(engine.decision.arm, scenario.shares)
                warned = bool(wanted & set(codes(engine.status())))
                found.update(wrong=wrong, decision=warned, silent=wrong and not warned)
            if looks and day >= looks[0]:
                found[str(looks.pop(0))] += bool(wanted & set(codes(engine.status())))
            if engine.decision and not looks:
                return found
    raise AssertionError("no decision")


def warnings() -> None:
    """Print how often a wrong calendar is warned of."""
    patterns, plain = {"serial_correlation", "gap_trend"}, partial(stream, late=False)
    novelty = calendar_world([{"share": 1, "means": [0.3, 0.2799]}], 0.1, calendar={"cycle": "1w"})
    cases = {
        "two-day persistence, undeclared": (lasting(2, 1), plain, patterns),
        "three-day persistence, undeclared": (lasting(3, 1), plain, patterns),
        "an effect that halves every week": (novelty, fading, patterns),
        "sale days above `full_weight`": (
            sales(calendar={"full_weight": 2000}),
            plain,
            {"above_full_weight"},
        ),
        "no fault: days drawn afresh": (lasting(1, 1), plain, patterns),
        "no fault: `small-shop`": (builtin("small-shop"), plain, patterns),
    }
    rows = []
    for name, case in cases.items():
        found = sum(in_parallel([partial(watch, *case, seed) for seed in range(100)]), Counter())
        keys = ("wrong", "silent", "decision", "28", "56")
        rows.append([name, *(f"{found[key] / 100:.1%}" for key in keys)])
    headings = [
        "world",
        "wrong",
        "wrong and unwarned",
        "warned at the decision",
        "day 28",
        "day 56",
    ]
    table("When the calendar is wrong", headings, rows)
