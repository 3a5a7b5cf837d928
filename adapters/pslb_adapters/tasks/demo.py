"""The demo: a shop whose test happens to start on a sale day."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from pslb_stream import Engine, Status
from pslb_stream.simulation.catalog import shop
from pslb_stream.simulation.ordinary import run_ordinary
from pslb_stream.simulation.planning import quick_trial
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import RewardSampler
from pslb_stream.simulation.trials import DEFAULT_LIMIT, Trial, run_trial

from ..monitoring.watch import Watch
from .parallel import Track

_SALE = 1
# The live run shows a day every two seconds.
_LIVE_BATCH, _LIVE_PAUSE = 5000, 0.2


def starting_on_a_sale() -> Scenario:
    data = shop()
    data["simulation"]["first_regime"] = _SALE
    return Scenario.from_dict(data)


@dataclass(frozen=True)
class Demo:
    """One run of each method from a sale day, and their error rates from any day."""

    ordinary: Trial
    pslb: Trial
    status: Status
    many_runs: dict[str, dict[str, Any]]


def run_demo(seed: int, runs: int, watch: Watch, track: Track) -> Demo:
    scenario, any_day = starting_on_a_sale(), Scenario.from_dict(shop())
    ordinary = run_ordinary(scenario, seed, DEFAULT_LIMIT)
    ours, status = run_trial(scenario, seed, on_batch=lambda e, _: watch.update(e.events, e.status))
    pairs = [
        (run_ordinary(any_day, run, DEFAULT_LIMIT), quick_trial(any_day, run))
        for run in track(range(seed, seed + runs), "Repeating")
    ]
    rates = {
        name: _rates(trials)
        for name, trials in zip(("ordinary", "pslb"), zip(*pairs, strict=True), strict=True)
    }
    watch.finish(status, status.experiment)
    return Demo(ordinary, ours, status, rates)


def _rates(trials: tuple[Trial, ...]) -> dict[str, Any]:
    wrong = sum(trial.correct is False for trial in trials)
    return {
        "runs": len(trials),
        "wrong": wrong,
        "median_events": median(trial.events for trial in trials),
        "median_days": median(trial.days or 0 for trial in trials),
    }


def serve_demo(port: int, seed: int, on_ready: Callable[[str], None]) -> None:
    from ..ingest.records import Event
    from ..runtime.definition import Definition
    from ..runtime.files import Files
    from ..runtime.running import RunningExperiments
    from ..runtime.snapshot import ProcessHealth
    from ..runtime.store import Store
    from ..service.app import build_app
    from ..service.guard import Access
    from ..service.server import listen, serve

    scenario = starting_on_a_sale()
    running = RunningExperiments(Store(None), {"shop": Definition.from_dict(shop())})
    world = RewardSampler(scenario, seed)
    visitors = Engine(scenario.experiment, seed)

    def sell() -> None:
        arms = visitors.next_arms(_LIVE_BATCH)
        times = world.timeline.times(world.events, world.events + len(arms))
        visits = zip(
            arms.tolist(), world.draw(arms).tolist(), np.array(times).tolist(), strict=True
        )
        events = [Event(arm, reward, np.nan, time, True) for arm, reward, time in visits]
        running.experiments["shop"].deliver(events, [], [], running.clock())

    async def run_shop(stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            if not running.experiments["shop"].lifecycle.current.ingestor.has_decided:
                await running.apply(sell)
            await asyncio.sleep(_LIVE_PAUSE)

    listener, url = listen("127.0.0.1", port)
    on_ready(url)
    serve(build_app(running, ProcessHealth, Access(), Files(())), listener, [run_shop])
