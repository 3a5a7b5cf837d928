"""What many tests and the benchmarks share: worlds, streams and the command line."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import forking
from pslb_stream import Batch, Engine, Experiment
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import RewardSampler
from pslb_stream.simulation.timeline import Timeline

ROOT = Path(__file__).parent.parent
MONDAY = 1_704_067_200  # 1 January 2024, where simulated calendars start.
HOSTILE = ["<script>alert(1)</script>", 'a"b\n', "=1+1"]


def experiment(**keys):
    return Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.02} | keys)


def world(regimes, lengths=(2000,), noise_sd=None, **keys):
    """A scenario from (share, means) pairs. Its arms are a, b, ... unless given."""
    simulation = {
        "regimes": [{"share": share, "means": means} for share, means in regimes],
        "lengths": lengths,
        "noise_sd": noise_sd,
    }
    arms = list("abcdefghijklmnop"[: len(regimes[0][1])])
    declared = {"max_length": max(lengths)} | keys.pop("declare", {})
    base = {"arms": arms, "epsilon": 0.02, "regimes": declared, "simulation": simulation}
    return Scenario.from_dict(base | keys)


def calendar_world(regimes, max_gap, lengths=None, calendar=None, **keys):
    """A scenario from tables of regimes, with daily periods of 2,000 events unless given."""
    base = {
        "arms": list("abcdefghijklmnop"[: len(regimes[0]["means"])]),
        "epsilon": 0.02,
        "events_per_day": 2000,
        "calendar": calendar or {},
        "regimes": {"max_gap": max_gap},
        "simulation": {"regimes": regimes, "lengths": lengths},
    }
    return Scenario.from_dict(base | keys)


def in_arrival_order(batches, delays):
    """Timed events as they would arrive, each `delays(batch)` seconds after its time."""
    waiting = np.zeros((4, 0))
    for batch in batches:
        rows = np.hstack(
            [waiting, [batch.times + delays(batch), batch.arms, batch.rewards, batch.times]]
        )
        rows = rows[:, np.argsort(rows[0], kind="stable")]
        due = rows[0] <= batch.times[-1]
        waiting = rows[:, ~due]
        yield Batch(rows[1, due].astype(int), rows[2, due], times=rows[3, due])


def stream(scenario, events, seed=0):
    """Arms from the scenario's starting design, and their rewards."""
    arms = Engine(scenario.experiment, seed).next_arms(events)
    return arms, RewardSampler(scenario, seed).draw(arms)


def timed_stream(scenario, events, seed=0):
    """The arguments of `observe_many`, with times if the scenario has a calendar."""
    return *stream(scenario, events, seed), None, Timeline(scenario, seed).times(0, events)


def coins(rates, events, seed=0, shares=None):
    random = np.random.default_rng(seed)
    arms = random.choice(len(rates), events, p=shares)
    return arms, (random.random(events) < np.array(rates)[arms]).astype(float)


def fed(configured, *columns):
    engine = Engine(configured, 0)
    engine.observe_many(*columns)
    return engine


def codes(status):
    warnings = status["warnings"] if isinstance(status, dict) else status.to_dict()["warnings"]
    return [warning["code"] for warning in warnings]


def pslb(*arguments, code=0, **options):
    """Run the command as a user would."""
    result = forking.run(arguments, **options)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result


def pslb_json(*arguments, **options):
    return json.loads(pslb(*arguments, "--json", **options).stdout)


def as_if_running(status):
    """Return a replay's status without the conclusion, which a live test has only once it ends."""
    assert status["conclusion"] is not None
    return status | {"conclusion": None, "leads_with": "recommendation"}


def write_experiment(folder, name="test", **keys):
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps({"name": name, "arms": ["a", "b"], "epsilon": 0.02} | keys))
    return path


def write_shop_log(folder, rates, days, names=("control", "new"), per_day=3000):
    """Write a seeded log with a row for each user, from a Monday on, and return its path."""
    arms, converted = coins(rates, days * per_day)
    times = MONDAY + np.arange(len(arms)) * 86_400 // per_day
    rows = (
        f"{time},{names[arm]},{value:g},{'DE' if number % 2 else 'FR'}"
        for number, (time, arm, value) in enumerate(zip(times, arms, converted, strict=True))
    )
    path = folder / "shop.csv"
    path.write_text("\n".join(["timestamp,variant,converted,country", *rows]))
    return path


def shared_log(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public log {name} is not beside the project")
    return path


def as_events(arms, rewards, names=("a", "b"), first_id=None):
    events = [
        {"arm": names[a], "reward": r} for a, r in zip(arms.tolist(), rewards.tolist(), strict=True)
    ]
    if first_id is not None:
        for number, event in enumerate(events, first_id):
            event["id"] = f"event-{number}"
    return events


def means(result):
    """Of a result of `analyze`, ready to be compared."""
    return pytest.approx({arm.name: arm.mean for arm in result.status.arms})


def suggested(finished):
    """The arguments of the command that a run says to try."""
    (line,) = re.findall(r"^Try: pslb (.*)", finished.stdout + finished.stderr, re.MULTILINE)
    return shlex.split(line)


def as_totals(names, arms, rewards, times, step):
    """A total for each arm in each `step` of seconds, dated by its start."""
    starts, slices = np.unique(times // step * step, return_inverse=True)
    bins, size = slices * len(names) + arms, len(starts) * len(names)
    sums = zip(
        *(np.bincount(bins, w, size).tolist() for w in (None, rewards, rewards**2)), strict=True
    )
    keys = ((float(start), name) for start in starts for name in names)
    return [
        {"id": f"{time} {arm}", "time": time, "arm": arm, "count": n, "sum": s, "squares": q}
        for (time, arm), (n, s, q) in zip(keys, sums, strict=True)
    ]
