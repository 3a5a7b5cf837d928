"""The work behind `pslb demo`: a shop whose test happens to start on a sale day."""

import asyncio
from statistics import median
from typing import Any

import numpy as np

from pslb_stream import Engine
from pslb_stream.simulation.catalog import shop
from pslb_stream.simulation.ordinary import run_ordinary
from pslb_stream.simulation.planning import quick_trial
from pslb_stream.simulation.scenario import Scenario
from pslb_stream.simulation.simulator import Rewards
from pslb_stream.simulation.trials import DEFAULT_LIMIT, Trial, run_trial

from .terminal import print_json, print_status, print_table, progress_bars, say
from .watching import Watch

_SALE = 1
# The live run shows a day every two seconds.
_LIVE_BATCH, _LIVE_PAUSE = 5000, 0.2


def _starting_on_a_sale() -> Scenario:
    data = shop()
    data["simulation"]["first_regime"] = _SALE
    return Scenario.from_dict(data)


def tell_story(seed: int, runs: int, watch: Watch, as_json: bool) -> None:
    scenario, any_day = _starting_on_a_sale(), Scenario.from_dict(shop())
    with progress_bars() as bars:
        ordinary = run_ordinary(scenario, seed, DEFAULT_LIMIT)
        ours, status = run_trial(
            scenario, seed, on_batch=lambda e, _: watch.update(e.events, e.status)
        )
        pairs = [
            (run_ordinary(any_day, run, DEFAULT_LIMIT), quick_trial(any_day, run))
            for run in bars.track(range(seed, seed + runs), description="Repeating")
        ]
    rates = {
        name: _rates(trials)
        for name, trials in zip(("ordinary", "pslb"), zip(*pairs, strict=True), strict=True)
    }
    watch.finish(status, status.experiment)
    if as_json:
        print_json({"ordinary": ordinary, "pslb": ours, "status": status, "many_runs": rates})
        return

    day = scenario.experiment.events_per_day or 1
    say(
        f"A simulated shop tests a new checkout on {day:,.0f} visitors a day. The true conversion "
        "rates:"
    )
    say()
    labels = [
        f"{kind} ({share:.0%})"
        for kind, share in zip(("ordinary days", "sale days"), scenario.shares, strict=True)
    ]
    rows = zip(
        [*labels, "in the long run"],
        [*scenario.means, scenario.shares @ scenario.means],
        strict=True,
    )
    print_table(
        ["", *scenario.experiment.names],
        ([label, *(f"{m:.1%}" for m in means)] for label, means in rows),
    )
    say()
    say("The test happens to start on a sale day.")
    for who, trial in (("An ordinary sequential test", ordinary), ("pslb", ours)):
        outcome, style = ("right", "bold green") if trial.correct else ("wrong", "bold red")
        say(
            f"{who} picks {trial.arm} after {trial.events / day:.1f} days: the {outcome} arm.",
            style,
        )
    say()
    say("What pslb saw, without being told which days were sales:")
    say()
    print_status(status)
    say()
    say(f"One run proves nothing. Over {runs:,} runs that start on any day:", "bold")
    print_table(
        ["", "wrong arm", "median days"],
        (
            [
                name,
                f"{r['wrong']} of {runs:,} ({r['wrong'] / runs:.1%})",
                f"{r['median_events'] / day:.1f}",
            ]
            for name, r in zip(("ordinary sequential test", "pslb"), rates.values(), strict=True)
        ),
    )
    say()
    say("Next: `pslb replay YOUR_LOG.csv`, or `pslb demo --serve` for the dashboard.", "dim")


def _rates(trials: tuple[Trial, ...]) -> dict[str, Any]:
    wrong = sum(trial.correct is False for trial in trials)
    return {"runs": len(trials), "wrong": wrong, "median_events": median(t.events for t in trials)}


def serve_story(port: int, seed: int) -> None:
    from ..service.app import build_app
    from ..service.definition import Definition
    from ..service.hub import Hub
    from ..service.server import listen, serve
    from ..service.store import Store

    scenario = _starting_on_a_sale()
    hub = Hub(Store(None), {"shop": Definition.from_dict(shop())})
    world = Rewards(scenario, seed)
    visitors = Engine(scenario.experiment, seed)

    def sell() -> None:
        arms = visitors.next_arms(_LIVE_BATCH)
        events = zip(arms.tolist(), world.draw(arms).tolist(), strict=True)
        hub.ledger("shop").accept((arm, reward, np.nan, hub.clock()) for arm, reward in events)

    async def run_shop(stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            if hub.experiments["shop"].ledger.engine.decision is None:
                await hub.apply(sell)
            await asyncio.sleep(_LIVE_PAUSE)

    listener, url = listen("127.0.0.1", port)
    say(
        f"The shop is running at {url} with a day every two seconds. Stop it with Ctrl-C.", log=True
    )
    serve(build_app(hub, lambda: None, None, local_only=True), listener, [run_shop])
