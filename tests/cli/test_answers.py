"""Which answer a replay leads with, and what a duration does to it and to the gate."""

import numpy as np
import pandas as pd
import pytest

from helpers import MONDAY, coins, pslb, pslb_json, shared_log
from pslb import analyze


def visits(days, rates=(0.10, 0.12), users=1000):
    arms, converted = coins(rates, days * users)
    seconds = MONDAY + np.arange(len(arms)) * 86_400 // users
    return pd.DataFrame(
        {
            "time": pd.to_datetime(seconds, unit="s"),
            "variant": np.array(["control", "new"])[arms],
            "converted": converted.astype(int),
        }
    )


@pytest.fixture
def log(tmp_path):
    visits(14).to_csv(tmp_path / "visits.csv", index=False)
    return tmp_path / "visits.csv"


def test_a_log_gets_a_conclusion_with_nothing_declared(log):
    status = pslb_json("replay", log)
    conclusion = status["conclusion"]
    assert (conclusion["action"], conclusion["basis"], conclusion["events"]) == (
        "ship",
        "periods",
        14_000,
    )
    assert (status["recommendation"]["action"], status["decision"]) == ("wait", None)
    printed = pslb("replay", log).stdout
    assert printed.startswith(conclusion["headline"])
    assert "No decision yet" not in printed


@pytest.mark.parametrize("flags", [["--ongoing"], ["--target", "long-run"]])
def test_a_test_that_goes_on_leads_with_the_recommendation(log, flags):
    printed = pslb("replay", log, *flags).stdout
    assert printed.startswith("No decision yet")
    assert "Ship" not in printed


@pytest.mark.parametrize(
    ("duration", "code", "action"), [("2w", 0, "ship"), ("14000", 0, "ship"), ("50000", 3, "wait")]
)
def test_a_duration_drives_the_recommendation_and_the_gate(log, duration, code, action):
    assert pslb_json("replay", log, "--duration", duration)["recommendation"]["action"] == action
    pslb("gate", log, "--duration", duration, code=code)


def test_a_planned_gate_fails_an_arm_that_is_no_better_unless_that_is_accepted(tmp_path):
    visits(14, (0.1, 0.1)).to_csv(log := tmp_path / "visits.csv", index=False)
    assert "not shown to be better" in pslb("gate", log, "--duration", "2w", code=1).stdout
    pslb("gate", log, "--duration", "2w", "--epsilon", "20%")


def test_events_and_their_daily_totals_come_to_one_conclusion():
    events = visits(21)
    by_day = events.groupby([events.time.dt.date.rename("day"), "variant"]).converted
    totals = by_day.agg(visitors="size", conversions="sum").reset_index()
    for keywords in ({}, {"duration": "3w"}):
        single, summed = (analyze(each, **keywords).status.conclusion for each in (events, totals))
        assert (single.action, single.counts) == (summed.action, summed.counts)
        assert single.comparisons[0].lower == pytest.approx(summed.comparisons[0].lower)


def test_a_guardrail_needs_no_tolerance():
    table = visits(14)
    chances = np.random.default_rng(1).random(len(table))
    table["refunded"] = (chances < np.where(table.variant == "new", 0.04, 0.02)).astype(int)
    for keywords, action in (
        ({"guardrail": "refunded"}, "keep"),
        ({"show": "refunded:min"}, "ship"),
    ):
        for duration in (None, "2w"):
            status = analyze(table, reward="converted", duration=duration, **keywords).status
            assert status.conclusion.action == action


def test_a_duration_in_time_needs_times(tmp_path):
    visits(2).drop(columns="time").to_csv(log := tmp_path / "visits.csv", index=False)
    assert "as a number of users" in pslb("replay", log, "--duration", "2w", code=2).stderr


@pytest.mark.parametrize("reward", ["visit", "conversion", "spend"])
def test_hillstroms_e_mails(reward):
    log = shared_log("hillstrom.csv")
    conclusion = analyze(log, reward=reward, control="No E-Mail").status.conclusion
    assert (conclusion.action, conclusion.arm, conclusion.shown) == ("ship", "Mens E-Mail", True)
    assert [each.lift_lower > 0 for each in conclusion.comparisons] == [True, True]
