import json
import signal
import subprocess

import pytest

from forking import PSLB
from helpers import HOSTILE, codes, pslb, pslb_json, shared_log, write_experiment
from servers import eventually

WORLD = {
    "regimes": [{"share": 0.5, "means": [0.2, 0.6, 0.1]}, {"share": 0.5, "means": [0.7, 0.8, 0.2]}],
    "lengths": [3000],
}
SMALL = "arm,reward\n" + "a,0\nb,1\n" * 200


def hillstrom(reward, *flags):
    return ["replay", shared_log("hillstrom.csv"), "--arm", "treatment", "--reward", reward, *flags]


def replayed_as_live(log, file):
    """A replay's status without its conclusion, which an experiment that still runs lacks."""
    status = pslb_json("replay", log, "--config", file, "--ongoing")
    assert status["conclusion"]["events"] > 0
    return status | {"conclusion": None}


def test_hillstrom_visits():
    status = pslb_json(*hillstrom("visit", "--epsilon", 0.005))
    assert (status["events"], status["decision"], status["changepoints"]) == (64_000, None, [])
    assert status["leader"] == status["verdicts"]["observed"]["arm"] == "Mens E-Mail"
    assert [arm["mean"] for arm in status["arms"]] == pytest.approx(
        [0.1828, 0.1062, 0.1514], abs=5e-5
    )
    text = pslb(*hillstrom("visit", "--verbose")).stdout
    assert all(
        words in text
        for words in ("how long conditions can stay the same", "--max-regime", "Inferred epsilon")
    )


@pytest.mark.parametrize("reward", ["spend", "conversion"])
def test_hillstrom_other_rewards(reward):
    status = pslb_json(*hillstrom(reward))
    assert (status["leader"], status["changepoints"], status["rejected"]) == ("Mens E-Mail", [], {})


@pytest.mark.parametrize("name", ["random_men", "thompson_men"])
def test_open_bandit_logs_end_without_a_verdict(name):
    status = pslb_json("replay", shared_log(f"obd/{name}.csv"), "--epsilon", 0.001)
    assert (status["events"], len(status["arms"]), status["rejected"]) == (10_000, 34, {})
    assert status["verdicts"]["observed"]["arm"] is None
    assert "too few" in status["verdicts"]["observed"]["note"]


def test_an_open_bandit_log_shows_its_days_and_why_there_is_no_decision():
    text = pslb("replay", shared_log("obd/random_men.csv"), "--verbose").stdout
    assert all(f"{day} Nov 2019" in text for day in range(24, 31))
    assert "about 42 users per arm and day. That is too little" in text


def test_a_simulated_calendar_replays_to_the_same_status(tmp_path):
    log, file = tmp_path / "log.csv", tmp_path / "shop.toml"
    flags = ["--scenario", "small-shop", "--write", log, "--write-config", file]
    simulated = pslb_json("simulate", *flags, "--baseline", 0.03, "--epsilon", "4%")
    assert (simulated["trials"][0]["days"] % 7, simulated["epsilon"]) == (0, 0.0012)
    assert replayed_as_live(log, file) == simulated["status"]


@pytest.mark.parametrize("sampler", ["g-optimal", "adaptive", [5, 3, 1]])
def test_a_simulated_log_replays_to_the_same_status(tmp_path, sampler):
    file = write_experiment(
        tmp_path, arms=HOSTILE, sampler=sampler, regimes={"max_length": 3000}, simulation=WORLD
    )
    simulated = pslb_json("simulate", file, "--write", tmp_path / "log.csv")["status"]
    assert simulated["decision"]["arm"] == HOSTILE[1]
    assert replayed_as_live(tmp_path / "log.csv", file) == simulated
    assert '"\'=1+1"' in (tmp_path / "log.csv").read_text()


def test_the_papers_rules_replay_to_the_same_decision(tmp_path):
    log, file = tmp_path / "log.csv", tmp_path / "paper.toml"
    flags = ["--scenario", "paper", "--rules", "paper", "--epsilon", 0.6]
    simulated = pslb_json("simulate", *flags, "--write", log, "--write-config", file)["status"]
    assert simulated["decision"]["rule"] == "psebai"
    assert replayed_as_live(log, file) == simulated


def test_standard_input_and_flags():
    flags = ["--goal", "min", "--target", "observed", "--epsilon", 0.1, "--split", "a=1,b=1"]
    status = pslb_json("replay", "-", *flags, input=SMALL)
    assert (status["decision"]["arm"], codes(status)) == ("a", [])


def test_users_text_cannot_steer_the_terminal():
    text = pslb("replay", "-", input="arm,reward\n[red]x[/],1\n\x1b[2Jy,0\n").stdout
    assert "[red]x[/]" in text
    assert "\x1b" not in text


def test_follow_reads_a_growing_file_and_waits_for_whole_lines(tmp_path):
    log, errors = tmp_path / "log.csv", tmp_path / "errors"
    log.write_text("arm,reward\na,0\nb,1\n")
    with errors.open("w") as sink, log.open("a", buffering=1) as grow:
        command = [*PSLB, "replay", log, "--follow", "--json", "--epsilon", "0.1"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=sink)
        try:
            eventually(lambda: "2 users:" in errors.read_text())
            grow.write("a,0\nb,1\n" * 300 + "c,1\nb,0.")
            eventually(lambda: "602 users:" in errors.read_text())
            grow.write("5\n")
            process.send_signal(signal.SIGINT)
            status = json.loads(process.communicate(timeout=30)[0])
        finally:
            process.kill()
    assert (process.returncode, status["events"], status["rejected"]) == (
        0,
        603,
        {"unknown_arm": 1},
    )
    assert status["arms"][1]["mean"] == pytest.approx(301.5 / 302)


def test_a_third_party_source_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "steady.py").write_text(
        "from pslb_stream import Batch\n"
        "class Steady:\n"
        "    def __init__(self, address, experiment): self.count = int(address.split('//')[1])\n"
        "    def batches(self, position=None): yield Batch(*[[0, 1] * self.count] * 2)\n"
    )
    (info := tmp_path / "steady-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: steady\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[pslb.sources]\nsteady = steady:Steady\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert (
        pslb_json("replay", "steady://21", "--config", write_experiment(tmp_path))["events"] == 42
    )


@pytest.mark.parametrize("by", [[], ["--by", "country"]])
def test_a_blank_reward_is_counted_among_the_rejected(by):
    log = "arm,reward,country\n" + "a,0,DE\nb,1,DE\na,1,DE\nb,0,DE\n" * 100 + "a,,DE\n"
    assert "Not counted: 1 with no reward." in pslb("replay", "-", *by, input=log).stdout
