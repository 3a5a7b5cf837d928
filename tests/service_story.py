"""A service with something in every part of its state, and what happens to it after a restart.

A sample is the state that a release saved after `before_the_restart`, with a transcript of
`after_the_restart`: each request and that release's answer. The tests play the transcript and not
this story, so the story may grow with each release.
"""

import asyncio
import gzip
import itertools
import json
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import httpx

from helpers import MONDAY, pslb
from pslb_adapters.runtime.files import Files
from pslb_adapters.runtime.running import RunningExperiments
from pslb_adapters.runtime.snapshot import ProcessHealth
from pslb_adapters.runtime.store import Store
from pslb_adapters.service.app import build_app
from pslb_adapters.service.guard import Access

DAY = 86_400
WINDOW = {"attribution_window": "100s", "rollout": "manual"}
SHOP = {
    "metric": "revenue",
    "reward_range": [0, 100],
    "metrics": {"refunded": {"goal": "min", "tolerance": 0.05}},
}
COMBINES = ("first", "sum", "max")
# None, one, a retry, a second, one out of range before a good one, a refund, too large a sum.
PURCHASES = ([], [5], [5, 5], [5, 7], [500], [500, 9], [20, -5], [60, 70])
# Seconds from the start. The first wave of units has matured by the save, and the second waits.
FIRST_WAVE, TOO_LATE, SECOND_WAVE, RESTART, ALL_CLOSED = 0, 1000, 2000, 2020, 9000


class ClockedService:
    """The service's HTTP routes in this process, under a clock that the caller sets."""

    def __init__(self, folder, seconds, files=None):
        self.transcript = []
        self._seconds = seconds
        self._running = RunningExperiments(Store(folder), files or {}, lambda: self.now)
        self._app = build_app(self._running, ProcessHealth, Access(), Files([]))

    def close(self):
        self._running.store.close()

    @property
    def now(self):
        return MONDAY + self._seconds

    def wait_until(self, seconds):
        """Move the clock, and close the windows that have ended."""

        def close_windows():
            for experiment in self._running.experiments.values():
                while experiment.mature(self.now):
                    pass

        self._seconds = seconds
        asyncio.run(self._running.apply(close_windows))
        self.transcript.append({"wait_until": seconds})

    def send(self, method, path, body=None):
        """Return the answer to a request for /v1/experiments, or for a path below it."""
        address = f"/v1/experiments{path}" if path.startswith("?") else f"/v1/experiments/{path}"

        async def request():
            transport = httpx.ASGITransport(self._app)
            async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as http:
                return await http.request(method, address, json=body)

        response = asyncio.run(request())
        step = {"request": [method, path, body], "code": response.status_code}
        self.transcript.append(step | {"answer": response.json()})
        return response.json()

    def create(self, name, service=None, **keys):
        base = {"arms": ["a", "b"], "control": "a", "epsilon": 0.02}
        answer = self.send("PUT", name, base | keys | {"service": WINDOW | (service or {})})
        assert "error" not in answer, answer


def shoppers(wave, start):
    """Return the exposures and outcomes of a unit for each way to buy and to report it."""
    exposures, outcomes = [], []
    ways = itertools.product(PURCHASES, *[(False, True)] * 3)
    for number, (values, dated_exposure, dated_outcomes, with_ids) in enumerate(ways):
        unit = f"{wave}-{number}"
        exposures.append({"unit": unit, "arm": "ab"[number % 3 % 2]})
        if dated_exposure:
            exposures[-1]["time"] = MONDAY + start
        reports = [{"value": value} for value in values]
        if number % 5 == 0:
            reports.append({"value": 1, "metric": "refunded"})
        for place, report in enumerate(reports):
            outcomes.append(report | {"unit": unit})
            if dated_outcomes:
                outcomes[-1]["time"] = MONDAY + start + 1 + place
            if with_ids:
                outcomes[-1]["id"] = f"{unit} {place}"
    return exposures, outcomes


def further_purchases(wave, label, time):
    """Return one more outcome for every seventh unit of a wave."""
    extras = [{}, {"id": label}, {"time": time}, {"id": label, "time": time}]
    return [
        {"unit": f"{wave}-{number}", "value": 11} | extras[number % 4] for number in range(0, 64, 7)
    ]


def enrol(service, exposures):
    for combine in COMBINES:
        service.send("POST", f"exposed-{combine}/exposures", exposures)
        for exposure in exposures:
            if "time" not in exposure:
                service.send("POST", f"assigned-{combine}/assign", {"unit": exposure["unit"]})


def report(service, outcomes):
    """Send outcomes as they are, and as rewards where an assignment can take them."""
    for combine in COMBINES:
        service.send("POST", f"exposed-{combine}/outcomes", outcomes)
        for outcome in outcomes:
            if "time" not in outcome:
                body = {key: outcome[key] for key in ("unit", "id", "metric") if key in outcome}
                body["reward"] = outcome["value"]
                service.send("POST", f"assigned-{combine}/rewards", body)


def events(begin, end, **keys):
    """Return events with ids, in which b converts three times as often as a."""
    return [
        {"id": f"event-{n}", "arm": "ab"[n % 2], "reward": int(n * 7 % 11 < 2 + n % 2 * 4)} | keys
        for n in range(begin, end)
    ]


def totals(days):
    return [
        {"id": f"{day} {arm}", "time": MONDAY + (day - 30) * DAY, "arm": arm, "count": 1000}
        | {"sum": conversions + day % 5}
        for day in days
        for arm, conversions in (("a", 300), ("b", 360))
    ]


def visit(service, name, units):
    """Assign units, of which a third convert."""
    for unit in units:
        service.send("POST", f"{name}/assign", {"unit": f"visitor-{unit}"})
        if unit % 3 == 0:
            service.send("POST", f"{name}/rewards", {"unit": f"visitor-{unit}", "reward": 1})


def look(service):
    for archived in ("false", "true"):
        for entry in service.send("GET", f"?archived={archived}"):
            for phase in range(1, entry["phases"] + 1):
                service.send("GET", f"{entry['name']}?phase={phase}")


def before_the_restart(service):
    """Return the ids of the assignments that have no unit."""
    for combine in COMBINES:
        service.create(f"assigned-{combine}", {"combine": combine}, **SHOP)
        service.create(f"exposed-{combine}", {"combine": combine, "lateness": "20s"}, **SHOP)
    service.create("anonymous")
    service.create("flags", {"enrol": "exposure"})
    service.create("events", {"lateness": "1h"})
    service.create("steered", {"exposure": 0.5}, arms=["a", "b", "c"])
    for name in ("phases", "paused", "ended", "archived"):
        service.create(name)
    service.create("rolled-out", {"rollout": "auto"}, target="observed")
    service.create("held", target="observed")
    service.create("totals", events_per_day=2000, calendar={}, regimes={"max_gap": 0.2})

    exposures, outcomes = shoppers("old", FIRST_WAVE)
    enrol(service, exposures)
    for name in ("steered", "phases", "paused", "ended", "archived", "rolled-out"):
        visit(service, name, range(30))
    anonymous = [service.send("POST", "anonymous/assign", {}) for _ in range(3)]
    service.wait_until(FIRST_WAVE + 10)
    report(service, outcomes)
    service.send("POST", "events/events", events(0, 200, time=MONDAY - 2 * DAY))
    service.send("POST", "totals/totals", [*totals(range(10)), totals([10])[0] | {"sum": -1}])

    service.wait_until(TOO_LATE)
    report(service, further_purchases("old", "late", service.now))
    service.send("PATCH", "steered", {"exposure": 0.8})
    service.send("PATCH", "steered", {"state": "paused"})
    visit(service, "steered", range(30, 40))
    service.send("PATCH", "steered", {"state": "running"})
    visit(service, "steered", range(40, 70))
    service.send("POST", "rolled-out/events", events(0, 1000))
    service.send("POST", "held/events", events(0, 1000))
    service.send("POST", "held/events", events(1000, 3000, arm="a", reward=50))
    service.send("PATCH", "archived", {"state": "archived"})

    service.wait_until(SECOND_WAVE)
    exposures, outcomes = shoppers("new", SECOND_WAVE)
    enrol(service, exposures)
    for name in ("steered", "phases", "paused", "ended", "flags"):
        visit(service, name, range(70, 100))
    anonymous += [service.send("POST", "anonymous/assign", {}) for _ in range(3)]
    service.wait_until(SECOND_WAVE + 10)
    report(service, outcomes)
    for combine in COMBINES:
        early = shoppers("early", SECOND_WAVE + 5)[1]
        service.send("POST", f"exposed-{combine}/outcomes", early)
        service.send("POST", f"exposed-{combine}/exposures", [{"unit": "new-0", "arm": "b"}])
    service.send("POST", "events/events", events(200, 300, time=service.now - 60))
    service.send("PATCH", "steered", {"drop": ["c"]})
    service.send("PATCH", "phases", {"new_phase": True})
    visit(service, "phases", range(100, 120))
    service.send("PATCH", "paused", {"state": "paused"})
    service.send("PATCH", "ended", {"state": "ended", "serve": "b"})
    look(service)
    return [assignment["assignment_id"] for assignment in anonymous]


def after_the_restart(service, anonymous):
    look(service)
    for name in ("steered", "phases", "ended", "rolled-out", "held"):
        service.send("GET", f"{name}/record")
    for wave, start in (("old", FIRST_WAVE), ("new", SECOND_WAVE)):
        exposures, outcomes = shoppers(wave, start)
        enrol(service, exposures)
        report(service, [outcome for outcome in outcomes if "id" in outcome])
        report(service, further_purchases(wave, "further", service.now))
    late = further_purchases("old", "late", MONDAY + TOO_LATE)
    report(service, [outcome for outcome in late if "id" in outcome])
    for combine in COMBINES:
        early = shoppers("early", SECOND_WAVE + 5)[0]
        service.send("POST", f"exposed-{combine}/exposures", early)
    for assignment in anonymous:
        service.send("POST", "anonymous/rewards", {"assignment_id": assignment, "reward": 1})
    service.send("POST", "flags/exposures", [{"unit": f"visitor-{n}"} for n in range(70, 90)])
    for name in ("steered", "phases", "paused", "ended", "archived", "rolled-out"):
        visit(service, name, range(1, 140, 4))
    service.send("POST", "events/events", events(190, 200, time=MONDAY - 2 * DAY))
    service.send("POST", "events/events", events(290, 300, time=MONDAY + SECOND_WAVE - 50))
    service.send("POST", "events/events", events(300, 350, time=service.now - 600))
    service.send("POST", "rolled-out/events", events(990, 1100))
    service.send("POST", "totals/totals", totals(range(8, 30)))
    service.wait_until(ALL_CLOSED)
    look(service)


def write_sample(folder):
    """Write `service.sqlite.gz` and `service.json.gz`."""
    with tempfile.TemporaryDirectory() as temporary:
        state, saved = Path(temporary) / "state", Path(temporary) / "saved.sqlite"
        with closing(ClockedService(state, FIRST_WAVE)) as service:
            anonymous = before_the_restart(service)
        shutil.copy(state / "state.sqlite", saved)
        with closing(ClockedService(state, RESTART)) as service:
            after_the_restart(service, anonymous)
        names = ("exposed-sum", "assigned-first", "events")
        exports = {name: pslb("export", state, "--experiment", name).stdout for name in names}
        sample = {"restart": RESTART, "transcript": service.transcript, "exports": exports}
        (folder / "service.sqlite.gz").write_bytes(gzip.compress(saved.read_bytes()))
        (folder / "service.json.gz").write_bytes(gzip.compress(json.dumps(sample).encode()))
