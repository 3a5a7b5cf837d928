"""`pslb plan` and `pslb simulate` for a test that has a duration."""

import re

import pytest

from helpers import pslb, pslb_json, write_experiment

SHOP = ["--baseline", "3%", "--events-per-day", 8000]
SAMPLE_WORLD = {"regimes": [{"share": 1, "means": [0.4, 0.5], "traffic": 0.1}]}


def test_three_figures_give_a_plan_on_one_screen():
    text = pslb("plan", "--duration", "2w", *SHOP).stdout
    assert re.match(r"With 2 weeks, the smallest lift that will be found is \+1[01]\.\d%", text)
    assert re.search(r"\+5% +3\.15% +2\d% +14 days +9 weeks +504,000", text)
    assert len(text.splitlines()) < 15
    assert not re.search("event|regime|years|hardness", text)


def test_a_larger_lift_is_found_more_often_and_sooner():
    plan = pslb_json("plan", "--duration", "4w", *SHOP, "--lift", "5%", "--gaps", "0.003,20%")
    assert [look["days"] for look in plan["looks"]] == [14, 21, 28]
    assert [row["lift"] for row in plan["lifts"]] == [0.05, 0.1, 0.2]
    small, middle, large = plan["lifts"]
    assert small["power"] < 0.8 < middle["power"] < large["power"]
    assert 28 > small["mean_answer"]["days"] > middle["mean_answer"]["days"] > 14
    assert 0.05 < plan["smallest_lift"]["lift"] < 0.1


def test_without_a_duration_it_plans_the_one_that_the_first_lift_needs():
    plan = pslb_json("plan", *SHOP, "--lift", "5%,0.5%")
    assert (plan["duration"], plan["duration_given"]) == ("9w", False)
    assert plan["lifts"][1]["needed"] is None
    assert "over a year" in pslb("plan", *SHOP, "--lift", "0.5%").stdout
    assert all(row["power"] is None for row in pslb_json("plan", *SHOP)["lifts"])


def test_a_duration_in_users_needs_no_traffic():
    amounts = ["--baseline", 100, "--noise-sd", 20, "--lift", "1%", "--goal", "min"]
    (row,) = pslb_json("plan", "--duration", "10_000", *amounts)["lifts"]
    z_test_users = 4 * 20**2 * (1.96 + 0.84) ** 2
    assert (row["difference"], row["needed"]["days"]) == (-1, None)
    assert z_test_users < row["needed"]["duration"] < 1.25 * z_test_users


def test_more_arms_an_uneven_split_and_a_stricter_delta_each_cost_power():
    def power(*flags):
        plan = pslb_json("plan", "--duration", "2w", *SHOP, "--lift", "10%", *flags)
        return plan["lifts"][0]["power"]

    costs = [("--arms", 3), ("--split", "90,10"), ("--delta", 0.01)]
    assert max(power(*flags) for flags in costs) < power() - 0.1


def test_guardrails_come_from_the_file_and_from_flags(tmp_path):
    metrics = {"refunded": {"goal": "min", "baseline": "1%", "tolerance": "10%"}}
    file = write_experiment(tmp_path, duration="4w", metrics=metrics)
    flags = [*SHOP, "--guardrail", "basket", "--guardrail", "errors"]
    flags += ["--guardrail-baseline", "basket=2.4", "--guardrail-sd", "basket=18"]
    refunded, basket, errors = pslb_json("plan", file, *flags)["guardrails"]
    assert refunded["pass_chance"] < 0.8
    assert refunded["passable_tolerance"] > refunded["tolerance"] == 0.001
    assert refunded["needed"]["days"] > 28
    assert basket["smallest_harm_at_first_look"]["lift"] < basket["smallest_harm"]["lift"] < 0
    assert basket["false_veto"] == pytest.approx(0.025, abs=0.003)
    assert "--guardrail-baseline errors=" in errors["missing"]
    text = pslb("plan", file, *flags).stdout
    assert "Unharmed, it passes in 6" in text
    assert "A harm of -9." in text


def test_a_scenario_brings_its_own_traffic_and_baseline():
    plan = pslb_json("plan", "--scenario", "small-shop", "--duration", "4w", "--lift", "10%")
    assert (plan["events_per_day"], plan["baseline"]) == (5000, 0.0324)
    assert plan["lifts"][0]["power"] == pytest.approx(0.89, abs=0.02)


def test_a_sample_world_is_never_taken_for_the_users_traffic(tmp_path):
    file = write_experiment(tmp_path, duration="2w", simulation=SAMPLE_WORLD)
    error = pslb("plan", file, code=2).stderr
    assert ("--baseline" in error, "--events-per-day" in error) == (True, True)

    keys = {"events_per_day": 7000, "calendar": {}, "regimes": {"max_gap": 0.2}}
    file = write_experiment(tmp_path, **keys, simulation=SAMPLE_WORLD)
    forecast = pslb_json("plan", file, "--trials", 2, "--gaps", 0.1)
    assert (forecast["events_per_day"], forecast["baseline"]) == (7000, 0.05)
    assert "Pass yours as --baseline." in " ".join(forecast["notes"])


def test_a_ramp_in_the_file_thins_the_traffic(tmp_path):
    file = write_experiment(tmp_path, duration="2w", service={"exposure": 0.1})
    assert pslb_json("plan", file, *SHOP, "--lift", "50%")["events_per_day"] == 800


def test_the_open_ended_forecast_is_plain_and_points_to_a_duration():
    flags = ["plan", "--scenario", "shop", "--trials", 2, "--gaps", 0, "--epsilon", 0.0001]
    text = pslb(*flags).stdout
    assert ("over a year" in text, 'duration = "4w"' in text) == (True, True)
    assert not re.search("years|hardness", text)
    assert "hardness" in pslb(*flags, "--verbose").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--duration 2w --baseline 3%", "--events-per-day"),
        ("--duration 2w --events-per-day 80", "--baseline"),
        ("--duration 2w --events-per-day 80 --baseline 3", "--baseline 3%"),
        ("--duration 900 --baseline 0", "is 0"),
        ("--duration 900 --baseline 3% --lift 5", "no % sign"),
        ("--duration 900 --baseline 3% --lift=-5%", "--goal min"),
        ("--duration 900 --baseline 60% --lift 90%", "not possible"),
        ("--duration 900 --baseline 3% --arms 3 --split 1,1", "--arms is 3"),
        ("--duration 900 --baseline 3% --guardrail refunds=5%", "--guardrail-baseline refunds="),
        ("--duration 900 --baseline 3% --guardrail-sd basket=3", "names no guardrail"),
        ("--duration 900 --baseline 3% --reward paid", "--log"),
        ("--duration soon --baseline 3% --events-per-day 80", "not a duration"),
    ],
)
def test_what_is_missing_or_impossible_is_named(arguments, message):
    assert message in pslb("plan", *arguments.split(), code=2).stderr


def simulated(folder, means, *flags):
    world = {"regimes": [{"share": 1, "means": means}]}
    file = write_experiment(folder, events_per_day=500, simulation=world)
    return ["simulate", file, "--duration", "2w", *flags]


def test_keeping_the_control_is_an_answer_and_a_miss_is_no_error(tmp_path):
    command = simulated(tmp_path, [0.1, 0.11], "--trials", 12)
    result = pslb_json(*command)
    assert (result["wrong"], result["undecided"], result["mean_days"]) == (0, 0, 14)
    assert 0 < result["missed"] == result["kept"] == 12 - result["shipped"] < 12
    assert "missed a real gain" in pslb(*command).stdout


def test_shipping_an_arm_that_is_no_better_is_wrong(tmp_path):
    result = pslb_json(*simulated(tmp_path, [0.1, 0.1], "--trials", 12, "--delta", 0.6))
    assert 0 < result["wrong"] == result["shipped"] < 12
    assert result["missed"] == 0


def test_a_duration_in_users_can_be_simulated_without_any_other_rule():
    flags = ["--scenario", "flat", "--target", "long-run", "--duration", 20_000]
    (trial,) = pslb_json("simulate", *flags)["trials"]
    assert (trial["rule"], trial["events"] <= 20_000) == ("planned", True)


def test_simulating_days_asks_for_the_traffic():
    error = pslb("simulate", "--scenario", "paper", "--duration", "2w", code=2).stderr
    assert "--events-per-day" in error


@pytest.mark.parametrize("baseline", ["-0.842", "0", "0.01"])
def test_a_baseline_near_or_below_zero_gets_differences_and_no_lifts(baseline):
    flags = ["--duration", "2w", f"--baseline={baseline}", "--noise-sd", 10]
    flags += ["--events-per-day", 4000]
    text = pslb("plan", *flags).stdout
    assert re.match(r"With 2 weeks, the smallest difference that will be found is \+0\.\d+ ", text)
    assert not re.search(r"\+[\d.,]+%", text)
    assert {row["lift"] for row in pslb_json("plan", *flags)["lifts"]} == {None}


@pytest.mark.parametrize(("duration", "meant"), [("14", "write 14d"), ("1m", "write 30d")])
def test_a_duration_that_can_find_nothing_is_refused_with_the_likely_spelling(duration, meant):
    assert meant in pslb("plan", "--duration", duration, *SHOP, code=2).stderr


def test_a_busy_canary_of_one_minute_is_planned():
    plan = pslb_json("plan", "--duration", "1m", "--baseline", "30%", "--events-per-day", 10**7)
    assert 0.05 < plan["smallest_lift"]["lift"] < 0.15
