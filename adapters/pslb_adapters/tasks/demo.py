"""The demo: a shop whose test happens to start on a sale day."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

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
_LIVE_BATCH = 5000
_LIVE_PAUSE = 0.2


def starting_on_a_sale() -> Scenario:
    """Return the built-in shop, with a sale on its first day."""
    data = shop()
    data["simulation"]["first_regime"] = _SALE
    return Scenario.from_dict(data)


@dataclass(frozen=True)
class MethodRecord:
    """How one method fared over many runs."""

    runs: int
    wrong: int
    median_events: float
    median_days: float

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "MethodRecord":
        return cls(
            runs=len(trials),
            wrong=sum(trial.correct is False for trial in trials),
            median_events=median(trial.events for trial in trials),
            median_days=median(trial.days or 0 for trial in trials),
        )


@dataclass(frozen=True)
class Demo:
    """One run of each method from a sale day, and their error rates from any day."""

    ordinary: Trial
    pslb: Trial
    status: Status
    many_runs: dict[str, MethodRecord]


def run_demo(seed: int, runs: int, watch: Watch, track: Track) -> Demo:
    """Run both methods once from a sale day, and then `runs` times from any day."""
    from_a_sale = starting_on_a_sale()
    ordinary = run_ordinary(from_a_sale, seed, DEFAULT_LIMIT)
    ours, status = run_trial(
        from_a_sale, seed, on_batch=lambda engine, _: watch.update(engine.events, engine.status)
    )
    from_any_day = Scenario.from_dict(shop())
    ordinary_runs, our_runs = [], []
    for run_seed in track(range(seed, seed + runs), "Repeating"):
        ordinary_runs.append(run_ordinary(from_any_day, run_seed, DEFAULT_LIMIT))
        our_runs.append(quick_trial(from_any_day, run_seed))
    watch.finish(status, status.experiment)
    records = {"ordinary": MethodRecord.of(ordinary_runs), "pslb": MethodRecord.of(our_runs)}
    return Demo(ordinary, ours, status, records)


def serve_demo(port: int, seed: int, on_ready: Callable[[str], None]) -> None:
    """Serve the shop's experiment with paced visitors. `on_ready` is given the address."""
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
