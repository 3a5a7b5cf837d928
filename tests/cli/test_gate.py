"""pslb gate on logs, and the lifts of a public one."""

import csv
import subprocess

import numpy as np
import pytest

from forking import PSLB
from helpers import pslb, pslb_json, shared_log

FLAGS = ["--reward", "latency", "--threshold", 300, "--epsilon", 0.02, "--guardrail", "error=0.01"]


def requests(count=20_000, slow=0.05, errors=0.01, share=0.5, names=("stable", "canary")):
    random = np.random.default_rng(4)
    arms = (random.random(count) < share).astype(int)
    latency = np.where(random.random(count) < np.where(arms, slow, 0.05), 900, 100)
    failed = random.random(count) < np.where(arms, errors, 0.01)
    rows = zip(np.array(names)[arms], latency, failed, strict=True)
    return "version,latency,error\n" + "".join(f"{a},{took},{bad}\n" for a, took, bad in rows)


@pytest.mark.parametrize(
    ("world", "code", "words"),
    [
        ({}, 0, "Pass: canary is shown to be no more than 2 pp worse"),
        ({"names": ("v41", "canary")}, 0, "worse than v41"),
        ({"slow": 0.075}, 1, "Fail: canary is shown to be worse"),
        ({"errors": 0.04}, 1, "guardrail of 1 pp"),
        ({"count": 500}, 3, "Inconclusive"),
        ({"share": 0.45}, 3, "Held (sample_ratio_mismatch)"),
    ],
)
def test_exit_codes(world, code, words):
    result = pslb("gate", "-", "--candidate", "canary", *FLAGS, input=requests(**world), code=code)
    assert words in result.stdout.splitlines()[0]


def test_lost_requests_that_flatter_a_trailing_candidate_hold_the_gate():
    random = np.random.default_rng(0)
    arms = random.integers(0, 2, 9000)
    took = np.where(arms * (random.random(9000) < 0.01), 9000, random.normal(100 + arms, 5).round())
    log = "arm,latency\n" + "".join(f"{'ab'[a]},{t}\n" for a, t in zip(arms, took, strict=True))
    outcome = pslb_json("gate", "-", "--epsilon", 5, "--reward-range", 0, 200, input=log, code=3)
    assert (outcome["status"]["leader"], outcome["status"]["held"]) == ("a", ["lost_rewards"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--candidate", "canery"], "'canary'"),
        (["--guardrail", "=0.1"], "COLUMN=TOLERANCE"),
        (["--guardrail", "error=0.1", "--guardrail", "error>2=0.1"], "twice"),
        (["--guardrail", "status>499=0.01"], ":min or :max"),
        (["--candidate", "stable"], "beside the control"),
        (["--reward", "error", "--epsilon", 2], "any rate would pass"),
    ],
)
def test_bad_usage(flags, message):
    assert message in pslb("gate", "-", *flags, input=requests(200), code=2).stderr


def test_a_silent_pipe_times_out():
    with subprocess.Popen(
        [*PSLB, "gate", "-", "--timeout", "1s"], stdin=subprocess.PIPE
    ) as process:
        assert process.wait(60) == 3


def test_a_followed_log_passes_without_an_end(tmp_path):
    (tmp_path / "log.csv").write_text(requests())
    assert pslb_json("gate", tmp_path / "log.csv", "--follow", *FLAGS)["result"] == "pass"


def test_the_lifts_of_the_email_experiment():
    log, flags = shared_log("hillstrom.csv"), ["--arm", "treatment", "--control", "no e-mail"]
    flags += ["--reward", "spend", "--show", "visit", "--intervals", "asymptotic"]
    spend, _, *visits = pslb_json("replay", log, *flags)["comparisons"]
    assert [round(c["lift"], 2) for c in (spend, *visits)] == [1.18, 0.72, 0.43]
    # GrowthBook's sequential interval: the delta method's variance, tuned at 5,000 events.
    with log.open() as file:
        rows = list(csv.DictReader(file))
    c, t = (
        np.array([float(r["spend"]) for r in rows if r["treatment"] == arm])
        for arm in ("No E-Mail", "Mens E-Mail")
    )
    variance = (
        t.var(ddof=1) / len(t) / c.mean() ** 2
        + c.var(ddof=1) / len(c) * t.mean() ** 2 / c.mean() ** 4
    )
    n, rho2 = len(c) + len(t), (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) / 5000
    half = np.sqrt(
        variance * n * 2 * (n * rho2 + 1) * np.log(np.sqrt(n * rho2 + 1) / 0.05) / (n * n * rho2)
    )
    assert (spend["lift_lower"], spend["lift_upper"]) == pytest.approx(
        t.mean() / c.mean() - 1 + np.array([-half, half])
    )
    assert spend["lift_lower"] > 0
