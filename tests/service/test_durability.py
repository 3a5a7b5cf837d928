import random
import resource
import signal
import sqlite3
import threading
from contextlib import closing

import pytest

from helpers import as_events, coins, pslb, write_experiment
from servers import Service, eventually
from steering_model import survive


def retrying(service, route, body):
    return eventually(lambda: service.post(route, body), 120)


def history(service):
    """Less the record, which has the times of day."""
    return service.http.get("/v1/experiments/test/history").json() | {"record": None}


def shop(service, keep_going):
    """Assignments, rewards and batches, each sent until it is answered. Returns the rounds made."""
    turn = 0
    while keep_going(turn):
        assignment = retrying(service, "assign", {"unit": turn})
        reward = {"assignment_id": assignment["assignment_id"], "reward": turn % 3 == 0}
        assert retrying(service, "rewards", reward)["status"] in ("accepted", "duplicate")
        batch = as_events(*coins([0.3, 0.35], 200, turn), first_id=200 * turn)
        retrying(service, "events", [*batch, {"id": f"bad-{turn}", "arm": "z", "reward": 0}])
        turn += 1
    return turn


def test_twenty_kills_lose_nothing_and_count_nothing_twice(tmp_path):
    file, chance = (
        write_experiment(tmp_path, regimes={"max_length": 500}, min_events=10**9),
        random.Random(0),
    )
    begun = []
    with Service(file, "--state", tmp_path / "disturbed") as service:

        def keep_going(turn):
            begun.append(turn)
            return killer.is_alive() or turn < 150

        def kill_often():
            """It polls, so that a kill can come at any point of a request."""
            for _ in range(20):
                goal = len(begun) + chance.randint(3, 30)
                eventually(lambda goal=goal: len(begun) >= goal, longest_pause=0.01)
                service.stop(signal.SIGKILL)
                service.start()

        killer = threading.Thread(target=kill_often)
        killer.start()
        rounds = shop(service, keep_going)
        killer.join()
        disturbed = history(service)
        assert service.log.count("Serving") == 21
    with Service(file, "--state", tmp_path / "calm") as service:
        shop(service, lambda turn: turn < rounds)
        assert disturbed == history(service)
    assert (disturbed["status"]["events"], disturbed["status"]["rejected"]) == (
        201 * rounds,
        {"unknown_arm": rounds},
    )


def test_kills_lose_no_change_and_move_no_unit(tmp_path):
    with Service("--state", tmp_path) as service:
        assert all(model.returns > 100 for model in survive(service, 6, 3, 800))


@pytest.fixture
def stopped(tmp_path):
    """A state with some events in it, and a function that starts on it and expects a refusal."""
    file, state = write_experiment(tmp_path), tmp_path / "state"
    with Service(file, "--state", state) as service:
        service.post("events", as_events(*coins([0.3, 0.5], 5000)))
        assert (
            "Another pslb process"
            in pslb("serve", file, "--state", state, "--port", 0, code=2).stderr
        )
        assert service.stop() == 0

    def refusal():
        before = (state / "state.sqlite").read_bytes()
        message = pslb("serve", file, "--state", state, "--port", 0, code=2).stderr
        assert (state / "state.sqlite").read_bytes() == before
        return message

    return state / "state.sqlite", refusal


def test_a_damaged_or_newer_state_is_refused(stopped):
    path, refusal = stopped
    whole = path.read_bytes()
    for content in (
        b"",
        b"not a database" * 99,
        whole[: len(whole) // 2],
        whole[:-3000] + b"\xff" * 8 + whole[-2992:],
    ):
        path.write_bytes(content)
        assert "damaged" in refusal()
    for change, message in (
        ("DELETE FROM chunks", "damaged"),
        (
            "UPDATE checkpoints SET engine = CAST(replace(engine, '0.02', '0.03') AS BLOB)",
            "checksum",
        ),
        ("PRAGMA user_version = 99", "Upgrade pslb"),
    ):
        path.write_bytes(whole)
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(change)
        assert message in refusal()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_is_reported_and_outlived(tmp_path):
    """A limit on the size of files makes writes fail as a full disk does."""
    with Service(write_experiment(tmp_path), "--state", tmp_path / "state") as service:
        resource.prlimit(
            service.process.pid, resource.RLIMIT_FSIZE, (400_000, resource.RLIM_INFINITY)
        )
        for sent in range(50):
            batch = as_events(*coins([0.3, 0.5], 1000, sent), first_id=1000 * sent)
            response = service.http.post("/v1/experiments/test/events", json=batch)
            if not response.is_success:
                break
        assert (response.status_code, "disk full" in response.json()["message"]) == (503, True)
        assert service.status()["events"] == 1000 * sent > 0
        assert service.http.get("/readyz").status_code == 503
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        eventually(lambda: service.http.get("/readyz").is_success)
        assert service.post("events", batch)["accepted"] == 1000
        service.stop(signal.SIGKILL)
        assert service.start().status()["events"] == 1000 * (sent + 1)
