"""Exposures and outcomes on one topic, for experiments that come while it is being read."""

import random
import signal
import time

from helpers import write_experiment
from servers import Service, eventually

KEYS = {"metric": "bought", "service": {"attribution_window": "1h"}}


def test_outcomes_find_their_exposures_in_every_experiment_across_a_kill(tmp_path, topic):
    def sums(name):
        arms = service.status(name)["arms"]
        return [(arm["events"], round(arm["events"] * (arm["mean"] or 0))) for arm in arms]

    chance, start, messages = random.Random(0), time.time() - 10**5, []
    truth = {name: [(0, 0), (0, 0)] for name in ("test", "second")}
    for unit in range(1500):
        if bought := chance.random() < 0.3:
            outcome = {"type": "outcome", "unit": unit, "metric": "bought", "value": 1}
            messages.append(outcome | {"time": start + unit + 60})
        for name, arms in truth.items():
            arm = chance.randrange(2)
            arms[arm] = arms[arm][0] + 1, arms[arm][1] + bought
            exposure = {"type": "exposure", "experiment": name, "unit": unit, "arm": "ab"[arm]}
            messages.append(exposure | {"time": start + unit})
    # The last partition is read up to the middle of the story, and then waits for a transaction.
    # So the stream does not fall silent, which would close the windows, until after the kill.
    middle = next(n for n in range(2000, 2003) if messages[n].get("experiment") == "test")
    topic.send([messages[middle]], 3)
    unfinished = topic.begin_transaction([messages[middle + 1]], partition=3)
    flags = [write_experiment(tmp_path, **KEYS), "--state", tmp_path / "state", *topic.flags]
    with Service(*flags, "--lateness", "3s") as service:
        eventually(lambda: service.http.get("/readyz").is_success)
        second = KEYS | {"arms": ["a", "b"], "epsilon": 0.02}
        service.http.put("/v1/experiments/second", json=second).raise_for_status()
        for partition in range(3):
            topic.send(messages[partition:middle:3], partition)
        eventually(lambda: service.metric("pslb_pending_rewards", experiment="second"))
        service.stop(signal.SIGKILL)
        unfinished.commit_transaction(20)
        topic.send(messages[middle + 2 :])
        service.start()
        eventually(lambda: service.status("second")["events"] == 1500)
        eventually(lambda: service.status()["events"] == 1500)
        assert {name: sums(name) for name in truth} == truth
        assert service.status()["rejected"] == {}
