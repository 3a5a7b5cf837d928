"""Random steering, traffic and kills, checked against what the service has acknowledged."""

import random
import signal
import threading
from itertools import count

from servers import eventually

KEYS = {"epsilon": 1e-6, "service": {"rollout": "manual", "attribution_window": "1h"}}


class Model:
    """One experiment after another. A call that a kill leaves unanswered is made again."""

    def __init__(self, service, seed):
        self.service, self.chance, self.seed = service, random.Random(seed), seed
        self.serials, self.calls, self.returns = count(), 0, 0
        self.begin()

    def begin(self):
        self.name = f"test-{self.seed}-{next(self.serials)}"
        self.arms, self.weights, self.units, self.events = list("abc"), [1, 1, 1], {}, 0
        self.known = {"state": "running", "exposure": 1, "serve": None, "dropped": [], "phase": 1}
        self.put()

    def call(self, method, route="", body=None):
        url, self.calls = f"/v1/experiments/{self.name}{route}", self.calls + 1
        answer = eventually(lambda: self.service.http.request(method, url, json=body), 120)
        assert answer.is_success, answer.text
        return answer.json()

    def put(self):
        self.call("PUT", "", KEYS | {"arms": self.arms, "sampler": self.weights})

    def patch(self, **change):
        self.call("PATCH", "", change)
        self.known["dropped"] += change.pop("drop", [])
        self.known |= change

    def step(self):
        acts = {self.visit: 30, self.send: 4, self.check: 2, self.steer: 3}
        self.chance.choices(list(acts), acts.values())[0]()

    def visit(self):
        unit, known = f"unit {self.chance.randrange(60)}", self.known
        given, had = self.call("POST", "/assign", {"unit": unit}), self.units.get(unit)
        self.returns += had is not None
        if known["serve"]:
            assert given["arm"] == known["serve"]
        elif had is not None:
            assert given["arm"] == ("a" if had in known["dropped"] else had)
        elif given["counted"]:
            assert known["state"] == "running" and known["exposure"] > 0
            assert given["arm"] not in known["dropped"]
        else:
            assert given["arm"] == "a"
            assert known["state"] != "running" or known["exposure"] < 1
        if given["counted"] or (had and known["serve"]):
            self.units[unit] = given["arm"]

    def send(self):
        if self.known["state"] != "ended":
            ids = [f"event {next(self.serials)}" for _ in range(6)]
            arms = [arm for arm in self.arms if arm not in self.known["dropped"]]
            events = [{"id": key, "arm": self.chance.choice(arms), "reward": 0.5} for key in ids]
            self.call("POST", "/events", events)
            self.events += len(events)

    def check(self):
        status = self.call("GET")
        assert {key: status[key] for key in self.known} == self.known
        assert status["events"] == self.events

    def steer(self):
        chance, known = self.chance, self.known
        left = [arm for arm in self.arms if arm not in known["dropped"]]
        act = chance.choice(["pause", "ramp", "ramp", "drop", "grow", "serve", "pause", "end"])
        if known["state"] == "ended":
            self.patch(state="archived")
            self.check()
            self.begin()
        elif act == "pause":
            self.patch(state="paused" if known["state"] == "running" else "running")
        elif act == "ramp":
            self.patch(exposure=chance.choice([0, 0.1, 0.5, 1, 1]))
        elif act == "drop" and len(left) > 2 and (arm := chance.choice(left[1:])) != known["serve"]:
            self.patch(drop=[arm])
        elif act == "grow":
            self.arms.append(f"arm {len(self.arms)}")
            self.weights = [chance.randint(1, 4) for _ in self.arms]
            self.put()
            known["phase"], self.events = known["phase"] + 1, 0
        elif act == "serve":
            self.patch(serve=None if known["serve"] else chance.choice(left))
        elif act == "end":
            self.patch(state="ended", serve=chance.choice(left))


def survive(service, kills, clients, steps):
    """Run the models side by side, through so many kills and for at least so many steps each."""
    models, failures = [Model(service, seed) for seed in range(clients)], []
    over = threading.Event()

    def drive(model):
        try:
            for step in count():
                if step >= steps and over.is_set():
                    return model.check()
                model.step()
        except BaseException as error:
            failures.append(error)

    def let_them_make(calls):
        goal = calls + sum(model.calls for model in models)
        eventually(lambda: failures or sum(model.calls for model in models) >= goal, 300, 0.01)

    threads = [threading.Thread(target=drive, args=[model]) for model in models]
    for thread in threads:
        thread.start()
    chance = random.Random(0)
    try:
        for _ in range(kills):
            let_them_make(chance.randint(100, 600))
            service.stop(signal.SIGKILL)
            service.start()
    finally:
        over.set()
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]
    return models
